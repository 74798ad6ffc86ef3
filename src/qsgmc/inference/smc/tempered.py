"""The prior times a power of the likelihood."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from ...common.precision import exact
from ...hamiltonian.transition import Place
from ..engines import Eager
from ..log_density import LogDensity
from ..space import Space
from ..starts import Values

# From one particle's values to its log prior and its log likelihood.
Terms = Callable[[Values], tuple[Tensor, Tensor]]


class BayesianModel(NamedTuple):
    """`draws` are from the prior, with a first axis of particles."""

    terms: Terms
    constraints: Mapping[str, Constraint]
    draws: Values


class TemperedDensity(LogDensity):
    """Each particle's `centres` hold the `power`, so that one trace serves all temperatures."""

    def __init__(self, terms: Terms, space: Space, start: Values) -> None:
        self._terms, self.power = terms, 1.0
        super().__init__(lambda values: torch.add(*terms(values)), space, [start])

    def _first_centres(self, starts: list[Values]) -> Tensor:
        return self.centres_of(2)

    def centres_of(self, chains: int) -> Tensor:
        return self.space.start.new_full((chains, 1), self.power)

    def _log_prob(self, values: Values, centres: Tensor) -> Tensor:
        prior, likelihood = (term.reshape(()).to(centres) for term in self._terms(values))
        return prior + centres[0] * likelihood


class Particles(NamedTuple):
    """Their places under the prior alone, and under the whole posterior. The energy is linear in between."""

    prior: Place
    posterior: Place

    @classmethod
    def at(cls, engine: Eager, position: Tensor) -> "Particles":
        powers = (position.new_full((len(position), 1), power) for power in (0, 1))
        return cls(*(Place(position, *engine.evaluate(position, power)) for power in powers))

    @property
    def log_likelihood(self) -> Tensor:
        is_ruled_out = self.posterior.energy.isposinf()
        return exact(self.prior.energy - self.posterior.energy).masked_fill(is_ruled_out, -math.inf)

    def place(self, power: float, chosen: Tensor) -> Place:
        prior, posterior = (Place(*(values[chosen] for values in each)) for each in self)
        return Place(
            prior.position, *(low.lerp(high, power) for low, high in zip(prior[1:], posterior[1:], strict=True))
        )
