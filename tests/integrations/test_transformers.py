import shutil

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
    sampler = qsgmc.QSGNHT(model.parameters(), 1e-2, num_data=32, prior=Normal(), warmup=warmup, seed=0)
    callback = qsgmc.integrations.transformers.CollectSamples(**collect or {})
    return Trainer(model, args, train_dataset=rows, optimizers=(sampler, None), callbacks=[callback]), callback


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
