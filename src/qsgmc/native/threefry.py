"""Standard normals for the fused kernel: Threefry4x32-13 (Salmon et al., 2011), then Box-Muller.

Everything is branch-free float32 and 32-bit integer arithmetic, so that LLVM vectorises it.
"""

import math

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from . import BLOCK
from .compiler import Native, compiled, prefetch, use_wide_vectors

_QUARTER = BLOCK // 4
# A quarter is made in runs of this many lanes.
_RUN = 32
_RUNS = _QUARTER // _RUN
_ROUNDS = 13
_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_PARITY = 0x1BD11BDA

f32, i32, u32, u64 = np.float32, np.int32, np.uint32, np.uint64


@intrinsic
def threefry(_: Native, counter: Native, key: Native) -> Native:
    """Four random words from a counter and a key of four. In LLVM IR, because numba widens integers to 64 bits."""
    words = types.UniTuple(types.uint32, 4)

    def build(context: Native, builder: Native, _: Native, arguments: Native) -> Native:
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
def log(value: Native) -> Native:
    """The logarithm of a positive float32, from its exponent and the series of atanh."""
    bits = f32(value).view(i32)
    exponent = i32(i32(bits - i32(0x3F3504F3)) >> 23)  # leaves a mantissa between sqrt(1/2) and sqrt(2)
    mantissa = i32(bits - i32(exponent << 23)).view(f32)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    t = s * s
    return f32(exponent) * f32(math.log(2)) + s * (f32(2) + t * (f32(2 / 3) + t * (f32(2 / 5) + t * f32(2 / 7))))


@compiled(inline="always")
def exp(value: Native) -> Native:
    """The exponential of a float32 whose result is a normal float32."""
    exponent = np.floor(value * f32(1 / math.log(2)) + f32(0.5))
    t = value - exponent * f32(math.log(2))
    tail = f32(1 / 6) + t * (f32(1 / 24) + t * (f32(1 / 120) + t * f32(1 / 720)))
    return (f32(1) + t * (f32(1) + t * (f32(0.5) + t * tail))) * i32(i32(i32(exponent) + 127) << 23).view(f32)


@compiled(inline="always")
def _box_muller(radius_bits: Native, angle_bits: Native) -> Native:
    # 31 bits of radius reach 6.66 standard deviations. The last bit picks the half plane.
    uniform = (f32(i32(radius_bits >> u32(1))) + f32(0.5)) * f32(2.0**-31)
    radius = np.sqrt(abs(f32(2) * log(uniform)))
    half = f32(i32(angle_bits)) * f32(math.pi / 4 * 2.0**-31)
    t = half * half
    sine = half * (f32(1) + t * (f32(-1 / 6) + t * (f32(1 / 120) + t * f32(-1 / 5040))))
    cosine = f32(1) + t * (f32(-1 / 2) + t * (f32(1 / 24) + t * (f32(-1 / 720) + t * f32(1 / 40320))))
    across = f32(radius * (f32(1) - f32(2) * sine * sine))
    return u32(across.view(u32) ^ u32(radius_bits << u32(31))).view(f32), f32(2) * radius * sine * cosine


@compiled(inline="always")
def _run(index: int, soon: int) -> Native:
    """The lanes of one run. Meanwhile, fetch its share of the block of memory at `soon`."""
    share = 4 * BLOCK // _RUNS
    for offset in range(0, share, 64):
        prefetch(soon + share * index + offset)
    return range(u64(_RUN * index), u64(_RUN * (index + 1)))


@compiled()
def fill_normals(out: Native, count: int, block: int, stream: int, step: int, key: Native, soon: Native) -> None:
    """Fill at least the first `count` of the BLOCK values of `out`.

    `soon` holds the addresses of three blocks that the caller needs next. This arithmetic hides the wait for them.
    """
    use_wide_vectors()
    first, bits, quarter = block * _QUARTER, out.view(u32), u64(_QUARTER)
    low, high = u32(first), u32((first >> 32) * 2 + stream)
    # Two loops, so that each keeps its values in registers.
    for run in range(min((count + _RUN - 1) // _RUN, _RUNS)):
        for i in _run(run, soon[0]):
            a, b, c, d = threefry((u32(low + u32(i)), high, u32(step), u32(step >> 32)), key)
            bits[i], bits[i + quarter], bits[i + u64(2 * _QUARTER)], bits[i + u64(3 * _QUARTER)] = a, b, c, d
    for half in range(2):
        for run in range(min((count - 2 * _QUARTER * half + _RUN - 1) // _RUN, _RUNS)):
            for lane in _run(run, soon[1 + half]):
                i = lane + u64(2 * _QUARTER * half)
                out[i], out[i + quarter] = _box_muller(f32(out[i]).view(u32), f32(out[i + quarter]).view(u32))
