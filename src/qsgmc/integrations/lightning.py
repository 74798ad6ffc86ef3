"""A callback for Lightning, under either of its names."""

import contextlib
import importlib
from typing import Any

from torch.optim.optimizer import StateDict

from ..draws.collector import sampler_inside
from ..samplers.base import Sampler
from . import finetuning
from .collecting import CLIPPING, Collecting, check_num_data

__all__ = ["CollectSamples"]


def _callbacks() -> list[type]:
    """Each package's Trainer takes only its own."""
    found = []
    for name in ("lightning.pytorch", "pytorch_lightning"):
        with contextlib.suppress(ImportError):
            found.append(importlib.import_module(name).Callback)
    if not found:
        raise ImportError("this needs Lightning: run `pip install lightning`")
    return found


def _only_sampler(optimizers: list[Any]) -> Sampler:
    samplers = [optimizer for optimizer in optimizers if isinstance(optimizer, Sampler)]
    if len(samplers) > 1 or not optimizers:
        raise ValueError(f"CollectSamples needs one qsgmc sampler among the optimizers, got {len(samplers)}")
    return sampler_inside((samplers or optimizers)[0])


class CollectSamples(Collecting, *_callbacks()):  # type: ignore[misc]
    """Records draws of the LightningModule, keeps them in its checkpoints, and resumes. It takes the options of
    `SampleCollector`, and has `samples`.

    It refuses gradient clipping, and warns of a falling `lr`. Where an epoch ends in the middle of an accumulation,
    it scales the gradient back to that of a mean.
    """

    _keeps_own = _has_resumed = False

    def state_dict(self) -> StateDict:
        return self._collected() or {}

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: StateDict) -> None:
        finetuning.prepare(checkpoint, pl_module)

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: StateDict) -> None:
        """Lightning calls this just before `load_state_dict`."""
        # `test(ckpt_path="best")` and its like go back to earlier weights, but the chain does not.
        is_fitting, has_own = trainer.state.fn == "fit", self._collector is not None or self._has_resumed
        self._keeps_own = has_own and not is_fitting and self.state_key in checkpoint.get("callbacks", {})
        if is_fitting or not has_own:
            self._model = pl_module
        if is_fitting:
            self._has_resumed = True  # a run that had already ended takes no step, and so makes no collector
            finetuning.unfreeze(checkpoint, pl_module)

    def load_state_dict(self, state_dict: StateDict) -> None:
        keeps_own, self._keeps_own = self._keeps_own, False
        if keeps_own:
            return
        if self._is_attached and self._collector is not None and state_dict:  # a finder has tried some steps
            self._collector.load_state_dict(state_dict)
        else:
            self._restored = state_dict or None

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        sampler = _only_sampler(trainer.optimizers)
        if trainer.gradient_clip_val:
            raise ValueError(f"{CLIPPING} Leave gradient_clip_val={trainer.gradient_clip_val} out of the Trainer")
        with contextlib.suppress(AttributeError, TypeError):  # several loaders, or a stream
            check_num_data(sampler.param_groups, len(trainer.train_dataloader.dataset), trainer.world_size)
        self._parts = 0
        self._attach(sampler, pl_module, [config.scheduler for config in trainer.lr_scheduler_configs])

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: object, batch_idx: int) -> None:
        self._parts = batch_idx % trainer.accumulate_grad_batches + 1

    def on_before_optimizer_step(self, trainer: Any, pl_module: Any, optimizer: Any) -> None:
        if self._collector is None or not isinstance(optimizer, Sampler):
            return
        # Lightning divides every loss by the full number of parts.
        if pl_module.automatic_optimization and 0 < self._parts < trainer.accumulate_grad_batches:
            for parameter in (p for group in optimizer.param_groups for p in group["params"] if p.grad is not None):
                parameter.grad.mul_(trainer.accumulate_grad_batches / self._parts)
        self._watch_lr(optimizer.param_groups, "Leave the scheduler out of configure_optimizers.")

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._finish()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        with contextlib.suppress(FloatingPointError):  # the first error is the one to show
            self._detach()
