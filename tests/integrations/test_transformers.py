import shutil
import signal

import pytest
import torch
from helpers import assert_same

import qsgmc
from qsgmc.priors import Normal

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The padding_idx row"),
    pytest.mark.xdist_group("frameworks"),
]
TOKENS = torch.arange(32 * 6).mul(7).remainder(19).view(32, 6)


def bert(seed=0, width=8):
    from transformers import BertConfig, BertForSequenceClassification

    torch.manual_seed(seed)
    sizes = {"hidden_size": width, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": width}
    still = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    return BertForSequenceClassification(BertConfig(vocab_size=20, max_position_embeddings=6, **sizes, **still))


def gpt():
    from transformers import GPT2Config, GPT2LMHeadModel

    torch.manual_seed(0)
    still = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0)
    return GPT2LMHeadModel(GPT2Config(vocab_size=20, n_positions=6, n_embd=8, n_layer=1, n_head=1, **still))


def trainer_with(model, folder, collect=None, warmup=0, **arguments):
    from transformers import Trainer, TrainingArguments

    defaults = {"max_steps": 1, "max_grad_norm": 0, "lr_scheduler_type": "constant", "save_strategy": "no"}
    args = TrainingArguments(str(folder), use_cpu=True, report_to=[], disable_tqdm=True, **defaults | arguments)
    rows = [{"input_ids": row, "labels": row if hasattr(model, "lm_head") else int(row[0] % 2)} for row in TOKENS]
    size = TOKENS[:, 1:].numel() if hasattr(model, "lm_head") else len(rows)
    sampler = qsgmc.QSGNHT(model.parameters(), 1e-2, num_data=size, prior=Normal(), warmup=warmup, seed=0)
    callback = qsgmc.integrations.transformers.CollectSamples(**collect or {})
    return Trainer(
        model, args, train_dataset=rows, eval_dataset=rows, optimizers=(sampler, None), callbacks=[callback]
    ), callback


@pytest.mark.parametrize("on_disk", [False, True])
def test_it_collects_checkpoints_and_resumes(on_disk, tmp_path):
    def train(seed, out, checkpoint=None):
        collect = {"thin": 2, "directory": tmp_path / "draws" if on_disk else None}
        options = {"warmup": 10 * on_disk, "max_steps": 22, "save_strategy": "steps", "save_steps": 13}
        trainer, callback = trainer_with(bert(seed), tmp_path / out, collect, **options)
        trainer.train(checkpoint)
        return qsgmc.Samples(callback.samples)

    whole = train(0, "a")
    assert_same(train(1, "b", str(shutil.move(tmp_path / "a" / "checkpoint-13", tmp_path / "moved"))), whole)
    mean, std = qsgmc.predict(bert(), whole, {"input_ids": TOKENS}, transform=lambda out: out.logits.softmax(-1))
    assert whole["classifier.bias"].shape == (1, 6 if on_disk else 11, 2) and mean.shape == (32, 2) and (std > 0).all()


def test_a_peft_adapters_base_is_stored_once_and_runs_add_up(tmp_path):
    from peft import LoraConfig, get_peft_model

    model = get_peft_model(bert(width=128), LoraConfig(r=2, target_modules=["query", "value"], task_type="SEQ_CLS"))
    trainer, callback = trainer_with(model, tmp_path, {"directory": tmp_path / "draws"}, max_steps=10)
    trainer.train(), trainer.train()
    whole, adapter = (sum(p.nbytes for p in model.parameters() if p.requires_grad >= n) for n in (0, 1))
    assert whole < sum(path.stat().st_size for path in (tmp_path / "draws").iterdir()) < whole + 20 * adapter + 20_000
    with pytest.warns(qsgmc.SamplerWarning, match="independent draws"):
        found = qsgmc.predict_draws(model, callback.samples, {"input_ids": TOKENS}, transform=lambda out: out.logits)
    assert found.shape == (1, 20, 32, 2)
    torch.testing.assert_close(found[0, -1], model.eval()(input_ids=TOKENS).logits)


def test_the_trainers_defaults_are_refused_with_their_cures(tmp_path):
    trainer, _ = trainer_with(bert(), tmp_path, max_grad_norm=1.0, lr_scheduler_type="linear", max_steps=4)
    with pytest.raises(ValueError, match=r'max_grad_norm=0.*lr_scheduler_type="constant"'):
        trainer.train()
    trainer_with(bert(), tmp_path, lr_scheduler_type="constant_with_warmup", warmup_steps=2, max_steps=4)[0].train()


@pytest.mark.parametrize("make", [bert, gpt])
def test_accumulation_gives_the_whole_batchs_step_or_is_refused(make, tmp_path):
    def draws(parts, cured=False):
        sizes = {"per_device_train_batch_size": 32 // parts, "gradient_accumulation_steps": parts}
        trainer, callback = trainer_with(make(), tmp_path, max_steps=2, **sizes)
        trainer.model_accepts_loss_kwargs &= not cured
        trainer.train()
        return dict(callback.samples)

    if make is bert:
        with pytest.raises(ValueError, match=r"4 times too large.*model_accepts_loss_kwargs = False"):
            draws(4)
    torch.testing.assert_close(draws(4, cured=make is bert), draws(1))


def test_a_loss_that_would_be_multiplied_by_the_devices_is_refused(tmp_path, monkeypatch):
    trainer, _ = trainer_with(bert(), tmp_path, average_tokens_across_devices=True)
    monkeypatch.setattr(type(trainer.args), "world_size", 2)
    with pytest.raises(ValueError, match="2 times too large"):
        trainer.train()


def lora(dtype=torch.float32):
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(r=2, target_modules=["query", "value"], task_type="SEQ_CLS")
    return get_peft_model(bert(width=128).to(dtype), config, autocast_adapter_dtype=False)


SAVING = {"max_steps": 10, "save_strategy": "steps", "save_steps": 4}


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("moment", ["on_step_begin", "on_pre_optimizer_step", "on_optimizer_step"])
def test_a_preempted_run_keeps_its_draws(moment, on_disk, tmp_path):
    from transformers import TrainerCallback

    def preempt(self, args, state, *_, **given):
        if state.global_step == 6:
            jit.jit_manager.is_checkpoint_requested = True

    def build():
        collect = {"directory": tmp_path / "draws" if on_disk else None}
        return trainer_with(bert(), tmp_path / "run", collect, enable_jit_checkpoint=True, **SAVING)

    handler, (trainer, callback) = signal.getsignal(signal.SIGTERM), build()
    jit = next(each for each in trainer.callback_handler.callbacks if hasattr(each, "jit_manager"))
    trainer.add_callback(type("Preempt", (TrainerCallback,), {moment: preempt}))
    trainer.train()
    before, (trainer, callback) = callback.samples["classifier.bias"], build()
    trainer.train(resume_from_checkpoint=True)
    signal.signal(signal.SIGTERM, handler)
    after = callback.samples["classifier.bias"]
    assert before.shape[1] < 10 and after.shape[1] == 10 and torch.equal(after[:, :6], before[:, :6])


def test_a_kill_just_after_the_old_checkpoint_is_deleted(tmp_path, monkeypatch):
    def killed(folder, **_):
        honest(folder)
        raise KeyboardInterrupt

    honest, (trainer, _) = shutil.rmtree, trainer_with(bert(), tmp_path, save_total_limit=1, **SAVING)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(shutil, "rmtree", killed)
        trainer.train()
    assert [path.name for path in tmp_path.glob("checkpoint-*")] == ["checkpoint-8"]
    trainer, callback = trainer_with(bert(), tmp_path, restore_callback_states_from_checkpoint=True, **SAVING)
    trainer.train(resume_from_checkpoint=True)
    assert callback.samples["classifier.bias"].shape[1] == 10


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_an_adapter_resumes_from_a_checkpoint_of_about_its_draws_size(dtype, on_disk, tmp_path):
    def train(checkpoint=None):
        collect = {"directory": tmp_path / "draws" if on_disk else None}
        trainer, callback = trainer_with(lora(dtype), tmp_path, collect, **SAVING)
        trainer.train(checkpoint)
        return dict(callback.samples)

    whole, adapter = train(), sum(p.nbytes for p in lora(dtype).parameters() if p.requires_grad)
    assert (tmp_path / "checkpoint-8" / "collector.safetensors").stat().st_size < 8 * adapter + 16_000
    resumed = train(str(tmp_path / "checkpoint-8"))
    kept = slice(None) if dtype is torch.float32 else slice(8)  # the Trainer goes on in float32
    assert_same(*({name: values[:, kept] for name, values in each.items()} for each in (resumed, whole)))
    assert {values.shape[1] for values in resumed.values()} == {10}


def test_loading_the_best_model_and_saving_only_models_keep_the_draws(tmp_path):
    best = {"eval_strategy": "steps", "eval_steps": 4, "load_best_model_at_end": True, "greater_is_better": True}
    trainer, callback = trainer_with(bert(), tmp_path, save_only_model=True, eval_on_start=True, **SAVING, **best)
    trainer.train()
    trainer.save_model()
    first, (trainer, callback) = callback.samples["classifier.bias"], trainer_with(bert(), tmp_path, **SAVING)
    trainer.train(str(tmp_path / "checkpoint-8"))
    assert first.shape[1] == 10 and torch.equal(callback.samples["classifier.bias"][:, :8], first[:, :8])


def test_a_restart_with_a_smaller_batch_keeps_the_draws(tmp_path):
    def run_out_of_memory(*_):
        if trainer.state.global_step == 3:
            hook.remove()
            raise RuntimeError("CUDA out of memory.")

    trainer, callback = trainer_with(bert(), tmp_path, max_steps=5, auto_find_batch_size=True)
    hook = trainer.model.register_forward_hook(run_out_of_memory)
    trainer.train()
    assert callback.samples["classifier.bias"].shape[1] == 3 + 5


def test_a_run_without_draws_says_why(tmp_path):
    with pytest.warns(qsgmc.SamplerWarning, match="no draws.*still in its warm-up"):
        trainer_with(bert(), tmp_path, warmup=50, max_steps=3)[0].train()


@pytest.mark.parametrize("counts", [False, True])
def test_rows_as_num_data_under_a_loss_over_tokens_warn(counts, tmp_path):
    trainer, _ = trainer_with(gpt(), tmp_path)
    trainer.optimizer.param_groups[0]["num_data"], trainer.model_accepts_loss_kwargs = len(TOKENS), counts
    with pytest.warns(qsgmc.SamplerWarning, match="about 6 tokens in each of 32 rows"):
        trainer.train()


def test_generate_runs_under_each_draw(tmp_path):
    trainer, callback = trainer_with(model := gpt(), tmp_path, max_steps=12)
    trainer.train()

    def generated(model):
        options = {"max_new_tokens": 3, "output_logits": True, "return_dict_in_generate": True, "pad_token_id": 0}
        return model.generate(TOKENS[:2, :2], **options).logits[-1]

    expected, samples = [], callback.samples
    for draw in range(12):
        (fresh := gpt().eval()).load_state_dict({name: samples[name][0, draw] for name in samples}, strict=False)
        expected.append(generated(fresh))
    torch.testing.assert_close([generated(model) for _ in qsgmc.each_draw(model, samples)], expected)
    found = qsgmc.predict_draws(model, samples, TOKENS, transform=lambda _: generated(model))
    torch.testing.assert_close(list(found[0]), expected)


class Scattered(torch.nn.Module):
    """Like DataParallel on two GPUs, it cuts every tensor in two, and returns a loss for each half."""

    def __init__(self, module):
        super().__init__()
        self.module = module

    def forward(self, **inputs):
        halves = [{name: each.chunk(2)[half].clone() for name, each in inputs.items()} for half in range(2)]
        return {"loss": torch.stack([self.module(**half).loss.reshape(()) for half in halves])}


@pytest.mark.parametrize("parts", [1, 4])
@pytest.mark.parametrize("make", [bert, gpt])
def test_data_parallel_gives_one_devices_step_or_is_refused(make, parts, tmp_path, monkeypatch):
    def draws(gpus, cured=False):
        sizes = {"per_device_train_batch_size": 32 // parts // gpus, "gradient_accumulation_steps": parts}
        trainer, callback = trainer_with(make(), tmp_path, max_steps=2, **sizes)
        trainer.model_accepts_loss_kwargs &= not cured
        monkeypatch.setattr(type(trainer.args), "n_gpu", gpus)
        monkeypatch.setattr(torch.nn, "DataParallel", Scattered)
        trainer._train_batch_size = trainer.args.train_batch_size
        trainer.train()
        return dict(callback.samples)

    expected = draws(1, cured=make is bert)
    if make is bert:
        with pytest.raises(ValueError, match=f"{2 * parts} times too large"):
            draws(2)
    torch.testing.assert_close(draws(2, cured=make is bert), expected)
