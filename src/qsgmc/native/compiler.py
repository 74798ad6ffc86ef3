"""How a function is compiled and cached, and the few things that the kernel needs from LLVM.

numba's functions take and return its own types, which annotations cannot name.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .prefetch import emit_prefetch

Native: TypeAlias = Any

_OPTIONS = {"fastmath": True, "error_model": "numpy"}


def compiled(**options: object) -> Callable[[Callable[..., Native]], Native]:
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS, **options)


def entry_point(function: Callable[[int], None], *folders: Path) -> Native:
    """`function` as a C function of one address, cached on disk wherever there is a folder to write to.

    `folders` hold whatever else it calls into, beside this one.
    """
    # numba would notice a change only in the function's own file, and not in those that it calls into.
    sources = [
        path.read_bytes() for folder in (Path(__file__).parent, *folders) for path in sorted(folder.rglob("*.py"))
    ]
    function.__qualname__ = f"{function.__name__}_{hashlib.sha256(b''.join(sources)).hexdigest()[:16]}"
    signature = types.void(types.int64)
    try:
        return numba.cfunc(signature, cache=bool(sources), **_OPTIONS)(function)
    except (RuntimeError, OSError):
        return numba.cfunc(signature, **_OPTIONS)(function)


@intrinsic
def pointer(_: Native, address: Native) -> Native:
    def build(context: Native, builder: Native, _: Native, arguments: Native) -> Native:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), build


@intrinsic(prefer_literal=True)
def stack_room(_: Native, count: Native) -> Native:
    """Room for a constant `count` of float32 values on the caller's stack, starting on a cache line."""

    def build(context: Native, builder: Native, *_: Native) -> Native:
        with builder.goto_entry_block():
            room = builder.alloca(ir.FloatType(), count.literal_value)
        room.align = 64
        return builder.bitcast(room, context.get_value_type(types.voidptr))

    return types.voidptr(count), build


@intrinsic
def take_ticket(_: Native, counter: Native) -> Native:
    """Add 1 to the int64 at the address `counter`, atomically, and return what it was."""

    def build(context: Native, builder: Native, _: Native, arguments: Native) -> Native:
        word = ir.IntType(64)
        return builder.atomic_rmw("add", builder.inttoptr(arguments[0], word.as_pointer()), word(1), "acq_rel")

    return types.int64(types.int64), build


@intrinsic
def raise_to(_: Native, address: Native, value: Native) -> Native:
    """Make the int32 at `address` at least `value`, atomically."""

    def build(context: Native, builder: Native, _: Native, arguments: Native) -> Native:
        target = builder.inttoptr(arguments[0], ir.IntType(32).as_pointer())
        return builder.atomic_rmw("max", target, arguments[1], "acq_rel")

    return types.int32(types.int64, types.int32), build


@intrinsic
def use_wide_vectors(_: Native) -> Native:
    """Let the calling function use AVX-512 where there is any. LLVM stops at half of that width unless asked."""

    def build(context: Native, builder: Native, *_: Native) -> Native:
        # llvmlite's own `add` knows no attributes with a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), build


@intrinsic
def prefetch(_: Native, address: Native) -> Native:
    def build(context: Native, builder: Native, _: Native, arguments: Native) -> Native:
        emit_prefetch(builder, arguments[0])
        return context.get_dummy_value()

    return types.none(types.int64), build
