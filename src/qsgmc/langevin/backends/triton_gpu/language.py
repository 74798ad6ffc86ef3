"""What the kernels are written in: names for their tables' columns, and the rule's functions in Triton."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import triton
import triton.language as tl

from ... import elementwise, rule, warmup
from ..resident import GIVEN, KEPT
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


def _columns(names: Sequence[str], first: int = 0) -> Compiled:
    """A module, since a kernel may look into no other namespace."""
    columns = ModuleType("columns")
    vars(columns).update({name: constant(index) for index, name in enumerate(names, first)})
    columns.WIDTH = constant(len(names))  # type: ignore[attr-defined]
    return columns


def _part(name: str) -> Compiled:
    earlier = list(tables.ORDER.values())[: list(tables.ORDER).index(name)]
    return _columns(tables.ORDER[name], sum(map(len, earlier)))


ROW, HEAD, FACTOR, SUM = map(_columns, (tables.ROW, tables.HEAD, tables.FACTORS, tables.SUMS))
NUMBER = _columns(KEPT + GIVEN)
PRIOR, PACE, THERMOSTAT, LEARNING, BASIS, STEERING, DESCENT = map(_part, tables.ORDER)
CHUNK, ORDER_SIZE = constant(tables.CHUNK), constant(tables.ORDER_SIZE)


if INTERPRETED:

    def total(values: Block) -> Block:
        """`tl.sum` cannot be interpreted if Triton was imported before the interpreter was turned on."""
        return tl.reduce(values, None, tl.standard._sum_combine)
else:
    total = tl.sum


@inlined
def _exp(values: Block) -> Block:
    return tl.exp(values)


@inlined
def _sqrt(values: Block) -> Block:
    return tl.sqrt(values)


@inlined
def _abs(values: Block) -> Block:
    return tl.abs(values)


@inlined
def _expm1(values: Block) -> Block:
    """For float64. The interpreter has no libdevice."""
    return tl.where(tl.abs(values) < 1e-5, values + values * values / 2, tl.exp(values) - 1)


@inlined
def _tanh(values: Block) -> Block:
    return 2 / (1 + tl.exp(-2 * values)) - 1


@inlined
def at_least(values: Block, bound: Block) -> Block:
    return tl.where(values < bound, bound, values)


@inlined
def at_most(values: Block, bound: Block) -> Block:
    return tl.where(values > bound, bound, values)


def _compiled(function: Compiled, **calls: Compiled) -> Compiled:
    constants = {name: constant(value) for name, value in function.__globals__.items() if type(value) is float}
    names = {"exp": _exp, "expm1": _expm1, "sqrt": _sqrt, "tanh": _tanh, "abs": _abs, "Values": Block}
    names |= {"at_least": at_least, "at_most": at_most, **calls, **constants}
    return inlined(elementwise.rewritten(function, names))


damping, kinetic, pull, next_thermostat = map(_compiled, (rule.damping, rule.kinetic, rule.pull, rule.next_thermostat))
adaptation_rate, steer = map(_compiled, (warmup.adaptation_rate, warmup.steer))
coefficients = _compiled(warmup.coefficients, friction=_compiled(warmup.friction))
