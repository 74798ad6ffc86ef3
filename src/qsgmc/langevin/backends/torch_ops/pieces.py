"""Tensors as flat pieces of a bounded size: a large one is cut, and small ones are packed together.

So the temporaries of a step do not grow with the model, nor its operations with the number of small tensors.
"""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....common import memory
from ....common.precision import widest
from ...elementwise import Values
from ...rows import Row


class Limits(NamedTuple):
    # The most values in a piece.
    size: int
    # From this size on, a tensor is moved where it lies, and not copied in with others.
    alone: int
    # Packing fewer tensors than this costs more than it saves.
    fewest: int


# A CPU wants pieces that stay in its cache, and an accelerator wants few launches and little traffic.
ON_CPU, ON_ACCELERATOR = Limits(2**18, 2**13, 5), Limits(2**22, 2**18, 1)


class Part(NamedTuple):
    """Some values of one tensor: its dimensions in `order` (None for as they are), indexed by `where`."""

    tensor: int
    order: list[int] | None
    where: tuple[int | slice, ...]
    size: int
    # The places in a `Row` that it belongs to, in equal shares: one for each chain that it holds.
    places: range

    def of(self, tensors: Sequence[Tensor]) -> Tensor:
        tensor = tensors[self.tensor] if self.order is None else tensors[self.tensor].permute(self.order)
        return tensor[self.where] if self.where else tensor


class Piece:
    def __init__(self, parts: list[Part]) -> None:
        self._parts, self._sizes = parts, [part.size for part in parts]
        self._chains = [len(part.places) for part in parts]
        # The places of a piece follow one another.
        self._places = slice(parts[0].places.start, parts[-1].places.stop)
        self._single = self._chains == [1]

    def read(self, tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
        """This piece of `tensors` as one vector, which shares their memory where it can."""
        views = [part.of(tensors) for part in self._parts]
        if len(views) > 1:
            return torch.cat([view.flatten() for view in views]).to(dtype)
        if memory.is_wrapper(views[0]):
            return read_wrapper(views[0], dtype).view(-1)
        flat = views[0].flatten()
        return flat if flat.dtype is dtype else flat.to(dtype)

    def write(self, flat: Tensor, tensors: Sequence[Tensor]) -> None:
        """Put back a vector that came from `read`, and has been changed in place."""
        views = [part.of(tensors) for part in self._parts]
        first = views[0]
        if len(views) > 1:
            parts = flat.to(first.dtype).split(self._sizes)
            torch._foreach_copy_(views, [part.view(view.shape) for part, view in zip(parts, views, strict=True)])
        elif memory.is_wrapper(first) or first.dtype is not flat.dtype or not first.is_contiguous():
            first.copy_(flat.view(first.shape))

    def spread(self, row: Row | float, dtype: torch.dtype) -> Values:
        """What multiplies this piece by one number, or by each place's number."""
        if isinstance(row, float) or (isinstance(row, Tensor) and not row.ndim):
            return row
        if isinstance(row, list):
            if self._single:
                return row[self._places.start]
            row = torch.tensor(row, dtype=dtype, device="cpu")
        mine = row[self._places].to(dtype)  # type: ignore[index]
        if self._single:
            return mine
        lengths = [size // chains for size, chains in zip(self._sizes, self._chains, strict=True)]
        if mine.device.type == "cpu":
            return torch.from_numpy(mine.numpy().repeat(np.repeat(lengths, self._chains)))
        shares = zip(mine[:, None].split(self._chains), lengths, strict=True)
        return torch.cat([share.expand(-1, length).reshape(-1) for share, length in shares])

    def sums(self, flat: Tensor, signed: bool = False) -> Tensor:
        """For each place; of sizes, unless `signed`. A long float32 sum is far off unless it is pairwise."""
        if self._single:
            return flat.sum(0, keepdim=True).to(widest(flat.device))
        if signed and max(self._chains) == 1:
            return self.sums(flat.clamp_min(0)) - self.sums(flat.clamp_max(0).neg_())
        shares = flat.to(widest(flat.device)).split(self._sizes)
        if max(self._chains) == 1:  # in one launch
            return torch.stack(torch._foreach_norm(shares, 1))
        return torch.cat([share.view(chains, -1).sum(1) for share, chains in zip(shares, self._chains, strict=True)])

    def add_squares(self, totals: Row, flat: Tensor) -> None:
        """Add each place's sum of squares to `totals`."""
        if (self._single and flat.device.type == "cpu") or max(self._chains) > 1:
            return self.add(totals, self.sums(flat.square()))
        # No temporary. An accelerator sums a norm as a tree, and on a CPU these parts are short.
        norms = flat.norm() if self._single else torch.stack(torch._foreach_norm(flat.split(self._sizes), 2))
        if isinstance(totals, Tensor):
            totals[self._places].addcmul_(norms, norms)
        else:
            self.add(totals, norms.double().square())

    def add(self, totals: Row, values: Tensor) -> None:
        """Add this piece's numbers to those of all places."""
        if isinstance(totals, Tensor):
            totals[self._places].add_(values)
        else:
            totals[self._places] = map(operator.add, totals[self._places], values.tolist())


def read_wrapper(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """The values of a wrapper subclass, for which `copy_` is all that is asked."""
    return memory.blank_like(tensor, dtype).copy_(tensor)


def _cuts(whole: Part, shape: Sequence[int], limit: int) -> Iterator[Part]:
    """Cover `whole` in blocks of at most `limit` values."""
    dim = next(dim for dim in range(len(shape)) if math.prod(shape[dim + 1 :]) <= limit)
    inner = math.prod(shape[dim + 1 :])
    for outer in itertools.product(*map(range, shape[:dim])):
        for start in range(0, shape[dim], limit // inner):
            stop, places = min(start + limit // inner, shape[dim]), whole.places
            if len(places) > 1:
                places = places[outer[0] : outer[0] + 1] if outer else places[start:stop]
            yield whole._replace(where=(*outer, slice(start, stop)), size=(stop - start) * inner, places=places)


def cut(tensors: Sequence[Tensor], chains: int | None = None) -> list[Piece]:
    """Pieces that cover `tensors`, each in its own memory order, but with any axis of chains outermost."""
    limits, count = ON_CPU if tensors[0].device.type == "cpu" else ON_ACCELERATOR, chains or 1
    if limits is ON_ACCELERATOR and tensors[0].dtype is torch.float64:  # for the same bound in bytes
        limits = limits._replace(size=limits.size // 2)
    pieces: list[list[Part]] = []
    room = 0
    for index, tensor in enumerate(tensors):
        wrapped, size = memory.is_wrapper(tensor), tensor.numel()
        order = None if wrapped or tensor.is_contiguous() else memory.order(tensor)
        if order and chains:
            order.sort(key=bool)
        whole = Part(index, order, (), size, range(index * count, (index + 1) * count))
        if wrapped or not size:
            pieces, room = pieces + [[whole]] * bool(size), 0
        elif size >= limits.alone:
            shape = tensor.shape if order is None else [tensor.shape[dim] for dim in order]
            pieces, room = pieces + [[part] for part in _cuts(whole, shape, limits.size)], 0
        elif size <= room:
            pieces[-1].append(whole)
            room -= size
        else:
            pieces.append([whole])
            room = limits.size - size
    unpacked = ([parts] if len(parts) >= limits.fewest else [[part] for part in parts] for parts in pieces)
    return [Piece(parts) for group in unpacked for parts in group]
