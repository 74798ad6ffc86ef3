"""From a group's options, and a path's mass, to the `Settings` of a step.

The momentum is whitened, `v = q / sqrt(m)`, so a new mass `m` is only a new time scale.
"""

import math

from ..common.group import Group
from ..priors import power_law
from . import warmup
from .elementwise import Values, at_most
from .rule import MIN_FRICTION, Settings
from .warmup import WarmupStage, tau_of

# A rare, very light mass must not magnify the thermostat's jitter without bound.
_MAX_COUPLING = 3.0


def unit_step_size(group: Group) -> float:
    """At a unit mass. After a warm-up it multiplies the learned step, which a larger `lr` must not overstep."""
    if not group["warmup"]:
        return math.sqrt(2 * group["lr"] / (1 + group["momentum"]) if "momentum" in group else group["lr"])
    return 1.0 if warmup.is_running(group) else math.sqrt(min(group["lr"] / group["warm_lr"], 1.0))


def unit_friction(group: Group) -> float:
    """At a unit mass. After a warm-up it multiplies the learned friction."""
    return 1.0 if group["warmup"] else -math.log(group["momentum"])


def has_thermostat(group: Group) -> bool:
    return "thermostat_mass" in group and group["temperature"] > 0


def thermostat_bounds(group: Group) -> tuple[float, float]:
    """They stop it from winding up during burn-in, and always leave room around its resting value, 1."""
    if group["warmup"]:  # at so low a friction, it would take very long to come back from further out
        return -3.0, 5.0
    friction = unit_friction(group)
    return MIN_FRICTION / friction, max(2 / friction, 4.0)


def _move_settings(group: Group, is_first: bool, starts_path: bool) -> dict[str, float]:
    tau, step_size = tau_of(group), unit_step_size(group)
    if "momentum" not in group:  # SGLD's whole move is `v1`, which no friction changes
        return {"kick": step_size**2, "fresh": step_size * math.sqrt(2 * tau), "step_size": 1.0}
    # The redraw falls between the two half kicks. Before a whole kick it samples too cold, at any step size.
    refresh = 1.0 if is_first else group["refresh"] * starts_path
    return {
        "keep": math.sqrt(1 - refresh),
        "fresh": math.sqrt(refresh * tau),
        "step_size": step_size,
        "friction": unit_friction(group),
    }


def at_unit_mass(group: Group, feels_prior: bool, is_first: bool, starts_path: bool) -> Settings:
    found = {"tau": tau_of(group), "is_first": float(is_first), "overdamped": float("momentum" not in group)}
    law = power_law(group["prior"])
    if law is not None and feels_prior:
        found["prior_scale"] = law.scale / group["num_data"]
        found.update(prior_p=law.p, prior_smoothing=law.smoothing, prior_mean=law.mean)
    stage = warmup.stage(group)
    if stage is WarmupStage.DESCENT:
        return Settings(**found, **warmup.descent_settings(group))
    found |= _move_settings(group, is_first, starts_path)
    if has_thermostat(group) and warmup.thermostat_may_move(group):
        found["thermostat_speed"] = 1 / group["thermostat_mass"]
        found["least_thermostat"], found["most_thermostat"] = thermostat_bounds(group)
    if stage is not WarmupStage.OFF:
        found |= warmup.learned_settings(group)
    # A first step has no earlier gradient to compare with.
    if stage is WarmupStage.TUNING and group["temperature"] and not is_first:
        found |= warmup.tuning_settings(group)
    return Settings(**found)


def under_mass(unit: Settings, mass: Values, typical_mass: Values, last_step_size: Values) -> tuple[Values, ...]:
    """The first `MASS_SETTINGS`. The mass is one for all values, one for each chain, or one for each value."""
    rate = mass**-0.5
    step_size = unit.step_size * rate
    friction = unit.friction * rate
    # The kick closes the last step and opens this one.
    kick = step_size if unit.is_first else (unit.keep * last_step_size + step_size) / 2
    # Gradient noise heats in proportion to 1 / m. So does this grow, which lets one thermostat suit every mass.
    coupling = friction * at_most((typical_mass / mass) ** 0.5, _MAX_COUPLING)
    return kick, step_size, friction, coupling, rate
