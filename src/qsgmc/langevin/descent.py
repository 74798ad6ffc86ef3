"""The first part of a warm-up: Adam, on the loss and the prior together, in torch operations."""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import rows as row_tools
from . import warmup
from .backends.torch_ops import TorchBackend
from .backends.torch_ops.arithmetic import Flat, total_gradient
from .batch import Batch
from .elementwise import at_least, sqrt
from .rows import Row


class DescentBatch(Batch):
    """Its members joined at one step. `momentum` holds the gradient's mean, and `spare` the log of that growth."""

    backend: TorchBackend

    @torch.no_grad()
    def move(self, gradients: Sequence[Tensor], seed: int, step: int, healthy: Tensor | None) -> list[Row]:
        prior, joined, sizes = self.prior(), self.states[0]["joined"], self.backend.zeros()
        how = warmup.descent(self.group, step + 1 - joined)
        gate = None if healthy is None else healthy.to(self.backend.dtype)
        for flat in self.backend.flats(gradients):
            _descend(flat, total_gradient(flat, prior, healthy), how, gate)
            if how.is_last:
                flat.piece.add_squares(sizes, flat.weights if flat.mask is None else flat.weights * flat.mask)
        for state in self.states:
            state["started"] = True
            if how.is_last:
                state["joined"] = warmup.joined_after_descent(joined, step)
        return [sizes] if how.is_last else []

    def settle(self, sums: list[Row], healthy: Tensor | None) -> None:
        lengths = row_tools.each(lambda total, count: at_least(sqrt(total / count), 1.0), sums[0], self._counts)
        for state, length in zip(self.states, self._rows.split(lengths), strict=True):
            state["length"] = length


def _descend(flat: Flat, gradient: Tensor, how: warmup.Descent, gate: Tensor | None) -> None:
    assert flat.squares is not None and flat.spare is not None
    # SGLD has no momentum, so it keeps the mean in the spare tensor, and does without the growth.
    mean, growth = (flat.spare, None) if flat.momentum is None else (flat.momentum, flat.spare)
    rates = [rate if gate is None else gate * rate for rate in (how.mean_rate, how.squares_rate)]
    mean.lerp_(gradient, rates[0])
    flat.squares.lerp_(gradient.square().clamp_(*warmup.SQUARES_RANGE), rates[1])
    move = mean / flat.squares.sqrt().add_(1e-8)
    if growth is not None:
        # Up while steady, and down five times as fast once it is not.
        change = move.abs().sub_(warmup.STEADY).sign_().mul_(3 * warmup.GROWTH).sub_(2 * warmup.GROWTH)
        growth.add_(change if gate is None else change.mul_(gate)).clamp_(0, warmup.MOST_GROWTH)
        move.mul_(growth.exp())
    flat.weights.sub_(move if gate is None else move.mul_(gate), alpha=how.lr)
