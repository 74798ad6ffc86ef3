"""The paths of QHMC that move all particles at one temperature. The populations tune them together."""

import math

import torch
from torch import Tensor

from ...hamiltonian import metric, preconditioner
from ...hamiltonian.transition import BREAKDOWN, Launch, Outcome, Place, plain_rules
from ...hamiltonian.warmup import MAX_DENSE, TARGET_ACCEPTANCE
from ...samplers.qhmc import DEFAULT_MASS
from ..engines import Eager

# A path spans so many sds of a typical direction, in a number of steps between these.
_SPAN, _FEWEST_STEPS, _MOST_STEPS = 1.5, 2, 16
# Under a heavy mass a path is retried so often. Else a particle at a narrow mode's rim could never go into it.
_RETRIES = 2
# Paths go on until no correlation with the start is above this, or none falls by that share of what it has lost.
_DECORRELATED, _STALLED = 0.3, 0.05
_FEWEST_PATHS, _MOST_PATHS = 2, 40
# A dense mass needs so many particles for each value.
_PARTICLES_FOR_A_VALUE = 20
# Along a flat direction, the mass's scale is at most so many of the particles' sds.
_MOST_WIDTHS = 3


class Mover:
    def __init__(self, engine: Eager, like: Tensor, generator: torch.Generator) -> None:
        self._engine, self._generator, self._masses = engine, generator, metric.MassTable(DEFAULT_MASS, like)
        count, size = like.shape
        is_dense = 1 < size <= min(MAX_DENSE, count / _PARTICLES_FOR_A_VALUE)
        self._factor = like.new_ones(size).diag() if is_dense else like.new_ones(size)
        self._step = size**-0.25

    def _learn_mass(self, place: Place) -> None:
        """Positions span all modes, and gradients show the width of each. The mass lies between the two."""
        rows = preconditioner.whiten(self._factor, place.position - place.position.mean(0), place.gradient)
        positions, gradients = (preconditioner.scatter(self._factor, each) / len(each) for each in rows)
        largest = _MOST_WIDTHS * preconditioner.diagonal(positions).sqrt()
        self._factor = preconditioner.renew(self._factor, positions, gradients, largest, 1 / len(place.energy))

    def _typical_width(self, place: Place) -> float:
        return preconditioner.whiten(self._factor, place.position, place.gradient)[0].std(0).median().item()

    def _path(self, place: Place, span: float) -> Outcome:
        like, generator = place.position, self._generator
        masses = metric.draw([(slice(None), self._step, self._masses)], like, generator)
        momenta, uniforms = (like.new_empty(1, *shape) for shape in (like.shape, like.shape[:1]))
        retries = (masses.lightness[None] <= 0) * like.new_tensor(_RETRIES)
        launch = Launch(momenta.normal_(generator=generator), uniforms.uniform_(generator=generator), retries)
        steps = min(max(math.ceil(span / self._step), _FEWEST_STEPS), _MOST_STEPS)
        rules = plain_rules(steps, 1.0)._replace(breakdown=BREAKDOWN)
        return self._engine(place, launch, masses._replace(preconditioner=self._factor), rules).indexed(0)

    def move(self, start: Place, until_mixed: bool) -> tuple[Outcome, Tensor]:
        """The last path, and each particle's steps in all of them."""
        self._learn_mass(start)
        span = _SPAN * self._typical_width(start)
        place, steps, first = start, torch.zeros_like(start.energy), _standardised(start)
        left = torch.ones_like(first[0])
        for paths in range(1, _MOST_PATHS + 1):
            outcome = self._path(place, span)
            place, steps = outcome.place, steps + outcome.steps
            # A path that leaves the support would do so with shorter steps too.
            accepted = outcome.first_acceptance.masked_fill(outcome.strayed & ~outcome.broke, TARGET_ACCEPTANCE)
            self._step *= math.exp(accepted.mean().item() - TARGET_ACCEPTANCE)
            before, left = left, (first * _standardised(place)).mean(0).abs()
            is_mixing = (left > _DECORRELATED) & (before - left > _STALLED * (1 - left))
            if paths >= _FEWEST_PATHS and not (until_mixed and is_mixing.any()):
                break
        return outcome, steps


def _standardised(place: Place) -> Tensor:
    """The values and the energy, as columns."""
    columns = torch.cat([place.position, place.energy[:, None]], 1)
    columns = columns - columns.mean(0)
    return (columns * columns.square().mean(0).rsqrt()).nan_to_num(0, 0, 0)
