"""What must hold of a log density at its start."""

import torch
from torch import Tensor

from ..common.checks import warn
from ..hamiltonian import checks
from ..hamiltonian.transition import Place
from .log_density import LogDensity
from .space import Variable


def nearby(position: Tensor) -> Tensor:
    """A small shift, in which no two values are alike."""
    pattern = torch.arange(1, position.shape[-1] + 1, device=position.device).to(position).sin()
    return 0.01 * (1 + 0.001 * position.abs()) * pattern


def first_place(density: LogDensity, position: Tensor) -> Place:
    start = density.place_at(position)
    checks.check_start(
        start, lambda broken: f"for {[v.name for v in density.space.variables if broken[v.columns].any()]}"
    )
    _check_gradients_arrive(density, density.space.spikes.weights(position[:1])[0][0])
    energy, again = (density.place_at(position[:1]).energy for _ in range(2))
    stale = [checks.if_stale(variable.prior, "sample()") for variable in density.space.variables]
    for message in filter(None, [checks.if_random(energy, again, "log_prob"), *stale]):
        warn(message)
    return start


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
        if not checks.is_outside_support(error):
            raise
        return False
    return bool(here == again and all(side.isfinite() and side != here for side in sides))
