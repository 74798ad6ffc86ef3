"""A diagonal mass, under which the rule gives every value coefficients of its own."""

import functools

import torch
from torch import Tensor

from ....common.distributed import local_part
from ....mass import Fixed, LogNormal, Mixture
from ... import masses, rule
from ...elementwise import Values
from ...phases import under_mass
from ...rule import Coefficients, Numbers, Settings
from ...slots import Slot
from .normals import Normals
from .pieces import Piece, Rows


class DiagonalMass:
    """For one cohort. It also serves the first step after such a mass, whose last step sizes still differ."""

    def __init__(self, slots: list[Slot], rows: Rows, dtype: torch.dtype) -> None:
        self._slots, self._group, self._rows, self._dtype = slots, slots[0].group, rows, dtype
        self._law = self._group["mass"]
        # The law's vectors go to the device once, as a tensor for each slot.
        self._vectors: dict[Tensor, list[Tensor]] = {}
        self._path: tuple[int, int] | None = None
        self._drawn: Values = None

    def begin(self, seed: int, path: int, normals: Normals) -> None:
        """Before the pieces of a step. `normals` are the path's."""
        law, chains = self._group["mass"], self._group["chains"]
        self._normals = normals
        if law is not self._law:
            self._law, self._vectors, self._path = law, {}, None
        if (seed, path) != self._path:
            self._path = seed, path
            if not masses.is_diagonal(law):
                (self._drawn,) = self._rows.for_chains([masses.draw(law, seed, path, chains)])
            elif isinstance(law, Mixture):
                (self._drawn,) = self._rows.for_chains([masses.choose(law, seed, path, chains)])

    def _select(self, piece: Piece, value: float | Tensor) -> float | Tensor:
        if not isinstance(value, Tensor):
            return value
        if value not in self._vectors:
            everyone, chains = self._group["params"], self._group["chains"] or 1
            parts = dict(zip(everyone, value.split([p.numel() // chains for p in everyone]), strict=True))
            self._vectors[value] = []
            for slot in self._slots:
                part = parts[slot.parameter].to(self._dtype).repeat(chains).view(slot.parameter.shape)
                # A copy that does not block may read a temporary after it is gone.
                self._vectors[value].append(local_part(part, slot.parameter).to(slot.weights.device))
        return piece.read(self._vectors[value], self._dtype)

    def _mass(self, piece: Piece, size: int) -> Values:
        law, select = self._law, functools.partial(self._select, piece)
        if isinstance(law, Fixed):
            return select(law.mass)
        if isinstance(law, LogNormal) and law.diagonal:
            return masses.log_normal(
                select(law.mu), select(law.sigma), law.floor, self._normals.take(size, self._dtype)
            )
        drawn = piece.spread(self._drawn, self._dtype)
        if not (isinstance(law, Mixture) and masses.is_diagonal(law)):
            return drawn
        if not isinstance(drawn, Tensor):
            return select(law.masses[int(drawn)].mass)
        return sum((drawn == index).to(self._dtype) * select(part.mass) for index, part in enumerate(law.masses))

    def apply(
        self, piece: Piece, last: Tensor, unit: Settings, numbers: Numbers, factors: Coefficients
    ) -> tuple[Settings, Coefficients]:
        """Those of a piece, from those at a unit mass and its `last` step sizes."""
        mass = torch.zeros_like(last) + self._mass(piece, len(last))
        typical = masses.typical(self._law, functools.partial(self._select, piece))
        settings = Settings(*(found := under_mass(unit, mass, typical, last)), *unit[len(found) :])
        _, _, friction = rule.learned_step(unit, numbers)
        friction, thermostat = piece.spread(friction, self._dtype), piece.spread(numbers.thermostat, self._dtype)
        damping = rule.damping(settings, friction, thermostat)
        damped = dict(zip(("decay", "spread", "friction", "coupling"), damping, strict=True))
        return settings, factors._replace(kick=settings.kick, half_step=settings.step_size / 2, **damped)
