"""What the two kernels share: a table of where their tensors lie, and the checks that make raw addresses safe."""

import numpy as np
import torch
from torch import Tensor, UntypedStorage

from ...common import memory
from ..slots import Slot
from .base import Backend, Gradients, Workload, refuse_if_freed

TENSORS = ("weights", "momentum", "master", "centre", "mask", "squares", "gradient_mean", "growth", "last_gradient")
# The int64 columns for each tensor and chain. An address of 0 means that there is no such tensor. `size` is that of
# one chain, and `settings` is the row of that table. Blocks are counted over all rows.
LAYOUT = (*TENSORS, "slot", "chain", "size", "number", "settings", "first_block", "blocks")


def _address(tensor: Tensor, dtype: torch.dtype, weights: Tensor) -> int:
    """0 unless `tensor` is plain memory of `dtype`, on the device and in the order of `weights`."""
    start = memory.address(tensor, dtype, weights.device)
    if not start or tensor.shape != weights.shape:
        return 0
    return start if tensor.stride() == weights.stride() or (tensor.is_contiguous() and weights.is_contiguous()) else 0


def _addresses(slot: Slot) -> dict[str, int]:
    dtypes = {"weights": slot.weights.dtype, "mask": torch.bool}
    present = [name for name in TENSORS if getattr(slot, name) is not None and slot.weights.numel()]
    return {name: _address(getattr(slot, name), dtypes.get(name, torch.float32), slot.weights) for name in present}


def is_plain(slot: Slot) -> bool:
    """Whether a kernel can move it through its addresses."""
    weights, chains = slot.weights, slot.group["chains"] or 1
    if memory.is_wrapper(weights) or slot.step_size is not None:
        return False
    if chains > 1 and weights.stride(0) * chains != weights.numel():  # each needs a run of its own
        return False
    return memory.has_no_gaps(weights) and all(_addresses(slot).values())


class KernelBackend(Backend):
    """`layout` has a row for each of `numbers`. It keeps the memory alive that it points to."""

    def __init__(self, work: Workload, block_size: int) -> None:
        super().__init__(work)
        slots, chains = self.slots, self.chains
        addresses = list(map(_addresses, slots))
        by_slot = {name: [found.get(name, 0) for found in addresses] for name in TENSORS}
        by_slot["slot"] = list(range(len(slots)))
        by_slot["size"] = [slot.weights.numel() // chains for slot in slots]
        by_slot["number"] = [slot.number for slot in slots]
        by_slot["settings"] = [index * chains for index, cohort in enumerate(work.cohorts) for _ in cohort]
        columns = {name: np.repeat(np.array(values, np.int64), chains) for name, values in by_slot.items()}
        columns["chain"] = np.arange(len(slots) * chains) % chains
        columns["settings"] += columns["chain"]
        columns["blocks"] = -(-columns["size"] // block_size)
        columns["first_block"] = columns["blocks"].cumsum() - columns["blocks"]
        self.layout = np.stack([columns[name] for name in LAYOUT], 1).astype(np.int64)
        self.blocks_by_row = columns["blocks"]

        self.weights, self.dtype = [slot.weights for slot in slots], slots[0].weights.dtype
        self._forms = [(weights.shape, weights.stride()) for weights in self.weights]
        self._held = [getattr(slot, name) for slot, found in zip(slots, addresses, strict=True) for name in found]
        self._held.append(self.numbers)  # the states' views of it let a user move it
        self._storages = [tensor.untyped_storage() for tensor in self._held]
        self._extents = self._present_extents()

    def _present_extents(self) -> tuple[list[int], list[int]]:
        return list(map(Tensor.data_ptr, self._held)), list(map(UntypedStorage.nbytes, self._storages))

    def is_current(self) -> bool:
        return self._present_extents() == self._extents

    def gradient_addresses(self, gradients: Gradients) -> list[int]:
        """0 for zeros. The lowest bit marks a float32 gradient of half-precision weights."""
        assert isinstance(gradients, list)
        starts, dtype, device = [], self.dtype, self.device
        for index, (shape, stride) in enumerate(self._forms):
            gradient = gradients[index]
            start = 0 if gradient is None else memory.address(gradient, dtype, device)
            if gradient is not None and not (start and gradient.stride() == stride and gradient.shape == shape):
                gradients[index] = plain = self._plain_gradient(gradient, self.slots[index])
                start = plain.data_ptr() + (plain.dtype is not dtype) if plain.numel() else 0
            starts.append(start)
        return starts

    @torch.no_grad()
    def _plain_gradient(self, gradient: Tensor, slot: Slot) -> Tensor:
        """Torch resolves all that is unusual: another order, sparsity, a negative bit, no storage, a subclass."""
        refuse_if_freed(gradient, slot)
        weights, dtype = slot.weights, self.dtype if gradient.dtype is self.dtype else torch.float32
        if not _address(gradient, dtype, weights):
            blank = torch.empty_strided(weights.shape, weights.stride(), dtype=dtype, device=weights.device)
            gradient = blank.copy_(gradient if gradient.layout is torch.strided else gradient.to_dense())
            if weights.numel() and not _address(gradient, dtype, weights):
                raise TypeError("the fused kernel needs gradients with memory of their own; use fused=False")
        return gradient

    def note_write(self) -> None:
        """Autograd cannot see writes through a pointer."""
        torch.autograd.graph.increment_version(self.weights)
