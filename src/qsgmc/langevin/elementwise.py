"""The functions that the rule is written in, for floats and tensors. A kernel swaps in its own."""

import math
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, TypeAlias

from torch import Tensor

# A float, a tensor, or a kernel's own kind of number. torch's stubs cannot follow arithmetic that takes them all.
Values: TypeAlias = Any


def exp(values: Values) -> Values:
    return values.exp() if isinstance(values, Tensor) else math.exp(values)


def expm1(values: Values) -> Values:
    return values.expm1() if isinstance(values, Tensor) else math.expm1(values)


def sqrt(values: Values) -> Values:
    return values.sqrt() if isinstance(values, Tensor) else math.sqrt(values)


def tanh(values: Values) -> Values:
    return values.tanh() if isinstance(values, Tensor) else math.tanh(values)


def at_least(values: Values, bound: float) -> Values:
    return (bound if values < bound else values) if isinstance(values, float) else values.clamp_min(bound)


def at_most(values: Values, bound: float) -> Values:
    return (bound if values > bound else values) if isinstance(values, float) else values.clamp_max(bound)


def rewritten(function: Callable[..., Values], names: Mapping[str, object]) -> Callable[..., Values]:
    """A copy of `function` in which the functions of this module are those of `names`."""
    assert isinstance(function, FunctionType)
    return FunctionType(function.__code__, {**function.__globals__, **names}, function.__name__)
