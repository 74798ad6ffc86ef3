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


class Space:
    """A position holds the normal `u` of a variable with a `spike`. `weights` turns that into the variable."""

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
            free = exact(free).reshape(len(starts), free[0].numel())
            if spike := variable.spike:
                if spike.p < lp_map.SMALLEST_P:
                    raise ValueError(
                        f"sample() needs an Lp prior's p to be at least {lp_map.SMALLEST_P}, got {spike.p}"
                    )
                free = lp_map.to_normals(free, spike, 1.0)
            self.variables.append(variable)
            parts.append(free)
        if not size:
            raise ValueError("init holds no values, so there is nothing to sample")
        self.size, self.start = size, torch.cat(parts, 1)

    def weights(self, position: Tensor) -> tuple[Tensor, list[tuple[slice, Tensor]]]:
        """`position` with the spikes put back, and the columns and slopes of those maps."""
        weights, slopes = position.clone(), []
        for variable in self.variables:
            if spike := variable.spike:
                values, slope = lp_map.to_weights(position[:, variable.columns], spike, 1.0)
                # An overflow stays in the slope, and rejects the path, but must not reach the model.
                weights[:, variable.columns] = values.nan_to_num(0, 0, 0)
                slopes.append((variable.columns, slope + values * 0))
        return weights, slopes

    def values(self, weights: Tensor) -> Values:
        """Of one chain."""
        return {
            v.name: v.free(weights) if v.transform is None else v.transform(v.free(weights)) for v in self.variables
        }

    def names_at(self, columns: Tensor) -> list[str]:
        """Of the variables for which any of these truths holds."""
        return [variable.name for variable in self.variables if columns[variable.columns].any()]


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
