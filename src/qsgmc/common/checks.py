"""Argument checks. An error names the argument, the value it got, and what would work."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

Numbers = float | Tensor | np.ndarray | Sequence[float] | Sequence[Sequence[float]]


class SamplerWarning(UserWarning):
    """The chain runs, but its draws may not be what you asked for."""


def warn(message: str) -> None:
    warnings.warn(message, SamplerWarning, stacklevel=3)


def first_sentence(error: Exception) -> str:
    """Of another library's message, to quote it in one of ours."""
    return str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".") or type(error).__name__


def some_of(items: list[str], separator: str = ", ", most: int = 3) -> str:
    """For a message, since a model may have thousands of tensors."""
    return separator.join(items[:most] + [f"and {len(items) - most} more"] * (len(items) > most))


def real(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite Python float within the bounds."""
    if type(value) is not float:
        if isinstance(value, bool) or not (isinstance(value, numbers.Real | Tensor) and getattr(value, "ndim", 0) == 0):
            raise TypeError(f"{name} must be a number, got {value!r}")
        value = float(value)
    if (
        math.isfinite(value)
        and (above is None or value > above)
        and (at_least is None or value >= at_least)
        and (below is None or value < below)
        and (at_most is None or value <= at_most)
    ):
        return value
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    wanted = " and ".join(f"{words} {bound:g}" for words, bound in bounds.items() if bound is not None)
    raise ValueError(f"{name} must be a finite number{' ' if wanted else ''}{wanted}, got {value!r}")


def integer(name: str, value: object, at_least: int = 0, at_most: int | None = None) -> int:
    """Return `value` as a Python int within the bounds."""
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, numbers.Integral)):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    number = int(value)
    if number < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {number}")
    if at_most is not None and number > at_most:
        raise ValueError(f"{name} must be at most {at_most}, got {number}")
    return number


def array(name: str, value: object, max_dims: int | None = None) -> float | Tensor:
    """Return `value` as a finite float, or as a private float64 CPU copy of an array."""
    if isinstance(value, int | float):
        return real(name, value)
    try:
        values = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r}") from None
    if values.ndim > (max_dims or values.ndim) or values.numel() == 0:
        kinds = "a number or a vector" if max_dims == 1 else "a number, a vector or a matrix"
        raise ValueError(f"{name} must be {kinds}, got shape {tuple(values.shape)}")
    if not values.isfinite().all():
        raise ValueError(f"{name} must be finite, got {value!r}")
    return values.item() if values.ndim == 0 else values


def same(first: object, second: object) -> bool:
    """`==`, which is also one truth for tensors and for containers of them."""
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.device == second.device and first.equal(second)
    if isinstance(first, dict) and isinstance(second, dict):
        return same(list(first.items()), list(second.items()))
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(same, first, second))
    return type(first) is type(second) and first == second


def boolean(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def readable_format(what: str, found: object, newest: int) -> None:
    """Refuse stored data that has no format version, or one from a later release."""
    if type(found) is not int or found < 1:
        raise ValueError(f"{what} has no qsgmc format version: its format is {found!r}, not a whole number from 1")
    if found > newest:
        raise ValueError(f"{what} has format {found}, newer than this release reads ({newest}); upgrade qsgmc")


def restored(blank: Mapping[str, object], saved: Mapping[str, object]) -> dict[str, object]:
    """The entries of `saved` in the types of `blank`, whose tensors it fills. Nothing is broadcast or shared."""
    entries: dict[str, object] = {}
    for key, target in blank.items():
        value = saved[key]
        if not isinstance(value, Tensor | numbers.Real):
            raise TypeError(f"{key} must be a tensor or a number, got {value!r}")
        if not isinstance(target, Tensor):
            entries[key] = type(target)(value)  # type: ignore[call-arg]
        elif getattr(value, "shape", ()) != target.shape:
            raise RuntimeError(f"expected shape {tuple(target.shape)}, got {tuple(getattr(value, 'shape', ()))}")
        else:
            entries[key] = target.copy_(value.detach()) if isinstance(value, Tensor) else target.fill_(float(value))
    return entries
