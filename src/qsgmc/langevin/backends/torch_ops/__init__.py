"""The step in torch operations, for any device, dtype and layout."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .... import _memory as memory
from .... import _noise as noise
from ...._precision import widest, working
from ....priors import PowerLaw
from ... import rule
from ...elementwise import Values
from ...rule import Pace
from ..base import Backend, Key, Row, Slot, as_row, each_slot, refuse_if_freed
from . import pieces
from .normals import Normals
from .pieces import Piece


class Flat(NamedTuple):
    """One piece of every tensor in the slots. The weights are in the dtype in which they move."""

    piece: Piece
    weights: Tensor
    gradient: Tensor
    momentum: Tensor | None
    centre: Tensor | None
    mask: Tensor | None


class TorchBackend(Backend):
    rank, fused = 100, False

    def __init__(self, slots: list[Slot]) -> None:
        super().__init__(slots)
        self._weights = [slot.weights for slot in slots]
        self._momenta = [slot.momentum for slot in slots if slot.momentum is not None]
        self._masters = [slot.master for slot in slots if slot.master is not None]
        self._centres = [slot.centre for slot in slots if slot.centre is not None]
        self._masks = [slot.mask for slot in slots if slot.mask is not None]
        self.pieces = pieces.cut(self._weights)
        self.dtype = working(slots[0].weights.dtype)
        self._counts = as_row([float(slot.moving) for slot in slots], slots[0].weights)
        self._size = sum(weights.numel() for weights in self._weights)

    @classmethod
    def takes(cls, slot: Slot) -> bool:
        return True

    def is_current(self) -> bool:
        held = self._weights + self._momenta + self._masters + self._centres
        return super().is_current() and not any(map(memory.is_freed, held))

    @torch.no_grad()
    def check(self, gradients: list[Tensor]) -> Row:
        for gradient, slot in zip(gradients, self.slots, strict=True):
            refuse_if_freed(gradient, slot)
        gradients[:] = [_dense(gradient) for gradient in gradients]
        if self._weights[0].is_cpu:
            # A sum is the fastest pass, but may overflow by itself.
            finite = [math.isfinite(g.sum()) or all(map(math.isfinite, g.aminmax())) for g in gradients]
            return [float(not each) for each in finite]
        # A shard may be empty, and an empty tensor has no maximum.
        largest = torch._foreach_norm([g if g.numel() else g.new_zeros(1) for g in gradients], torch.inf)
        return (~torch.stack(largest).isfinite()).float()

    @torch.no_grad()
    def apply(
        self,
        gradients: list[Tensor],
        pace: Pace,
        thermostats: Row,
        prior: PowerLaw | None,
        key: Key,
        healthy: Tensor | None,
    ) -> list[Row]:
        normals, before, after = self.normals(noise.STEP, key), self.zeros(), self.zeros()
        damping = each_slot(lambda r: rule.damping(pace.friction, pace.coupling, pace.tau, r), thermostats)
        applied, *factors = (
            damping if isinstance(thermostats, Tensor) else [list(row) for row in zip(*damping, strict=True)]
        )
        for flat in self.flats(gradients):
            piece = flat.piece
            decay, spread = (piece.spread(piece.select(row), self.dtype) for row in factors)
            kicked, moved = advance(flat, pace, decay, spread, prior, normals, healthy)
            if self._momenta:
                piece.add(before, piece.squares(kicked))
                piece.add(after, piece.squares(moved))
        kinetic = each_slot(rule.kinetic, before, after, applied)
        return [kinetic, each_slot(partial(rule.pull, pace.coupling, pace.tau or 1.0), kinetic, self._counts)]

    def normals(self, purpose: int, key: Key) -> Normals:
        return Normals(self.device, (key.seed, purpose, self.slots[0].number, key.shard), key.step, self._size)

    def zeros(self) -> Row:
        count, device = len(self.slots), self.device
        return [0.0] * count if self._weights[0].is_cpu else torch.zeros(count, device=device, dtype=widest(device))

    def flats(self, gradients: list[Tensor]) -> Iterator[Flat]:
        """Each piece in turn. What the caller does to its weights and momentum is written back."""
        for piece in self.pieces:
            weights = piece.read(self._weights, self.dtype)
            if self._masters:
                # Where the user has written to the weights, the master copy is out of date.
                master = piece.read(self._masters, self.dtype)
                weights = torch.where(master.to(self._weights[0].dtype) == weights, master, weights, out=master)
            momentum = piece.read(self._momenta, self.dtype) if self._momenta else None
            centre = piece.read(self._centres, self.dtype) if self._centres else None
            mask = piece.read(self._masks, torch.bool) if self._masks else None
            yield Flat(piece, weights, piece.read(gradients, self.dtype), momentum, centre, mask)
            piece.write(weights, self._weights)
            if self._masters:
                piece.write(weights, self._masters)
            if momentum is not None:
                piece.write(momentum, self._momenta)


def _dense(gradient: Tensor) -> Tensor:
    if memory.is_wrapper(gradient):
        return pieces.read_wrapper(gradient, gradient.dtype)
    return gradient if gradient.layout is torch.strided else gradient.to_dense()


def _add(values: Tensor, other: Tensor, factor: float | Tensor, out: Tensor | None = None) -> Tensor:
    """`values + factor * other`. A tensor as `alpha` would wait for the device."""
    if isinstance(factor, Tensor):
        return torch.addcmul(values, other, factor, out=out)
    return torch.add(values, other, alpha=factor, out=out)


def advance(
    flat: Flat,
    pace: Pace,
    decay: Values,
    spread: Values,
    prior: PowerLaw | None,
    normals: Normals,
    healthy: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Step one piece in place. Each coefficient is a float, or a tensor that broadcasts to it. Returns `v1` and `v`."""
    x, v, size = flat.weights, flat.momentum, len(flat.weights)
    if v is None:
        kicked = flat.gradient * -pace.kick
    else:
        kicked = _add(v if pace.keep == 1 else v * pace.keep, flat.gradient, -pace.kick)
    if prior is not None:
        offsets = x if flat.centre is None else x - flat.centre
        if prior.is_linear and not prior.mean:
            _add(kicked, offsets, -pace.kick * prior.scale, kicked)
        else:
            _add(kicked, prior.force(offsets), -pace.kick, kicked)
    added = normals.take(size, x.dtype) if pace.tau else None
    if pace.fresh:
        kicked.add_(normals.take(size, x.dtype), alpha=pace.fresh)

    half_step = pace.step_size / 2
    if healthy is not None:
        # Coefficients that change nothing, so that skipping a step needs no word from the device.
        gate = healthy.to(x.dtype)
        torch.where(healthy, kicked, kicked.new_zeros(()) if v is None else v, out=kicked)
        decay, spread, half_step = decay * gate + (1 - gate), spread * gate, half_step * gate
    if flat.mask is not None:
        kicked.masked_fill_(~flat.mask, 0)
        added = None if added is None else added.mul_(flat.mask)
    moved = torch.mul(kicked, decay, out=v)
    if added is not None:
        _add(moved, added, spread, moved)
    _add(x, torch.add(kicked, moved, out=added), half_step, x)
    return kicked, moved
