"""Checks that the Trainer's loss is the mean that `num_data` stands for."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import StateDict
from torch.utils._pytree import tree_leaves
from transformers import Trainer

from ..common.checks import warn

# The label of a token that the loss leaves out.
_IGNORED = -100
_PYTHON_READS = ("item", "tolist", "numpy", "__float__", "__int__")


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
        count = _Count(given) if isinstance(given := named.get("num_items_in_batch"), Tensor) else None
        if count is not None:
            named["num_items_in_batch"] = count.tensor
        loss = honest(model, inputs, *more, **named)
        uses = count is not None and count.is_used_by(loss)
        if count is not None and not uses:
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


class _Count:
    """Tells whether a loss follows from `tensor`, the number of labels.

    Autograd follows it through any move, copy or scatter. Only a read into Python must be watched for.
    """

    def __init__(self, count: Tensor) -> None:
        self._leaf, self._is_read = count.detach().float().clone().requires_grad_(), False
        owner = self

        class Watched(Tensor):
            @classmethod
            def __torch_function__(cls, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
                owner._is_read |= func.__name__ in _PYTHON_READS
                with torch._C.DisableTorchFunctionSubclass():
                    result = func(*args, **kwargs or {})
                    is_its_own = all(type(leaf) is not Tensor for leaf in tree_leaves((args, kwargs)))
                    return result.as_subclass(cls) if is_its_own and type(result) is Tensor else result

        self.tensor = self._leaf.as_subclass(Watched)

    def is_used_by(self, output: object) -> bool:
        loss = output[0] if isinstance(output, tuple) else output
        nodes, seen = [getattr(loss, "grad_fn", None)], set()
        while nodes and not self._is_read:
            if (node := nodes.pop()) is not None and node not in seen:
                if getattr(node, "variable", None) is self._leaf:
                    return True
                seen.add(node)
                nodes += [earlier for earlier, _ in node.next_functions]
        return self._is_read
