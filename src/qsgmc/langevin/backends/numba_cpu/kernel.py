"""The step of `langevin.py` in one numba pass over raw float32 memory: noise, prior, move and kinetic energy.

One call serves many tensors. `table` has a row for each, and the work is cut into blocks whose noise and sums
do not depend on the thread that takes them.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from ...rule import MIN_FRICTION
from .threefry import BLOCK, compiled, exp, f32, fill_normals, i32, log, u32

# The columns of `table`. MOMENTUM is 0 for SGLD.
WEIGHTS, MOMENTUM, GRADIENT, SIZE, INDEX = range(5)
NO_PRIOR, NORMAL_PRIOR, LP_PRIOR = range(3)
_TINY = f32(np.finfo(np.float32).tiny)


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    pointer = types.CPointer(types.float32)

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(types.int64), build


@compiled(inline="always")
def _values(table: Any, row: int, column: int, block: int) -> Any:
    count = min(BLOCK, table[row, SIZE] - block * BLOCK)
    return numba.carray(_pointer(table[row, column] + 4 * BLOCK * block), count)


@compiled()
def _first_blocks(table: Any) -> Any:
    first = np.zeros(len(table) + 1, np.int64)
    for row in range(len(table)):
        first[row + 1] = first[row] + (table[row, SIZE] + BLOCK - 1) // BLOCK
    return first


@compiled(inline="always")
def _signed(size: Any, weight: Any) -> Any:
    return f32(0) if weight == 0 else f32(math.copysign(size, weight))


@compiled()
def _add_prior(out: Any, x: Any, g: Any, prior: Any) -> None:
    kind, scale, p, smoothing = prior[0], f32(prior[1]), f32(prior[2]), max(f32(prior[3]), _TINY)
    if kind == NORMAL_PRIOR:
        for i in range(len(x)):
            out[i] = g[i] + scale * x[i]
    elif p == 0.5:
        for i in range(len(x)):
            out[i] = g[i] + _signed(scale / np.sqrt(abs(x[i]) + smoothing), x[i])
    elif p == 1:
        for i in range(len(x)):
            out[i] = g[i] + _signed(scale, x[i])
    else:
        for i in range(len(x)):
            out[i] = g[i] + _signed(scale * exp((p - f32(1)) * log(abs(x[i]) + smoothing)), x[i])


@compiled()
def _move(x: Any, v: Any, g: Any, z: Any, keep: Any, kick: Any, decay: Any, spread: Any, half_step: Any) -> Any:
    before = after = f32(0)
    for i in range(len(x)):
        kicked = keep * v[i] - kick * g[i]
        moved = decay * kicked + spread * z[i]
        v[i] = moved
        x[i] += half_step * (kicked + moved)
        before += kicked * kicked
        after += moved * moved
    return before, after


@compiled()
def _step_share(
    share: int, shares: int, table: Any, first: Any, thermostats: Any, c: Any, prior: Any, key: Any, sums: Any
) -> None:
    keep, kick, fresh, step_size, friction, coupling, tau = c
    seed_low, seed_high, shard, step = key
    normals, forces = np.zeros(BLOCK, f32), np.empty(BLOCK, f32)
    start, stop = first[-1] * share // shares, first[-1] * (share + 1) // shares
    for row in range(len(table)):
        words = (u32(seed_low), u32(seed_high), u32(table[row, INDEX]), u32(shard))
        f = max(friction + (thermostats[row] - 1) * coupling, MIN_FRICTION)
        decay, tilt = f32(math.exp(-f)), math.tanh(f / 2) / 4
        spread = f32(math.sqrt(tau * friction * (2.0 if f == 0 else -math.expm1(-2 * f) / f)))
        for block in range(max(start, first[row]) - first[row], min(stop, first[row + 1]) - first[row]):
            x, g = _values(table, row, WEIGHTS, block), _values(table, row, GRADIENT, block)
            if prior[0] != NO_PRIOR:
                _add_prior(forces, x, g, prior)
                g = forces
            if table[row, MOMENTUM] == 0:
                if tau > 0:
                    fill_normals(normals, len(x), block, 0, step, words)
                drift, diffusion = f32(step_size), f32(math.sqrt(2 * step_size * tau))
                for i in range(len(x)):
                    x[i] += diffusion * normals[i] - drift * g[i]
                continue
            v, kept = _values(table, row, MOMENTUM, block), f32(keep)
            if fresh > 0:
                fill_normals(normals, len(x), block, 1, step, words)
                for i in range(len(x)):
                    v[i] = kept * v[i] + f32(fresh) * normals[i]
                kept = f32(1)
            if tau > 0:
                fill_normals(normals, len(x), block, 0, step, words)
            before, after = _move(x, v, g, normals, kept, f32(kick), decay, spread, f32(step_size / 2))
            sums[first[row] + block] = (0.5 - tilt) * before + (0.5 + tilt) * after


@compiled()
def _row_sums(first: Any, sums: Any) -> Any:
    totals = np.zeros(len(first) - 1)
    for row in range(len(totals)):
        for block in range(first[row], first[row + 1]):
            totals[row] += sums[block]
    return totals


@compiled()
def step_serial(table: Any, thermostats: Any, c: Any, prior: Any, key: Any) -> Any:
    """Move every tensor of `table`, and return each one's sum of `k`."""
    first = _first_blocks(table)
    sums = np.zeros(first[-1])
    _step_share(0, 1, table, first, thermostats, c, prior, key, sums)
    return _row_sums(first, sums)


_ONLY_PRANGE = {"prange": True} | dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)


@compiled(parallel=dict(_ONLY_PRANGE))
def step_parallel(threads: int, table: Any, thermostats: Any, c: Any, prior: Any, key: Any) -> Any:
    first = _first_blocks(table)
    sums = np.zeros(first[-1])
    for share in numba.prange(threads):
        _step_share(np.int64(share), threads, table, first, thermostats, c, prior, key, sums)
    return _row_sums(first, sums)


@compiled()
def _check_share(share: int, shares: int, table: Any, faults: Any) -> None:
    # On the bits, since fast-math code may assume that there is no NaN.
    for row in range(len(table)):
        size = table[row, SIZE]
        start, stop = size * share // shares, size * (share + 1) // shares
        gradient = numba.carray(_pointer(table[row, GRADIENT] + 4 * start), stop - start).view(i32)
        carries = i32(0)
        for i in range(len(gradient)):
            carries = i32(carries | i32(i32(gradient[i] & 0x7F800000) + 0x00800000))
        if carries < 0:
            faults[row] = 1


@compiled()
def check_serial(table: Any) -> Any:
    """1 for each tensor whose gradient holds a NaN or an infinity, else 0."""
    faults = np.zeros(len(table))
    _check_share(0, 1, table, faults)
    return faults


@compiled(parallel=dict(_ONLY_PRANGE))
def check_parallel(threads: int, table: Any) -> Any:
    faults = np.zeros(len(table))
    for share in numba.prange(threads):
        _check_share(np.int64(share), threads, table, faults)
    return faults
