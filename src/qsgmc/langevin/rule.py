"""The rule of the minibatch step: from options and state to coefficients, and from sums to the next thermostat.

The momentum is whitened, `v = q / sqrt(m)`, so a new mass is only a new time scale. With
`tau = temperature / num_data`, `g = grad + prior force / num_data`, `beta = momentum` and `z` standard normal:

    h  = sqrt(2 * lr / (1 + beta) / m)            step size
    a  = -log(beta) / sqrt(m)                     friction that the injected noise balances
    b  = a * min(sqrt(m_typical / m), 3)          the thermostat's coupling; just a, for a fixed mass
    f  = a + (r - 1) * b                          friction applied; r is the thermostat
    v1 = v - (h_previous + h) / 2 * g             closes the last step and opens this one
    v  = exp(-f) * v1 + sqrt(tau * a * (1 - exp(-2 * f)) / f) * z
    x += h / 2 * (v1 + v)
    k  = (v1**2 + v**2) / 2 - (v1**2 - v**2) * tanh(f / 2) / 4
    r += mean(min(b, 1) * (k / tau - 1)) / thermostat_mass

This is the BAOA splitting with a Nose-Hoover thermostat for each tensor. Gradient noise heats in proportion to
`1 / m`, and so does `b` grow, which lets one `r` suit every mass. The second term of `k` averages 0 without
gradient noise; with it, it makes `k` read the temperature of the weights, however large the friction.

`damping`, `kinetic` and `pull` are what a backend needs between a `Pace` and memory. They take floats or tensors,
and the kernel compiles them as they stand. After a warm-up, `warmup.py` scales `h` and `a`.
"""

import math
from typing import NamedTuple

from ..common.group import Group
from .elementwise import Values, at_least, at_most, exp, expm1, sqrt, tanh

# A negative friction heats. A very light mass must not turn that into an explosion.
_MIN_FRICTION = -0.5
# Beyond this friction the momentum is forgotten in one step, and a larger gain only makes `r` ring.
_MAX_GAIN = 1.0
# A rare, very light mass must not magnify the jitter of `r` without bound.
_MAX_COUPLING = 3.0


class Pace(NamedTuple):
    """What the options and the mass make of one step, before the thermostat: `v1 = keep * v - kick * g + fresh * z`."""

    keep: float
    kick: Values
    fresh: float
    step_size: Values
    friction: Values
    coupling: Values
    tau: float


def tau_of(group: Group) -> float:
    return group["temperature"] / group["num_data"]


def unit_step_size(group: Group) -> float:
    """At a unit mass. After a warm-up it multiplies the learned step, which a larger `lr` must not overstep."""
    if group["warmup"]:
        return math.sqrt(min(group["lr"] / group["warm_lr"], 1.0)) if group["warmed"] >= group["warmup"] else 1.0
    return math.sqrt(2 * group["lr"] / (1 + group["momentum"]))


def unit_friction(group: Group) -> float:
    """At a unit mass. After a warm-up it multiplies the learned friction."""
    return 1.0 if group["warmup"] else -math.log(group["momentum"])


def pace(group: Group, step: int, mass: Values, typical: Values, previous: Values | None) -> Pace:
    """`typical` is the middle of the mass law, and `previous` the last step size, or None for a tensor's first step."""
    tau, rate = tau_of(group), mass**-0.5
    step_size, friction = unit_step_size(group) * rate, unit_friction(group) * rate
    coupling = friction * at_most((typical / mass) ** 0.5, _MAX_COUPLING)
    if previous is None:
        return Pace(0.0, step_size, math.sqrt(tau), step_size, friction, coupling, tau)
    # The redraw falls between the two half kicks. Before a whole kick it samples too cold, at any step size.
    refresh = 0.0 if step % group["path_length"] else group["refresh"]
    keep = math.sqrt(1 - refresh)
    return Pace(keep, (keep * previous + step_size) / 2, math.sqrt(refresh * tau), step_size, friction, coupling, tau)


def overdamped_pace(group: Group) -> Pace:
    """SGLD, `x += -lr * g + sqrt(2 * lr * tau) * z`: the move is `v1`, and a vast friction forgets it."""
    lr = unit_step_size(group) ** 2 if group["warmup"] else group["lr"]
    return Pace(0.0, lr, math.sqrt(2 * lr * tau_of(group)), 2.0, 1e4, 0.0, 0.0)


def damping(friction: Values, coupling: Values, tau: float, thermostat: Values) -> tuple[Values, Values, Values]:
    """The friction `f`, and the `decay` and `spread` of `v = decay * v1 + spread * z`."""
    applied = at_least(friction + (thermostat - 1) * coupling, _MIN_FRICTION)
    size = at_least(abs(applied), 1e-20)  # for the limit at 0
    # (1 - exp(-2 * f)) / f, in a form that serves both signs of f
    factor = -expm1(-2 * size) / size * exp(size - applied)
    return applied, exp(-applied), sqrt(tau * friction * factor)


def kinetic(before: Values, after: Values, applied: Values) -> Values:
    """`k`, from `v1**2`, `v**2` and `f`; or the sum of `k`, from their sums."""
    return before + (after - before) * (0.5 + tanh(applied / 2) / 4)


def pull(coupling: Values, tau: float, total: Values, count: Values) -> Values:
    """How hard `count` values whose `k` add up to `total` pull on their thermostat. `tau` must be positive."""
    return at_most(coupling, _MAX_GAIN) * (total / tau - count)


def has_thermostat(group: Group) -> bool:
    return "thermostat_mass" in group and group["temperature"] > 0


def thermostat_bounds(group: Group) -> tuple[float, float]:
    """Bounds that stop `r` from winding up during burn-in, and always leave room around its resting value, 1."""
    if group["warmup"]:  # at so low a friction, it would take very long to come back from further out
        return -3.0, 5.0
    unit = unit_friction(group)
    return _MIN_FRICTION / unit, max(2 / unit, 4.0)


def next_thermostat(
    inertia: Values, low: Values, high: Values, thermostat: Values, total: Values, count: Values
) -> Values:
    """The next `r`, from `thermostat_mass`, the bounds, the last `r`, and a tensor's pull and count over all shards."""
    return at_most(at_least(thermostat + total / (count * inertia), low), high)
