"""One Hamiltonian path for each of many chains, and its Metropolis test: Algorithm 2 of Liu and Zhang."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.precision import exact
from .metric import Metric

# An energy error this large, in units of the temperature, is a divergence, as in Stan.
DIVERGENCE = 1000.0


class Place(NamedTuple):
    """The first three entries of a `Point`."""

    position: Tensor
    energy: Tensor
    gradient: Tensor


class Point(NamedTuple):
    """Where the chains are. The first axis of each tensor runs over them; energies are float64."""

    position: Tensor
    energy: Tensor
    gradient: Tensor
    # The same point as the model sees it, and the closure's loss there.
    weights: Tensor
    loss: Tensor

    def where(self, condition: Tensor, other: "Point") -> "Point":
        """This point for the chains where `condition` holds, and `other` for the rest."""
        pairs = zip(self, other, strict=True)
        return Point(*(torch.where(condition.to(a.device).view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


class Path(NamedTuple):
    end: Point
    # Total energies at both ends. The second is infinite for a path that broke down.
    before: Tensor
    after: Tensor


def kinetic_energy(momentum: Tensor) -> Tensor:
    return exact(momentum).square().sum(1) / 2


def is_singular(error: Exception) -> bool:
    """Whether it is a complaint about a matrix, by torch or by GPyTorch's linear_operator."""
    theirs = {f"linear_operator.utils.errors.{name}" for name in ("NanError", "NotPSDError")}
    names = {f"{kind.__module__}.{kind.__name__}" for kind in type(error).__mro__}
    return isinstance(error, torch.linalg.LinAlgError) or bool(names & theirs)


def integrate(evaluate: Callable[[Tensor], Point], start: Point, momentum: Tensor, metric: Metric, steps: int) -> Path:
    """Take leapfrog steps from `start`. A chain that meets a non-finite value waits there, to be rejected."""
    before = start.energy + kinetic_energy(momentum)
    point = start
    # Becomes NaN for good once a chain's position or energy is not finite.
    broken = torch.zeros_like(momentum[:, :1])
    try:
        for index in range(steps):
            momentum = momentum.sub(metric.force(point.gradient), alpha=1 if index else 0.5)
            position = point.position + metric.velocity(momentum)
            broken = broken + (position * 0).sum(1, keepdim=True)
            point = evaluate(torch.where(broken == 0, position, start.position))
            broken = broken + (point.energy * 0).to(broken)[:, None]
    except Exception as error:
        if not is_singular(error):
            raise
        return Path(start, before, torch.full_like(before, torch.inf))
    momentum = momentum.sub(metric.force(point.gradient), alpha=0.5)
    after = point.energy + kinetic_energy(momentum) + exact(broken[:, 0])
    return Path(point, before, after.nan_to_num(torch.inf, torch.inf, torch.inf))


def acceptance(start: Point, path: Path, temperature: float) -> Tensor:
    """The probability of moving to the path's end. At temperature 0, only paths that go downhill are taken."""
    if temperature == 0:
        return (path.after.isfinite() & (path.end.energy <= start.energy)).double()
    return ((path.before - path.after) / temperature).clamp_max(0).exp()
