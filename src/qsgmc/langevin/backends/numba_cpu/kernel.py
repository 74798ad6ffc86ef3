"""The step in one numba pass over raw float32 memory: noise, prior, kick, drift and the sums of squares."""

import functools
import math

import numba
import numpy as np

from ... import elementwise, rule, warmup
from .job import BLOCK, JOB, ROW, SUMS
from .native import Native, compiled, entry_point, pointer, stack_room, take_ticket, use_wide_vectors
from .threads import Work
from .threefry import exp, f32, fill_normals, i32, log, u32

_TINY = f32(np.finfo(np.float32).tiny)
_SCRATCH = 4 * BLOCK
_SUMS = len(SUMS)
_LEAST_SQUARE, _MOST_SQUARE = map(f32, warmup.SQUARES_RANGE)
_TAKEN, _FINISHED = (JOB.fields[name][1] for name in ("taken", "finished"))  # type: ignore[index]
_NAMES = {"exp": math.exp, "expm1": math.expm1, "sqrt": math.sqrt, "tanh": math.tanh, "at_least": max, "at_most": min}
_damping, _kinetic, _pull, _adaptation_rate = (
    compiled()(elementwise.rewritten(function, _NAMES))
    for function in (rule.damping, rule.kinetic, rule.pull, warmup.adaptation_rate)
)


@compiled(inline="always")
def _block(address: int, start: int, count: int) -> Native:
    return numba.carray(pointer(address + 4 * start), count, f32)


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
def _move(x: Native, v: Native, g: Native, z: Native, factors: Native) -> Native:
    use_wide_vectors()
    keep, kick, decay, spread, half_step = factors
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
def _move_learned(x: Native, v: Native, g: Native, z: Native, u: Native, factors: Native, limit: Native) -> Native:
    use_wide_vectors()
    keep, kick, decay, spread, half_step = factors
    before = after = work = f32(0)
    for i in range(len(x)):
        kept = keep * v[i]
        kicked = min(max(kept - kick * u[i] * g[i], -limit), limit)
        moved = decay * kicked + spread * z[i]
        v[i] = moved
        x[i] += half_step * u[i] * (kicked + moved)
        before += kicked * kicked
        after += moved * moved
        work += (kicked - kept) * (kicked + kept)
    return before, after, work


@compiled()
def _learned_steps(u: Native, squares: Native, g: Native, job: Native, row: Native) -> None:
    use_wide_vectors()
    rate = f32(_adaptation_rate(np.float64(job.step) + 1 - row.joined) * job.adapts)
    scale, floor = f32(math.sqrt(row.reach)), f32(row.floor)
    for i in range(len(squares)):
        square = squares[i] + rate * (min(max(g[i] * g[i], _LEAST_SQUARE), _MOST_SQUARE) - squares[i])
        squares[i], u[i] = square, scale / np.sqrt(square + floor)


@compiled()
def _measure(last: Native, g: Native, u: Native, squares: Native) -> Native:
    use_wide_vectors()
    changes = loads = f32(0)
    for i in range(len(last)):
        change = u[i] * (g[i] - last[i])
        changes += change * change
        loads += u[i] * u[i] * squares[i]
        last[i] = g[i]
    return changes / 2, loads


@compiled()
def _step_block(
    job: Native, row: Native, at: Native, block: int, damping: Native, scratch: Native, sums: Native
) -> None:
    """`at` holds the addresses. `sums` gets those of `v1**2` and `v**2`, and then the measures."""
    use_wide_vectors()
    normals, forces = scratch[:BLOCK], scratch[BLOCK : 2 * BLOCK]
    steps, no_momentum = scratch[2 * BLOCK : 3 * BLOCK], scratch[3 * BLOCK :]
    start, count = row.chain * row.size + block * BLOCK, min(BLOCK, row.size - block * BLOCK)
    # Chains are never sharded, so they share a word of the key.
    key = (u32(job.seed), u32(job.seed >> np.uint64(32)), u32(row.number), u32(np.int64(job.shard) + row.chain))
    x, g = _block(at.weights, start, count), _block(at.gradient, start, count)
    soon = (at.weights + 4 * start, at.momentum + 4 * start, at.gradient + 4 * start)
    v, keep = _block(at.momentum, start, count) if at.momentum else no_momentum, f32(job.keep)
    if not at.momentum:
        for i in range(count):
            v[i] = 0
    if job.fresh:
        fill_normals(normals, count, block, 1 if at.momentum else 0, np.int64(job.step), key, soon)
        for i in range(count):
            v[i] = keep * v[i] + f32(job.fresh) * normals[i]
        keep = f32(1)
    if job.tau:
        fill_normals(normals, count, block, 0, np.int64(job.step), key, soon)
    if job.scale:
        if at.centre:
            centre = _block(at.centre, start, count)
            for i in range(count):
                forces[i] = x[i] - centre[i]
        _add_prior(forces, forces[:count] if at.centre else x, g, job)
        g = forces
    mask = numba.carray(pointer(at.mask + start), count if at.mask else 0, np.uint8)
    for i in range(len(mask)):
        v[i], forces[i], normals[i] = (v[i], g[i], normals[i]) if mask[i] else (f32(0), f32(0), f32(0))
    g = forces if at.mask else g
    kick, half_step = f32(job.kick * row.kick), f32(job.step_size * row.step_size / 2)
    factors = (keep, kick, f32(damping[1]), f32(damping[2]), half_step)
    if not at.squares:
        sums[0], sums[1] = _move(x, v, g, normals, factors)
        return
    squares = _block(at.squares, start, count)
    _learned_steps(steps, squares, g, job, row)
    for i in range(len(mask)):
        steps[i] = steps[i] if mask[i] else f32(0)
    if at.spare:
        sums[2], sums[3] = _measure(_block(at.spare, start, count), g, steps, squares)
    sums[0], sums[1], sums[4] = _move_learned(x, v, g, normals, steps, factors, f32(job.limit))


@compiled(inline="always")
def _damping_of(job: Native, row: Native) -> Native:
    return _damping(job.friction * row.friction, job.coupling * row.coupling, job.tau, row.thermostat)


@compiled(inline="always")
def _end(row: Native) -> int:
    return row.first_block + (row.size + BLOCK - 1) // BLOCK


@compiled()
def _add_up(job: Native, table: Native, sums: Native) -> None:
    for index in range(job.rows):
        row, before, after, changes, loads, work = table[index], 0.0, 0.0, 0.0, 0.0, 0.0
        for block in range(row.first_block, _end(row)):
            before, after = before + sums[block, 0], after + sums[block, 1]
            changes, loads, work = changes + sums[block, 2], loads + sums[block, 3], work + sums[block, 4]
        row.kinetic = _kinetic(before, after, _damping_of(job, row)[0])
        row.pull = _pull(job.coupling * row.coupling, job.tau if job.tau else 1.0, row.kinetic, row.moving)
        row.changes, row.loads, row.work = changes, loads, work


def _step(address: int) -> None:
    job = numba.carray(pointer(address), 1, JOB)[0]
    table = numba.carray(pointer(job.table), job.rows, ROW)
    sums = numba.carray(pointer(job.sums), (job.blocks, _SUMS), np.float64)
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
            at, damping = table[index - row.chain], _damping_of(job, row)
            for block in range(max(first, row.first_block), min(last, _end(row))):
                _step_block(job, row, at, block - row.first_block, damping, scratch, sums[block])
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
            at = table[index - row.chain]
            start, stop = max(first - row.first_block, 0) * BLOCK, min((last - row.first_block) * BLOCK, row.size)
            # On the bits, since fast-math code may assume that there is no NaN.
            bits = numba.carray(pointer(at.gradient + 4 * (row.chain * row.size + start)), max(stop - start, 0), i32)
            carries = i32(0)
            for i in range(len(bits)):
                carries = i32(carries | i32(i32(bits[i] & 0x7F800000) + 0x00800000))
            if carries < 0:
                at.fault = 1


@functools.cache
def _compile() -> list[Native]:
    return [entry_point(function) for function in (_check, _step)]


def entry_points() -> tuple[Work, Work]:
    """One sets `fault` where a gradient is not finite. The other moves every row, and sets its sums."""
    check, step = _compile()
    return check.ctypes, step.ctypes
