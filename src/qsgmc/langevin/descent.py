"""The first part of a warm-up: Adam, on the loss and the prior together, in torch operations."""

import math

import torch
from torch import Tensor

from . import rows as row_tools
from . import warmup
from .backends.torch_ops import TorchBackend
from .backends.torch_ops.arithmetic import Flat, total_gradient
from .batch import Batch
from .elementwise import at_least, sqrt
from .rows import Row

# A gradient whose mean is this share of its RMS is not noise, which gives 0.23. The value is then far from its goal
# for its units, and its lr grows, up to a limit.
_STEADY, _GROWTH, _MOST_GROWTH = 0.5, 0.02, math.log(100)


class DescentBatch(Batch):
    """Its members joined at one step. `momentum` holds the gradient's mean, and `spare` the log of that growth."""

    backend: TorchBackend

    @torch.no_grad()
    def move(self, gradients: list[Tensor], seed: int, step: int, healthy: Tensor | None) -> list[Row]:
        group, prior, age = self.group, self._prior(), step + 1 - self._states[0]["joined"]
        rates = max(1 / age, 1 - group.get("momentum", 0.9)), max(1 / age, warmup.squares_rate(group))
        last, sizes = group["warmed"] + 1 == warmup.descent_steps(group), self.backend.zeros()
        gate = None if healthy is None else healthy.to(self.backend.dtype)
        for flat in self.backend.flats(gradients):
            _descend(flat, total_gradient(flat, prior, healthy), warmup.descent_lr(group), rates, gate)
            if last:
                flat.piece.add(
                    sizes, flat.piece.squares(flat.weights if flat.mask is None else flat.weights * flat.mask)
                )
        for state in self._states:
            state["started"] = True
            if last:
                state["joined"] = step + 1 - min(age, warmup.AGE_AFTER_DESCENT)
        return [sizes] if last else []

    def settle(self, sums: list[Row], healthy: Tensor | None) -> None:
        lengths = row_tools.each(lambda total, count: at_least(sqrt(total / count), 1.0), sums[0], self._counts)
        for state, length in zip(self._states, self._rows.split(lengths), strict=True):
            state["length"] = length


def _descend(flat: Flat, gradient: Tensor, lr: float, rates: tuple[float, float], gate: Tensor | None) -> None:
    assert flat.squares is not None and flat.spare is not None
    # SGLD has no momentum, so it keeps the mean in the spare tensor, and does without the growth.
    mean, growth = (flat.spare, None) if flat.momentum is None else (flat.momentum, flat.spare)
    mean.lerp_(gradient, rates[0] if gate is None else gate * rates[0])  # type: ignore[arg-type]
    flat.squares.lerp_(gradient.square().clamp_(*warmup.SQUARES_RANGE), rates[1] if gate is None else gate * rates[1])  # type: ignore[arg-type]
    move = mean / flat.squares.sqrt().add_(1e-8)
    if growth is not None:
        # Up while steady, and down five times as fast once it is not.
        change = move.abs().sub_(_STEADY).sign_().mul_(3 * _GROWTH).sub_(2 * _GROWTH)
        growth.add_(change if gate is None else change.mul_(gate)).clamp_(0, _MOST_GROWTH)
        move.mul_(growth.exp())
    flat.weights.sub_(move if gate is None else move.mul_(gate), alpha=lr)
