"""The CPU kernel's standard normals, from the same counters: Threefry4x32-13, then Box-Muller."""

import math

import triton.language as tl

from .language import Block, constant, inlined

_PARITY = constant(0x1BD11BDA)
_UNIT, _HALF_ANGLE = constant(2.0**-31), constant(math.pi / 4 * 2.0**-31)


@inlined
def _add(a: Block, b: Block) -> Block:
    return tl.add(a, b, sanitize_overflow=False)


@inlined
def _mix(a: Block, b: Block, bits: tl.constexpr) -> tuple[Block, Block]:
    a = _add(a, b)
    return a, ((b << bits) | (b >> (32 - bits))) ^ a


@inlined
def _two_rounds(
    x: Block, first: tl.constexpr, second: tl.constexpr, third: tl.constexpr, fourth: tl.constexpr
) -> Block:
    a, b = _mix(x[0], x[1], first)
    c, d = _mix(x[2], x[3], second)
    a, d = _mix(a, d, third)
    c, b = _mix(c, b, fourth)
    return a, b, c, d


@inlined
def _inject(x: Block, k0: Block, k1: Block, k2: Block, k3: Block, turn: tl.constexpr) -> Block:
    return _add(x[0], k0), _add(x[1], k1), _add(x[2], k2), _add(x[3], _add(k3, turn))


@inlined
def words(lanes: Block, first: Block, stream: Block, step: Block, key: Block) -> Block:
    """Four random words for each lane. `first`, the counter of lane 0, and `step` have 64 bits."""
    k0, k1, k2, k3 = key
    k4 = k0 ^ k1 ^ k2 ^ k3 ^ _PARITY
    low, high = _add(first.to(tl.uint32), lanes.to(tl.uint32)), ((first >> 32) * 2 + stream).to(tl.uint32)
    x = _inject((low, high, step.to(tl.uint32), (step >> 32).to(tl.uint32)), k0, k1, k2, k3, 0)
    y = _inject(_two_rounds(_two_rounds(x, 10, 26, 11, 21), 13, 27, 23, 5), k1, k2, k3, k4, 1)
    y = _inject(_two_rounds(_two_rounds(y, 6, 20, 17, 11), 25, 10, 18, 20), k2, k3, k4, k0, 2)
    y = _inject(_two_rounds(_two_rounds(y, 10, 26, 11, 21), 13, 27, 23, 5), k3, k4, k0, k1, 3)
    a, b = _mix(y[0], y[1], 6)
    c, d = _mix(y[2], y[3], 20)
    return a, b, c, d


@inlined
def box_muller(radius_bits: Block, angle_bits: Block) -> Block:
    """Two normals for each lane, as (lane, 2). Triton's own sine would bring in float64 and a stack."""
    uniform = ((radius_bits >> 1).to(tl.int32).to(tl.float32) + 0.5) * _UNIT
    radius = tl.sqrt(tl.abs(2 * tl.log(uniform)))
    half = angle_bits.to(tl.int32, bitcast=True).to(tl.float32) * _HALF_ANGLE
    t = half * half
    sine = half * (1 + t * (-1 / 6 + t * (1 / 120 + t * (-1 / 5040))))
    cosine = 1 + t * (-1 / 2 + t * (1 / 24 + t * (-1 / 720 + t * (1 / 40320))))
    across = tl.where((radius_bits & 1) == 1, -radius, radius) * (1 - 2 * sine * sine)
    return tl.where(tl.arange(0, 2)[None, :] == 0, across[:, None], (2 * radius * sine * cosine)[:, None])
