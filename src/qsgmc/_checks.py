"""Argument checks. An error names the argument, the value it got, and what would work."""

import math
import numbers
import warnings
from typing import Any

import torch


class SamplerWarning(UserWarning):
    """The chain runs, but its draws may not be what you asked for."""


def warn(message: str) -> None:
    warnings.warn(message, SamplerWarning, stacklevel=3)


def real(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite Python float within the bounds."""
    if type(value) is not float:
        scalar_tensor = isinstance(value, torch.Tensor) and value.ndim == 0
        if isinstance(value, bool) or not (scalar_tensor or isinstance(value, numbers.Real)):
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


def integer(name: str, value: Any, at_least: int = 0, at_most: int | None = None) -> int:
    """Return `value` as a Python int within the bounds."""
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, numbers.Integral)):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    number = int(value)
    if number < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {number}")
    if at_most is not None and number > at_most:
        raise ValueError(f"{name} must be at most {at_most}, got {number}")
    return number


def boolean(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def readable_format(what: str, found: Any, newest: int) -> None:
    """Refuse stored data that has no format version, or one from a later release."""
    if type(found) is not int or found < 1:
        raise ValueError(f"{what} has no qsgmc format version: its format is {found!r}, not a whole number from 1")
    if found > newest:
        raise ValueError(f"{what} has format {found}, newer than this release reads ({newest}); upgrade qsgmc")
