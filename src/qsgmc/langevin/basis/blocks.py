"""Which tensors share a basis, and what becomes of their state when it changes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...common import memory
from ...common.distributed import Shards, is_sharded, local
from ...common.group import Group
from ...mass import shape_of
from ...priors import has_spike
from .. import state as tensor_state
from ..slots import Slot
from ..state import PHASE_TENSORS, States, TensorState
from .matrices import Basis, Matrices, matrices_of, stacked
from .sides import WHOLE_WITHIN

# A group of vectors shares a whole basis if it has up to this many values for each of its `directions`.
_VECTORS_WITHIN = 8


class Block(NamedTuple):
    """A weight with its bias, or some tensors as one vector."""

    slots: tuple[Slot, ...]
    # Their places in their group.
    members: tuple[int, ...]
    is_vector: bool
    directions: int


def directions_in(group: Group) -> int:
    """A mask, a mass for each value and the spike of a prior are all tied to the axes."""
    is_tied = group["mask"] is not None or has_spike(group["prior"]) or ("mass" in group and shape_of(group["mass"]))
    return 0 if is_tied or not group["warmup"] else group["directions"]


def find_blocks(slots: list[Slot]) -> Iterator[Block]:
    for _, found in groupby(slots, lambda slot: id(slot.group)):
        of_group = list(found)
        if directions := directions_in(group := of_group[0].group):
            directions = max(directions, _directions_of_vectors(of_group, directions))
            places = {id(parameter): place for place, parameter in enumerate(group["params"])}
            for run, is_vector in _runs(of_group, directions):
                if _size(run) > 1 and not memory.is_wrapper(run[0].weights):
                    yield Block(tuple(run), tuple(places[id(slot.parameter)] for slot in run), is_vector, directions)


def _shape(slot: Slot) -> torch.Size:
    """Of one chain."""
    return slot.parameter.shape[bool(slot.group["chains"]) :]


def _size(slots: Sequence[Slot]) -> int:
    return sum(_shape(slot).numel() for slot in slots)


def _can_join(slots: Sequence[Slot]) -> bool:
    kinds = {(slot.weights.device, slot.weights.dtype, Shards.of(slot.parameter)) for slot in slots}
    return len(kinds) == 1 and not any(memory.is_wrapper(slot.weights) for slot in slots)


def _directions_of_vectors(slots: list[Slot], directions: int) -> int:
    """Those that give a group of vectors one whole basis, or 0. A run that began with separate bases keeps them.

    Such a group is often one regression, whose correlations lie between its tensors as much as within them.
    """
    needed, size = math.ceil(_size(slots) / WHOLE_WITHIN), _size(slots)
    are_vectors = all(max(_shape(slot), default=1) == _shape(slot).numel() for slot in slots)
    began_so = all(slot.state["basis"]["directions"] == needed for slot in slots if "basis" in slot.state)
    return needed if are_vectors and size <= _VECTORS_WITHIN * directions and began_so and _can_join(slots) else 0


def _runs(slots: list[Slot], directions: int) -> Iterator[tuple[list[Slot], bool]]:
    """The tensors of each block of one group, and whether they form a vector."""
    if _size(slots) <= WHOLE_WITHIN * directions and _can_join(slots):
        yield slots, True
        return
    index = 0
    while index < len(slots):
        shape, pair = _shape(slots[index]), slots[index : index + 2]
        has_bias = len(shape) > 1 and _shape(pair[-1]) == shape[:1] and _can_join(pair)
        run = pair if has_bias else pair[:1]
        yield run, len(shape) < 2
        index += len(run)


def turn_states(states: Sequence[Sequence[Mapping[str, object]]], matrices: Matrices, old: Basis, new: Basis) -> None:
    """Carry the states of some blocks from one basis to another, in place."""
    for key in PHASE_TENSORS:
        if all(key in state for block in states for state in block):
            held = [[local(cast(Tensor, state[key])) for state in part] for part in zip(*states, strict=True)]
            parts = list(map(stacked, held))
            joined = matrices.joined(parts)
            joined.write(old.carry(joined.read(), new, of_variances=key in ("squares", "growth")))
            for tensors, part in zip(held, parts, strict=True):
                torch._foreach_copy_(tensors, part.unbind())


@torch.inference_mode(False)
@torch.no_grad()
def dissolved(slots: list[Slot], blocks: list[Block], states: States) -> dict[Tensor, TensorState]:
    """New states, on the axes, for the tensors of each basis that some of `slots` are in but that fits no block.

    So it is when a mask is added, or a bias is frozen. A basis whose tensors all rest is kept.
    """
    wanted = {(id(block.slots[0].group), block.members, block.is_vector, block.directions) for block in blocks}
    moving = {id(slot.parameter) for slot in slots}
    found: dict[Tensor, TensorState] = {}
    for group in {id(slot.group): slot.group for slot in slots}.values():
        for parameter in group["params"]:
            basis = states.get(parameter, {}).get("basis")
            if basis is None or (id(group), basis["members"], basis["is_vector"], basis["directions"]) in wanted:
                continue
            members = [group["params"][place] for place in basis["members"]]
            if moving.isdisjoint(map(id, members)):
                continue
            copies = [_copy_of(states.get(member), member, group) for member in members]
            matrices = matrices_of(basis, group)
            old, axes = (matrices.axes(basis["directions"], basis) for _ in range(2))
            old.fill_block(0, matrices.chains, copies[0].pop("basis"))
            if len({(local(member).device, member.dtype, is_sharded(member)) for member in members}) == 1:
                turn_states([copies], matrices, old, axes)
            found.update(zip(members, copies, strict=True))
    return found


def _copy_of(state: TensorState | None, parameter: Tensor, group: Group) -> TensorState:
    return tensor_state.refill(parameter, group, state) if state else tensor_state.new(parameter, group)
