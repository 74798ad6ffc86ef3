"""Any prior's energy and force on one parameter of many chains. The first axis of each tensor runs over them."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..priors import Prior, centred, slope
from .rows import each_row


def _each_chain(
    term: Callable[[Prior, Tensor], Tensor], prior: Prior, weights: Tensor, starts: Tensor | None
) -> Tensor:
    def one(values: Tensor, start: Tensor | None = None) -> Tensor:
        return term(centred(prior, start), values)

    arguments = (weights,) if starts is None else (weights, starts)
    if len(weights) == 1:
        return one(*(argument[0] for argument in arguments))[None]
    return each_row(one, *arguments)


def _energy(prior: Prior, weights: Tensor) -> Tensor:
    energy = prior.energy(weights)
    if not isinstance(energy, Tensor):
        raise TypeError(f"{type(prior).__name__}.energy must return a tensor, got {energy!r}")
    return energy.sum()


def _force(prior: Prior, weights: Tensor) -> Tensor:
    force = prior.force(weights)
    if not isinstance(force, Tensor) or force.shape != weights.shape:
        got = f"shape {tuple(force.shape)}" if isinstance(force, Tensor) else repr(force)
        raise TypeError(f"{type(prior).__name__}.force must return a tensor of shape {tuple(weights.shape)}, got {got}")
    return force


def energies(prior: Prior, weights: Tensor, starts: Tensor | None) -> Tensor:
    """One energy for each chain. `starts` are the first weights, for a prior that is centred on them."""
    return _each_chain(_energy, prior, weights, starts)


def forces(prior: Prior, weights: Tensor, starts: Tensor | None) -> Tensor:
    if type(prior).force is not Prior.force:
        return _each_chain(_force, prior, weights, starts).detach()
    with torch.inference_mode(False), torch.enable_grad():
        point = weights.detach().clone().requires_grad_()
        return slope(prior, energies(prior, point, starts), point)
