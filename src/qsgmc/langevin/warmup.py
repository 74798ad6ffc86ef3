"""The rule of the warm-up, and of the step that it learns. docs/equations.md gives the reasons at length.

It first descends like Adam. From then on each value has a step of its own,

    u**2 = 1 / (s / c + 1 / cap)        s is the running mean of the value's squared gradient

which gives all values the same share of heat from gradient noise, whatever their units. The rest of it steers each
tensor's `c` until that share is the group's `noise_share`.

Functions of a group run on the host. Those of numbers take floats or tensors, and the kernels compile them.
"""

import enum
import math
from typing import NamedTuple

from ..common.group import Group
from ..priors import power_law
from .elementwise import Values, at_least, at_most, exp
from .rule import has_thermostat, tau_of

# Below this many steps there is no time to descend and to steer.
SHORTEST = 200
# The momentum is clipped at this many thermal sds, so that a value which wakes up cannot be thrown far.
CLIP = 6.0
# Without a thermostat the noise's heat stays in the draws, so those samplers take this part of the share.
_WITHOUT_THERMOSTAT = 0.4
# The friction for each step where noise limits the step, and the part of that left where curvature does.
_FRICTION, _LEAST_FRICTION = 0.01, 0.3
# The most that `c / tau` may be. It is the squared frequency of a value that does not couple to others.
_MAX_REACH = 0.25
# A squared gradient is kept within these bounds, clear of denormal numbers and of overflow.
SQUARES_RANGE = (1e-30, 1e36)
# The last share of the descent, over which its lr falls.
_DECAY = 0.3
# A gradient whose mean is this share of its RMS is not noise, which gives 0.23. The value is then far from its goal
# for its units, and its lr grows at this rate, up to a limit.
STEADY, GROWTH, MOST_GROWTH = 0.5, 0.02, math.log(100)
# How old `s` counts as when the descent ends.
_AGE_AFTER_DESCENT = 200


class Stage(enum.Enum):
    OFF, DESCENT, TUNING, DONE = range(4)


class Tuning(NamedTuple):
    """What warm-up keeps for each tensor and chain. Heat is in units of the heat that the sampler injects."""

    # The two factors of `c`: one steered by how the gradient changes, and one by the work that it does.
    gain: Values = 1.0
    allowance: Values = 1.0
    # Running means: the heat that the gradient's changes would bring, the share of values whose step is not at its
    # cap, and the heat that the kicks really bring.
    heat: Values = 0.0
    load: Values = 0.0
    work: Values = 0.0
    # The size of the weights after the descent, but at least 1. It stands in for the width of a prior that has none.
    length: Values = 1.0


class Basis(NamedTuple):
    """What the options make of the learned step, before a tensor's tuning."""

    friction: Values
    aim: Values
    tau: Values
    # The cap over the squared friction is `room + room_for_length * length**2`.
    room: Values
    room_for_length: Values
    # 1 for SGLD, else 0.
    overdamped: Values


class Steering(NamedTuple):
    """How far one step may change a `Tuning`."""

    aim: Values
    tau: Values
    speed: Values
    most_gain: Values
    allowance_speed: Values
    memory: Values


class Descent(NamedTuple):
    """One step of Adam."""

    lr: float
    mean_rate: float
    squares_rate: float
    is_last: bool


def descent_steps(group: Group) -> int:
    """Half of a short warm-up, and up to three quarters of a long one."""
    total = group["warmup"]
    return max(total // 2, min(total - 600, total * 3 // 4))


def stage(group: Group) -> Stage:
    if not group["warmup"]:
        return Stage.OFF
    if group["warmed"] >= group["warmup"]:
        return Stage.DONE
    return Stage.TUNING if group["warmed"] >= descent_steps(group) else Stage.DESCENT


def is_over(group: Group) -> bool:
    """Whether the last step came after the warm-up."""
    return not group["warmup"] or group["warmed"] > group["warmup"]


def prepare(group: Group) -> None:
    """Before a step. What is learned holds for the largest `lr` and the last temperature that warm-up has seen."""
    if group["warmed"] < group["warmup"]:
        group["warm_lr"] = max(group["warm_lr"], group["lr"])
        group["warm_tau"] = tau_of(group) or group["warm_tau"] or 1 / group["num_data"]


def count(group: Group) -> None:
    """After a step. At temperature 0 there is nothing to tune to, so warm-up waits before its lr decays."""
    done, total = group["warmed"], group["warmup"]
    if done <= total and (group["temperature"] or done == total or done < (1 - _DECAY) * descent_steps(group) - 1):
        group["warmed"] = done + 1


def descent(group: Group, age: int) -> Descent:
    """For tensors at their step number `age`."""
    steps = descent_steps(group)
    progress = (group["warmed"] + 0.5) / steps
    return Descent(
        # A short rise, and a fall at the end. Its long tail lets values with a narrow posterior settle.
        group["lr"] * min(1.0, progress / 0.05, ((1 - progress) / _DECAY) ** 3),
        max(1 / age, 1 - group.get("momentum", 0.9)),
        # By the end, the large gradients of a cold start must be forgotten, or they skew the tuning.
        max(1 / age, min(max(0.01, 12 / steps), 0.05)),
        group["warmed"] + 1 == steps,
    )


def joined_after_descent(joined: int, step: int) -> int:
    return max(joined, step + 1 - _AGE_AFTER_DESCENT)


def odds(group: Group) -> float:
    """The noise's heat over the injected heat, at the share that the group allows."""
    return group["noise_share"] / (1 - group["noise_share"])


def aim(group: Group) -> float:
    return odds(group) * (1.0 if "thermostat_mass" in group else _WITHOUT_THERMOSTAT)


def base_friction(group: Group) -> float:
    """Less friction lets shuffled epochs cancel more noise. A short warm-up needs more, to warm up in time."""
    return min(max(_FRICTION, 8 / group["warmup"]), 0.05)


def prior_variance(group: Group) -> float | None:
    law = power_law(group["prior"])
    if law is None or not law.scale:
        return None
    logarithm = math.lgamma(3 / law.p) - math.lgamma(1 / law.p) + 2 / law.p * math.log(law.p / law.scale)
    return math.exp(min(max(logarithm, -60), 60))


def friction(base: Values, gain: Values) -> Values:
    """At a unit mass. Where the gain is high, curvature limits the step, and only less friction mixes faster."""
    return base * at_least(at_most(1 / gain, 1.0), _LEAST_FRICTION)


def cap_share(group: Group) -> float:
    """The descent may end where the gradient is 0, and `s` then says nothing. So the cap opens from next to nothing,
    slowly enough for each value to feel its gradient before a step can throw it far.
    """
    first = descent_steps(group)
    return 1e-12 ** max(1 - (group["warmed"] - first) / min(150, (group["warmup"] - first) / 2), 0)


def basis(group: Group) -> Basis:
    # At the cap, a value that feels only its prior is critically damped.
    room, variance = 4 * group["num_data"] * cap_share(group), prior_variance(group)
    rooms = (room * variance, 0.0) if variance else (0.0, room)
    tau = min(tau_of(group) or math.inf, group["warm_tau"])
    return Basis(base_friction(group), aim(group), tau, *rooms, float("momentum" not in group))


def coefficients(basis: Basis, tuning: Tuning) -> tuple[Values, Values, Values]:
    """`c`, `c / cap`, and the friction at a unit mass."""
    rate = friction(basis.friction, tuning.gain)
    # SGLD's friction counts as 1, and its cap is such that a value relaxes as fast.
    cap = (basis.room + basis.room_for_length * tuning.length * tuning.length) * rate
    cap = cap * (rate + basis.overdamped * (0.5 - rate))
    rate = rate + basis.overdamped * (1 - rate)
    reach = basis.tau * at_most(2 * rate * basis.aim * tuning.gain * tuning.allowance, _MAX_REACH)
    return reach, at_least(reach / cap, 1e-30), rate


def limit(group: Group) -> float:
    """Where `v1` is clipped. SGLD's is its whole move, of twice the variance."""
    return CLIP * (max(tau_of(group), group["warm_tau"]) * (1 if "momentum" in group else 2)) ** 0.5


def adaptation_rate(age: Values) -> Values:
    """How much of `s` one gradient replaces. It fades, since a step that follows the position is not exact."""
    return 1 / age + at_least(1 / (150 + age / 4) - 1 / age, 0.0)


def steering(group: Group) -> Steering:
    total, done = group["warmup"] - descent_steps(group), group["warmed"] - descent_steps(group)
    speed, base = max(min(0.03, 3 / (done + 1)), 1e-3), base_friction(group)
    most = _MAX_REACH / (2 * base * _LEAST_FRICTION * aim(group)) if "momentum" in group else 1.0
    return Steering(
        aim(group), tau_of(group), speed, most, min(speed, base / 8), max(1 / (done + 1), 5 / max(total, 5))
    )


def steer(
    how: Steering, tuning: Tuning, reach: Values, rate: Values, changes: Values, loads: Values, work: Values
) -> Tuning:
    """From a step's `coefficients` and the means of its measures. `heat` comes to the aim for each value not capped."""
    heat, load, work = changes / (2 * rate * how.tau), loads / reach, work / (2 * rate * how.tau)
    # An error is not divided by the load, so a tensor that is idle most of the time does not wind up.
    gain = tuning.gain * exp(at_least(how.speed * (load - heat / how.aim), -0.5))
    # Work beyond the noise that shows from step to step is heat that falls on few directions, as under sorted batches.
    # A thermostat would answer it by cooling all the others, so it counts twice.
    slack = 0.5 + (0.75 * heat - work) / how.aim
    allowance = tuning.allowance * exp(at_most(at_least(how.allowance_speed * slack, -0.2), 0.2))
    return Tuning(
        at_most(at_least(gain, 1e-3), how.most_gain),
        at_most(at_least(allowance, 1e-2), 1.0),
        tuning.heat + how.memory * (heat - tuning.heat),
        tuning.load + how.memory * (load - tuning.load),
        tuning.work + how.memory * (work - tuning.work),
        tuning.length,
    )


def thermostat_is_on(group: Group) -> bool:
    """In a warm-up it waits until the weights have warmed up, or it would wind up on the way."""
    return has_thermostat(group) and (
        not group["warmup"] or 2 * group["warmed"] >= group["warmup"] + descent_steps(group)
    )
