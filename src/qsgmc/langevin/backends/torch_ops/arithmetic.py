"""The moves of `rule.py` on one flat piece. Each coefficient is a float, or a tensor that broadcasts to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....priors import PowerLaw
from ... import rule
from ...elementwise import Values
from ...rule import Coefficients, Settings
from .normals import Normals


class PieceValues(NamedTuple):
    """One piece of each tensor of some slots. The weights are in the dtype in which they move."""

    weights: Tensor
    gradient: Tensor
    momentum: Tensor | None
    centre: Tensor | None
    mask: Tensor | None
    squares: Tensor | None
    gradient_mean: Tensor | None
    growth: Tensor | None
    last_gradient: Tensor | None
    step_size: Tensor | None


def _add(values: Tensor, other: Tensor, factor: Values) -> Tensor:
    """`values + factor * other`. A tensor as `alpha` would wait for the device."""
    return values.addcmul(other, factor) if isinstance(factor, Tensor) else values.add(other, alpha=factor)


def _add_to(values: Tensor, other: Tensor, factor: Values) -> Tensor:
    """The same in place."""
    return values.addcmul_(other, factor) if isinstance(factor, Tensor) else values.add_(other, alpha=factor)


def _total_gradient(piece: PieceValues, settings: Settings, factors: Coefficients, healthy: Tensor | None) -> Tensor:
    """With the prior's force; and 0 where the weights are masked, or the step is skipped."""
    gradient = piece.gradient
    if settings.prior_scale and not settings.in_basis:
        offsets = piece.weights if piece.centre is None else piece.weights - piece.centre
        offsets = offsets - settings.prior_mean if settings.prior_mean else offsets
        law = PowerLaw(1.0, settings.prior_p, settings.prior_smoothing)
        gradient = _add(gradient, offsets if law.is_linear else law.force(offsets), factors.prior_scale)
    for allowed in (piece.mask, healthy):
        if allowed is not None:
            gradient = gradient.where(allowed, 0)
    return gradient


def gated(factors: Coefficients, settings: Settings, healthy: Tensor | None, dtype: torch.dtype) -> Coefficients:
    """A skipped step gets coefficients that change nothing, so that it needs no word from the device."""
    if healthy is None:
        return factors
    gate = healthy.to(dtype)
    names = ["mean_rate"] if settings.descends else ["spread", "half_step"]
    names += ["squares_rate"] if settings.descends or settings.learned else []
    scaled = {name: getattr(factors, name) * gate for name in names}
    return factors._replace(decay=factors.decay * gate + (1 - gate), **scaled)


def descend(piece: PieceValues, settings: Settings, factors: Coefficients, healthy: Tensor | None) -> dict[str, Tensor]:
    """Returns the terms of its `Sums`."""
    assert piece.squares is not None and piece.gradient_mean is not None
    gradient = _total_gradient(piece, settings, factors, healthy)
    mean, growth = piece.gradient_mean, torch.zeros_like(gradient) if piece.growth is None else piece.growth
    if piece.mask is not None:
        mean.mul_(piece.mask)
    piece.squares.lerp_(rule.squared(gradient), factors.squares_rate)
    options = factors.mean_rate, settings.most_growth, settings.negligible
    move, new_mean, grown = rule.descend(gradient, mean, piece.squares, growth, *options)
    mean.copy_(new_mean)
    growth.copy_(grown if healthy is None else grown.where(healthy, growth))
    _add_to(piece.weights, move, -settings.lr if healthy is None else -settings.lr * healthy.to(move.dtype))
    return {"changes": rule.bounded(gradient.square()), "loads": rule.bounded(piece.squares)}


class Kick(NamedTuple):
    """`v1` and `v`, and `u` or None. While tuning, also the terms of those of the `Sums` that it needs."""

    kicked: Tensor
    moved: Tensor
    steps: Tensor | None
    measures: dict[str, Tensor]


def kick(
    piece: PieceValues, settings: Settings, factors: Coefficients, normals: Normals, healthy: Tensor | None
) -> Kick:
    """Move the momentum in place."""
    x, v = piece.weights, piece.momentum
    noise = normals.take(len(x), x.dtype) if settings.tau and v is not None else None
    kept = v if v is None or settings.keep == 1 else v * settings.keep
    if settings.fresh:
        fresh = normals.take(len(x), x.dtype).mul_(settings.fresh)
        kept = fresh if kept is None else fresh.add_(kept)
    if kept is None:
        kept = torch.zeros_like(x)

    gradient, steps, measures = _total_gradient(piece, settings, factors, healthy), None, {}
    if piece.squares is None:
        kicked = _add(kept, gradient, -factors.kick)
    else:
        if settings.tau:
            piece.squares.lerp_(rule.squared(gradient), factors.squares_rate)
        steps = (piece.squares + factors.floor).rsqrt_().mul_(factors.scale)
        kicked = _add(kept, gradient * steps, -factors.kick).clamp_(-settings.limit, settings.limit)
        last = piece.last_gradient
        if settings.tunes and last is not None:
            measures["changes"] = (gradient - last).mul_(steps).square_().mul_(0.5)
            measures["loads"] = steps.square().mul_(piece.squares)
            measures["work"] = kicked.square().sub_(kept.square())
        if last is not None:
            last.copy_(gradient if healthy is None else gradient.where(healthy, last))

    if healthy is not None and v is not None and (kept is not v or steps is not None):
        torch.where(healthy, kicked, v, out=kicked)
    if piece.mask is not None:
        for values in (kicked, noise, *measures.values()):
            if values is not None:
                values.masked_fill_(~piece.mask, 0)
    moved = kicked if v is None else torch.mul(kicked, factors.decay, out=v)
    if noise is not None:
        _add_to(moved, noise, factors.spread)
    return Kick(kicked, moved, steps, measures)


def drift(piece: PieceValues, found: Kick, half_step: Values) -> None:
    """Move the weights in place. It uses up `found`."""
    scale = half_step if found.steps is None else found.steps.mul_(half_step)
    _add_to(piece.weights, found.kicked.add_(found.moved), scale)
