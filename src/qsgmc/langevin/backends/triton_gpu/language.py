"""What the kernels are written in: names for their tables' columns, and the rule's functions in Triton."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import triton
import triton.language as tl

from ... import elementwise, rule
from ..addresses import LAYOUT
from . import tables

# A scalar, a block or a pointer in a kernel.
Block: TypeAlias = tl.tensor
# A function that kernels call, with Triton's types.
Compiled: TypeAlias = Any


@triton.jit
def _nothing() -> None:
    pass


INTERPRETED = not isinstance(_nothing, triton.JITFunction)


def inlined(function: Callable[..., object]) -> Compiled:
    """The interpreter can run a plain function, and spends milliseconds on each call of one of Triton's."""
    return function if INTERPRETED else triton.jit(function)


def constant(value: float) -> Compiled:
    """In the interpreter, arithmetic with a `tl.constexpr` on the left does not give a tensor."""
    return value if INTERPRETED else tl.constexpr(value)


def _columns(names: Sequence[str]) -> Compiled:
    """A module, since a kernel may look into no other namespace."""
    columns = ModuleType("columns")
    vars(columns).update({name: constant(index) for index, name in enumerate(names)})
    columns.WIDTH = constant(len(names))  # type: ignore[attr-defined]
    return columns


ROW, HEAD = _columns(LAYOUT), _columns(tables.HEAD)
SETTING, NUMBER = _columns(rule.Settings._fields), _columns(rule.Numbers._fields)
# Where a name is in both, it is that of the coefficient.
FACTOR, SUM = _columns(tables.FACTORS), _columns(rule.Sums._fields)
CHUNK, SUMS_WIDTH = constant(tables.CHUNK), constant(tables.SUMS_WIDTH)


if INTERPRETED:

    def total(values: Block) -> Block:
        """`tl.sum` cannot be interpreted if Triton was imported before the interpreter was turned on."""
        return tl.reduce(values, None, tl.standard._sum_combine)
else:
    total = tl.sum


def _builtin(name: str) -> Compiled:
    """The interpreter swaps Triton's functions as it starts, so it must look them up late."""
    return (lambda *arguments: getattr(tl, name)(*arguments)) if INTERPRETED else getattr(tl, name)


@inlined
def _expm1(values: Block) -> Block:
    """For float64. The interpreter has no libdevice."""
    return tl.where(tl.abs(values) < 1e-5, values + values * values / 2, tl.exp(values) - 1)


@inlined
def _tanh(values: Block) -> Block:
    return 2 / (1 + tl.exp(-2 * values)) - 1


@inlined
def _at_least(values: Block, bound: Block) -> Block:
    return tl.where(values < bound, bound, values)


@inlined
def _at_most(values: Block, bound: Block) -> Block:
    return tl.where(values > bound, bound, values)


@inlined
def _clip(values: Block, low: Block, high: Block) -> Block:
    return _at_most(_at_least(values, low), high)


@inlined
def _lerp(start: Block, end: Block, share: Block) -> Block:
    return start + share * (end - start)


@inlined
def _signed(size: Block, like: Block) -> Block:
    return tl.where(like > 0, size, tl.where(like < 0, -size, 0.0))


_OWN = {name: _builtin(name) for name in ("exp", "log", "sqrt", "abs", "where")}
_OWN |= {"expm1": _expm1, "tanh": _tanh, "signed": _signed}
_OWN |= {"at_least": _at_least, "at_most": _at_most, "clip": _clip, "lerp": _lerp, "Values": Block}
coefficients, totals, next_numbers = (
    elementwise.for_kernel(function, _OWN, constant, inlined)
    for function in (rule.coefficients, rule.totals, rule.next_numbers)
)
taken_in, bounded, descend, prior_force = (
    elementwise.for_kernel(function, _OWN, constant, inlined)
    for function in (rule.taken_in, rule.bounded, rule.descend, rule.prior_force)
)
