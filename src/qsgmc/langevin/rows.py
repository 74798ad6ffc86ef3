"""A number for each tensor of a batch, and for each chain within it.

They are floats for one chain on the CPU, where that is fastest. Otherwise they are one tensor, so that no step waits
for an accelerator, and many chains cost no more than one.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from ..common.group import Group
from ..common.precision import widest
from .elementwise import Values

Row: TypeAlias = list[float] | Tensor
# One tensor's part of a row: a float, or a tensor of shape () or (chains,).
Entry: TypeAlias = float | Tensor


class Rows:
    """Makes the rows for tensors on the device of `like`."""

    def __init__(self, like: Tensor, group: Group) -> None:
        self.device, self.chains = like.device, group["chains"]
        # Triton's interpreter treats the CPU as an accelerator.
        self.listed = like.is_cpu and self.chains is None and group["fused"] != "triton"

    def entry(self, value: float) -> Entry:
        shape = (self.chains,) if self.chains else ()
        return value if self.listed else torch.full(shape, value, device=self.device, dtype=widest(self.device))

    def filled(self, value: float, tensors: int) -> Row:
        if self.listed:
            return [value] * tensors
        return torch.full((tensors * (self.chains or 1),), value, device=self.device, dtype=widest(self.device))

    def join(self, entries: Sequence[Entry]) -> Row:
        if self.listed:
            return list(map(float, entries))
        tensors = [entry if isinstance(entry, Tensor) else self.entry(entry) for entry in entries]
        return torch.stack(tensors).view(-1).to(widest(self.device))  # type: ignore[arg-type]

    def split(self, row: Row) -> Sequence[Entry]:
        if not isinstance(row, Tensor):
            return row
        return (row.view(-1, self.chains) if self.chains else row).unbind()


def each(function: Callable[..., Values], *rows: Row) -> Values:
    """`function` of the numbers at each place: in one go for tensors, and as a list for floats."""
    return function(*rows) if isinstance(rows[0], Tensor) else list(map(function, *rows))


def several(function: Callable[..., tuple[Values, ...]], *rows: Row) -> list[Row]:
    """As `each`, with a row for each of the function's results."""
    found = each(function, *rows)
    return list(found) if isinstance(rows[0], Tensor) else [list(row) for row in zip(*found, strict=True)]


def on_host(entries: Sequence[Entry], chains: int) -> Tensor:
    """Entries as a float64 CPU tensor of shape (chains, entries), in one transfer from the device."""
    tensors = [entry.reshape(-1) for entry in entries if isinstance(entry, Tensor)]
    fetched = iter(torch.stack([t.to(tensors[0].device) for t in tensors]).tolist() if tensors else ())
    values = [next(fetched) if isinstance(entry, Tensor) else [entry] * chains for entry in entries]
    return torch.tensor(values, dtype=torch.float64, device="cpu").view(-1, chains).T
