"""A backend around another, which then moves buffers in the place of the weights.

A step adds the prior's force to the gradients, and rotates them into the basis. The inner backend takes its usual step
there, from buffers of zeros. What it leaves in them is rotated back, and added to the weights.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...common import memory
from ...common.distributed import Ranks
from ...common.precision import working
from ...priors import learns_scale
from ..backends.base import Backend, Gradients, Observer, Workload
from ..rule import Numbers, Settings
from ..slots import Slot
from .blocks import Block
from .matrices import stacked
from .stack import Stack, stack_key

# Blocks take their steps in rounds of at most this many values, or one by one. So no temporary grows with the model.
ROUND_SIZE = 2**24
_LENGTH = Numbers._fields.index("length")


class Round(NamedTuple):
    """Stacks that one backend moves. All rounds of a device and dtype have their buffers in the same memory."""

    stacks: list[Stack]
    # The slots that the inner backend gets, and the memory of their buffers.
    stand_ins: list[Slot]
    buffers: Tensor


def _size(blocks: Sequence[Block]) -> int:
    """Over all ranks, which must agree on the rounds."""
    return sum(slot.parameter.numel() for block in blocks for slot in block.slots)


def _binned(blocks: list[Block]) -> Iterator[list[list[Block]]]:
    """The blocks of each stack of each round."""
    alike = defaultdict(list)
    for block in blocks:
        alike[stack_key(block)].append(block)
    filling: list[list[Block]] = []
    room = ROUND_SIZE
    for same in alike.values():
        count = max(ROUND_SIZE // _size(same[:1]), 1)
        for stack in (same[first : first + count] for first in range(0, len(same), count)):
            if filling and _size(stack) > room:
                yield filling
                filling, room = [], ROUND_SIZE
            filling.append(stack)
            room -= _size(stack)
    yield filling


@torch.inference_mode(False)
@torch.no_grad()
def make_rounds(blocks: list[Block], ranks: Ranks, place_of: Callable[[Slot], object]) -> Iterator[Round]:
    """Blocks share a round only if their first slots have one `place_of`."""
    by_place = defaultdict(list)
    for block in blocks:
        by_place[place_of(block.slots[0])].append(block)
    for mine in by_place.values():
        rounds = [[Stack(stack, ranks) for stack in stacks] for stacks in _binned(mine)]
        sizes = [
            [sum(slot.weights.numel() for slot in part.slots) for stack in stacks for part in stack.parts]
            for stacks in rounds
        ]
        like = mine[0].slots[0].weights
        scratch = torch.zeros(max(map(sum, sizes)), dtype=working(like.dtype), device=like.device)
        for stacks, its_sizes in zip(rounds, sizes, strict=True):
            buffers, parts = scratch[: sum(its_sizes)], [part for stack in stacks for part in stack.parts]
            stand_ins = [
                slot._replace(weights=buffer, master=None, centre=None, is_stand_in=True)
                for part, room in zip(parts, buffers.split(its_sizes), strict=True)
                for slot, buffer in zip(part.slots, part.lay_out(room), strict=True)
            ]
            yield Round(stacks, stand_ins, buffers)


class BasisBackend(Backend):
    """No option chooses it: the plan puts it around the backend that takes the stand-ins of a round."""

    priority, fused, title = 0, (), "learned basis"

    @classmethod
    def takes(cls, slot: Slot) -> bool:
        return False

    def __init__(self, work: Workload, inner: Backend, round: Round) -> None:
        super().__init__(work)
        self._inner, self._stacks, self._buffers = inner, round.stacks, round.buffers
        real = {slot.number: slot for stack in self._stacks for part in stack.parts for slot in part.slots}
        self.slots = [real[slot.number] for slot in inner.slots]
        place_of = {slot.number: place for place, slot in enumerate(self.slots)}
        cohort_of = {slot.number: index for index, cohort in enumerate(work.cohorts) for slot in cohort}
        # For each stack: the places of each part's slots among `slots`, and a cohort that has its settings.
        self._places = [[[place_of[s.number] for s in part.slots] for part in stack.parts] for stack in self._stacks]
        self._cohorts = [cohort_of[stack.parts[0].slots[0].number] for stack in self._stacks]
        self._held = [
            each for slot in self.slots for each in (slot.weights, slot.master, slot.centre) if each is not None
        ]
        self._observer: Observer | None = None

    def is_current(self) -> bool:
        has_moved = any(tensor.device != self.device or memory.is_freed(tensor) for tensor in self._held)
        return not has_moved and self._inner.is_current()

    def check(self, gradients: Gradients, seed: int, step: int) -> None:
        self._inner.check(list(gradients), seed, step)  # in a list of its own, so that its copies are not kept

    def show(self, gradients: Gradients, observer: Observer) -> None:
        self._observer = observer  # the gradients in the basis exist only within `move`

    @torch.no_grad()
    def move(self, gradients: Gradients, seed: int, step: int) -> None:
        observer, self._observer = self._observer, None
        healthy = None if self.faults.is_on_host else self.faults.mark[0] == 0
        settings = [Settings(*self.settings[cohort, 0].tolist()) for cohort in self._cohorts]
        with _without_autocast(self.device):
            rotated = self._by_slot(
                stack.gradients_in_basis([[gradients[p] for p in part] for part in places], mine, step, healthy)
                for stack, places, mine in zip(self._stacks, self._places, settings, strict=True)
            )
            if observer is not None:
                observer(self.slots, rotated, self._on_axes)
            self._buffers.zero_()
            self._inner.check(rotated, seed, step)  # a kernel takes the gradients' addresses here
            self._inner.move(rotated, seed, step)
            del rotated
            for stack, places, mine in zip(self._stacks, self._places, settings, strict=True):
                stack.add_moves(mine, healthy)
                is_due = stack.is_due(mine, step)
                # The scale is followed only through the warm-up, since a step that follows the weights is not exact.
                if mine.ends_descent or (is_due and mine.tunes and learns_scale(stack.group["prior"])):
                    self._set_lengths(places, stack.lengths())
                if is_due:
                    stack.renew(mine, step)

    def _by_slot(self, arrays: Iterator[list[Tensor]]) -> list[Tensor]:
        """From the parts of each stack."""
        found: dict[int, Tensor] = {}
        for parts, places in zip(arrays, self._places, strict=True):
            for part, its_places in zip(parts, places, strict=True):
                found.update(zip(its_places, part.unbind(), strict=True))
        return [found[place] for place in range(len(found))]

    def _on_axes(self, values: list[Tensor]) -> list[Tensor]:
        return self._by_slot(
            stack.on_axes([stacked([values[place] for place in part]) for part in places])
            for stack, places in zip(self._stacks, self._places, strict=True)
        )

    def _set_lengths(self, places: list[list[int]], lengths: Tensor) -> None:
        column = self.numbers.view(len(self.slots), self.chains, -1)[..., _LENGTH]
        for part in places:
            for place, length in zip(part, lengths, strict=True):
                column[place] = length


def _without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Half precision would leak the loudest directions into the quietest."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
