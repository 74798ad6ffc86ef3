"""The functions that the rule is written in, for floats, arrays and tensors. A kernel swaps in its own."""

from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

# A float, an array, a tensor, or a kernel's own kind of number. No annotation can follow arithmetic on them all.
Values: TypeAlias = Any


def _either(name: str) -> Callable[..., Values]:
    in_torch, in_numpy = getattr(torch, name), getattr(np, name)
    return lambda values, *rest: (in_torch if isinstance(values, Tensor) else in_numpy)(values, *rest)


exp, expm1, log, sqrt, tanh = map(_either, ("exp", "expm1", "log", "sqrt", "tanh"))


def at_least(values: Values, bound: float) -> Values:
    if isinstance(values, float):
        return max(values, bound)
    return values.clamp_min(bound) if isinstance(values, Tensor) else np.maximum(values, bound)


def at_most(values: Values, bound: float) -> Values:
    if isinstance(values, float):
        return min(values, bound)
    return values.clamp_max(bound) if isinstance(values, Tensor) else np.minimum(values, bound)


def clip(values: Values, low: float, high: float) -> Values:
    return values.clamp(low, high) if isinstance(values, Tensor) else at_most(at_least(values, low), high)


def lerp(start: Values, end: Values, share: Values) -> Values:
    return start.lerp(end, share) if isinstance(start, Tensor) else start + share * (end - start)


def signed(size: Values, like: Tensor) -> Tensor:
    """With the sign of `like`, and 0 where that is."""
    return like.sign().mul_(size)


def where(condition: Values, first: Values, second: Values) -> Values:
    """`condition` is one truth, or an array or a tensor of them."""
    if isinstance(condition, Tensor):
        return torch.where(condition, first, second)
    if isinstance(condition, np.ndarray):
        return np.where(condition, first, second)
    return first if condition else second


def for_kernel(
    function: Callable[..., Values],
    own: Mapping[str, object],
    constant: Callable[[float], object],
    jit: Callable[[Callable[..., Values]], Values],
) -> Values:
    """`function` and all that it calls, compiled by `jit`. `own` holds the kernel's versions of the functions above."""
    assert isinstance(function, FunctionType)
    names = {**function.__globals__, **own}
    for name in set(function.__code__.co_names) - set(own):
        if isinstance(names.get(name), FunctionType):
            names[name] = for_kernel(names[name], own, constant, jit)
        elif type(names.get(name)) is float:
            names[name] = constant(names[name])
    return jit(FunctionType(function.__code__, names, function.__name__))
