"""The arithmetic of a step on one flat piece. Each coefficient is a float, or a tensor that broadcasts to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....priors import PowerLaw
from ... import warmup
from ...elementwise import Values, sqrt
from ...rows import each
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
    if prior.is_linear and not prior.mean:
        return flat.gradient.add(offsets, alpha=prior.scale)
    return prior.force(offsets).add_(flat.gradient)


def total_gradient(flat: Flat, prior: PowerLaw | None, healthy: Tensor | None) -> Tensor:
    """With the prior's force; and 0 where the weights are masked, or the step is skipped."""
    gradient = _with_prior(flat, prior)
    for allowed in (flat.mask, healthy):
        gradient = gradient if allowed is None else gradient.where(allowed, 0)
    return gradient


def _learned_steps(flat: Flat, gradient: Tensor, scaling: Scaling, step: int, healthy: Tensor | None) -> Tensor:
    """`u`, once `squares` has taken in the gradient."""
    assert flat.squares is not None
    reach, floor, joined = scaling[:3]
    if scaling.adapts:
        rate = flat.piece.spread(each(lambda first: warmup.adaptation_rate(step + 1 - first), joined), gradient.dtype)
        rate = rate if healthy is None else rate * healthy.to(gradient.dtype)
        flat.squares.lerp_(gradient.square().clamp_(*warmup.SQUARES_RANGE), rate)
    scale = flat.piece.spread(each(sqrt, reach), gradient.dtype)
    return (flat.squares + flat.piece.spread(floor, gradient.dtype)).rsqrt_().mul_(scale)


def advance(
    flat: Flat,
    pace: Pace,
    decay: Values,
    spread: Values,
    prior: PowerLaw | None,
    scaling: Scaling | None,
    step: int,
    normals: Normals,
    healthy: Tensor | None,
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Step the piece in place. Returns `v1` and `v`, and the three measures if the step is being tuned."""
    x, v, size, half_step = flat.weights, flat.momentum, len(flat.weights), pace.step_size / 2
    added = normals.take(size, x.dtype) if pace.tau else None
    kept = None if v is None else v if pace.keep == 1 else v * pace.keep
    if pace.fresh:
        fresh = normals.take(size, x.dtype).mul_(pace.fresh)
        kept = fresh if kept is None else fresh.add_(kept)
    kept = torch.zeros_like(x) if kept is None else kept
    measures = []
    if scaling is None:
        kicked = _add(kept, _with_prior(flat, prior), -pace.kick)
    else:
        gradient = total_gradient(flat, prior, healthy)
        steps = _learned_steps(flat, gradient, scaling, step, healthy)
        kicked = _add(kept, gradient * steps, -pace.kick).clamp_(-scaling.limit, scaling.limit)
        if flat.spare is not None and flat.squares is not None:
            changes = (gradient - flat.spare).mul_(steps).square_().mul_(0.5)
            measures = [changes, steps.square().mul_(flat.squares), kicked.square().sub_(kept.square())]
            measures = [values if flat.mask is None else values.where(flat.mask, 0) for values in measures]
            flat.spare.copy_(gradient if healthy is None else gradient.where(healthy, flat.spare))
        half_step = steps.mul_(half_step)

    if healthy is not None:
        # Coefficients that change nothing, so that skipping a step needs no word from the device.
        gate = healthy.to(x.dtype)
        torch.where(healthy, kicked, kicked.new_zeros(()) if v is None else v, out=kicked)
        decay, spread, half_step = decay * gate + (1 - gate), spread * gate, half_step * gate
    if flat.mask is not None:
        kicked.masked_fill_(~flat.mask, 0)
        added = None if added is None else added.mul_(flat.mask)
    moved = torch.mul(kicked, decay, out=v)
    if added is not None:
        _add(moved, added, spread, moved)
    _add(x, torch.add(kicked, moved, out=added), half_step, x)
    return kicked, moved, measures
