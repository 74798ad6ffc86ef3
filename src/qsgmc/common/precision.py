"""The precision of sums and of state."""

import torch
from torch import Tensor

_WITHOUT_FLOAT64 = {"mps"}


def widest(device: torch.device) -> torch.dtype:
    """float64 wherever the device has it."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def exact(values: Tensor) -> Tensor:
    """`values` in float64, moved to the CPU only from a device that has none."""
    return values.cpu().double() if values.device.type in _WITHOUT_FLOAT64 else values.double()


def working(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which weights move. Half precision would lose small moves."""
    return torch.promote_types(dtype, torch.float32)
