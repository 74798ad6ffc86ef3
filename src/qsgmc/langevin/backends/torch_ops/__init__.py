"""The step in torch operations, for any device, dtype and layout."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ....common import memory, noise
from ....common.precision import working
from ....priors import PowerLaw
from ... import rule
from ...elementwise import Values
from ...rows import Row, Rows, each, several
from ...rule import Pace
from ..base import DrivenBackend, Key, Scaling, Slot, refuse_if_freed
from . import pieces
from .arithmetic import Factors, Flat, advance, learned_factors
from .normals import Normals


class TorchBackend(DrivenBackend):
    rank, options = 100, (None, False)

    def __init__(self, slots: list[Slot], rows: Rows) -> None:
        super().__init__(slots, rows)
        self._weights = [slot.weights for slot in slots]
        self._momenta = [slot.momentum for slot in slots if slot.momentum is not None]
        self._masters = [slot.master for slot in slots if slot.master is not None]
        self._centres = [slot.centre for slot in slots if slot.centre is not None]
        self._masks = [slot.mask for slot in slots if slot.mask is not None]
        self._squares = [slot.squares for slot in slots if slot.squares is not None]
        self._spares = [slot.spare for slot in slots if slot.spare is not None]
        self.pieces = pieces.cut(self._weights, rows.chains)
        self.dtype = working(slots[0].weights.dtype)
        self._counts = rows.join([slot.moving for slot in slots])
        self._size = sum(weights.numel() for weights in self._weights)

    @classmethod
    def takes(cls, slot: Slot, chains: int | None) -> bool:
        return True

    def is_current(self) -> bool:
        held = self._weights + self._momenta + self._masters + self._centres + self._squares + self._spares
        return super().is_current() and not any(map(memory.is_freed, held))

    @torch.no_grad()
    def check(self, gradients: Sequence[Tensor]) -> Row:
        if not isinstance(gradients, list):  # each is made when it is asked for, and only one may be held
            found = [self._faults([gradient]) for gradient in gradients]
            return [each[0] for each in found] if self._weights[0].is_cpu else torch.cat(found)  # type: ignore[arg-type,misc]
        for gradient, slot in zip(gradients, self.slots, strict=True):
            refuse_if_freed(gradient, slot)
        gradients[:] = [_dense(gradient) for gradient in gradients]
        return self._faults(gradients)

    def _faults(self, gradients: list[Tensor]) -> Row:
        # A missing gradient is one zero, expanded. A shard may be empty, and an empty tensor has no maximum.
        gradients = [(g if any(g.stride()) else g[(0,) * g.ndim]) if g.numel() else g.new_zeros(1) for g in gradients]
        if self._weights[0].is_cpu:
            # A sum is the fastest pass, but may overflow by itself.
            finite = [math.isfinite(g.sum()) or all(map(math.isfinite, g.aminmax())) for g in gradients]
            return [float(not each) for each in finite]
        return (~torch.stack(torch._foreach_norm(gradients, torch.inf)).isfinite()).float()

    @torch.no_grad()
    def apply(
        self,
        gradients: Sequence[Tensor],
        pace: Pace,
        thermostats: Row,
        prior: PowerLaw | None,
        scaling: Scaling | None,
        key: Key,
        healthy: Tensor | None,
    ) -> list[Row]:
        normals, sums = self.normals(noise.STEP, key), [self.zeros() for _ in range(5 if self.measures else 2)]
        friction, coupling = (self._as_row(values) for values in (pace.friction, pace.coupling))
        applied, *damping = several(lambda a, b, r: rule.damping(a, b, pace.tau, r), friction, coupling, thermostats)
        half_step = [h / 2 for h in pace.step_size] if isinstance(pace.step_size, list) else pace.step_size / 2
        rows = (pace.kick, *damping, half_step, *learned_factors(scaling, key.step))
        # Once for all pieces, since each operation is a launch.
        factors = Factors(*(r.to(self.dtype) if isinstance(r, Tensor) else r for r in rows)).gated(healthy, self.dtype)
        for flat in self.flats(gradients):
            piece = flat.piece
            mine = Factors(*(piece.spread(row, self.dtype) for row in factors))
            kicked, moved, measures = advance(flat, pace, mine, prior, scaling, normals, healthy)
            if self._momenta:
                piece.add_squares(sums[0], kicked)
                piece.add_squares(sums[1], moved)
            for totals, values in zip(sums[2:], measures, strict=True):
                piece.add(totals, piece.sums(values, signed=totals is sums[-1]))
        kinetic = each(rule.kinetic, sums[0], sums[1], applied)
        pulls = each(lambda b, k, count: rule.pull(b, pace.tau or 1.0, k, count), coupling, kinetic, self._counts)
        return [kinetic, pulls, *sums[2:]]

    def _as_row(self, values: Values) -> Row:
        return self.rows.filled(values, len(self.slots)) if isinstance(values, float) else values

    def normals(self, purpose: int, key: Key) -> Normals:
        return Normals(self.device, (key.seed, purpose, self.slots[0].number, key.shard), key.step, self._size)

    def zeros(self) -> Row:
        return self._as_row(0.0)

    def flats(self, gradients: Sequence[Tensor]) -> Iterator[Flat]:
        """Each piece in turn. What the caller does to its weights and state is written back."""
        for piece in self.pieces:
            weights = piece.read(self._weights, self.dtype)
            if self._masters:
                # Where the user has written to the weights, the master copy is out of date.
                master = piece.read(self._masters, self.dtype)
                weights = torch.where(master.to(self._weights[0].dtype) == weights, master, weights, out=master)
            changing = (self._momenta, self._squares, self._spares)
            momentum, squares, spare = held = [piece.read(state, self.dtype) if state else None for state in changing]
            centre = piece.read(self._centres, self.dtype) if self._centres else None
            mask = piece.read(self._masks, torch.bool) if self._masks else None
            yield Flat(piece, weights, piece.read(gradients, self.dtype), momentum, centre, mask, squares, spare)
            piece.write(weights, self._weights)
            if self._masters:
                piece.write(weights, self._masters)
            for values, state in zip(held, changing, strict=True):
                if values is not None:
                    piece.write(values, state)


def _dense(gradient: Tensor) -> Tensor:
    if memory.is_wrapper(gradient):
        return pieces.read_wrapper(gradient, gradient.dtype)
    return gradient if gradient.layout is torch.strided else gradient.to_dense()
