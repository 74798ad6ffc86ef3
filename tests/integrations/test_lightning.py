import contextlib
import importlib
import os
import signal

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

    with pytest.warns(SamplerWarning, match="no draws") if "warmup" in setup else contextlib.nullcontext():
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


def with_callbacks(pl, *others, epochs=3, collect=None, **options):
    callback = qsgmc.integrations.lightning.CollectSamples(**collect or {})
    saves = {"enable_checkpointing": any(isinstance(other, pl.callbacks.Checkpoint) for other in others)}
    options = QUIET | saves | options
    return pl.Trainer(max_epochs=epochs, accelerator="cpu", callbacks=[*others, callback], **options), callback


def evaluable(module):
    def step(self, inputs, _):
        self.log("age", float(self.current_epoch))

    type(module).validation_step = type(module).test_step = step
    return module


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("action", ["test", "validate", "predict"])
def test_a_look_at_the_best_checkpoint_keeps_all_draws(action, on_disk, pl):
    best, module, loader = pl.callbacks.ModelCheckpoint(monitor="age"), evaluable(make(pl)), DataLoader(ROWS, 8)
    trainer, callback = with_callbacks(pl, best, collect={"directory": "draws" if on_disk else None})
    trainer.fit(module, loader, loader)
    before = qsgmc.Samples(callback.samples)
    trainer.save_checkpoint("ended.ckpt")
    getattr(trainer, action)(module, loader, ckpt_path="best")
    assert "epoch=0" in best.best_model_path and before["net.0.bias"].shape[1] == 12
    assert_same(dict(callback.samples), dict(before))
    trainer.save_checkpoint("after.ckpt")
    fresh, reader = with_callbacks(pl, collect={"directory": "draws" if on_disk else None})
    getattr(fresh, action)(evaluable(make(pl)), loader, ckpt_path="after.ckpt")
    assert_same(dict(reader.samples), dict(before))
    again, resumed = with_callbacks(pl, collect={"directory": "draws" if on_disk else None})
    again.fit(module := evaluable(make(pl)), loader, ckpt_path="ended.ckpt")
    getattr(again, action)(module, loader, ckpt_path=best.best_model_path)
    assert_same(dict(resumed.samples), dict(before))


@pytest.mark.parametrize(
    ("setup", "collect", "reason"),
    [("QSGNHT-warmup", {}, "8 steps the sampler was still in its warm-up"), ("QSGNHT", {"burn_in": 9}, "burn_in")],
)
def test_a_run_that_stops_before_its_first_draw_says_why(setup, collect, reason, pl):
    trainer, _ = with_callbacks(pl, pl.callbacks.EarlyStopping("age", patience=1), epochs=20, collect=collect)
    with pytest.warns(SamplerWarning, match=f"ended with no draws.*{reason}"):
        trainer.fit(evaluable(make(pl, ALL_SETUPS[setup])), DataLoader(ROWS, 8), DataLoader(ROWS, 8))


class Scaled(qsgmc.priors.Prior):
    def __init__(self, scale):
        self.scale = scale

    def energy(self, weights):
        return self.scale(weights).square().sum()


@pytest.mark.parametrize("prior", [qsgmc.priors.Normal(0.5), Scaled(lambda weights: 2 * weights)], ids=["ours", "own"])
@pytest.mark.filterwarnings("ignore:The sampler has begun to move")
def test_backbone_finetuning_resumes(prior, pl):
    def fit(epochs, **options):
        module = make(pl, lambda params: qsgmc.QSGNHT([p for p in params if p.requires_grad], num_data=32, prior=prior))
        module.backbone = module.net[0]
        trainer, callback = with_callbacks(pl, pl.callbacks.BackboneFinetuning(1, lambda _: 1), epochs=epochs)
        trainer.fit(module, DataLoader(ROWS, 8), **options)
        trainer.save_checkpoint(f"{epochs}.ckpt")
        return callback.samples

    fit(2)
    assert_same(fit(4, ckpt_path="2.ckpt", weights_only=True), fit(4))


def test_adam_on_one_part_and_a_sampler_on_another(pl):
    class Both(type(make(pl))):
        def configure_optimizers(self):
            return torch.optim.Adam(self.net[0].parameters()), ALL_SETUPS["QSGNHT"](self.net[2].parameters())

        def training_step(self, inputs, index):
            for optimizer in self.optimizers():
                with optimizer.toggle_model():
                    optimizer.zero_grad()
                    self.manual_backward(super().training_step(inputs, index))
                    optimizer.step()

    (trainer, callback), module = with_callbacks(pl), Both()
    module.automatic_optimization = False
    trainer.fit(module, DataLoader(ROWS, 8))
    for name, value in module.named_parameters():
        assert len(callback.samples[name][0].unique(dim=0)) == 12 and torch.equal(callback.samples[name][0, -1], value)


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("stop", ["error", "interrupt", "preemption"])
def test_a_run_that_is_cut_off_resumes_with_each_draw_once(stop, on_disk, pl):
    class Stop(pl.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 6 and stop == "preemption":
                signal.raise_signal(signal.SIGTERM)
            elif trainer.global_step == 6:
                raise KeyboardInterrupt if stop == "interrupt" else RuntimeError

    def fit(*others, folder="draws", **options):
        collect = {"directory": folder if on_disk else None}
        trainer, callback = with_callbacks(pl, *others, epochs=9, max_steps=12, collect=collect)
        trainer.fit(make(pl), DataLoader(ROWS[:8].repeat(4, 1), 8), **options)
        return callback.samples

    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    with pytest.raises((RuntimeError, SystemExit)):
        fit(Stop(), pl.callbacks.OnExceptionCheckpoint(".", "cut"))
    for number, handler in handlers.items():
        signal.signal(number, handler)
    assert_same(fit(ckpt_path="cut.ckpt"), fit(folder="whole"))


def test_the_steps_of_a_finder_in_mid_run_are_no_draws(pl):
    class Later(pl.callbacks.LearningRateFinder):
        def on_fit_start(self, *_):
            pass

        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                self.lr_find(trainer, module)

    class Log(pl.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            seen.append(module.net[0].bias.tolist())

    seen, finder = [], Later(max_lr=0.01, num_training_steps=6, update_attr=False)
    trainer, callback = with_callbacks(pl, finder, Log())
    trainer.fit(make(pl), DataLoader(ROWS, 8))
    assert len(seen) > 4 and callback.samples["net.0.bias"][0].tolist() == seen


def test_a_checkpoint_holds_a_frozen_base_once(pl):
    def module():
        found = make(pl)
        found.base = torch.nn.Linear(256, 256).requires_grad_(False)
        torch.nn.init.normal_(found.base.weight, generator=torch.Generator().manual_seed(len(sizes)))
        return evaluable(found)

    sizes, (trainer, callback) = [], with_callbacks(pl)
    trainer.fit(module(), DataLoader(ROWS, 8))
    trainer.save_checkpoint("a.ckpt")
    sizes.append(os.path.getsize("a.ckpt"))
    fresh, reader = with_callbacks(pl)
    fresh.test(module(), DataLoader(ROWS, 8), ckpt_path="a.ckpt")
    assert sizes[0] < 1.2 * 256 * 256 * 4
    assert_same(reader.samples, callback.samples)


def test_draws_of_another_module_are_not_added_in_silence(pl):
    trainer, _ = with_callbacks(pl, epochs=1)
    trainer.fit(make(pl), DataLoader(ROWS, 8))
    trainer.fit_loop.max_epochs += 1
    with pytest.warns(SamplerWarning, match="4 draws of another model object"):
        trainer.fit(make(pl, seed=1), DataLoader(ROWS, 8))
