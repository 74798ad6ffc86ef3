"""Tensors as flat pieces of a bounded size: a large one is cut, and small ones are packed together.

So the temporaries of a step do not grow with the model, nor its operations with the number of small tensors.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....common import memory
from ....common.precision import widest
from ...elementwise import Values


class Limits(NamedTuple):
    # The most values in a piece.
    size: int
    # From this size on, a tensor is moved where it lies, and not copied in with others.
    alone: int
    # Packing fewer tensors than this costs more than it saves.
    fewest: int


# A CPU wants pieces that stay in its cache, and an accelerator wants few launches and little traffic.
ON_CPU, ON_ACCELERATOR = Limits(2**18, 2**13, 5), Limits(2**22, 2**18, 1)


class TensorSlice(NamedTuple):
    """Some values of one tensor: its dimensions in `order` (None for as they are), indexed by `where`."""

    tensor: int
    order: list[int] | None
    where: tuple[int | slice, ...]
    size: int
    # The rows of the table that it belongs to, in equal shares: one for each chain that it holds.
    rows: range

    def of(self, tensor: Tensor) -> Tensor:
        tensor = tensor if self.order is None else tensor.permute(self.order)
        return tensor[self.where] if self.where else tensor


class Rows:
    """Makes columns with a number for each tensor and chain of a cohort.

    On the host they are arrays, since numpy is several times faster than torch on so few numbers.
    """

    def __init__(self, tensors: int, device: torch.device, is_on_host: bool) -> None:
        self._tensors, self.device, self._is_on_host = tensors, device, is_on_host

    def columns(self, table: Tensor) -> list[Values]:
        """Views of those of `table`."""
        return list(table.numpy().T if self._is_on_host else table.T)

    def for_chains(self, values: Values) -> list[Values]:
        """A column for each entry, which is one number or one for each chain. If the chains agree, they are floats."""
        values = np.array(values, float).reshape(len(values), -1)
        if (values == values[:, :1]).all():
            return values[:, 0].tolist()
        if self._is_on_host:
            return list(np.tile(values, self._tensors))
        # CUDA stages so small a copy before it returns. Another device may read the source after it is gone.
        source = torch.from_numpy(values).to(widest(self.device))
        return list(source.to(self.device, non_blocking=self.device.type == "cuda").repeat(1, self._tensors))


class Piece:
    def __init__(self, parts: list[TensorSlice]) -> None:
        self._parts, self._sizes = parts, [part.size for part in parts]
        self._chains = [len(part.rows) for part in parts]
        self._lengths = [part.size // len(part.rows) for part in parts]
        # The rows of a piece follow one another.
        self._rows = slice(parts[0].rows.start, parts[-1].rows.stop)
        self._single = self._chains == [1]

    def read(self, tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
        """This piece of `tensors` as one vector, which shares their memory where it can."""
        return self.gather(tensors.__getitem__, dtype)

    def gather(self, tensor_at: Callable[[int], Tensor], dtype: torch.dtype) -> Tensor:
        views = [part.of(tensor_at(part.tensor)) for part in self._parts]
        if len(views) > 1:
            return torch.cat([view.flatten() for view in views]).to(dtype)
        if memory.is_wrapper(views[0]):
            return memory.plain(views[0], dtype).view(-1)
        flat = views[0].flatten()
        return flat if flat.dtype is dtype else flat.to(dtype)

    def write(self, flat: Tensor, tensors: Sequence[Tensor]) -> None:
        """Put back a vector that came from `read`, and has been changed in place."""
        views = [part.of(tensors[part.tensor]) for part in self._parts]
        first = views[0]
        if len(views) > 1:
            parts = flat.to(first.dtype).split(self._sizes)
            torch._foreach_copy_(views, [part.view(view.shape) for part, view in zip(parts, views, strict=True)])
        elif memory.is_wrapper(first) or first.dtype is not flat.dtype or not first.is_contiguous():
            first.copy_(flat.view(first.shape))

    def spread(self, column: Values, dtype: torch.dtype) -> Values:
        """What multiplies this piece by one number, or by each row's number."""
        if isinstance(column, float) or not column.ndim:
            return column
        mine = column[self._rows]
        if isinstance(mine, np.ndarray):
            return float(mine[0]) if self._single else self._repeated(mine, dtype)
        mine = mine.to(dtype)
        if self._single:
            return mine
        shares = zip(mine[:, None].split(self._chains), self._lengths, strict=True)
        return torch.cat([share.expand(-1, length).reshape(-1) for share, length in shares])

    def _repeated(self, numbers: np.ndarray, dtype: torch.dtype) -> Tensor:
        return torch.from_numpy(
            torch.from_numpy(numbers).to(dtype).numpy().repeat(np.repeat(self._lengths, self._chains))
        )

    def _sums(self, flat: Tensor, signed: bool) -> Tensor:
        """A long float32 sum is far off unless it is pairwise."""
        if self._single:
            return flat.sum(0, keepdim=True).to(widest(flat.device))
        if signed and max(self._chains) == 1:
            return self._sums(flat.clamp_min(0), False) - self._sums(flat.clamp_max(0).neg_(), False)
        shares = flat.to(widest(flat.device)).split(self._sizes)
        if max(self._chains) == 1:  # in one launch
            return torch.stack(torch._foreach_norm(shares, 1))
        return torch.cat([share.view(chains, -1).sum(1) for share, chains in zip(shares, self._chains, strict=True)])

    def add(self, column: Values, flat: Tensor, signed: bool = False) -> None:
        """Add each row's sum to its place in `column`. The values must be sizes, unless they are `signed`."""
        if self._single and isinstance(column, np.ndarray):
            column[self._rows.start] += flat.sum().item()
        else:
            self._add_sums(column, self._sums(flat, signed))

    def add_squares(self, column: Values, flat: Tensor) -> None:
        if (self._single and flat.device.type == "cpu") or max(self._chains) > 1:
            return self.add(column, flat.square())
        # No temporary. An accelerator sums a norm as a tree, and on a CPU these parts are short.
        norms = flat.norm() if self._single else torch.stack(torch._foreach_norm(flat.split(self._sizes), 2))
        if isinstance(column, Tensor):
            column[self._rows].addcmul_(norms, norms)
        else:
            self._add_sums(column, norms.double().square())

    def _add_sums(self, column: Values, sums: Tensor) -> None:
        if isinstance(column, Tensor):
            column[self._rows].add_(sums)
        else:
            column[self._rows] += sums.numpy()


def _cuts(whole: TensorSlice, shape: Sequence[int], limit: int) -> Iterator[TensorSlice]:
    """Cover `whole` in blocks of at most `limit` values."""
    dim = next(dim for dim in range(len(shape)) if math.prod(shape[dim + 1 :]) <= limit)
    inner = math.prod(shape[dim + 1 :])
    for outer in itertools.product(*map(range, shape[:dim])):
        for start in range(0, shape[dim], limit // inner):
            stop, rows = min(start + limit // inner, shape[dim]), whole.rows
            if len(rows) > 1:
                rows = rows[outer[0] : outer[0] + 1] if outer else rows[start:stop]
            yield whole._replace(where=(*outer, slice(start, stop)), size=(stop - start) * inner, rows=rows)


def cut(tensors: Sequence[Tensor], chains: int | None = None) -> list[Piece]:
    """Pieces that cover `tensors`, each in its own memory order, but with any axis of chains outermost."""
    limits, count = ON_CPU if tensors[0].device.type == "cpu" else ON_ACCELERATOR, chains or 1
    if limits is ON_ACCELERATOR and tensors[0].dtype is torch.float64:  # for the same bound in bytes
        limits = limits._replace(size=limits.size // 2)
    pieces: list[list[TensorSlice]] = []
    room = 0
    for index, tensor in enumerate(tensors):
        wrapped, size = memory.is_wrapper(tensor), tensor.numel()
        order = None if wrapped or tensor.is_contiguous() else memory.order(tensor)
        if order and chains:
            order.sort(key=bool)
        whole = TensorSlice(index, order, (), size, range(index * count, (index + 1) * count))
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
