"""The Kronecker basis of a step, as in Shampoo and SOAP: into it, back out of it, and how it is learned and renewed."""

from collections import defaultdict
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from ...common.distributed import Ranks
from ...common.precision import working
from .. import rule, slots, warmup
from ..rule import Numbers, Settings
from ..slots import Slot
from .blocks import Block, turn_states
from .matrices import Basis, BasisState, Matrices, stacked
from .sides import Side

# The ages at which a new basis is renewed, before the regular renewals.
_FIRST_RENEWALS = (1, 3, 8, 20)
# The steps between renewals. After the descent they grow by as many again in every `_SLOWING` steps.
_INTERVAL, _SLOWING = 40, 800
# After the descent, a gradient holds the weights' present offset from their mean. A basis that learned that offset as a
# loud direction would give it a short step, and trap it. So a side then stops learning if it is this many times as long
# as the other, since few vectors hide the offset badly. Other sides remember this much longer than `squares` does.
_THIN, _LONGER_MEMORY = 32, 4
# At this gain, about half of a gradient's variance is minibatch noise.
_FAINT_NOISE_GAIN = 2.0
# A side may leave gradients out for as long as it gets one vector a step for this many directions, up to a stride.
_DIRECTIONS_FOR_A_VECTOR, _LONGEST_STRIDE = 8, 4
# Gradients are cut to this size, so that no sum of their squares overflows.
_LARGEST_GRADIENT = 1e12


class Stack:
    """Blocks of one form, which share their products. Making one changes nothing.

    Each of `parts` is the buffer for the same tensor of all blocks, as (blocks, ...).
    """

    def __init__(self, blocks: list[Block], ranks: Ranks) -> None:
        first = blocks[0]
        self.blocks, self._ranks, self._group = blocks, ranks, first.slots[0].group
        self.slots = [list(each) for each in zip(*(block.slots for block in blocks), strict=True)]
        parameters = [[slot.parameter for slot in block.slots] for block in blocks]
        self._matrices = Matrices(parameters, self._group["chains"], first.is_vector)
        self._first_state, self._is_in_states = first.slots[0].state, False
        stored = self._first_state.get("basis")
        self._basis = self._matrices.axes(first.directions, stored)
        self._began = stored["began"] if stored else self._group["step"]
        for index, block in enumerate(blocks if stored else ()):
            self._basis.fill_block(index, self._matrices.chains, block.slots[0].state["basis"])

    @property
    def room_needed(self) -> int:
        """For its array."""
        return 0 if self._matrices.needs_no_room(self.slots[0][0].weights) else self._matrices.size

    def lay_out(self, memory: Tensor, room: Tensor) -> None:
        """Each slot's buffer has the memory order of its state."""
        self.parts, self._room = list[Tensor](), room if self.room_needed else None
        for part in self.slots:
            like, size = cast(Tensor, part[0].squares), part[0].weights.numel()
            self.parts.append(memory.as_strided((len(part), *like.shape), (size, *like.stride())))
            memory = memory[len(part) * size :]
        self._joined = self._matrices.joined(self.parts, self._room)

    def _put_in_states(self) -> None:
        """As views, which keep up by themselves."""
        for index, block in enumerate(self.blocks):
            head = {"members": block.members, "is_vector": block.is_vector, "directions": block.directions}
            views = self._basis.of_block(index, self._matrices.chains)
            block.slots[0].state["basis"] = cast(BasisState, {**head, "began": self._began, **views})
        self._is_in_states = True

    def rotate(self, settings: Settings, step: int, healthy: Tensor | None) -> None:
        """The parts, in place. `healthy` is None on the host, and false for a step to skip."""
        if not self._is_in_states:
            self._put_in_states()
        array = self._basis.rotate(self._joined.read())
        self._learn(array, settings, step, healthy)
        self._joined.write(array)

    def unrotate(self, speeds_up: bool) -> None:
        array = self._joined.read()
        if speeds_up and self._matrices.rows == 1 and self._basis.columns is not None:
            # One direction can hold all of a vector's way downhill, and would get only one value's `lr` for it.
            array.mul_(self._basis.columns.speedup)
        self._joined.write(self._basis.unrotate(array))

    def on_axes(self, parts: list[Tensor]) -> None:
        """Unrotate other parts than its own, in place."""
        joined = self._matrices.joined(parts, self._room)
        joined.write(self._basis.unrotate(joined.read()))

    def _learning(self, settings: Settings) -> Basis:
        """The sides that learn in this phase."""
        rows, columns = self._matrices.rows, self._matrices.columns
        if settings.descends:
            return self._basis
        return Basis(
            self._basis.rows if settings.tau and rows <= _THIN * columns else None,
            self._basis.columns if settings.tau and columns <= _THIN * rows else None,
        )

    def _learn(self, array: Tensor, settings: Settings, step: int, healthy: Tensor | None) -> None:
        age, sides = step + 1 - self._began, zip(self._learning(settings), (1, 2), strict=True)
        strides = [(side, axis, _stride(side, array.shape[3 - axis], age)) for side, axis in sides if side is not None]
        if not (due := [each for each in strides if not age % each[2]]):
            return
        _, rate = rule.running_rates(settings, Numbers(load=1.0, joined=self._first_state["joined"]), step)
        if settings.descends:  # or the way downhill would become one vector of the basis
            array = array - self._state("gradient_mean")
        else:
            rate /= _LONGER_MEMORY
        for side, axis, stride in due:
            share = min(max(rate, 1 / age) * stride, 1.0)
            side.learn(array.transpose(axis, 2), share if healthy is None else healthy.to(array.dtype) * share)

    def _state(self, name: str) -> Tensor:
        return self._matrices.joined([stacked([getattr(slot, name) for slot in part]) for part in self.slots]).read()

    def is_due(self, settings: Settings, step: int) -> bool:
        """Whether a renewal follows this step."""
        age = step + 1 - self._began
        if settings.descends:
            return age in _FIRST_RENEWALS or not age % _INTERVAL or warmup.ends_descent(self._group)
        return age in _FIRST_RENEWALS or not age % (_INTERVAL * (1 + (step - self._first_state["joined"]) // _SLOWING))

    def renew(self, settings: Settings, step: int) -> None:
        """Turn the basis to the eigenvectors of its moments, and carry the state along. This waits for the device."""
        old = self._learning(settings)
        if not any(old):
            return
        if settings.descends:  # `squares` drops a cold start's huge gradients, and so must the moments
            totals = self._state("squares").sum((1, 2))
            for side in filter(None, old):
                side.forget_beyond(totals)
        new = Basis(*(None if side is None else side.renewed(step) for side in old))
        if self._matrices.rows == 1 and not settings.descends:
            self._keep_where_noise_is_faint(old, new)
        # Rounding can flip an eigenvector, and replicas would then part ways.
        self._ranks.copy_first(new.tensors())
        turn_states([[slot.state for slot in block.slots] for block in self.blocks], self._matrices, old, new)
        for held, renewed in zip(old.tensors(), new.tensors(), strict=True):
            held.copy_(renewed)
        if settings.descends and self._matrices.rows == 1:
            columns, axes = self._basis.columns, self._matrices.axes(self.blocks[0].directions).columns
            assert columns is not None and axes is not None
            columns.find_speedup(self._state("squares"), axes)

    def _keep_where_noise_is_faint(self, old: Basis, new: Basis) -> None:
        """There a single row's gradient is mostly its offset, however short the row is. A high gain shows that."""
        device, chains = self.parts[0].device, self._matrices.chains
        gains = [[torch.as_tensor(s.state["gain"]).to(device).expand(chains) for s in part] for part in self.slots]
        is_faint = stacked([torch.cat(of_part) for of_part in gains]).amin(0) > _FAINT_NOISE_GAIN
        for held, renewed in zip(old.tensors(), new.tensors(), strict=True):
            torch.where(is_faint.view(-1, *[1] * (held.ndim - 1)), held, renewed, out=renewed)


def _stride(side: Side, vectors: int, age: int) -> int:
    """A side that gets many `vectors` from each gradient can leave some gradients out."""
    if age <= _INTERVAL:
        return 1
    return min(max(_DIRECTIONS_FOR_A_VECTOR * vectors // side.moment.shape[2], 1), _LONGEST_STRIDE)


class Round:
    """Stacks that take their step together. `buffers` has one for each of `slots`, and `memory` holds them all."""

    def __init__(self, stacks: list[Stack], scratch: Tensor, room: Tensor) -> None:
        self.stacks, self.slots = stacks, [slot for stack in stacks for part in stack.slots for slot in part]
        self.memory = scratch[: _local_size(stacks)]
        for stack, memory in zip(stacks, self.memory.split([_local_size([each]) for each in stacks]), strict=True):
            stack.lay_out(memory, room)
        self.buffers = [buffer for stack in stacks for part in stack.parts for buffer in part.unbind()]
        # The slots that the backend gets.
        self.in_basis = [
            slot._replace(weights=buffer, master=None, centre=None, in_basis=True)
            for slot, buffer in zip(self.slots, self.buffers, strict=True)
        ]

    def rotate(self, settings: list[Settings], step: int, healthy: Tensor | None) -> None:
        self.memory.clamp_(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)
        if healthy is not None:
            self.memory.masked_fill_(~healthy, 0)
        for stack, unit in zip(self.stacks, settings, strict=True):
            stack.rotate(unit, step, healthy)

    def unrotate(self, settings: list[Settings]) -> None:
        for stack, unit in zip(self.stacks, settings, strict=True):
            stack.unrotate(speeds_up=bool(unit.descends))

    def renew(self, settings: list[Settings], step: int) -> None:
        for stack, unit in zip(self.stacks, settings, strict=True):
            if stack.is_due(unit, step):
                stack.renew(unit, step)

    def on_axes(self, values: list[Tensor]) -> list[Tensor]:
        """Other tensors than the buffers, one for each slot. It may overwrite them."""
        rest, found = iter(values), list[Tensor]()
        for stack in self.stacks:
            stack.on_axes(parts := [stacked([next(rest) for _ in part]) for part in stack.slots])
            found += [each for part in parts for each in part.unbind()]
        return found


def _local_size(stacks: list[Stack]) -> int:
    return sum(slot.weights.numel() for stack in stacks for part in stack.slots for slot in part)


def _size(blocks: list[Block]) -> int:
    """Over all ranks, which must agree on the rounds."""
    return sum(slot.parameter.numel() for block in blocks for slot in block.slots)


def _form(block: Block) -> tuple[object, ...]:
    """Blocks that agree in this may share a stack."""
    first = block.slots[0]
    forms = [(s.parameter.shape, s.weights.stride(), s.weights.dtype, type(s.weights)) for s in block.slots]
    placements = [getattr(slot.parameter, "placements", None) for slot in block.slots]
    stored = first.state.get("basis")
    learned = stored and (stored["began"], stored["rows"] and stored["rows"]["moment"].shape)
    return id(first.group), block.is_vector, block.directions, *forms, *placements, first.state["joined"], learned


@torch.inference_mode(False)
@torch.no_grad()
def make_rounds(blocks: list[Block], ranks: Ranks, place_of: Callable[[Slot], object]) -> list[Round]:
    """Blocks share a round only if their first slots have one `place_of`. Those rounds use the same memory in turn."""
    by_place: dict[object, dict[object, list[Block]]] = defaultdict(lambda: defaultdict(list))
    for block in blocks:
        by_place[place_of(block.slots[0])][_form(block)].append(block)
    found = []
    for by_form in by_place.values():
        alike = [some for same in by_form.values() for some in slots.in_rounds(same, lambda block: _size([block]))]
        rounds = [[Stack(some, ranks) for some in round] for round in slots.in_rounds(alike, _size)]
        like = alike[0][0].slots[0].weights
        scratch = torch.zeros(max(map(_local_size, rounds)), dtype=working(like.dtype), device=like.device)
        room = scratch.new_empty(max(stack.room_needed for stacks in rounds for stack in stacks))
        found += [Round(stacks, scratch, room) for stacks in rounds]
    return found
