"""Some parameters seen as matrices, and those matrices in a basis on each side."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from ...common import room
from ...common.checks import integer, restored
from ...common.distributed import gathered, is_sharded, local, local_part
from ...common.group import Group
from ...common.precision import working
from . import sides
from .sides import Side, SideState

# In a block of over this many values the products are most of a step's time, so its outputs get fewer directions.
_LARGE, _FEWER_FOR_OUTPUTS = 2**16, 4
# More rows than this are a vocabulary.
_MOST_INPUTS = 2**13
# A renewal holds about so many times the float32 numbers of its basis.
_COPIES_IN_A_RENEWAL = 6


class BasisState(TypedDict):
    """That of one block. Its first tensor keeps it. Each tensor of a side has a leading axis of chains."""

    # The places of the block's tensors in their group, and whether they form one vector.
    members: tuple[int, ...]
    is_vector: bool
    directions: int
    # The step at which it began to be learned.
    began: int
    rows: SideState | None
    columns: SideState | None


def stacked(tensors: Sequence[Tensor]) -> Tensor:
    """A view, if there is only one."""
    return tensors[0][None] if len(tensors) == 1 else torch.stack(list(tensors))


class Matrices:
    """Blocks of one form, as an array of shape (blocks * chains, rows, columns).

    A block is a weight as outputs by all else, with its bias as one more column; or any tensors as one row. A *part*
    holds this rank's values of the same tensor of each block, as (blocks, ...). Every rank holds the whole array.
    """

    def __init__(self, blocks: Sequence[Sequence[Tensor]], chains: int | None, is_vector: bool) -> None:
        self._examples, self._blocks, self.chains = blocks[0], len(blocks), chains or 1
        self.count = self._blocks * self.chains
        self.rows = 1 if is_vector else self._examples[0].shape[bool(chains)]
        self._widths = [parameter.numel() // (self.chains * self.rows) for parameter in self._examples]
        self.columns = sum(self._widths)

    @property
    def size(self) -> int:
        return self.count * self.rows * self.columns

    def joined(self, parts: Sequence[Tensor], room: Tensor | None = None) -> "Joined":
        """Their array lies in `room`, in new memory, or in a single part itself. It has not read them yet."""
        shape, like = (self.count, self.rows, self.columns), self._examples if is_sharded(self._examples[0]) else None
        if self.needs_no_room(parts[0]):
            return Joined(parts[0].view(shape), [], [], None)
        array = (parts[0].new_empty(self.size) if room is None else room[: self.size]).view(shape)
        pairs = zip(array.split_with_sizes(self._widths, 2), self._examples, strict=True)
        return Joined(array, [each.view(self._blocks, *one.shape) for each, one in pairs], list(parts), like)

    def needs_no_room(self, first_part: Tensor) -> bool:
        return len(self._examples) == 1 and first_part.is_contiguous() and not is_sharded(self._examples[0])

    def axes(self, directions: int, form_of: BasisState | None = None) -> "Basis":
        """The basis that has learned nothing. One that a state holds keeps the form in which it began."""
        first = self._examples[0]
        like = torch.empty(0, dtype=working(first.dtype), device=local(first).device)
        stored_rows = form_of and form_of["rows"]
        of_rows = stored_rows["moment"].shape[2] if stored_rows else self._row_directions(directions)
        forms = (self.count, self.columns, self.rows, of_rows), (self.count, self.rows, self.columns, directions)
        room.check(f"directions={directions}", _COPIES_IN_A_RENEWAL * sum(sides.size(*form) for form in forms) * 4)
        return Basis(*(sides.axes(*form, like) for form in forms))

    def _row_directions(self, directions: int) -> int:
        """The rows are a layer's outputs, which matter less than its inputs. But a long side might be either."""
        may_be_inputs = self.columns < self.rows <= _MOST_INPUTS
        if self.rows * self.columns <= _LARGE or may_be_inputs:
            return directions
        return max(directions // _FEWER_FOR_OUTPUTS, 1)


class Joined(NamedTuple):
    """The `array` of some `parts`, and its `columns` in their whole shapes. Shards are `like` these parameters."""

    array: Tensor
    columns: list[Tensor]
    parts: list[Tensor]
    like: Sequence[Tensor] | None

    def read(self) -> Tensor:
        if self.parts:
            torch._foreach_copy_(self.columns, self._each(gathered, self.parts))
        return self.array

    def write(self, array: Tensor) -> None:
        if array is not self.array:
            self.array.copy_(array)
        if self.parts:
            torch._foreach_copy_(self.parts, self._each(local_part, self.columns))

    def _each(self, function: Callable[[Tensor, Tensor], Tensor], parts: list[Tensor]) -> list[Tensor]:
        if self.like is None:
            return parts
        return [stacked([function(each, like) for each in part]) for part, like in zip(parts, self.like, strict=True)]


class Basis(NamedTuple):
    """Its methods may overwrite the array that they are given."""

    rows: Side | None
    columns: Side | None

    def rotate(self, array: Tensor) -> Tensor:
        array = array if self.rows is None else self.rows.rotate(array.mT).mT
        return array if self.columns is None else self.columns.rotate(array)

    def unrotate(self, array: Tensor) -> Tensor:
        array = array if self.rows is None else self.rows.unrotate(array.mT).mT
        return array if self.columns is None else self.columns.unrotate(array)

    def carry(self, array: Tensor, new: "Basis", of_variances: bool) -> Tensor:
        """From this basis into `new`."""
        for side, other, axis in zip(self, new, (1, 2), strict=True):
            if side is not None and other is not None:
                carry = side.carry_variances if of_variances else side.carry
                array = carry(array.transpose(axis, 2), other).transpose(axis, 2)
        return array

    def tensors(self) -> list[Tensor]:
        return [tensor for side in self if side is not None for tensor in vars(side).values()]

    def of_block(self, index: int, chains: int) -> dict[str, SideState | None]:
        """Views, as a `BasisState` holds them."""
        mine = slice(index * chains, (index + 1) * chains)
        return {
            name: None if side is None else {key: tensor[mine] for key, tensor in vars(side).items()}
            for name, side in zip(self._fields, self, strict=True)
        }

    def fill_block(self, index: int, chains: int, state: Mapping[str, object]) -> None:
        for name, views in self.of_block(index, chains).items():
            if views is not None:
                restored(views, state[name])  # type: ignore[arg-type]


def matrices_of(state: BasisState, group: Group) -> Matrices:
    return Matrices([[group["params"][place] for place in state["members"]]], group["chains"], state["is_vector"])


def checked_copy(saved: BasisState, group: Group) -> BasisState:
    """On the device and in the dtype that the group's parameters now have."""
    last = len(group["params"]) - 1
    head = {
        "members": tuple(integer("a member of a basis", place, 0, last) for place in saved["members"]),
        "is_vector": bool(saved["is_vector"]),
        "directions": integer("directions", saved["directions"], 1),
        "began": integer("began", saved["began"]),
    }
    matrices = matrices_of(head, group)  # type: ignore[arg-type]
    basis = matrices.axes(saved["directions"], saved)
    basis.fill_block(0, matrices.chains, saved)
    return {**head, **basis.of_block(0, matrices.chains)}  # type: ignore[typeddict-item]
