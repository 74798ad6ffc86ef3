"""What a kernel needs to know before it reads tensors through their addresses."""

import torch
from torch import Tensor

from ...common import memory
from .base import Slot, refuse_if_freed

TENSORS = ("weights", "momentum", "master", "centre", "mask", "squares", "spare")


def address(tensor: Tensor, dtype: torch.dtype, weights: Tensor) -> int:
    """0 unless `tensor` is plain memory of `dtype`, on the device and in the order of `weights`."""
    if tensor.device != weights.device or not (found := memory.address(tensor, dtype, weights.is_cpu)):
        return 0
    alike = tensor.stride() == weights.stride() or (tensor.is_contiguous() and weights.is_contiguous())
    return found if alike and tensor.shape == weights.shape else 0


def _parts(slot: Slot) -> dict[str, tuple[Tensor, int]]:
    dtypes = {"weights": slot.weights.dtype, "mask": torch.bool}
    parts = {name: part for name in TENSORS if (part := getattr(slot, name)) is not None and part.numel()}
    return {name: (part, address(part, dtypes.get(name, torch.float32), slot.weights)) for name, part in parts.items()}


def is_plain(slot: Slot, chains: int | None) -> bool:
    weights = slot.weights
    if memory.is_wrapper(weights):
        return False
    if chains and chains > 1 and weights.stride(0) * chains != weights.numel():  # each needs a run of its own
        return False
    return memory.has_no_gaps(weights) and all(start for _, start in _parts(slot).values())


class Addresses:
    """Those of some plain slots, by name, with 0 where there is no such tensor. It keeps their memory alive."""

    def __init__(self, slots: list[Slot]) -> None:
        parts = [_parts(slot) for slot in slots]
        self.of = {name: [each[name][1] if name in each else 0 for each in parts] for name in TENSORS}
        self._held = [
            (tensor, start, tensor.untyped_storage(), tensor.untyped_storage().nbytes())
            for each in parts
            for tensor, start in each.values()
        ]

    def are_current(self) -> bool:
        for tensor, start, storage, size in self._held:
            if tensor.data_ptr() != start or storage.nbytes() != size:
                return False
        return True


@torch.no_grad()
def plain_gradient(gradient: Tensor, slot: Slot, dtype: torch.dtype) -> Tensor:
    """Torch resolves whatever is unusual: another order, a sparse layout, a negative bit, no storage, a subclass."""
    refuse_if_freed(gradient, slot)
    weights = slot.weights
    if not address(gradient, dtype, weights):
        blank = torch.empty_strided(weights.shape, weights.stride(), dtype=dtype, device=weights.device)
        gradient = blank.copy_(gradient if gradient.layout is torch.strided else gradient.to_dense())
        if weights.numel() and not address(gradient, dtype, weights):
            raise TypeError("the fused kernel needs gradients with memory of their own; use fused=False")
    return gradient
