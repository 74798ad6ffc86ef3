"""A callback for Hugging Face's Trainer."""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor
from transformers import Trainer, TrainerCallback

from ..common.checks import warn
from ..draws import state_file
from ..draws.collector import sampler_inside
from .collecting import CLIPPING, DECAY, DECAYED, Collecting, check_num_data

__all__ = ["CollectSamples"]
# Its format 2 is format 1 in the common container.
_FILE, _FORMAT = "collector.safetensors", 2


class CollectSamples(Collecting, TrainerCallback):
    """Records draws of the model, keeps them in the Trainer's checkpoints, and resumes. It takes the options of
    `SampleCollector`, and has `samples`.

    It refuses gradient clipping, a decaying `lr`, and a loss that the Trainer would scale wrongly.
    """

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        sampler, (trainer, checkpoint) = sampler_inside(given["optimizer"]), _caller()
        scheduler = getattr(given["lr_scheduler"], "scheduler", given["lr_scheduler"])
        problems = [f"{CLIPPING} Set max_grad_norm=0."] * bool(args.max_grad_norm and args.max_grad_norm > 0)
        if _decays(scheduler, self._burn_in, state.max_steps):
            problems.append(f'{DECAY} Set lr_scheduler_type="constant".')
        if problems:
            raise ValueError(" ".join(problems))
        if state.global_step:
            path = Path(checkpoint or Path(args.output_dir, f"checkpoint-{state.global_step}"), _FILE)
            if path.exists():
                self._take_up(state_file.read(path, _FORMAT))
            else:
                warn(f"There is no {path}, so any draws from before this checkpoint are not among these.")
        with contextlib.suppress(AttributeError, TypeError):  # a stream
            check_num_data(sampler.param_groups, len(given["train_dataloader"].dataset), args.world_size)
        self._attach(sampler, given["model"], [scheduler])
        if trainer is not None:
            _check_next_loss(trainer)

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._watch_lr(given["optimizer"].param_groups, "Use a constant schedule.")

    def on_save(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        folder, collected = Path(args.output_dir, f"checkpoint-{state.global_step}"), self._collected()
        if args.should_save and collected and folder.is_dir():
            state_file.write(folder / _FILE, collected, _FORMAT)

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._detach()


def _caller() -> tuple[Any, str | None]:
    """The Trainer and the checkpoint that it resumes from. It tells its callbacks of neither."""
    frame = inspect.currentframe()
    trainer = checkpoint = None
    while frame is not None and not checkpoint:
        if isinstance(found := frame.f_locals.get("self"), Trainer):
            trainer, checkpoint = found, frame.f_locals.get("resume_from_checkpoint")
        frame = frame.f_back
    return trainer, checkpoint if not isinstance(checkpoint, bool) else None


def _decays(scheduler: object, first: int, stop: int) -> bool:
    """For the Trainer's own schedules, which are functions of the step."""
    steps = range(first, stop, max((stop - first) // 100, 1))
    factors = [[function(step) for step in steps] for function in getattr(scheduler, "lr_lambdas", ())]
    return any(each and each[-1] < DECAYED * max(each) for each in factors)


def _check_next_loss(trainer: Any) -> None:
    """Once a Trainer has counted the labels of a whole step, it leaves it to the loss to divide by that count."""
    args, honest, own = trainer.args, trainer.compute_loss, vars(trainer).get("compute_loss")
    parts = 1 if getattr(trainer, "loss_is_scaled_for_ga", None) is False else args.gradient_accumulation_steps
    devices = max(args.world_size, args.n_gpu) if getattr(args, "average_tokens_across_devices", False) else 1
    if parts * devices == 1:
        return

    def compute_loss(*arguments: Any, **named: Any) -> Any:
        if own is None:
            del trainer.compute_loss
        else:
            trainer.compute_loss = own
        if not isinstance(count := named.get("num_items_in_batch"), Tensor):
            return honest(*arguments, **named)
        uses: list[object] = []
        loss = honest(*arguments, **named | {"num_items_in_batch": _watched(count, uses.append)})
        cause = (
            f"The loss ignores num_items_in_batch, so the Trainer makes the gradient {parts * devices} times too large"
        )
        if not uses and trainer.compute_loss_func is not None:
            warn(f"{cause}, unless compute_loss_func allows for that. Divide its sum over examples by that count.")
        elif not uses:
            raise ValueError(f"{cause}, and the posterior too narrow. Set trainer.model_accepts_loss_kwargs = False")
        return loss

    trainer.compute_loss = compute_loss


def _watched(tensor: Tensor, note: Callable[[object], None]) -> Tensor:
    class Watched(Tensor):
        @classmethod
        def __torch_function__(cls, func: Any, types: object, args: Sequence[object] = (), kwargs: Any = None) -> Any:
            plain = [tensor if each is watched else each for each in args]
            result = func(*plain, **{name: tensor if v is watched else v for name, v in (kwargs or {}).items()})
            # A wrapper may look at it, or move it to where it is.
            if func.__name__ == "to" and result is tensor:
                return watched
            if func.__name__ not in ("__get__", "size", "dim", "is_floating_point"):
                note(func)
            return result

    watched = tensor.as_subclass(Watched)
    return watched
