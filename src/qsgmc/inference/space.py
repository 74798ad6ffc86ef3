"""The named variables of a model, as one float64 vector of free numbers for each chain."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.constraints import Constraint

from ..common.precision import exact
from ..hamiltonian import lp_map
from ..priors import Lp, Prior, power_law
from .bijections import bijection
from .starts import Values


class Variable(NamedTuple):
    name: str
    columns: slice
    # The first chain's start, and the shape of the free numbers behind it.
    start: Tensor
    shape: torch.Size
    transform: Transform | None
    prior: Prior | None

    @property
    def spike(self) -> Lp | None:
        """The prior, if a change of variables makes it a standard normal."""
        prior = self.prior
        return prior if isinstance(prior, Lp) and power_law(prior) and prior.strength and not self.transform else None

    def free(self, vector: Tensor) -> Tensor:
        return vector[..., self.columns].reshape((*vector.shape[:-1], *self.shape)).to(self.start)

    def free_behind(self, value: Tensor) -> Tensor:
        try:
            return _inverse(self.name, value.to(self.start), self.transform, None).flatten()
        except ValueError:
            return self.start.new_full((self.shape.numel(),), torch.nan)


class Space:
    """A position holds the normal `u` of a variable with a `spike`. `spikes` turns that into the variable."""

    def __init__(
        self, starts: list[Values], priors: Mapping[str, Prior], constraints: Mapping[str, Constraint | Transform]
    ) -> None:
        self.variables: list[Variable] = []
        parts, size = [], 0
        for name, first in starts[0].items():
            transform = bijection(name, constraints[name]) if name in constraints else None
            free = torch.stack([_inverse(name, start[name], transform, constraints.get(name)) for start in starts])
            columns = slice(size, size := size + free[0].numel())
            variable = Variable(name, columns, first, free.shape[1:], transform, priors.get(name))
            self.variables.append(variable)
            parts.append(exact(free).reshape(len(starts), free[0].numel()))
        if not size:
            raise ValueError("init holds no values, so there is nothing to sample")
        self.spikes = lp_map.Spikes([(v.columns, v.spike) for v in self.variables if v.spike])
        self.size, self.start = size, self.spikes.position(torch.cat(parts, 1))

    def position_of(self, draws: Mapping[str, Tensor], draw: int) -> Tensor:
        """Of all chains, from values of shape (chain, draw, ...). It is NaN on the edge of a constraint."""
        parts = [torch.stack([v.free_behind(value) for value in draws[v.name][:, draw]]) for v in self.variables]
        return self.spikes.position(exact(torch.cat(parts, 1)))

    def positions_of(self, rows: Values) -> Tensor:
        """From values with a first axis of chains, which lie in their constraints or on the edges."""
        parts = [rows[v.name] if v.transform is None else v.transform.inv(rows[v.name]) for v in self.variables]
        return self.spikes.position(torch.cat([exact(part).reshape(len(part), -1) for part in parts], 1))

    def values(self, weights: Tensor) -> Values:
        """Of one chain."""
        return {
            v.name: v.free(weights) if v.transform is None else v.transform(v.free(weights)) for v in self.variables
        }


def _inverse(name: str, value: Tensor, transform: Transform | None, given: Constraint | Transform | None) -> Tensor:
    if transform is None:
        return value
    constraint = given if isinstance(given, Constraint) else transform.codomain
    try:
        inside = constraint.check(value).all() and (free := transform.inv(value)).isfinite().all()
    except (AssertionError, IndexError, RuntimeError, ValueError) as error:
        raise ValueError(f"init[{name!r}], of shape {tuple(value.shape)}, does not suit {given}: {error}") from error
    if not inside:
        raise ValueError(f"init[{name!r}] must lie strictly inside its constraint, {given}")
    return free
