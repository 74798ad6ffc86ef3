"""Sums that float32 gets wrong."""

import torch
from torch import Tensor


def widest(device: torch.device) -> torch.dtype:
    """float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def exact(values: Tensor) -> Tensor:
    """`values` in float64, moved to the CPU only from a device that has none."""
    return values.cpu().double() if values.device.type == "mps" else values.double()


def segment_sums(values: Tensor, sizes: list[int]) -> Tensor:
    """Sums over consecutive runs of non-negative `values`, in one batched operation."""
    return torch.stack(torch._foreach_norm(values.to(widest(values.device)).split(sizes), 1))
