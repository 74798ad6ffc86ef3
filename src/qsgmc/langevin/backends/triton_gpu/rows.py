"""The rule's work for one tensor and chain, in float64. `numbers` points to its column, and `rows` is the stride."""

import triton.language as tl

from ...warmup import Basis, Steering, Tuning
from . import language
from .language import (
    BASIS,
    DESCENT,
    FACTOR,
    LEARNING,
    NUMBER,
    PACE,
    PRIOR,
    ROW,
    STEERING,
    SUM,
    THERMOSTAT,
    Block,
    inlined,
)


@inlined
def _tuning(numbers: Block, rows: Block) -> Tuning:
    return Tuning(
        tl.load(numbers + NUMBER.gain * rows),
        tl.load(numbers + NUMBER.allowance * rows),
        tl.load(numbers + NUMBER.heat * rows),
        tl.load(numbers + NUMBER.load * rows),
        tl.load(numbers + NUMBER.work * rows),
        tl.load(numbers + NUMBER.length * rows),
    )


@inlined
def _coefficients(order: Block, numbers: Block, rows: Block) -> Block:
    """Those of `warmup.coefficients`, or ones without a learned step."""
    one = tl.full((), 1, tl.float64)
    reach, floor, friction = one, one, one
    if tl.load(order + LEARNING.learned) != 0:  # not the address of `squares`, which an empty shard lacks
        basis = Basis(
            tl.load(order + BASIS.friction),
            tl.load(order + BASIS.aim),
            tl.load(order + BASIS.tau),
            tl.load(order + BASIS.room),
            tl.load(order + BASIS.room_for_length),
            tl.load(order + BASIS.overdamped),
        )
        reach, floor, friction = language.coefficients(basis, _tuning(numbers, rows))
    return reach, floor, friction


@inlined
def _damping(order: Block, numbers: Block, rows: Block, friction: Block) -> Block:
    """The coupling, and what `rule.damping` gives."""
    thermostat = tl.where(tl.load(order + THERMOSTAT.inertia) != 0, tl.load(numbers + NUMBER.thermostat * rows), 1.0)
    coupling = tl.load(order + PACE.coupling) * friction
    applied, decay, spread = language.damping(
        tl.load(order + PACE.friction) * friction, coupling, tl.load(order + PACE.tau), thermostat
    )
    return coupling, applied, decay, spread


@inlined
def prepare(order: Block, numbers: Block, rows: Block, step: Block, factors: Block) -> None:
    reach, floor, friction = _coefficients(order, numbers, rows)
    damped = _damping(order, numbers, rows, friction)
    descends, age = tl.load(order + LEARNING.descends), step + 1 - tl.load(numbers + NUMBER.joined * rows)
    rate = tl.load(order + LEARNING.adapts) * language.adaptation_rate(age)
    tl.store(factors + FACTOR.keep, tl.load(order + PACE.keep))
    tl.store(factors + FACTOR.kick, tl.load(order + PACE.kick))
    tl.store(factors + FACTOR.fresh, tl.load(order + PACE.fresh))
    tl.store(factors + FACTOR.decay, damped[2])
    tl.store(factors + FACTOR.spread, damped[3])
    tl.store(factors + FACTOR.half_step, tl.load(order + PACE.step_size) / 2)
    for field in tl.static_range(PRIOR.WIDTH):
        tl.store(factors + FACTOR.scale + field, tl.load(order + PRIOR.scale + field))
    tl.store(factors + FACTOR.size, tl.sqrt(reach))
    tl.store(factors + FACTOR.floor, floor)
    tl.store(factors + FACTOR.squares_rate, tl.where(descends != 0, tl.load(order + DESCENT.squares_rate), rate))
    tl.store(factors + FACTOR.limit, tl.load(order + LEARNING.limit))
    tl.store(factors + FACTOR.descends, descends)
    tl.store(factors + FACTOR.lr, tl.load(order + DESCENT.lr))
    tl.store(factors + FACTOR.mean_rate, tl.load(order + DESCENT.mean_rate))


@inlined
def from_sums(row: Block, order: Block, numbers: Block, rows: Block, sums: Block) -> Block:
    """This rank's totals, in the order of `tables.SUMS`, from the sums over its chunks."""
    damped = _damping(order, numbers, rows, _coefficients(order, numbers, rows)[2])
    kinetic = tl.where(tl.load(order + LEARNING.descends) != 0, sums[0], language.kinetic(sums[0], sums[1], damped[1]))
    tau, rate = tl.load(order + PACE.tau), tl.load(order + LEARNING.rate)
    pull = language.pull(damped[0], tl.where(tau != 0, tau, 1.0), kinetic, tl.load(numbers + NUMBER.moving * rows))
    # As in `Batch`: the heats differ in how they go with the mass, and SGLD's kicks do no work that could be told.
    return kinetic, pull, sums[2] * rate, sums[3], tl.where(tl.load(row + ROW.momentum) != 0, sums[4] / rate, 0.0)


@inlined
def settle(order: Block, numbers: Block, rows: Block, totals: Block) -> None:
    """Keep the next thermostat and tuning, from the totals over all shards."""
    count, inertia = tl.load(numbers + NUMBER.count * rows), tl.load(order + THERMOSTAT.inertia)
    thermostat, tuning = tl.load(numbers + NUMBER.thermostat * rows), _tuning(numbers, rows)
    reach, _floor, friction = _coefficients(order, numbers, rows)
    tl.debug_barrier()  # every thread has read what one of them will now write
    if tl.load(order + LEARNING.descends) != 0:
        if tl.load(order + DESCENT.is_last) != 0:
            tl.store(numbers + NUMBER.length * rows, language.at_least(tl.sqrt(totals[SUM.kinetic] / count), 1.0))
    else:
        if inertia != 0:
            low, high = tl.load(order + THERMOSTAT.low), tl.load(order + THERMOSTAT.high)
            thermostat = language.next_thermostat(inertia, low, high, thermostat, totals[SUM.pull], count)
        tl.store(numbers + NUMBER.thermostat * rows, tl.where(inertia != 0, thermostat, 1.0))
        tl.store(numbers + NUMBER.kinetic * rows, totals[SUM.kinetic] / count)
    if tl.load(order + LEARNING.steers) != 0:
        how = Steering(
            tl.load(order + STEERING.aim),
            tl.load(order + STEERING.tau),
            tl.load(order + STEERING.speed),
            tl.load(order + STEERING.most_gain),
            tl.load(order + STEERING.allowance_speed),
            tl.load(order + STEERING.memory),
        )
        changes, loads, work = totals[SUM.changes] / count, totals[SUM.loads] / count, totals[SUM.work] / count
        steered = language.steer(how, tuning, reach, friction, changes, loads, work)
        for field in tl.static_range(len(steered)):
            tl.store(numbers + (NUMBER.gain + field) * rows, steered[field])
