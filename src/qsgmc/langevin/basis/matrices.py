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
        self._is_sharded = is_sharded(self._examples[0])

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """It may be a view of a single part."""
        if self._is_sharded:
            pairs = zip(parts, self._examples, strict=True)
            parts = [stacked([gathered(values, like) for values in part]) for part, like in pairs]
        matrices = [part.reshape(self.count, self.rows, -1) for part in parts]
        return matrices[0].contiguous() if len(matrices) == 1 else torch.cat(matrices, 2)

    def split(self, array: Tensor, parts: Sequence[Tensor]) -> None:
        """Write it into `parts`."""
        for part, columns, like in zip(parts, array.split_with_sizes(self._widths, 2), self._examples, strict=True):
            if self._is_sharded:
                columns = stacked([local_part(values, like) for values in columns.reshape(-1, *like.shape)])
            part.copy_(columns.reshape(part.shape))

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


class Basis(NamedTuple):
    """Its methods may overwrite the array that they are given."""

    rows: Side | None
    columns: Side | None

    def _on_both(self, array: Tensor, method: Callable[[Side, Tensor, int], Tensor]) -> Tensor:
        if self.rows is not None:
            array = method(self.rows, array.mT, 0).mT
        return array if self.columns is None else method(self.columns, array, 1)

    def rotate(self, array: Tensor) -> Tensor:
        return self._on_both(array, lambda side, values, _: side.rotate(values))

    def unrotate(self, array: Tensor) -> Tensor:
        return self._on_both(array, lambda side, values, _: side.unrotate(values))

    def carry(self, array: Tensor, new: "Basis") -> Tensor:
        return self._on_both(array, lambda side, values, index: side.carry(values, new[index]))  # type: ignore[arg-type]

    def carry_variances(self, array: Tensor, new: "Basis") -> Tensor:
        return self._on_both(array, lambda side, values, index: side.carry_variances(values, new[index]))  # type: ignore[arg-type]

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
