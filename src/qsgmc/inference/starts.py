"""`init` as tensors, one dict for each chain."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

Values = dict[str, Tensor]


def _has_precision(value: object) -> bool:
    return isinstance(value, Tensor | np.ndarray | np.generic) and torch.as_tensor(value).is_floating_point()


def _tensors(start: Mapping[str, object], dtype: torch.dtype) -> Values:
    """Numbers without a precision of their own get `dtype`, and the device of the other values."""
    device = next((value.device for value in start.values() if isinstance(value, Tensor)), None)
    return {
        name: (torch.as_tensor(value) if _has_precision(value) else torch.as_tensor(value, dtype=dtype, device=device))
        .detach()
        .clone()
        for name, value in start.items()
    }


def _precision(log_prob: Callable[[Values], object], start: Mapping[str, object]) -> torch.dtype:
    """float64 if the model works in it."""
    default = torch.get_default_dtype()
    if all(map(_has_precision, start.values())) or default is torch.float64:
        return default
    if any(value.dtype is torch.float64 for value in _tensors(start, default).values()):
        return torch.float64
    return torch.float64 if works_in_float64(lambda dtype: log_prob(_tensors(start, dtype))) else default


def works_in_float64(run: Callable[[torch.dtype], object]) -> bool:
    """`run` calls a model on values of a dtype."""
    for dtype in (torch.get_default_dtype(), torch.float64):
        try:
            found = run(dtype)
        except Exception:  # a product of unlike dtypes; any other fault comes back later
            continue
        return torch.float64 in (getattr(found, "dtype", None), dtype)
    return False


def read(init: object, chains: int, log_prob: Callable[[Values], object]) -> list[Values]:
    given = [init] * chains if isinstance(init, Mapping) else init
    if not isinstance(given, Sequence) or not all(isinstance(start, Mapping) and start for start in given):
        raise TypeError(f"init must be a dict of tensors, or a list of such dicts, got {init!r}")
    if len(given) != chains:
        raise ValueError(f"init has {len(given)} starting points, but chains is {chains}")
    dtype = _precision(log_prob, given[0])
    starts = [_tensors(start, dtype) for start in given]
    shapes = [{name: tuple(value.shape) for name, value in start.items()} for start in starts]
    if other := next((shape for shape in shapes if shape != shapes[0]), None):
        raise ValueError(f"every chain's init needs the same names and shapes, got {shapes[0]} and {other}")
    for name, value in starts[0].items():
        if value.element_size() < 4 or value.is_complex():
            raise TypeError(f"sample() needs float32 or float64 values, but init[{name!r}] is {value.dtype}")
    if len({value.device for value in starts[0].values()}) > 1:
        raise ValueError("all values of init must be on one device")
    return [{name: start[name].to(like) for name, like in starts[0].items()} for start in starts]
