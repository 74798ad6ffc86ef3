"""Checks that the Trainer's loss is the mean that `num_data` stands for."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import StateDict
from transformers import Trainer

from ..common.checks import warn

# The label of a token that the loss leaves out.
_IGNORED = -100


def check_next_loss(trainer: Any, groups: list[StateDict], rows: int | None) -> None:
    """`rows` is the length of the training data, if it has one."""
    honest, own = trainer.compute_loss, vars(trainer).get("compute_loss")

    def compute_loss(model: Any, inputs: Any, *more: Any, **named: Any) -> Any:
        if not model.training:  # an evaluation at the start
            return honest(model, inputs, *more, **named)
        if own is None:
            del trainer.compute_loss
        else:
            trainer.compute_loss = own
        labels = inputs.get("labels") if isinstance(inputs, Mapping) else None
        uses: list[object] = []
        if is_counted := isinstance(count := named.get("num_items_in_batch"), Tensor):
            named["num_items_in_batch"] = _watched(count, uses.append)
        loss = honest(model, inputs, *more, **named)
        if is_counted and not uses:
            _check_scale(trainer)
        is_models_own = own is None and trainer.compute_loss_func is None
        if rows and (uses or (is_models_own and type(trainer).compute_loss is Trainer.compute_loss)):
            _check_tokens(labels, rows, groups)
        return loss

    trainer.compute_loss = compute_loss


def _check_scale(trainer: Any) -> None:
    """Once a Trainer has counted the labels of a whole step, it leaves it to the loss to divide by that count."""
    args = trainer.args
    parts = 1 if getattr(trainer, "loss_is_scaled_for_ga", None) is False else args.gradient_accumulation_steps
    devices = max(args.world_size, args.n_gpu) if getattr(args, "average_tokens_across_devices", False) else 1
    if parts * devices == 1:
        return
    cause = f"The loss ignores num_items_in_batch, so the Trainer makes the gradient {parts * devices} times too large"
    if trainer.compute_loss_func is None:
        raise ValueError(f"{cause}, and the posterior too narrow. Set trainer.model_accepts_loss_kwargs = False")
    warn(f"{cause}, unless compute_loss_func allows for that. Divide its sum over examples by that count.")


def _check_tokens(labels: object, rows: int, groups: list[StateDict]) -> None:
    """For a loss that is a mean over `labels`, which are those of one batch."""
    if not isinstance(labels, Tensor) or labels.ndim < 2 or labels.is_floating_point():
        return
    per_row = labels.ne(_IGNORED).sum().item() / len(labels)
    # One batch gives only a rough count, so `num_data` must be nearer to the rows than to the tokens, by ratio.
    sizes = [group["num_data"] for group in groups if group.get("num_data")]
    if per_row > 2 and sizes and min(sizes) < rows * per_row**0.5:
        warn(
            f"The loss is a mean over about {per_row:.0f} tokens in each of {rows} rows, but num_data={min(sizes):g}. "
            f"That makes the posterior's variance up to {rows * per_row / min(sizes):.0f} times too large. Give the "
            "number of tokens that the loss counts in the whole data set."
        )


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
