"""Tensors as flat pieces of a bounded size: a large one is cut, and small ones are packed together.

So the temporaries of a step do not grow with the model, nor its operations with the number of small tensors.
"""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .... import _memory as memory
from ...._precision import widest
from ...elementwise import Values
from ..base import Row


class Limits(NamedTuple):
    # The most values in a piece.
    size: int
    # From this size on, a tensor is moved where it lies, and not copied in with others.
    alone: int
    # Packing fewer tensors than this costs more than it saves.
    fewest: int


# A CPU wants pieces that stay in its cache, and an accelerator wants few launches.
ON_CPU, ON_ACCELERATOR = Limits(2**18, 2**13, 5), Limits(2**23, 2**19, 1)


class Part(NamedTuple):
    """Some values of the tensor at `row`: its dimensions in `order` (None for as they are), then `index`."""

    row: int
    order: list[int] | None
    where: tuple[int | slice, ...]
    size: int

    def of(self, tensor: Tensor) -> Tensor:
        tensor = tensor if self.order is None else tensor.permute(self.order)
        return tensor[self.where] if self.where else tensor


class Piece:
    def __init__(self, parts: list[Part]) -> None:
        self.parts, self.sizes = parts, [part.size for part in parts]
        # The rows of a piece follow one another.
        self.rows = slice(parts[0].row, parts[-1].row + 1)

    def _views(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [part.of(tensors[part.row]) for part in self.parts]

    def read(self, tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
        """This piece of `tensors` as one vector, which shares their memory where it can."""
        views = self._views(tensors)
        if len(views) > 1:
            return torch.cat([view.flatten() for view in views]).to(dtype)
        if memory.is_wrapper(views[0]):
            return read_wrapper(views[0], dtype).view(-1)
        flat = views[0].flatten()
        return flat if flat.dtype is dtype else flat.to(dtype)

    def write(self, flat: Tensor, tensors: Sequence[Tensor]) -> None:
        """Put back a vector that came from `read`, and has been changed in place."""
        views = self._views(tensors)
        first = views[0]
        if len(views) > 1:
            parts = flat.to(first.dtype).split(self.sizes)
            torch._foreach_copy_(views, [part.view(view.shape) for part, view in zip(parts, views, strict=True)])
        elif memory.is_wrapper(first) or first.dtype is not flat.dtype or not first.is_contiguous():
            first.copy_(flat.view(first.shape))

    def select(self, row: Row) -> Values:
        """The numbers of this piece's parts: a tensor, or a float if there is one and it is on the host."""
        if isinstance(row, Tensor):
            return row[self.rows]
        return (
            row[self.rows.start]
            if len(self.parts) == 1
            else torch.tensor(row[self.rows], dtype=torch.float64, device="cpu")
        )

    def spread(self, selected: Values, dtype: torch.dtype) -> Values:
        """A number for each part, as what multiplies this piece."""
        if not isinstance(selected, Tensor):
            return selected
        if len(self.parts) == 1:
            return selected.to(dtype)
        if selected.device.type == "cpu":
            return torch.from_numpy(selected.to(dtype).numpy().repeat(self.sizes))
        return torch.cat([value.expand(n) for value, n in zip(selected.to(dtype).unbind(), self.sizes, strict=True)])

    def sums(self, flat: Tensor) -> Tensor:
        """For each part. A long float32 sum is far off unless it is pairwise."""
        wide = widest(flat.device)
        if len(self.parts) == 1:
            return flat.sum(0, keepdim=True).to(wide)
        return torch.stack(torch._foreach_norm(flat.to(wide).split(self.sizes), 1))

    def squares(self, flat: Tensor) -> Row:
        """The sum of squares of each part."""
        if not flat.is_cpu:  # there a norm is summed as a tree, with no temporary
            return torch.stack(torch._foreach_norm(flat.split(self.sizes), 2)).to(widest(flat.device)).square()
        squares = flat.square()
        return [squares.sum().item()] if len(self.parts) == 1 else self.sums(squares).tolist()

    def add(self, totals: Row, values: Row) -> None:
        """Add a number for each part to those of all rows."""
        if isinstance(totals, Tensor):
            totals[self.rows].add_(values)  # type: ignore[arg-type]
        else:
            totals[self.rows] = map(operator.add, totals[self.rows], values)


def read_wrapper(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """The values of a wrapper subclass, for which `copy_` is all that is asked."""
    return memory.blank_like(tensor, dtype).copy_(tensor)


def _cuts(shape: Sequence[int], limit: int) -> Iterator[tuple[tuple[int | slice, ...], int]]:
    """Indices, with their sizes, that cover `shape` in blocks of at most `limit` values."""
    dim = next(dim for dim in range(len(shape)) if math.prod(shape[dim + 1 :]) <= limit)
    inner = math.prod(shape[dim + 1 :])
    for outer in itertools.product(*map(range, shape[:dim])):
        for start in range(0, shape[dim], limit // inner):
            stop = min(start + limit // inner, shape[dim])
            yield (*outer, slice(start, stop)), (stop - start) * inner


def cut(tensors: Sequence[Tensor]) -> list[Piece]:
    """Pieces that cover `tensors`, each in its own memory order."""
    limits = ON_CPU if tensors[0].device.type == "cpu" else ON_ACCELERATOR
    pieces: list[list[Part]] = []
    room = 0
    for row, tensor in enumerate(tensors):
        size = tensor.numel()
        if memory.is_wrapper(tensor):
            pieces.append([Part(row, None, (), size)])
            room = 0
            continue
        order = None if tensor.is_contiguous() else memory.order(tensor)
        if size >= limits.alone:
            shape = tensor.shape if order is None else [tensor.shape[dim] for dim in order]
            pieces += [[Part(row, order, *block)] for block in _cuts(shape, limits.size)]
        elif 0 < size <= room:
            pieces[-1].append(Part(row, order, (), size))
            room -= size
            continue
        elif size:
            pieces.append([Part(row, order, (), size)])
        room = limits.size - size if 0 < size < limits.alone else 0
    unpacked = ([parts] if len(parts) >= limits.fewest else [[part] for part in parts] for parts in pieces)
    return [Piece(parts) for group in unpacked for parts in group]
