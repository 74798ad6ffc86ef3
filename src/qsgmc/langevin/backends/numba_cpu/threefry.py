"""Standard normals for the fused kernel: Threefry4x32-13 (Salmon et al., 2011), then Box-Muller.

Everything is branch-free float32 and 32-bit integer arithmetic, so that LLVM vectorises it.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

BLOCK = 1024
_QUARTER = BLOCK // 4
_ROUNDS = 13
_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_PARITY = 0x1BD11BDA

f32, i32, u32 = np.float32, np.int32, np.uint32


def compiled(**options: Any) -> Callable[[Any], Any]:
    """`numba.njit`, cached on disk wherever there is a folder to write to."""
    options = {"fastmath": True, "error_model": "numpy", "nogil": True, **options}

    def decorate(function: Any) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return decorate


@intrinsic
def threefry(_: Any, counter: Any, key: Any) -> Any:
    """Four random words from a counter and a key of four. In LLVM IR, because numba widens integers to 64 bits."""
    words = types.UniTuple(types.uint32, 4)

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        x, schedule = ([builder.extract_value(argument, i) for i in range(4)] for argument in arguments)
        parity = word(_PARITY)
        for part in schedule:
            parity = builder.xor(parity, part)
        schedule.append(parity)
        for turn in range(_ROUNDS):
            if turn % 4 == 0:
                x = [builder.add(x[i], schedule[(turn // 4 + i) % 5]) for i in range(4)]
                x[3] = builder.add(x[3], word(turn // 4))
            pairs = ((0, 3), (2, 1)) if turn % 2 else ((0, 1), (2, 3))
            for (a, b), bits in zip(pairs, _ROTATIONS[turn % 8], strict=True):
                x[a] = builder.add(x[a], x[b])
                rotated = builder.or_(builder.shl(x[b], word(bits)), builder.lshr(x[b], word(32 - bits)))
                x[b] = builder.xor(rotated, x[a])
        return context.make_tuple(builder, words, x)

    return words(words, words), build


@compiled(inline="always")
def log(value: Any) -> Any:
    """The logarithm of a positive float32, from its exponent and the series of atanh."""
    bits = f32(value).view(i32)
    exponent = i32(i32(bits - i32(0x3F3504F3)) >> 23)  # leaves a mantissa between sqrt(1/2) and sqrt(2)
    mantissa = i32(bits - i32(exponent << 23)).view(f32)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    t = s * s
    return f32(exponent) * f32(math.log(2)) + s * (f32(2) + t * (f32(2 / 3) + t * (f32(2 / 5) + t * f32(2 / 7))))


@compiled(inline="always")
def exp(value: Any) -> Any:
    """The exponential of a float32 whose result is a normal float32."""
    exponent = np.floor(value * f32(1 / math.log(2)) + f32(0.5))
    t = value - exponent * f32(math.log(2))
    tail = f32(1 / 6) + t * (f32(1 / 24) + t * (f32(1 / 120) + t * f32(1 / 720)))
    return (f32(1) + t * (f32(1) + t * (f32(0.5) + t * tail))) * i32(i32(i32(exponent) + 127) << 23).view(f32)


@compiled(inline="always")
def _box_muller(radius_bits: Any, angle_bits: Any) -> Any:
    # 31 bits of radius reach 6.66 standard deviations. The last bit picks the half plane.
    uniform = (f32(i32(radius_bits >> u32(1))) + f32(0.5)) * f32(2.0**-31)
    radius = np.sqrt(abs(f32(2) * log(uniform)))
    half = f32(i32(angle_bits)) * f32(math.pi / 4 * 2.0**-31)
    t = half * half
    sine = half * (f32(1) + t * (f32(-1 / 6) + t * (f32(1 / 120) + t * f32(-1 / 5040))))
    cosine = f32(1) + t * (f32(-1 / 2) + t * (f32(1 / 24) + t * (f32(-1 / 720) + t * f32(1 / 40320))))
    across = f32(radius * (f32(1) - f32(2) * sine * sine))
    return u32(across.view(u32) ^ u32(radius_bits << u32(31))).view(f32), f32(2) * radius * sine * cosine


@compiled()
def fill_normals(out: Any, count: int, block: int, stream: int, step: int, key: Any) -> None:
    """Fill at least the first `count` of the BLOCK values of `out`."""
    first = block * _QUARTER
    low, high = u32(first), u32((first >> 32) * 2 + stream)
    bits = out.view(u32)
    lanes = min((count + 7) // 8 * 8, _QUARTER)
    # Two loops, so that each keeps its values in registers.
    for i in range(lanes):
        a, b, c, d = threefry((u32(low + u32(i)), high, u32(step), u32(step >> 32)), key)
        bits[i], bits[i + _QUARTER], bits[i + 2 * _QUARTER], bits[i + 3 * _QUARTER] = a, b, c, d
    for i in range(lanes):
        out[i], out[i + _QUARTER] = _box_muller(f32(out[i]).view(u32), f32(out[i + _QUARTER]).view(u32))
    if count > 2 * _QUARTER:
        for i in range(2 * _QUARTER, 3 * _QUARTER):
            out[i], out[i + _QUARTER] = _box_muller(f32(out[i]).view(u32), f32(out[i + _QUARTER]).view(u32))
