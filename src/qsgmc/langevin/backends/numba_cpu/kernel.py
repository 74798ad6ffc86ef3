"""The step in one numba pass over raw float32 memory: noise, prior, kick, drift and the sums.

A block of values shares one fill of noise and one partial sum, so that neither depends on the threads.
"""

import functools
import math
from pathlib import Path

import numba
import numpy as np

from ....native import BLOCK
from ....native.compiler import (
    Native,
    compiled,
    entry_point,
    pointer,
    raise_to,
    stack_room,
    take_ticket,
    use_wide_vectors,
)
from ....native.threefry import exp, f32, fill_normals, i32, log, u32
from ... import rule
from ...elementwise import for_kernel
from ...faults import FAULT
from ...rule import Numbers, Settings, Sums
from ..addresses import LAYOUT
from .job import CHECK, JOB, MOVE

_SCRATCH = 5 * BLOCK
_TAKEN, _FINISHED = (JOB.fields[name][1] for name in ("taken", "finished"))  # type: ignore[index]
_LAYOUT = np.dtype([(name, np.int64) for name in LAYOUT])
_SETTINGS, _NUMBERS, _SUMS = (np.dtype([(name, float) for name in kind._fields]) for kind in (Settings, Numbers, Sums))
_NUMBERS_WIDTH, _SUMS_WIDTH = len(Numbers._fields), len(Sums._fields)

_inlined = compiled(inline="always")
_FOR_ROWS = {
    **{"exp": math.exp, "expm1": math.expm1, "sqrt": math.sqrt, "tanh": math.tanh, "at_least": max, "at_most": min},
    "clip": compiled()(lambda values, low, high: min(max(values, low), high)),
    "lerp": compiled()(lambda start, end, share: start + share * (end - start)),
    "where": compiled()(lambda condition, first, second: first if condition else second),
}
_FOR_VALUES = {**_FOR_ROWS, "exp": exp, "log": log, "sqrt": np.sqrt}
_FOR_VALUES["signed"] = compiled()(lambda size, like: f32(0) if like == 0 else f32(math.copysign(size, like)))
_coefficients, _totals, _next_numbers = (
    for_kernel(function, _FOR_ROWS, float, compiled())
    for function in (rule.coefficients, rule.totals, rule.next_numbers)
)
_taken_in, _bounded, _descend, _prior_force = (
    for_kernel(function, _FOR_VALUES, f32, _inlined)
    for function in (rule.taken_in, rule.bounded, rule.descend, rule.prior_force)
)


@_inlined
def _block(address: int, start: int, count: int) -> Native:
    return numba.carray(pointer(address + 4 * start), count, f32)


@compiled()
def _add_prior(out: Native, x: Native, g: Native, scale: Native, settings: Native) -> None:
    use_wide_vectors()
    p, smoothing, mean = f32(settings.prior_p), f32(settings.prior_smoothing), f32(settings.prior_mean)
    for i in range(len(x)):
        out[i] = g[i] + scale * _prior_force(x[i] - mean, p, smoothing)


@compiled()
def _take_in(squares: Native, g: Native, factors: Native, sums: Native) -> None:
    use_wide_vectors()
    rate = f32(factors.squares_rate)
    present = remembered = f32(0)
    for i in range(len(squares)):
        squares[i] = _taken_in(squares[i], g[i], rate)
        present += _bounded(g[i] * g[i])
        remembered += _bounded(squares[i])
    sums.changes, sums.loads = present, remembered


@compiled()
def _descend_block(
    x: Native, g: Native, means: Native, squares: Native, growths: Native, settings: Native, factors: Native
) -> None:
    use_wide_vectors()
    lr, rate = f32(settings.lr), f32(factors.mean_rate)
    most, negligible = f32(settings.most_growth), f32(settings.negligible)
    for i in range(len(x)):
        move, means[i], growths[i] = _descend(g[i], means[i], squares[i], growths[i], rate, most, negligible)
        x[i] -= lr * move


@compiled()
def _move(x: Native, v: Native, g: Native, z: Native, keep: Native, factors: Native, sums: Native) -> None:
    use_wide_vectors()
    kick, decay, spread, half_step = f32(factors.kick), f32(factors.decay), f32(factors.spread), f32(factors.half_step)
    before = after = f32(0)
    for i in range(len(x)):
        kicked = keep * v[i] - kick * g[i]
        moved = decay * kicked + spread * z[i]
        v[i] = moved
        x[i] += half_step * (kicked + moved)
        before += kicked * kicked
        after += moved * moved
    sums.kicked, sums.moved = before, after


@compiled()
def _move_learned(
    x: Native, v: Native, g: Native, z: Native, u: Native, keep: Native, limit: Native, factors: Native, sums: Native
) -> None:
    use_wide_vectors()
    kick, decay, spread, half_step = f32(factors.kick), f32(factors.decay), f32(factors.spread), f32(factors.half_step)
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
    sums.kicked, sums.moved, sums.work = before, after, work


@compiled()
def _learned_steps(u: Native, squares: Native, g: Native, factors: Native) -> None:
    use_wide_vectors()
    rate, scale, floor = f32(factors.squares_rate), f32(factors.scale), f32(factors.floor)
    for i in range(len(squares)):
        square = _taken_in(squares[i], g[i], rate)
        squares[i], u[i] = square, scale / np.sqrt(square + floor)


@compiled()
def _measure(last: Native, g: Native, u: Native, squares: Native, sums: Native) -> None:
    use_wide_vectors()
    changes = loads = f32(0)
    for i in range(len(last)):
        change = u[i] * (g[i] - last[i])
        changes += change * change
        loads += u[i] * u[i] * squares[i]
        last[i] = g[i]
    sums.changes, sums.loads = changes / 2, loads


@_inlined
def _zeroed(values: Native) -> Native:
    for i in range(len(values)):
        values[i] = 0
    return values


@compiled()
def _step_block(
    job: Native, row: Native, block: int, settings: Native, factors: Native, scratch: Native, sums: Native
) -> None:
    use_wide_vectors()
    start, count = row.chain * row.size + block * BLOCK, min(BLOCK, row.size - block * BLOCK)
    normals, forces, steps = scratch[:BLOCK], scratch[BLOCK : 2 * BLOCK], scratch[2 * BLOCK : 3 * BLOCK]
    no_momentum, no_gradient = scratch[3 * BLOCK : 3 * BLOCK + count], scratch[4 * BLOCK :]
    gradient = numba.carray(pointer(job.gradients), row.slot + 1, np.int64)[row.slot]
    x, g = _block(row.weights, start, count), _block(gradient, start, count) if gradient else no_gradient
    v = _block(row.momentum, start, count) if row.momentum else _zeroed(no_momentum)

    # The noise comes first, since making it hides the wait for memory.
    # Chains are never sharded, so they share a word of the key.
    key = (u32(job.seed), u32(job.seed >> np.uint64(32)), u32(row.number), u32(job.shard + row.chain))
    # To fetch from an address without memory is safe, but slow.
    soon = (row.weights + 4 * start, (row.momentum or row.weights) + 4 * start, (gradient or row.weights) + 4 * start)
    keep = f32(settings.keep)
    if settings.fresh:
        fill_normals(normals, count, block, 1 if row.momentum else 0, job.step, key, soon)
        for i in range(count):
            v[i] = keep * v[i] + f32(settings.fresh) * normals[i]
        keep = f32(1)
    if factors.spread:
        fill_normals(normals, count, block, 0, job.step, key, soon)

    if settings.in_basis:
        for i in range(count):
            forces[i], x[i] = x[i], f32(0)
        g = forces
    elif settings.prior_scale:
        if row.centre:
            centre = _block(row.centre, start, count)
            for i in range(count):
                forces[i] = x[i] - centre[i]
        _add_prior(forces, forces[:count] if row.centre else x, g, f32(factors.prior_scale), settings)
        g = forces
    mask = numba.carray(pointer(row.mask + start), count if row.mask else 0, np.uint8)
    for i in range(len(mask)):
        v[i], forces[i], normals[i] = (v[i], g[i], normals[i]) if mask[i] else (f32(0), f32(0), f32(0))
    g = forces if row.mask else g

    squares = _block(row.squares, start, count)
    if settings.descends:
        means = _block(row.gradient_mean, start, count)
        for i in range(len(mask)):
            means[i] = means[i] if mask[i] else f32(0)
        _take_in(squares, g, factors, sums)
        _descend_block(x, g, means, squares, _block(row.growth, start, count) if row.growth else v, settings, factors)
    elif row.squares:
        _learned_steps(steps, squares, g, factors)
        for i in range(len(mask)):
            steps[i] = steps[i] if mask[i] else f32(0)
        if row.last_gradient:
            _measure(_block(row.last_gradient, start, count), g, steps, squares, sums)
        _move_learned(x, v, g, normals, steps, keep, f32(settings.limit), factors, sums)
    else:
        _move(x, v, g, normals, keep, factors, sums)


@_inlined
def _tables_of(job: Native, index: int) -> Native:
    """The layout, the settings and the numbers of one row."""
    row = numba.carray(pointer(job.layout), job.rows, _LAYOUT)[index]
    settings = numba.carray(pointer(job.settings), row.settings + 1, _SETTINGS)[row.settings]
    return row, settings, numba.carray(pointer(job.numbers), job.rows, _NUMBERS)[index]


@compiled()
def _move_share(job: Native, first: int, last: int) -> None:
    """The blocks from `first` to before `last`."""
    scratch = _zeroed(numba.carray(stack_room(_SCRATCH), _SCRATCH, f32))
    sums = numba.carray(pointer(job.block_sums), job.blocks, _SUMS)
    for index in range(job.rows):
        row, settings, numbers = _tables_of(job, index)
        start, stop = max(first, row.first_block), min(last, row.first_block + row.blocks)
        if start < stop:
            factors = _coefficients(settings, numbers, np.float64(job.step))
            for block in range(start, stop):
                _step_block(job, row, block - row.first_block, settings, factors, scratch, sums[block])


@compiled()
def _check_share(job: Native, first: int, last: int) -> None:
    """The blocks that this share will move, so that they may still be in its cache by then."""
    use_wide_vectors()
    for row in numba.carray(pointer(job.layout), job.rows, _LAYOUT):
        gradient = numba.carray(pointer(job.gradients), row.slot + 1, np.int64)[row.slot]
        start, stop = max(first - row.first_block, 0) * BLOCK, min((last - row.first_block) * BLOCK, row.size)
        # On the bits, since fast-math code may assume that there is no NaN.
        count = max(stop - start, 0) if gradient else 0
        bits = numba.carray(pointer(gradient + 4 * (row.chain * row.size + start)), count, i32)
        carries = i32(0)
        for i in range(len(bits)):
            carries = i32(carries | i32(i32(bits[i] & 0x7F800000) + 0x00800000))
        if carries < 0:
            raise_to(job.mark, i32(FAULT - row.number))


@compiled()
def _add_up(job: Native) -> None:
    """In a fixed order, so that a run can be repeated bit for bit."""
    layout = numba.carray(pointer(job.layout), job.rows, _LAYOUT)
    by_block = numba.carray(pointer(job.block_sums), (job.blocks, _SUMS_WIDTH), np.float64)
    by_row = numba.carray(pointer(job.row_sums), (job.rows, _SUMS_WIDTH), np.float64)
    for index, row in enumerate(layout):
        for column in range(_SUMS_WIDTH):
            total = 0.0
            for block in range(row.first_block, row.first_block + row.blocks):
                total += by_block[block, column]
            by_row[index, column] = total


@compiled()
def _settle(job: Native) -> None:
    sums = numba.carray(pointer(job.row_sums), job.rows, _SUMS)
    table = numba.carray(pointer(job.numbers), (job.rows, _NUMBERS_WIDTH), np.float64)
    for index in range(job.rows):
        _, settings, numbers = _tables_of(job, index)
        totals = _totals(settings, _coefficients(settings, numbers, np.float64(job.step)), sums[index], numbers.moving)
        for column, value in enumerate(_next_numbers(settings, numbers, totals)):
            table[index, column] = value


def _run(address: int) -> None:
    job = numba.carray(pointer(address), 1, JOB)[0]
    for _ in range(job.shares):
        share = take_ticket(address + _TAKEN)
        if share >= job.shares:
            break
        first, last = job.blocks * share // job.shares, job.blocks * (share + 1) // job.shares
        if job.task == CHECK:
            _check_share(job, first, last)
        elif job.task == MOVE:
            _move_share(job, first, last)
            if take_ticket(address + _FINISHED) == job.shares - 1:
                _add_up(job)
                if not job.is_sharded:
                    _settle(job)
        else:
            _settle(job)


@functools.cache
def compiled_kernel() -> Native:
    """A C function that does its share of the job at an address."""
    return entry_point(_run, Path(__file__).parents[2])
