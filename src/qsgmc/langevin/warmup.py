"""The course of a warm-up, and the settings of each of its stages. docs/equations.md gives the reasons at length.

It first descends like Adam. From then on each value has a step of its own, which gives all values the same share of
heat from gradient noise, whatever their units. The rest of it tunes those steps until that share is `noise_share`.
"""

import enum
import math

from ..common.group import Group
from ..priors import learns_scale, power_law
from .rule import LEAST_FRICTION, MAX_REACH

# Below this many steps there is no time to descend and to tune.
SHORTEST = 200
# The momentum is clipped at this many thermal sds, so that a value which wakes up cannot be thrown far.
CLIP = 6.0
# Without a thermostat the noise's heat stays in the draws, so those samplers take this part of the share.
_WITHOUT_THERMOSTAT = 0.4
# The friction for each step where noise limits the step.
_FRICTION = 0.01
# The last share of the descent, over which its lr falls.
_DECAY = 0.3
# How old the running mean of the squared gradient counts as when the descent ends.
AGE_AFTER_DESCENT = 200
# A descent would shrink a learned scale to 0, so there AdamW's weight decay stands in for that prior.
WEIGHT_DECAY = 0.1


class WarmupStage(enum.Enum):
    OFF, DESCENT, TUNING, DONE = range(4)


def tau_of(group: Group) -> float:
    return group["temperature"] / group["num_data"]


def descent_steps(group: Group) -> int:
    """Half of a short warm-up, and up to three quarters of a long one."""
    total = group["warmup"]
    return max(total // 2, min(total - 600, total * 3 // 4))


def stage(group: Group) -> WarmupStage:
    """That of the next step."""
    if not group["warmup"]:
        return WarmupStage.OFF
    if group["warmed"] >= group["warmup"]:
        return WarmupStage.DONE
    return WarmupStage.TUNING if group["warmed"] >= descent_steps(group) else WarmupStage.DESCENT


def is_running(group: Group) -> bool:
    """Whether the next step belongs to the warm-up."""
    return group["warmed"] < group["warmup"]


def is_over(group: Group) -> bool:
    """Whether the last step came after the warm-up."""
    return not group["warmup"] or group["warmed"] > group["warmup"]


def is_too_late_to_join(group: Group) -> bool:
    """Whether a tensor whose first step is the next one would miss too much of the descent."""
    return 2 * group["warmed"] > descent_steps(group)


def _tuned_tau(group: Group) -> float:
    """What is learned holds for the last temperature that the warm-up has seen."""
    if not is_running(group):
        return group["warm_tau"]
    return tau_of(group) or group["warm_tau"] or 1 / group["num_data"]


def count_step(group: Group) -> None:
    """At temperature 0 there is nothing to tune to, so a warm-up waits before its lr decays."""
    if is_running(group):
        group["warm_lr"] = max(group["warm_lr"], group["lr"])
        group["warm_tau"] = _tuned_tau(group)
        if not group["temperature"] and group["warmed"] >= (1 - _DECAY) * descent_steps(group) - 1:
            return
    group["warmed"] += 1


def thermostat_may_move(group: Group) -> bool:
    """It waits until the weights have warmed up, or it would wind up on the way."""
    return not group["warmup"] or 2 * group["warmed"] >= group["warmup"] + descent_steps(group)


def odds(group: Group) -> float:
    """The noise's heat over the injected heat, at the share that the group allows."""
    return group["noise_share"] / (1 - group["noise_share"])


def aim(group: Group) -> float:
    return odds(group) * (1.0 if "thermostat_mass" in group else _WITHOUT_THERMOSTAT)


def base_friction(group: Group) -> float:
    """Less friction lets shuffled epochs cancel more noise. A short warm-up needs more, to warm up in time."""
    return min(max(_FRICTION, 8 / group["warmup"]), 0.05)


def _prior_variance(group: Group) -> float | None:
    law = power_law(group["prior"])
    if law is None or not law.scale:
        return None
    logarithm = math.lgamma(3 / law.p) - math.lgamma(1 / law.p) + 2 / law.p * math.log(law.p / law.scale)
    return math.exp(min(max(logarithm, -60), 60))


def descent_settings(group: Group) -> dict[str, float]:
    steps = descent_steps(group)
    progress = (group["warmed"] + 0.5) / steps
    return {
        "descends": 1.0,
        "ends_descent": float(group["warmed"] + 1 == steps),
        # A short rise, and a fall at the end. Its long tail lets values with a narrow posterior settle.
        "lr": group["lr"] * min(1.0, progress / 0.05, ((1 - progress) / _DECAY) ** 3),
        "mean_rate": 1 - group.get("momentum", 0.9),
        # By the end, the large gradients of a cold start must be forgotten, or they skew the tuning.
        "squares_rate": min(max(0.01, 12 / steps), 0.05),
        # SGLD has no tensor to keep a growth in.
        "most_growth": math.log(100) if "momentum" in group else 0.0,
    }


def learned_settings(group: Group) -> dict[str, float]:
    # The descent may end where the gradient is 0, and its square then says nothing. So the cap opens from next to
    # nothing, slowly enough for each value to feel its gradient before a step can throw it far.
    first = descent_steps(group)
    opened = (group["warmed"] - first) / min(150, (group["warmup"] - first) / 2)
    # At the cap, a value that feels only its prior is critically damped.
    cap = 4 * group["num_data"] * 1e-12 ** max(1 - opened, 0)
    variance, tau, tuned_tau = _prior_variance(group), tau_of(group), _tuned_tau(group)
    if learns_scale(group["prior"]):  # the temperature weakens its force
        cap /= tuned_tau * group["num_data"]
    # SGLD's `v1` is its whole move, of twice the variance.
    thermal_variance = max(tau, tuned_tau) * (1 if "momentum" in group else 2)
    return {
        "learned": 1.0,
        "base_friction": base_friction(group),
        "aim": aim(group),
        "tuned_tau": min(tau or math.inf, tuned_tau),
        "cap": cap * variance if variance else 0.0,
        "cap_per_length": 0.0 if variance else cap,
        "limit": CLIP * thermal_variance**0.5,
    }


def tuning_settings(group: Group) -> dict[str, float]:
    first, friction = descent_steps(group), base_friction(group)
    total, done = group["warmup"] - first, group["warmed"] - first
    speed = max(min(0.03, 3 / (done + 1)), 1e-3)
    return {
        "tunes": 1.0,
        "gain_speed": speed,
        "most_gain": MAX_REACH / (2 * friction * LEAST_FRICTION * aim(group)) if "momentum" in group else 1.0,
        "allowance_speed": min(speed, friction / 8),
        "memory": max(1 / (done + 1), 5 / max(total, 5)),
    }
