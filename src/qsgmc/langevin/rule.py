"""The arithmetic of the minibatch step, which every backend runs as it stands here. docs/equations.md explains it.

For each tensor and chain, a backend

1. makes `coefficients` from the host's `Settings` and the tensor's `Numbers`,
2. moves the values with them, and takes `Sums` as it goes,
3. and keeps the `next_numbers`, from the `totals` that those sums stand for.

With `g` the gradient and the prior's force, `u` the learned step or 1, and `z1` and `z` standard normal, the move is

    v1 = keep * v - kick * u * g + fresh * z1
    v  = decay * v1 + spread * z
    x += half_step * u * (v1 + v)

This is the BAOA splitting. The descent takes the move of `descend` instead. In a basis `g` is given, and `x` is 0.

The kernels compile these functions, so they may branch only on a setting, and call only one another and `elementwise`.
"""

from typing import NamedTuple

from .elementwise import Values, at_least, at_most, clip, exp, expm1, lerp, log, signed, sqrt, tanh, where

# A negative friction heats. A very light mass must not turn that into an explosion.
MIN_FRICTION = -0.5
# Beyond this friction the momentum is forgotten in one step, and a stronger coupling only makes the thermostat ring.
_MAX_PULL = 1.0
# The share of the base friction that is left where curvature limits the learned step.
LEAST_FRICTION = 0.3
# The most that `reach / tau` may be. It is the squared frequency of a value that does not couple to others.
MAX_REACH = 0.25
# Curvature may always change the kicks by this much from step to step, as half of a mean square over `tau`.
_BEND = 0.006
# Beyond this gain curvature limits the step, and a light mass would overstep it. So less of its randomness is left.
_RANDOM_GAIN, _LEAST_RANDOMNESS = 2.0, 0.25
# A thermostat gets stiffer with every so many values, since it then reads their temperature better; up to a limit.
_VALUES_FOR_A_STIFFNESS, _MOST_STIFFNESS = 150.0, 40.0
# A squared gradient is kept within these bounds, clear of denormal numbers and of overflow.
_LEAST_SQUARE, _MOST_SQUARE = 1e-30, 1e36
# A gradient that keeps to the sign of its mean is not noise. The value is then far from its goal for its units. So the
# log of its lr grows with each gradient that agrees, up to a limit, and falls with each that does not.
# So much of it has no effect, since chance and a network's ordinary progress get that far.
_GROWTH, _DECLINE, _IDLE_GROWTH = 0.05, 0.06, 1.0
# The descent forgets all earlier gradients once the present ones fill so little of `squares`. A sum of many terms of
# that measure must not overflow.
_STALE, _LOAD_RATE, _MOST_TERM = 1e-4, 0.5, 1e28
_NO_GROWTH, _ADAM_EPSILON = 0.0, 1e-8
# The smallest normal float32, which keeps a spike's force finite; and 1, for a kernel's own kind of number.
_TINY, _ONE = 1.2e-38, 1.0
# After the descent, `squares` remembers so many steps, and this share of its age.
_SQUARES_MEMORY, _MEMORY_FOR_AGE = 150.0, 0.25
# The bounds of the tuning's two factors, and of the change of their logs in one step.
_LEAST_GAIN, _LEAST_ALLOWANCE, _MOST_GAIN_FALL, _MOST_ALLOWANCE_CHANGE = 1e-3, 1e-2, 0.5, 0.2
# The kicks may bring this share of the aim, and this share of the noise that shows from step to step.
_FREE_WORK, _SHOWN_WORK = 0.5, 0.75


class Settings(NamedTuple):
    """All that the host knows of one step, for one chain of a cohort. A switch is 1 or 0."""

    # These follow the path's mass `m`. `rate` is `1 / sqrt(m)`.
    kick: Values = 0.0
    step_size: Values = 0.0
    friction: Values = 0.0
    coupling: Values = 0.0
    rate: Values = 1.0
    # How far a scalar mass has made the first two differ from those at its typical value.
    random_kick: Values = 0.0
    random_step: Values = 0.0

    keep: float = 0.0
    fresh: float = 0.0
    # temperature / num_data
    tau: float = 0.0
    # Whether there is no earlier step to close, and whether the sampler is SGLD.
    is_first: float = 0.0
    overdamped: float = 0.0
    # Whether the weights are a buffer that holds the force, and gets the move in its place.
    in_basis: float = 0.0
    # The prior's `PowerLaw`, over `num_data`. A learned one is also multiplied by the tensor's `precision`.
    learns_scale: float = 0.0
    prior_scale: float = 0.0
    prior_p: float = 2.0
    prior_smoothing: float = 0.0
    prior_mean: float = 0.0
    # 1 / thermostat_mass, or 0 while the thermostat is off; and its bounds.
    thermostat_speed: float = 0.0
    least_thermostat: float = 0.0
    most_thermostat: float = 0.0

    # The descent. The rates are those of Adam's two running means, once a tensor is old enough for them. The second
    # lasts into the tuning, until the chain has settled.
    descends: float = 0.0
    lr: float = 0.0
    weight_decay: float = 0.0
    mean_rate: float = 0.0
    squares_rate: float = 0.0
    most_growth: float = 0.0
    # A smaller square of the gradient never lets a value's lr grow.
    negligible: float = 0.0

    # The learned step.
    learned: float = 0.0
    base_friction: float = 0.0
    # The noise's heat over the injected heat that it aims at, and the `tau` that it is for.
    aim: float = 0.0
    tuned_tau: float = 0.0
    # Its cap over the squared friction is `cap + cap_per_length * length**2`.
    cap: float = 0.0
    cap_per_length: float = 0.0
    # Where `v1` is clipped.
    limit: float = 0.0

    # Its tuning. The share of steps that move the weights; and what makes this step's changes an estimate of the noise,
    # which is 0 unless the weights stood still before it.
    tunes: float = 0.0
    moving_share: float = 1.0
    noise_weight: float = 1.0
    # How far one step may change the `Numbers`.
    gain_speed: float = 0.0
    most_gain: float = 0.0
    allowance_speed: float = 0.0
    memory: float = 0.0


# How many of the first settings follow the mass.
MASS_SETTINGS = Settings._fields.index("keep")


class Numbers(NamedTuple):
    """A row of the table: what the backend keeps for one tensor and chain. Heat is in units of the injected heat."""

    # It multiplies the friction.
    thermostat: Values = 1.0
    # The mean squared momentum at the last step.
    kinetic: Values = 0.0
    # The two factors of the learned step: what noise and curvature allow, and a brake on the work that it does.
    gain: Values = 1.0
    allowance: Values = 1.0
    # Running means: the heat that the gradient's noise would bring, the share of values whose step is not at its cap,
    # and the heat that the kicks really bring. In the descent, `load` is the share of `squares` that gradients fill.
    heat: Values = 0.0
    load: Values = 0.0
    work: Values = 0.0
    # No backend changes the rest. First the width of a prior that has no fixed one: its learned scale, or else the size
    # of the weights after the descent, but at least 1.
    length: Values = 1.0
    # How many values move on all ranks, the step from which `squares` counts, and a learned prior's precision.
    moving: Values = 1.0
    joined: Values = 0.0
    precision: Values = 1.0


class Coefficients(NamedTuple):
    """What moving the values of one tensor and chain takes, beside the settings that all chains share."""

    kick: Values
    half_step: Values
    decay: Values
    spread: Values
    # The friction that is applied, and the thermostat's coupling to it.
    friction: Values
    coupling: Values
    # `u = scale / sqrt(squares + floor)`, once `squares` has taken in this gradient at `squares_rate`.
    scale: Values
    floor: Values
    squares_rate: Values
    mean_rate: Values
    prior_scale: Values


class Sums(NamedTuple):
    """Over the values that move."""

    # Of `v1**2` and `v**2`.
    kicked: Values
    moved: Values
    # While tuning: of `(u * (g - last g))**2 / 2`, of `u**2 * squares`, and of what the kick adds to `v**2`.
    # In the descent, the first two are of the `bounded` `g**2` and `squares`.
    changes: Values
    loads: Values
    work: Values


class Totals(NamedTuple):
    """The `Sums`, each weighed by what the mass makes of it."""

    kinetic: Values
    # On the thermostat.
    pull: Values
    changes: Values
    loads: Values
    work: Values


def tuned_friction(base: Values, gain: Values) -> Values:
    """At a unit mass. Where the gain is high, curvature limits the step, and only less friction mixes faster."""
    return base * clip(1 / gain, LEAST_FRICTION, 1.0)


def learned_step(settings: Settings, numbers: Numbers) -> tuple[Values, Values, Values]:
    """The `reach` and `floor` of `u**2 = reach / (squares + floor)`, and the friction at a unit mass. Else ones."""
    reach = settings.tau * 0 + 1  # a kernel needs one type on both sides of a branch
    floor, friction = reach, reach
    if settings.learned != 0:
        friction = tuned_friction(settings.base_friction, numbers.gain)
        # SGLD's friction counts as 1, and its cap is such that a value relaxes as fast.
        cap = (settings.cap + settings.cap_per_length * numbers.length * numbers.length) * friction
        cap = cap * where(settings.overdamped != 0, 0.5, friction)
        friction = where(settings.overdamped != 0, 1.0, friction)
        reach = 2 * friction * settings.aim * numbers.gain * numbers.allowance
        reach = settings.tuned_tau * at_most(reach, MAX_REACH)
        floor = at_least(reach / cap, _LEAST_SQUARE)
    return reach, floor, friction


def damping(settings: Settings, unit_friction: Values, thermostat: Values) -> tuple[Values, Values, Values, Values]:
    """The `decay`, `spread`, `friction` and `coupling` of the coefficients."""
    injected = settings.friction * unit_friction
    coupling = settings.coupling * unit_friction
    excess = where(settings.thermostat_speed != 0, thermostat - 1, 0.0)
    friction = at_least(injected + excess * coupling, MIN_FRICTION)
    size = at_least(abs(friction), 1e-20)  # for the limit at 0
    # (1 - exp(-2 * friction)) / friction, in a form that serves both signs
    factor = -expm1(-2 * size) / size * exp(size - friction)
    return exp(-friction), sqrt(settings.tau * injected * factor), friction, coupling


def running_rates(settings: Settings, numbers: Numbers, step: Values) -> tuple[Values, Values]:
    """Those at which the running means of the gradient and of its square take in this step's."""
    mean_rate, squares_rate = settings.mean_rate, settings.squares_rate
    if settings.descends != 0:
        first_rate = where(numbers.load < _STALE, 1.0, 1 / (step + 1 - numbers.joined))
        mean_rate = at_least(first_rate, settings.mean_rate)
        squares_rate = at_least(first_rate, settings.squares_rate)
    elif (settings.learned * settings.tau != 0) & (settings.squares_rate == 0):
        # It fades, since a step that follows the position is not exact.
        age = step + 1 - numbers.joined
        squares_rate = 1 / age + at_least(1 / (_SQUARES_MEMORY + _MEMORY_FOR_AGE * age) - 1 / age, 0.0)
    return mean_rate, squares_rate


def coefficients(settings: Settings, numbers: Numbers, step: Values) -> Coefficients:
    reach, floor, unit_friction = learned_step(settings, numbers)
    decay, spread, friction, coupling = damping(settings, unit_friction, numbers.thermostat)
    mean_rate, squares_rate = running_rates(settings, numbers, step)
    kick, step_size, scale = settings.kick, settings.step_size, sqrt(reach)
    if settings.learned != 0:
        calmed = 1 - clip(_RANDOM_GAIN / numbers.gain, _LEAST_RANDOMNESS, 1.0)
        kick, step_size = kick - calmed * settings.random_kick, step_size - calmed * settings.random_step
    prior_scale = settings.prior_scale
    if settings.learns_scale != 0:
        prior_scale = prior_scale * numbers.precision
    return Coefficients(
        kick, step_size / 2, decay, spread, friction, coupling, scale, floor, squares_rate, mean_rate, prior_scale
    )


def prior_force(offset: Values, p: Values, smoothing: Values) -> Values:
    """That of a `PowerLaw` of unit scale. The usual powers have quicker forms."""
    force, size = offset, abs(offset) + at_least(smoothing, _TINY)
    if p == 0.5:
        force = signed(_ONE / sqrt(size), offset)
    elif p == 1:
        force = signed(_ONE, offset)
    elif (p != 2) | (smoothing != 0):
        force = signed(exp((p - _ONE) * log(size)), offset)
    return force


def squared(gradient: Values) -> Values:
    return clip(gradient * gradient, _LEAST_SQUARE, _MOST_SQUARE)


def taken_in(squares: Values, gradient: Values, rate: Values) -> Values:
    """At a rate of 1, rounding could otherwise lose a small gradient beside a huge past."""
    square = squared(gradient)
    return at_least(lerp(squares, square, rate), rate * square)


def bounded(squares: Values) -> Values:
    return at_most(squares, _MOST_TERM)


def descend(
    gradient: Values,
    mean: Values,
    squares: Values,
    growth: Values,
    mean_rate: Values,
    most_growth: Values,
    negligible: Values,
) -> tuple[Values, Values, Values]:
    """Adam, for each value, once `squares` has taken in the gradient.

    Returns what to take off the weight for each unit of `lr`, the gradient's new mean, and the new log of the growth.
    """
    growth = where(gradient * mean > negligible, growth + _GROWTH, growth - _DECLINE)
    growth = clip(growth, _NO_GROWTH, most_growth)
    mean = lerp(mean, gradient, mean_rate)
    move = clip(mean / (sqrt(squares) + _ADAM_EPSILON), -_ONE, _ONE)
    return move * exp(at_least(growth - _IDLE_GROWTH, _NO_GROWTH)), mean, growth


def totals(settings: Settings, factors: Coefficients, sums: Sums, moving: Values) -> Totals:
    """Of so many `moving` values that share their coefficients."""
    # The correction averages 0 without gradient noise. With it, it makes this read the temperature of the weights.
    kinetic = sums.kicked + (sums.moved - sums.kicked) * (0.5 + tanh(factors.friction / 2) / 4)
    tau = where(settings.tau != 0, settings.tau, 1.0)
    return Totals(
        kinetic=kinetic,
        pull=at_most(factors.coupling, _MAX_PULL) * (kinetic / tau - moving),
        # The noise's heat goes as 1 / m, and the injected heat as 1 / sqrt(m).
        changes=sums.changes * settings.rate,
        loads=sums.loads,
        # SGLD's kicks do no work that could be told from the noise.
        work=sums.work * (1 - settings.overdamped) / settings.rate,
    )


def _tuned(settings: Settings, numbers: Numbers, found: Totals) -> tuple[Values, Values, Values, Values, Values]:
    """The next gain, allowance, heat, load and work.

    Noise and curvature each use up a share of what the step may be. Together they come to all of it, for each value
    that is not capped. So the step is about the shorter of what each allows.
    """
    reach, _floor, friction = learned_step(settings, numbers)
    injected = 2 * friction * settings.tau * numbers.moving
    heat = found.changes / injected * settings.noise_weight
    curvature = (found.changes / injected - heat) / settings.moving_share
    used = heat / settings.aim + curvature / at_least(_BEND / (2 * friction), settings.aim)
    load = found.loads / (reach * numbers.moving)
    work = found.work / injected / settings.moving_share
    # An error is not divided by the load, so a tensor that is idle most of the time does not wind up.
    gain = numbers.gain * exp(at_least(settings.gain_speed * (load - used), -_MOST_GAIN_FALL))
    # Work beyond the noise that shows from step to step is heat that falls on few directions, as under sorted batches.
    # A thermostat would answer it by cooling all the others, so it counts twice.
    slack = _FREE_WORK + _SHOWN_WORK * used - work / settings.aim
    change = clip(settings.allowance_speed * slack, -_MOST_ALLOWANCE_CHANGE, _MOST_ALLOWANCE_CHANGE)
    allowance = numbers.allowance * exp(change)
    return (
        clip(gain, _LEAST_GAIN, settings.most_gain),
        clip(allowance, _LEAST_ALLOWANCE, 1.0),
        lerp(numbers.heat, heat, settings.memory),
        lerp(numbers.load, load, settings.memory),
        lerp(numbers.work, work, settings.memory),
    )


def next_numbers(settings: Settings, numbers: Numbers, found: Totals) -> Numbers:
    """`found` is over all shards."""
    thermostat, kinetic = numbers.thermostat, numbers.kinetic
    gain, allowance, heat, load, work = numbers.gain, numbers.allowance, numbers.heat, numbers.load, numbers.work
    if settings.descends != 0:
        filled = lerp(load, found.changes / at_least(found.loads, _LEAST_SQUARE), _LOAD_RATE)
        load = where(found.changes > 0, filled, at_least(load, 2 * _STALE))
    else:
        kinetic = found.kinetic / numbers.moving
        stiffness = 1 + settings.learned * clip(numbers.moving / _VALUES_FOR_A_STIFFNESS - 1, 0.0, _MOST_STIFFNESS - 1)
        thermostat = thermostat + stiffness * settings.thermostat_speed * found.pull / numbers.moving
        thermostat = clip(thermostat, settings.least_thermostat, settings.most_thermostat)
        thermostat = where(settings.thermostat_speed != 0, thermostat, 1.0)
    if settings.tunes != 0:
        gain, allowance, heat, load, work = _tuned(settings, numbers, found)
    length, moving, joined, precision = numbers.length, numbers.moving, numbers.joined, numbers.precision
    return Numbers(thermostat, kinetic, gain, allowance, heat, load, work, length, moving, joined, precision)
