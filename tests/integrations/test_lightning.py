import importlib

import pytest
import torch
from helpers import ALL_SETUPS, Job, assert_same
from torch.utils.data import DataLoader

import qsgmc
from qsgmc import SamplerWarning

QUIET = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
ROWS = torch.linspace(-1, 1, 96).view(32, 3)
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("frameworks")]


@pytest.fixture(params=["lightning.pytorch", "pytorch_lightning"])
def pl(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return importlib.import_module(request.param)


def make(pl, configure=ALL_SETUPS["QSGNHT"], seed=0):
    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.lr = Job(seed=seed).model, 0.01

        def forward(self, inputs):
            return self.net(inputs)

        def training_step(self, inputs, _):
            return (self(inputs)[:, 0] - inputs.prod(1)).square().mean()

        def configure_optimizers(self):
            return configure(self.parameters())

    return Module()


def trainer_with(pl, epochs=1, collect=None, **options):
    callback = qsgmc.integrations.lightning.CollectSamples(**collect or {})
    return pl.Trainer(max_epochs=epochs, accelerator="cpu", callbacks=[callback], **QUIET | options), callback


@pytest.mark.parametrize(("setup", "on_disk"), [("QSGNHT", True), ("QSGNHT-warmup", False), ("HMC", False)])
def test_it_collects_checkpoints_and_resumes(setup, on_disk, pl):
    def fit(epochs, folder, seed=0, **options):
        trainer, callback = trainer_with(
            pl, epochs, {"burn_in": 1, "thin": 2, "directory": folder if on_disk else None}
        )
        trainer.fit(make(pl, ALL_SETUPS[setup], seed), DataLoader(ROWS, 32 if setup == "HMC" else 8), **options)
        trainer.save_checkpoint(f"{epochs}.ckpt")
        return callback.samples

    fit(3, "a")
    resumed = fit(8, "a", seed=1, ckpt_path="3.ckpt", weights_only=True)
    assert_same(resumed, fit(8, "b"))
    assert len(resumed["net.2.bias"].unique()) > 1 and qsgmc.predict(make(pl), resumed, ROWS)[0].shape == (32, 1)


def test_lr_find_runs_and_a_second_fit_adds_its_draws(pl):
    (trainer, callback), module, loader = trainer_with(pl), make(pl), DataLoader(ROWS, 8)
    with pytest.raises(ValueError, match="no draws before training"):
        _ = callback.samples
    tuner = importlib.import_module(f"{pl.__name__}.tuner").Tuner(trainer)
    tuner.lr_find(module, loader, max_lr=0.01, num_training=15)
    trainer.fit(module, loader)
    first = callback.samples["net.0.weight"]
    trainer.fit_loop.max_epochs += 2
    trainer.fit(module, loader)
    both = callback.samples["net.0.weight"]
    assert first.shape[1] == 4 and both.shape[1] == 12 and torch.equal(both[:, :4], first)


def test_accumulation_gives_the_whole_batchs_step_also_at_the_end_of_an_epoch(pl):
    def draws(size, parts):
        trainer, callback = trainer_with(pl, 2, accumulate_grad_batches=parts)
        trainer.fit(make(pl), DataLoader(ROWS, size))
        return dict(callback.samples)

    torch.testing.assert_close(draws(8, 3), draws(24, 1))


def test_what_changes_the_posterior_is_named(pl):
    def scheduled(kind, *arguments):
        def configure(params):
            sampler = ALL_SETUPS["QSGNHT"](params)
            return {"optimizer": sampler, "lr_scheduler": {"scheduler": kind(sampler, *arguments), "interval": "step"}}

        return make(pl, configure)

    loader = DataLoader(ROWS, 4)
    with pytest.raises(ValueError, match=r"clipping.*Leave gradient_clip_val"):
        trainer_with(pl, gradient_clip_val=1.0)[0].fit(make(pl), loader)
    with pytest.raises(TypeError, match="needs a qsgmc sampler, got Adam"):
        trainer_with(pl)[0].fit(make(pl, torch.optim.Adam), loader)
    with pytest.warns(SamplerWarning, match="lr has fallen.*Leave the scheduler out"):
        trainer_with(pl)[0].fit(scheduled(torch.optim.lr_scheduler.ExponentialLR, 0.9), loader)
    trainer_with(pl)[0].fit(scheduled(qsgmc.schedules.Cyclical, 8, 0.2), loader)
    trainer_with(pl, collect={"burn_in": 3})[0].fit(scheduled(torch.optim.lr_scheduler.MultiStepLR, [2]), loader)


def test_one_devices_share_as_num_data_warns():
    from qsgmc.integrations.collecting import check_num_data

    check_num_data([{"num_data": 101}], 101, 2)
    with pytest.warns(SamplerWarning, match="one device's share"):
        check_num_data([{"num_data": 51}], 101, 2)
