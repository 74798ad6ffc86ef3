"""The real weights of some slots: their offsets from the prior's mean, and how a move is added to them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..common import memory
from ..common.distributed import Shards
from ..common.precision import working
from .slots import Slot, exact_weights

# A CPU sums the squares of a longer tensor row by row, since one long sum in float32 would be slow and far off.
_LONGEST_SUM = 2**18


class Weights:
    """The slots share a device, a dtype and their sharding. Each method takes a few launches for all of them."""

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.slots, first = list(slots), slots[0]
        self._shards, self.dtype = Shards.of(first.parameter), working(first.weights.dtype)
        self._chains, self._visible = first.group["chains"] or 1, [slot.weights for slot in slots]
        self._is_plain = first.master is None and not any(map(memory.is_wrapper, self._visible))
        self._centres = {place: slot.centre for place, slot in enumerate(slots) if slot.centre is not None}
        self._masks = {place: slot.mask for place, slot in enumerate(slots) if slot.mask is not None}
        has_long = first.weights.is_cpu and any(weights.numel() > _LONGEST_SUM for weights in self._visible)
        self._sums_at_once = self._chains == 1 and not has_long and all(map(Tensor.numel, self._visible))
        # How many values move, as (slot, chain). It is made on the device, since a copy would wait.
        ones = torch.ones(self._chains, dtype=self.dtype, device=first.weights.device)
        self.moving = torch.stack([ones * slot.moving for slot in slots]).to(self.dtype)

    def _exact(self) -> list[Tensor]:
        """In the dtype in which they move. They are the weights' own memory or their master copy, but for a wrapper."""
        if self._is_plain:
            return self._visible
        found = [memory.plain(weights, self.dtype) for weights in self._visible]
        return [
            each if slot.master is None else exact_weights(each, slot.master, slot.weights.dtype, in_place=True)
            for each, slot in zip(found, self.slots, strict=True)
        ]

    def offsets(self, means: list[float], out: list[Tensor] | None = None) -> list[Tensor]:
        """From each slot's centre and mean, and 0 under a mask. Without `out` they may be the weights themselves."""
        found = self._exact()
        if out is not None:
            torch._foreach_copy_(out, found)
            found = out
        elif self._centres or self._masks or any(means):
            found = list(torch._foreach_add(found, 0.0))
        if self._centres:
            torch._foreach_sub_([found[place] for place in self._centres], list(self._centres.values()))
        if any(means):
            torch._foreach_sub_(found, means)
        for place, mask in self._masks.items():
            found[place].mul_(mask)
        return found

    def squares(self, values: list[Tensor]) -> Tensor:
        """Their sums over all shards, as (slot, chain)."""
        norms = torch._foreach_norm(values) if self._sums_at_once else list(map(self._norms, values))
        return self._shards.reduce(torch.stack(norms).square_().view(-1, self._chains))

    def _norms(self, values: Tensor) -> Tensor:
        if values.numel() > _LONGEST_SUM * self._chains and values.ndim > 1 + (self._chains > 1):
            values = torch.linalg.vector_norm(values, dim=tuple(range(1 + (self._chains > 1), values.ndim)))
        return torch.linalg.vector_norm(values.reshape(self._chains, values.numel() // self._chains), dim=1)

    def add(self, moves: Sequence[Tensor], factor: float = 1.0) -> None:
        found = self._exact()
        torch._foreach_add_(found, list(moves), alpha=factor)
        if not self._is_plain:
            for visible, exact in zip(self._visible, found, strict=True):
                visible.copy_(exact)
