"""Each framework trains, collects, and resumes to the same draws as an unbroken run."""

import pytest
import torch
from helpers import ALL_SETUPS, Job, assert_same, python
from torch import nn
from torch.utils.data import DataLoader

import qsgmc
from qsgmc.priors import Normal


@pytest.mark.parametrize("setup", ["QSGNHT", "QSGNHT-warmup", "HMC"])
def test_lightning(setup, tmp_path):
    import pytorch_lightning as pl

    class Module(pl.LightningModule):
        def __init__(self, seed):
            super().__init__()
            self.net, self.saved = Job(setup, seed).model, None

        def training_step(self, inputs, _):
            return (self.net(inputs)[:, 0] - inputs.prod(1)).square().mean()

        def configure_optimizers(self):
            return ALL_SETUPS[setup](self.parameters())

        def on_train_start(self):
            self.collector = qsgmc.SampleCollector(self.optimizers(), self.net, burn_in=1, thin=2)
            if self.saved:
                self.collector.load_state_dict(self.saved)

        def on_save_checkpoint(self, checkpoint):
            checkpoint["collector"] = self.collector.state_dict()

        def on_load_checkpoint(self, checkpoint):
            self.saved = checkpoint["collector"]

    def fit(epochs, seed=0, **options):
        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
        module, trainer = Module(seed), pl.Trainer(max_epochs=epochs, accelerator="cpu", **quiet)
        loader = DataLoader(torch.linspace(-1, 1, 96).view(32, 3), batch_size=32 if setup == "HMC" else 8)
        trainer.fit(module, loader, **options)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return module.collector.samples

    fit(3)
    resumed = fit(8, seed=1, ckpt_path=tmp_path / "3.ckpt", weights_only=True)
    assert_same(resumed, fit(8))
    assert len(resumed["2.bias"].unique()) > 1


def test_accelerate(tmp_path):
    from accelerate import Accelerator

    def run(steps, seed=0, resume=False):
        accelerator, job = Accelerator(cpu=True, gradient_accumulation_steps=2), Job(seed=seed)
        job.collector.close()
        model, sampler = accelerator.prepare(job.model, job.sampler)
        collector = qsgmc.SampleCollector(sampler, model, thin=2)
        accelerator.register_for_checkpointing(collector)
        if resume:
            accelerator.load_state(tmp_path)
        for inputs in job.inputs.chunk(2) * steps:
            with accelerator.accumulate(model):
                accelerator.backward((model(inputs)[:, 0] - inputs.prod(1)).square().mean())
                sampler.step()
                sampler.zero_grad()
        accelerator.save_state(tmp_path)
        return collector.samples

    whole = run(16)
    run(7)
    assert_same(run(9, seed=1, resume=True), whole)
    assert whole["0.bias"].shape == (1, 8, 4)


@pytest.mark.filterwarnings("ignore:The padding_idx row")
@pytest.mark.parametrize("warmup", [0, 10])
def test_hugging_face_trainer(warmup, tmp_path):
    from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainerCallback, TrainingArguments

    class SaveCollector(TrainerCallback):
        def __init__(self, collector):
            self.collector = collector

        def on_save(self, args, state, control, **_):
            torch.save(self.collector.state_dict(), f"{args.output_dir}/checkpoint-{state.global_step}/collector.pt")

    tokens = torch.randint(20, (32, 6))

    def train(seed, checkpoint=None):
        torch.manual_seed(seed)
        sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
        model = BertForSequenceClassification(BertConfig(vocab_size=20, max_position_embeddings=6, **sizes))
        sampler = qsgmc.QSGNHT(model.parameters(), 1e-3, num_data=32, prior=Normal(), warmup=warmup)
        collector = qsgmc.SampleCollector(sampler, model, thin=2, directory=tmp_path / "draws")
        if checkpoint:
            collector.load_state_dict(torch.load(f"{checkpoint}/collector.pt", weights_only=True))
        args = TrainingArguments(
            str(tmp_path),
            max_steps=12 + warmup,
            save_steps=7,
            max_grad_norm=0,
            lr_scheduler_type="constant",
            use_cpu=True,
            report_to=[],
        )
        rows = [{"input_ids": row, "labels": int(row[0] % 2)} for row in tokens]
        trainer = Trainer(
            model, args, train_dataset=rows, optimizers=(sampler, None), callbacks=[SaveCollector(collector)]
        )
        with collector:
            trainer.train(checkpoint)
        return model, dict(collector.samples)

    _, whole = train(0)
    model, resumed = train(1, str(tmp_path / "checkpoint-7"))
    assert_same(resumed, whole)
    mean, std = qsgmc.predict(model, resumed, {"input_ids": tokens}, transform=lambda out: out.logits.softmax(-1))
    assert whole["classifier.bias"].shape == (1, 6, 2) and mean.shape == (32, 2) and (std > 0).all()


def test_a_compiled_model_and_a_compiled_loop():
    torch._dynamo.reset()
    job, graphs = Job(), []
    job.model = torch.compile(job.model, backend=lambda graph, _: graphs.append(graph) or graph)
    job.collector = qsgmc.SampleCollector(job.sampler, job.model, burn_in=4, thin=3)
    step = torch.compile(lambda: job.sampler.step(), backend="aot_eager")
    for _ in range(20):
        job.closure()
        step()
    assert_same(job.collector.samples, Job().run(20).collector.samples)
    assert len(graphs) == 1
    assert qsgmc.predict(job.model, job.collector.samples, job.inputs)[0].shape == (32, 1)


FORKED = """
import multiprocessing, sys, torch, qsgmc
torch.set_num_threads(2)
x = torch.zeros(30_000, requires_grad=True)
x.grad = torch.ones_like(x)
sampler = qsgmc.QSGNHT([x], num_data=1)
collector = qsgmc.SampleCollector(sampler, {"x": x}, directory=sys.argv[1])
for _ in torch.utils.data.DataLoader(range(4), num_workers=2, multiprocessing_context="fork"):
    sampler.step()

def child(pipe):
    collector.close()
    sampler.step()
    pipe.send(x.tolist())

ours, theirs = multiprocessing.Pipe()
process = multiprocessing.get_context("fork").Process(target=child, args=(theirs,), daemon=True)
process.start()
sampler.step()
assert ours.poll(60) and ours.recv() == x.tolist()
assert qsgmc.Samples.load(sys.argv[1])["x"].shape[1] == 0
"""


def test_loader_workers_and_forked_children(tmp_path):
    python("-c", FORKED, tmp_path)
    # The script never closed its collector.
    assert qsgmc.Samples.load(tmp_path)["x"].shape == (1, 5, 30_000)


def test_default_device_does_not_redirect_the_noise():
    jobs = [Job(setup) for setup in ("QSGNHT-diagonal", "QHMC")]
    with torch.device("meta"):
        for job in jobs:
            job.run(7)
    for job, setup in zip(jobs, ("QSGNHT-diagonal", "QHMC"), strict=True):
        assert_same(job.state(), Job(setup).run(7).state())


def test_wrapped_models_keep_their_plain_names():
    model = nn.Linear(1, 1)
    collector = qsgmc.SampleCollector(qsgmc.SGLD(model.parameters(), num_data=1), nn.DataParallel(model))
    assert list(collector.samples) == ["weight", "bias"]
