"""What must hold of a log density at its start."""

import torch
from torch import Tensor

from ..common.checks import warn
from ..hamiltonian.leapfrog import Place
from ..priors import has_stale_energy
from .log_density import LogDensity, is_outside_support
from .space import Variable


def nearby(position: Tensor) -> Tensor:
    """A small shift, in which no two values are alike."""
    pattern = torch.arange(1, position.shape[-1] + 1, device=position.device).to(position).sin()
    return 0.01 * (1 + 0.001 * position.abs()) * pattern


def first_place(density: LogDensity, position: Tensor) -> Place:
    energy, gradient = density(position, density.centres)
    if not energy.isfinite().all():
        chains = (~energy.isfinite()).nonzero()[:, 0].tolist()
        raise ValueError(
            f"the starting energy of chains {chains} is not finite ({energy[chains[0]].item()}); "
            "start at a point inside the support"
        )
    if names := density.space.names_at(~gradient.isfinite().all(0)):
        raise ValueError(
            f"log_prob is finite at the start, but its gradient for {names} is not finite (NaN or infinity). A NaN "
            "that nansum or torch.where drops still reaches the gradient, so take it out of the data. Or the start "
            "lies on a kink, as of sqrt at 0."
        )
    _check_gradients_arrive(density, density.space.weights(position[:1])[0][0])
    gap = (density(position[:1], density.centres[:1])[0] - density(position[:1], density.centres[:1])[0]).abs()
    if gap > 1e-3 + 1e-6 * energy[0].abs():
        warn(
            "log_prob gave two different losses at the same values, so the accept decisions are wrong. Turn dropout "
            "off with model.eval() and use all of the data, or use QSGNHT."
        )
    for variable in density.space.variables:
        if variable.prior is not None and has_stale_energy(variable.prior):
            warn(
                f"{type(variable.prior).__name__} has a force of its own, but its parent's energy. sample() samples "
                "the energy, whatever the force; define energy too."
            )
    return Place(position, energy, gradient)


def _check_gradients_arrive(density: LogDensity, weights: Tensor) -> None:
    with torch.enable_grad():
        values = {name: value.clone().requires_grad_() for name, value in density.space.values(weights).items()}
        total = density.log_prob(dict(values))
        found = torch.autograd.grad(total, list(values.values()), allow_unused=True) if total.requires_grad else ()
    unreached = [v for n, v in enumerate(density.space.variables) if not found or found[n] is None]
    if names := [variable.name for variable in unreached if _matters(density, weights, variable)]:
        raise ValueError(
            f"log_prob depends on {names}, but gives no gradient for them. Write it in torch operations, without "
            "numpy, .item(), .detach(), no_grad or inference_mode; or give it a torch.autograd.Function."
        )


def _matters(density: LogDensity, weights: Tensor, variable: Variable) -> bool:
    """Whether `log_prob` changes on both sides of the start, as the mere edge of a flat region does not."""
    shift = torch.zeros_like(weights)
    shift[variable.columns] = nearby(weights)[variable.columns]
    try:
        here, again, *sides = (density.log_prob(density.space.values(weights + way * shift)) for way in (0, 0, 1, -1))
    except Exception as error:
        if not is_outside_support(error):
            raise
        return False
    return bool(here == again and all(side.isfinite() and side != here for side in sides))
