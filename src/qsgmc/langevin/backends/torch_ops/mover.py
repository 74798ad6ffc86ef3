"""Runs the rule on one cohort: its coefficients for all rows at once, and then its values piece by piece."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ....common import noise
from ....common.precision import working
from ... import rule
from ...rule import MASS_SETTINGS, Coefficients, Numbers, Settings, Sums, Totals
from ...slots import exact_weights
from ..base import Workload
from ..numba_cpu import NumbaBackend
from . import arithmetic, pieces
from .arithmetic import PieceValues
from .diagonal import DiagonalMass
from .normals import Normals
from .pieces import Piece, Rows

# The coefficients that may differ between the rows of a cohort, and that its values need.
_BY_ROW = ("kick", "decay", "spread", "half_step", "scale", "floor", "squares_rate", "mean_rate", "prior_scale")
_READ = ("centre", "mask")
_WRITTEN = ("weights", "master", "momentum", "squares", "gradient_mean", "growth", "last_gradient", "step_size")


class CohortMover:
    """For cohort number `index` of `work`, whose slots start at `first`. `sums` has a row for each of its numbers."""

    def __init__(self, work: Workload, index: int, first: int, sums: Tensor) -> None:
        self._slots = slots = work.cohorts[index]
        self._first, self._shard, self._dtype = first, work.shards.number, working(slots[0].weights.dtype)
        names = [name for name in (*_READ, *_WRITTEN) if getattr(slots[0], name) is not None]
        self.tensors = {name: [getattr(slot, name) for slot in slots] for name in names}
        self._pieces = pieces.cut(self.tensors["weights"], slots[0].group["chains"])

        self._host_settings = work.settings[index]
        chains = len(self._host_settings)
        mine = slice(first * chains, (first + len(slots)) * chains)
        self._rows = Rows(len(slots), sums.device, work.faults.is_on_host)
        self._numbers = Numbers(*self._rows.columns(work.numbers[mine]))
        self._sums = Sums(*self._rows.columns(sums[mine]))
        # The last settings: as the host wrote them, and with a column for whatever differs between the chains.
        self._last_written, self._settings = b"", Settings()

        self._diagonal = DiagonalMass(slots, self._rows, self._dtype) if "step_size" in names else None
        size = sum(slot.weights.numel() for slot in slots)
        self._compiles_noise = NumbaBackend not in work.ruled_out and Normals.repays_compiling(sums.device, size)

    def _read_settings(self) -> Settings:
        written = self._host_settings.tobytes()
        if written != self._last_written:
            values = self._host_settings[0].tolist()
            if len(self._host_settings) > 1:
                values[:MASS_SETTINGS] = self._rows.for_chains(self._host_settings.T[:MASS_SETTINGS])
            self._last_written, self._settings = written, Settings(*values)
        return self._settings

    def _normals(self, purpose: int, seed: int, step: int) -> Normals:
        stream = (seed, purpose, self._slots[0].number, self._shard)
        return Normals(self._rows.device, stream, step, self._compiles_noise)

    def move(self, gradient_at: Callable[[int], Tensor], seed: int, step: int, healthy: Tensor | None) -> None:
        """`healthy` is None on the host. Elsewhere, nothing changes unless it is true."""
        settings, normals = self._read_settings(), self._normals(noise.STEP, seed, step)
        self._factors = rule.coefficients(settings, self._numbers, step)
        if self._diagonal and not settings.descends:
            path = step // self._slots[0].group["path_length"]
            self._diagonal.begin(seed, path, self._normals(noise.MASS, seed, path))
            for piece, values, factors in self._each_piece(gradient_at, None):
                self._move_diagonally(self._diagonal, piece, values, factors, normals, healthy)
            return
        for piece, values, factors in self._each_piece(gradient_at, healthy):
            if settings.descends:
                for name, terms in arithmetic.descend(values, settings, factors, healthy).items():
                    piece.add(getattr(self._sums, name), terms)
                continue
            found = arithmetic.kick(values, settings, factors, normals, healthy)
            if values.momentum is not None:
                piece.add_squares(self._sums.kicked, found.kicked)
                piece.add_squares(self._sums.moved, found.moved)
            for name, terms in found.measures.items():
                piece.add(getattr(self._sums, name), terms, signed=name == "work")
            arithmetic.drift(values, found, factors.half_step)

    def _move_diagonally(
        self,
        diagonal: DiagonalMass,
        piece: Piece,
        values: PieceValues,
        at_unit_mass: Coefficients,
        normals: Normals,
        healthy: Tensor | None,
    ) -> None:
        """Each value is weighed by itself, so the columns of sums take `Totals`."""
        assert values.step_size is not None
        settings, factors = diagonal.apply(piece, values.step_size, self._settings, self._numbers, at_unit_mass)
        gated = arithmetic.gated(factors, settings, healthy, self._dtype)
        found = arithmetic.kick(values, settings, gated, normals, healthy)
        terms = {"changes": 0.0, "loads": 0.0, "work": 0.0, **found.measures}
        sums = Sums(kicked=found.kicked.square(), moved=found.moved.square(), **terms)
        totals = rule.totals(settings, factors, sums, 1.0 if values.mask is None else values.mask.to(self._dtype))
        for name in ("kinetic", "pull", *found.measures):
            piece.add(getattr(Totals(*self._sums), name), getattr(totals, name), signed=name in ("pull", "work"))
        arithmetic.drift(values, found, gated.half_step)
        values.step_size.copy_(settings.step_size)

    def settle(self, healthy: Tensor | None) -> None:
        """Once the sums are over all shards."""
        if self._diagonal:
            totals = Totals(*self._sums)
        else:
            totals = rule.totals(self._settings, self._factors, self._sums, self._numbers.moving)
        for old, new in zip(self._numbers, rule.next_numbers(self._settings, self._numbers, totals), strict=True):
            if new is not old:
                old[:] = new if healthy is None else torch.where(healthy, new, old)

    def _each_piece(
        self, gradient_at: Callable[[int], Tensor], healthy: Tensor | None
    ) -> Iterator[tuple[Piece, PieceValues, Coefficients]]:
        """With its gated coefficients. What the caller does to its weights and state is written back."""
        dtype = self._dtype
        # Once for all pieces, since each operation is a launch.
        cast = {name: each.to(dtype) for name in _BY_ROW if isinstance(each := getattr(self._factors, name), Tensor)}
        factors = arithmetic.gated(self._factors._replace(**cast), self._settings, healthy, dtype)
        columns = {name: getattr(factors, name) for name in _BY_ROW if not isinstance(getattr(factors, name), float)}
        for piece in self._pieces:
            read = {
                name: piece.read(each, torch.bool if name == "mask" else dtype) for name, each in self.tensors.items()
            }
            if self._settings.in_basis:
                read["gradient"] = read["weights"].clone()
                read["weights"].zero_()
            else:
                read["gradient"] = piece.gather(lambda index: gradient_at(self._first + index), dtype)
            if "master" in read:
                half = self._slots[0].weights.dtype
                read["weights"] = exact_weights(read["weights"], read["master"], half, in_place=True)
            spread = {name: piece.spread(column, dtype) for name, column in columns.items()}
            yield piece, PieceValues(*map(read.get, PieceValues._fields)), factors._replace(**spread)  # type: ignore[arg-type]
            for name in _WRITTEN:
                if name in read:
                    piece.write(read[name], self.tensors[name])
