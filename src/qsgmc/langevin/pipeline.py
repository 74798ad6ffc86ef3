"""The step, for the tensors that share one backend:

    force = prior.add_force(gradients)
    move = phase.move(basis.rotate(force))
    weights += basis.unrotate(move)

`InBasis` runs these lines. Without a basis, one call of the backend stands for all three. A backend runs `rule.py`,
under the settings of the present phase.
"""

import contextlib
from collections.abc import Sequence

import torch

from ..common import memory
from .backends.base import Backend, Gradients, Observer
from .basis.kronecker import Round
from .prior_force import PriorForce, Scales, gradient_source
from .slots import Slot
from .table import Table
from .weights import Weights


class Pipeline:
    """On the axes. `check` changes no state, so that a bad gradient anywhere can still stop the whole step."""

    def __init__(self, slots: list[Slot], blocks: Sequence[Sequence[Slot]], backend: Backend, table: Table) -> None:
        """`slots` are those of the real weights, in the order of the backend's."""
        self.backend, self.table, self._slots = backend, table, slots
        self._find_gradients, self._scales = gradient_source(slots, backend), Scales(slots, blocks, table)

    def is_current(self) -> bool:
        return self.backend.is_current()

    def check(self, seed: int, step: int, options_version: int) -> Gradients:
        gradients = self._find_gradients()
        self.table.write_settings(seed, step, options_version)
        self._check(gradients, seed, step)
        return gradients

    def move(self, gradients: Gradients, seed: int, step: int, observer: Observer | None) -> None:
        if self._scales.warms_up:
            self._scales.decay(self.backend.faults, step)
        self._move(gradients, seed, step, observer)
        if self._scales.warms_up:
            self._scales.update_caps(step)
        self.table.record_step()

    def _check(self, gradients: Gradients, seed: int, step: int) -> None:
        if self._scales.learned:
            self._scales.find_precisions()
        self.backend.check(gradients, seed, step)

    def _move(self, gradients: Gradients, seed: int, step: int, observer: Observer | None) -> None:
        if observer is not None:
            observer(self._slots, gradients, None)
        self.backend.move(gradients, seed, step)


class InBasis(Pipeline):
    """The backend's slots are the buffers of a `Round`. It finds the force there, and leaves the move in its place."""

    def __init__(self, round: Round, backend: Backend, table: Table) -> None:
        real = {slot.number: slot for slot in round.slots}
        blocks = [block.slots for stack in round.stacks for block in stack.blocks]
        super().__init__([real[slot.number] for slot in backend.slots], blocks, backend, table)
        self._basis, self._weights = round, Weights(round.slots)
        self._prior = PriorForce(round, self._weights, table)
        places = {slot.number: place for place, slot in enumerate(self._slots)}
        self._places = [places[slot.number] for slot in round.slots]
        self._held = [each for s in self._slots for each in (s.weights, s.master, s.centre) if each is not None]
        self._extents = memory.extents(self._held)

    def is_current(self) -> bool:
        return memory.extents(self._held) == self._extents and super().is_current()

    def _check(self, gradients: Gradients, seed: int, step: int) -> None:
        self.backend.check(list(gradients), seed, step)  # in a list of its own, so that its copies are not kept

    @torch.no_grad()
    def _move(self, gradients: Gradients, seed: int, step: int, observer: Observer | None) -> None:
        basis = self._basis
        settings = [self.table.unit_of(stack.blocks[0].slots[0]) for stack in basis.stacks]
        with _without_autocast(self.backend.device):
            self._prior.add_to([gradients[place] for place in self._places], settings)
            basis.rotate(settings, step, self.backend.faults.healthy)
            if observer is not None:
                observer(basis.in_basis, basis.buffers, basis.on_axes)
            self.backend.move([None] * len(self._slots), seed, step)
            basis.unrotate(settings)
            self._weights.add(basis.buffers)
            basis.renew(settings, step)


def _without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Half precision would leak the loudest directions into the quietest."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
