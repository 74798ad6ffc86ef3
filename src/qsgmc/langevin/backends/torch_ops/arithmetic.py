"""The arithmetic of a step on one flat piece. Each coefficient is a float, or a tensor that broadcasts to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....priors import PowerLaw
from ... import warmup
from ...elementwise import Values, sqrt
from ...rows import Row, each
from ...rule import Pace
from ..base import Scaling
from .normals import Normals
from .pieces import Piece


class Flat(NamedTuple):
    """One piece of every tensor in the slots. The weights are in the dtype in which they move."""

    piece: Piece
    weights: Tensor
    gradient: Tensor
    momentum: Tensor | None
    centre: Tensor | None
    mask: Tensor | None
    squares: Tensor | None
    spare: Tensor | None


def _add(values: Tensor, other: Tensor, factor: float | Tensor, out: Tensor | None = None) -> Tensor:
    """`values + factor * other`. A tensor as `alpha` would wait for the device."""
    if isinstance(factor, Tensor):
        return torch.addcmul(values, other, factor, out=out)
    return torch.add(values, other, alpha=factor, out=out)


def _with_prior(flat: Flat, prior: PowerLaw | None) -> Tensor:
    if prior is None:
        return flat.gradient
    offsets = flat.weights if flat.centre is None else flat.weights - flat.centre
    offsets = offsets - prior.mean if prior.mean else offsets
    if prior.is_linear:
        return flat.gradient.add(offsets, alpha=prior.scale)
    sizes = offsets.abs().add_(max(prior.smoothing, torch.finfo(offsets.dtype).tiny)).pow_(prior.p - 1)
    return torch.addcmul(flat.gradient, offsets.sign(), sizes, value=prior.scale, out=sizes)


def total_gradient(flat: Flat, prior: PowerLaw | None, healthy: Tensor | None) -> Tensor:
    """With the prior's force; and 0 where the weights are masked, or the step is skipped."""
    gradient = _with_prior(flat, prior)
    for allowed in (flat.mask, healthy):
        gradient = gradient if allowed is None else gradient.where(allowed, 0)
    return gradient


class Factors(NamedTuple):
    """Those of `DrivenBackend.apply` that may differ between tensors. The last three are for a learned step."""

    kick: Values
    decay: Values
    spread: Values
    half_step: Values
    size: Values = 1.0
    floor: Values = 0.0
    squares_rate: Values = 0.0

    def gated(self, healthy: Tensor | None, dtype: torch.dtype) -> "Factors":
        """A skipped step gets factors that change nothing, so that it needs no word from the device."""
        if healthy is None:
            return self
        gate = healthy.to(dtype)
        decay, spread, half_step = self.decay * gate + (1 - gate), self.spread * gate, self.half_step * gate
        return self._replace(decay=decay, spread=spread, half_step=half_step, squares_rate=self.squares_rate * gate)


def learned_factors(scaling: Scaling | None, step: int) -> list[Row]:
    """The last three of `Factors`, if there is a learned step."""
    if scaling is None:
        return []
    rates = each(lambda first: warmup.adaptation_rate(step + 1 - first), scaling.joined)
    return [each(sqrt, scaling.reach), scaling.floor, rates]


def advance(
    flat: Flat,
    pace: Pace,
    factors: Factors,
    prior: PowerLaw | None,
    scaling: Scaling | None,
    normals: Normals,
    healthy: Tensor | None,
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Step the piece in place, with `gated` factors. Returns `v1` and `v`, and the three measures while tuning."""
    x, v, size, half_step = flat.weights, flat.momentum, len(flat.weights), factors.half_step
    added = normals.take(size, x.dtype) if pace.tau else None
    kept = None if v is None else v if pace.keep == 1 else v * pace.keep
    if pace.fresh:
        fresh = normals.take(size, x.dtype).mul_(pace.fresh)
        kept = fresh if kept is None else fresh.add_(kept)
    kept = torch.zeros_like(x) if kept is None else kept
    measures = []
    gradient = total_gradient(flat, prior, healthy)
    if scaling is None:
        kicked = _add(kept, gradient, -factors.kick)
    else:
        assert flat.squares is not None
        if scaling.adapts:
            flat.squares.lerp_(gradient.square().clamp_(*warmup.SQUARES_RANGE), factors.squares_rate)
        steps = (flat.squares + factors.floor).rsqrt_().mul_(factors.size)
        kicked = _add(kept, gradient * steps, -factors.kick).clamp_(-scaling.limit, scaling.limit)
        if flat.spare is not None:
            changes = (gradient - flat.spare).mul_(steps).square_().mul_(0.5)
            measures = [changes, steps.square().mul_(flat.squares), kicked.square().sub_(kept.square())]
            measures = [values if flat.mask is None else values.where(flat.mask, 0) for values in measures]
            flat.spare.copy_(gradient if healthy is None else gradient.where(healthy, flat.spare))
        half_step = steps.mul_(half_step)

    if healthy is not None and v is not None and (kept is not v or scaling is not None):
        torch.where(healthy, kicked, v, out=kicked)
    if flat.mask is not None:
        kicked.masked_fill_(~flat.mask, 0)
        added = None if added is None else added.mul_(flat.mask)
    moved = torch.mul(kicked, factors.decay, out=v)
    if added is not None:
        _add(moved, added, factors.spread, moved)
    _add(x, torch.add(kicked, moved, out=added), half_step, x)
    return kicked, moved, measures
