"""A callback for Hugging Face's Trainer."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from transformers import Trainer, TrainerCallback

from ..common.checks import warn
from ..draws import state_file
from ..draws.collector import sampler_inside
from .collecting import CLIPPING, DECAY, DECAYED, Collecting, check_num_data
from .trainer_loss import check_next_loss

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
                self._restored = state_file.read(path, _FORMAT)
            else:
                warn(f"There is no {path}, so any draws from before this checkpoint are not among these.")
        examples = None
        with contextlib.suppress(AttributeError, TypeError):  # a stream
            examples = len(given["train_dataloader"].dataset)
        check_num_data(sampler.param_groups, examples, args.world_size)
        self._attach(sampler, given["model"], [scheduler])
        if trainer is not None:
            self._save_with(trainer)
            check_next_loss(trainer, sampler.param_groups, examples)

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._watch_lr(given["optimizer"].param_groups, "Use a constant schedule.")

    def _save_with(self, trainer: Any) -> None:
        """`on_save` comes after old checkpoints have been deleted, and not at all on preemption. But every checkpoint
        starts with a call of `save_model`."""
        if getattr(trainer.save_model, "func", None) != self._save_model:
            trainer.save_model = functools.partial(self._save_model, trainer, trainer.save_model)

    def _save_model(
        self, trainer: Any, save_model: Callable[..., None], output_dir: str | None = None, *more: Any, **named: Any
    ) -> None:
        save_model(output_dir, *more, **named)
        is_checkpoint = output_dir is not None and Path(output_dir).name == f"checkpoint-{trainer.state.global_step}"
        if is_checkpoint and self in trainer.callback_handler.callbacks:
            self._write(trainer.args, Path(str(output_dir)))

    def on_save(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        """For a loop that is no `Trainer`, or one that saves in its own way."""
        folder = Path(args.output_dir, f"checkpoint-{state.global_step}")
        if folder.is_dir() and not (folder / _FILE).exists():
            self._write(args, folder)

    def _write(self, args: Any, folder: Path) -> None:
        if args.should_save and (collected := self._collected()):
            folder.mkdir(parents=True, exist_ok=True)
            state_file.write(folder / _FILE, collected, _FORMAT)

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._finish()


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
