"""The step in one numba pass over raw float32 memory: noise, prior, kick, drift and the sums of squares."""

import functools
import math

import numba
import numpy as np

from ... import elementwise, rule
from .job import BLOCK, JOB, ROW
from .native import Native, compiled, entry_point, pointer, stack_room, take_ticket, use_wide_vectors
from .threads import Work
from .threefry import exp, f32, fill_normals, i32, log, u32

_TINY = f32(np.finfo(np.float32).tiny)
_SCRATCH = 3 * BLOCK
_TAKEN, _FINISHED = (JOB.fields[name][1] for name in ("taken", "finished"))  # type: ignore[index]
_NAMES = {"exp": math.exp, "expm1": math.expm1, "sqrt": math.sqrt, "tanh": math.tanh, "at_least": max, "at_most": min}
_damping, _kinetic, _pull = (
    compiled()(elementwise.rewritten(function, _NAMES)) for function in (rule.damping, rule.kinetic, rule.pull)
)


@compiled(inline="always")
def _block(address: int, block: int, count: int) -> Native:
    return numba.carray(pointer(address + 4 * BLOCK * block), count, f32)


@compiled(inline="always")
def _signed(size: Native, weight: Native) -> Native:
    return f32(0) if weight == 0 else f32(math.copysign(size, weight))


@compiled()
def _add_prior(out: Native, x: Native, g: Native, job: Native) -> None:
    use_wide_vectors()
    scale, p, mean, smoothing = f32(job.scale), f32(job.p), f32(job.mean), max(f32(job.smoothing), _TINY)
    if p == 2 and job.smoothing == 0:
        for i in range(len(x)):
            out[i] = g[i] + scale * (x[i] - mean)
    elif p == 0.5:
        for i in range(len(x)):
            out[i] = g[i] + _signed(scale / np.sqrt(abs(x[i] - mean) + smoothing), x[i] - mean)
    elif p == 1:
        for i in range(len(x)):
            out[i] = g[i] + _signed(scale, x[i] - mean)
    else:
        for i in range(len(x)):
            out[i] = g[i] + _signed(scale * exp((p - f32(1)) * log(abs(x[i] - mean) + smoothing)), x[i] - mean)


@compiled()
def _move(x: Native, v: Native, g: Native, z: Native, keep: Native, job: Native, damping: Native) -> Native:
    use_wide_vectors()
    kick, half_step, decay, spread = f32(job.kick), f32(job.step_size / 2), f32(damping[1]), f32(damping[2])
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
def _step_block(job: Native, row: Native, block: int, damping: Native, scratch: Native) -> Native:
    use_wide_vectors()
    normals, forces, spare = scratch[:BLOCK], scratch[BLOCK : 2 * BLOCK], scratch[2 * BLOCK :]
    count = min(BLOCK, row.size - block * BLOCK)
    key = (u32(job.seed), u32(job.seed >> np.uint64(32)), u32(row.number), u32(job.shard))
    x, g = _block(row.weights, block, count), _block(row.gradient, block, count)
    soon = (row.weights + 4 * BLOCK * block, row.momentum + 4 * BLOCK * block, row.gradient + 4 * BLOCK * block)
    v, keep = _block(row.momentum, block, count) if row.momentum else spare, f32(job.keep)
    if not row.momentum:
        for i in range(count):
            v[i] = 0
    if job.fresh:
        fill_normals(normals, count, block, 1 if row.momentum else 0, np.int64(job.step), key, soon)
        for i in range(count):
            v[i] = keep * v[i] + f32(job.fresh) * normals[i]
        keep = f32(1)
    if job.tau:
        fill_normals(normals, count, block, 0, np.int64(job.step), key, soon)
    if job.scale:
        if row.centre:
            centre = _block(row.centre, block, count)
            for i in range(count):
                forces[i] = x[i] - centre[i]
        _add_prior(forces, forces[:count] if row.centre else x, g, job)
        g = forces
    if row.mask:
        mask = numba.carray(pointer(row.mask + BLOCK * block), count, np.uint8)
        for i in range(count):
            v[i], forces[i], normals[i] = (v[i], g[i], normals[i]) if mask[i] else (f32(0), f32(0), f32(0))
        g = forces
    return _move(x, v, g, normals, keep, job, damping)


@compiled()
def _add_up(job: Native, table: Native, sums: Native) -> None:
    for index in range(job.rows):
        row, before, after = table[index], 0.0, 0.0
        for block in range(row.first_block, row.first_block + (row.size + BLOCK - 1) // BLOCK):
            before, after = before + sums[2 * block], after + sums[2 * block + 1]
        row.kinetic = _kinetic(before, after, _damping(job.friction, job.coupling, job.tau, row.thermostat)[0])
        row.pull = _pull(job.coupling, job.tau if job.tau else 1.0, row.kinetic, row.moving)


def _step(address: int) -> None:
    job = numba.carray(pointer(address), 1, JOB)[0]
    table = numba.carray(pointer(job.table), job.rows, ROW)
    sums = numba.carray(pointer(job.sums), 2 * job.blocks, np.float64)
    scratch = numba.carray(stack_room(_SCRATCH), _SCRATCH, f32)
    for i in range(_SCRATCH):
        scratch[i] = 0
    for _ in range(job.shares):
        share = take_ticket(address + _TAKEN)
        if share >= job.shares:
            break
        first, last = job.blocks * share // job.shares, job.blocks * (share + 1) // job.shares
        for index in range(job.rows):
            row = table[index]
            damping = _damping(job.friction, job.coupling, job.tau, row.thermostat)
            for block in range(
                max(first, row.first_block), min(last, row.first_block + (row.size + BLOCK - 1) // BLOCK)
            ):
                sums[2 * block], sums[2 * block + 1] = _step_block(job, row, block - row.first_block, damping, scratch)
        if take_ticket(address + _FINISHED) == job.shares - 1:
            _add_up(job, table, sums)


def _check(address: int) -> None:
    use_wide_vectors()
    job = numba.carray(pointer(address), 1, JOB)[0]
    table = numba.carray(pointer(job.table), job.rows, ROW)
    for _ in range(job.shares):
        share = take_ticket(address + _TAKEN)
        if share >= job.shares:
            break
        # The blocks that this share will move, so that they may still be in its cache by then.
        first, last = job.blocks * share // job.shares, job.blocks * (share + 1) // job.shares
        for index in range(job.rows):
            row = table[index]
            start, stop = max(first - row.first_block, 0) * BLOCK, min((last - row.first_block) * BLOCK, row.size)
            # On the bits, since fast-math code may assume that there is no NaN.
            bits, carries = numba.carray(pointer(row.gradient + 4 * start), max(stop - start, 0), i32), i32(0)
            for i in range(len(bits)):
                carries = i32(carries | i32(i32(bits[i] & 0x7F800000) + 0x00800000))
            if carries < 0:
                row.fault = 1


@functools.cache
def _compile() -> list[Native]:
    return [entry_point(function) for function in (_check, _step)]


def entry_points() -> tuple[Work, Work]:
    """One sets `fault` where a gradient is not finite. The other moves every row, and sets its sums."""
    check, step = _compile()
    return check.ctypes, step.ctypes
