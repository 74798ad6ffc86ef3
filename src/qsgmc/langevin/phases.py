"""The phases of a chain. Each names the tensors that it keeps, and turns a group's options into a step's `Settings`.

A warm-up first descends like Adam. From then on each value has a step of its own, which gives all values the same share
of heat from gradient noise, whatever their units. The tuning steers those steps until that share is `noise_share`, or
until curvature allows no more, and the sampling keeps them. docs/equations.md gives the reasons.
"""

import math
from abc import ABC, abstractmethod

from ..common.group import Group
from ..priors import learns_scale, power_law
from . import warmup
from .elementwise import Values, at_most, clip
from .rule import LEAST_FRICTION, MAX_REACH, MIN_FRICTION, Settings
from .warmup import descent_steps, tau_of

# The share of the descent over which its lr rises, and the most that a value's own lr may grow.
_RISE, _MOST_GROWTH = 0.05, 1e5
# In nats for each unit of a weight. Along a flat direction, even rounding can give a gradient a steady sign.
_NEGLIGIBLE_FORCE = 0.1
# Adam's rate for the squared gradient. It must forget a cold start, so a descent lasts so many of its memories.
_LEAST_SQUARES_RATE, _MOST_SQUARES_RATE, _MEMORIES = 0.01, 0.05, 12
# A descent would shrink a learned scale to 0, so there AdamW's weight decay stands in for that prior.
WEIGHT_DECAY = 0.1
# The friction where noise limits the step. A short warm-up has more, so that it lasts this many times 1 / friction.
_LEAST_BASE_FRICTION, _MOST_BASE_FRICTION, _RELAXATIONS = 0.01, 0.05, 8
# The first share of the tuning, in which the chain warms up from where the descent has left it.
_SETTLING = 0.6
# A learned scale moves only as fast as friction takes energy away. So its tuning begins at this friction, which falls
# to the base one between these shares of it.
_FIRST_FRICTION, _EASES_FROM, _EASES_UNTIL = 0.1, 0.55, 0.9
# The share of the tuning's steps in which the weights stand still. The golden ratio spreads them, and follows no epoch.
_STILL_SHARE, _GOLDEN = 0.2, (math.sqrt(5) - 1) / 2
# The momentum is clipped at this many thermal sds, so that a value which wakes up cannot be thrown far.
CLIP = 6.0
# The cap on the step opens from this share of itself, over at most so many steps.
_CLOSED_CAP, _OPENING_STEPS = 1e-12, 150
# Without a thermostat the noise's heat stays in the draws, so those samplers take this part of the share.
_WITHOUT_THERMOSTAT = 0.4
# Once the chain has settled, the gain's speed falls as `_GAIN_TIME / steps`, between these bounds.
_FASTEST_GAIN, _SLOWEST_GAIN, _GAIN_TIME = 0.03, 1e-3, 3
# The work follows a change of the step only as friction allows, so the allowance is this many times slower than that.
_ALLOWANCE_LAG = 8
# The heat that the tuning reports is a mean over about this share of it.
_REPORTED_SHARE = 0.2
# At a learned friction, which is low, a thermostat would take very long to come back from further out.
_LEARNED_THERMOSTAT_BOUNDS = -3.0, 5.0
# Without a warm-up, a thermostat may reach this friction, and in any case this value.
_MOST_FRICTION, _LEAST_UPPER_BOUND = 2.0, 4.0
# A rare, very light mass must not magnify the thermostat's jitter without bound.
_MAX_COUPLING = 3.0
# Keeps the log of a prior's variance within float32.
_MOST_LOG_VARIANCE = 60

Switches = dict[str, float]


class Phase(ABC):
    @abstractmethod
    def tensors(self, group: Group) -> tuple[str, ...]:
        """The entries of a `TensorState` that it keeps for each value."""

    @abstractmethod
    def _settings(self, group: Group, is_first: bool, starts_path: bool) -> Switches: ...

    def settings(self, group: Group, feels_prior: bool, is_first: bool, starts_path: bool) -> Settings:
        """At a unit mass. `is_first` says that there is no earlier step to close."""
        found = {"tau": tau_of(group), "is_first": float(is_first), "overdamped": float("momentum" not in group)}
        prior = _prior_settings(group) if feels_prior else {}
        return Settings(**found | prior | self._settings(group, is_first, starts_path))


class Descent(Phase):
    """Adam, in which each value's lr grows while its gradient is steady. SGLD keeps no tensor for that growth."""

    def tensors(self, group: Group) -> tuple[str, ...]:
        return ("squares", "gradient_mean", "growth") if "momentum" in group else ("squares", "gradient_mean")

    def _settings(self, group: Group, is_first: bool, starts_path: bool) -> Switches:
        steps = descent_steps(group)
        progress = (group["warmed"] + 0.5) / steps
        # The long tail of a cubic lets values with a narrow posterior settle.
        share = min(1.0, progress / _RISE, ((1 - progress) / warmup.DECAY) ** 3)
        lr = group["lr"] * share
        decay = {"prior_scale": 0.0, "weight_decay": lr * share * WEIGHT_DECAY} if learns_scale(group["prior"]) else {}
        return decay | {
            "descends": 1.0,
            "lr": lr,
            "mean_rate": 1 - group.get("momentum", 0.9),
            "squares_rate": _squares_rate(group),
            "most_growth": math.log(_MOST_GROWTH) if "momentum" in group else 0.0,
            "negligible": (_NEGLIGIBLE_FORCE / group["num_data"]) ** 2,
        }


class Plain(Phase):
    """Without a warm-up, `lr` and `momentum` give the step and the friction, as in SGD."""

    def tensors(self, group: Group) -> tuple[str, ...]:
        return ("momentum",) if "momentum" in group else ()

    def step_size(self, group: Group) -> float:
        """At a unit mass, as is the friction. After a warm-up, each multiplies the learned one."""
        return math.sqrt(2 * group["lr"] / (1 + group["momentum"]) if "momentum" in group else group["lr"])

    def friction(self, group: Group) -> float:
        return -math.log(group["momentum"])

    def thermostat_bounds(self, group: Group) -> tuple[float, float] | None:
        """They stop it from winding up during burn-in. None while it rests."""
        friction = self.friction(group)
        return MIN_FRICTION / friction, max(_MOST_FRICTION / friction, _LEAST_UPPER_BOUND)

    def _settings(self, group: Group, is_first: bool, starts_path: bool) -> Switches:
        tau, step_size = tau_of(group), self.step_size(group)
        if "momentum" not in group:  # SGLD's whole move is `v1`, which no friction changes
            return {"kick": step_size**2, "fresh": step_size * math.sqrt(2 * tau), "step_size": 1.0}
        # The redraw falls between the two half kicks. Before a whole kick it samples too cold, at any step size.
        refresh = 1.0 if is_first else group["refresh"] * starts_path
        found = {"keep": math.sqrt(1 - refresh), "fresh": math.sqrt(refresh * tau)}
        if "thermostat_mass" in group and tau and (bounds := self.thermostat_bounds(group)):
            found["thermostat_speed"] = 1 / group["thermostat_mass"]
            found["least_thermostat"], found["most_thermostat"] = bounds
        return found | {"step_size": step_size, "friction": self.friction(group)}


class Sampling(Plain):
    """With the steps that the tuning has found."""

    def tensors(self, group: Group) -> tuple[str, ...]:
        return ("squares", *super().tensors(group))

    def step_size(self, group: Group) -> float:
        return math.sqrt(min(group["lr"] / group["warm_lr"], 1.0))

    def friction(self, group: Group) -> float:
        return 1.0

    def thermostat_bounds(self, group: Group) -> tuple[float, float] | None:
        return _LEARNED_THERMOSTAT_BOUNDS

    def _base_friction(self, group: Group) -> float:
        return base_friction(group)

    def _cap(self, group: Group) -> float:
        """Over the prior's variance and the squared friction. It damps critically a value that feels only its prior."""
        return 4 / warmup.tuned_tau(group) if learns_scale(group["prior"]) else 4 * group["num_data"]

    def _settings(self, group: Group, is_first: bool, starts_path: bool) -> Switches:
        cap, variance, tau, tuned_tau = self._cap(group), prior_variance(group), tau_of(group), warmup.tuned_tau(group)
        # SGLD's `v1` is its whole move, of twice the variance.
        thermal_variance = max(tau, tuned_tau) * (1 if "momentum" in group else 2)
        return super()._settings(group, is_first, starts_path) | {
            "learned": 1.0,
            "base_friction": self._base_friction(group),
            "aim": aim(group),
            "tuned_tau": min(tau or math.inf, tuned_tau),
            "cap": cap * variance if variance else 0.0,
            "cap_per_length": 0.0 if variance else cap,
            "limit": CLIP * thermal_variance**0.5,
        }


class Tuning(Sampling):
    """It samples, and steers each tensor's step by how its gradient changes.

    Now and then the weights stand still for a step. The next change is then noise alone, and the rest is curvature.
    """

    def tensors(self, group: Group) -> tuple[str, ...]:
        return (*super().tensors(group), "last_gradient")

    def step_size(self, group: Group) -> float:
        return 0.0 if _stands_still(group, _tuning_progress(group)[0]) else 1.0

    def friction(self, group: Group) -> float:
        return self.step_size(group)

    def _base_friction(self, group: Group) -> float:
        base, (done, total) = base_friction(group), _tuning_progress(group)
        left = clip((_EASES_UNTIL - done / total) / (_EASES_UNTIL - _EASES_FROM), 0.0, 1.0)
        return base * (_FIRST_FRICTION / base) ** left if learns_scale(group["prior"]) else base

    def thermostat_bounds(self, group: Group) -> tuple[float, float] | None:
        """At a low friction it waits until the chain has settled, or it would wind up on the way."""
        is_on = learns_scale(group["prior"]) or _has_settled(group)
        return super().thermostat_bounds(group) if is_on else None

    def _cap(self, group: Group) -> float:
        """The descent may end at a gradient of 0. Each value must feel its own before a step can throw it far."""
        done, total = _tuning_progress(group)
        return super()._cap(group) * _CLOSED_CAP ** max(1 - done / min(_OPENING_STEPS, total / 2), 0)

    def _settings(self, group: Group, is_first: bool, starts_path: bool) -> Switches:
        found = super()._settings(group, is_first, starts_path)
        if group["temperature"] and not _has_settled(group):
            found["squares_rate"] = _squares_rate(group)
        if is_first or not group["temperature"]:  # a first step has no earlier gradient to compare with
            return found
        (done, total), friction = _tuning_progress(group), self._base_friction(group)
        speed = max(1 / (1 / _FASTEST_GAIN + max(done - _SETTLING * total, 0) / _GAIN_TIME), _SLOWEST_GAIN)
        if "momentum" in group:
            found |= {"moving_share": 1 - _STILL_SHARE, "noise_weight": _stands_still(group, done - 1) / _STILL_SHARE}
        return found | {
            "tunes": 1.0,
            "gain_speed": speed,
            "most_gain": MAX_REACH / (2 * friction * LEAST_FRICTION * aim(group)) if "momentum" in group else 1.0,
            "allowance_speed": min(speed, friction / _ALLOWANCE_LAG),
            "memory": 1 / max(min(done + 1, _REPORTED_SHARE * total), 1),
        }


PLAIN, DESCENT, TUNING, SAMPLING = Plain(), Descent(), Tuning(), Sampling()


def phase_of(group: Group) -> Descent | Plain:
    """That of the next step."""
    if not group["warmup"]:
        return PLAIN
    if not warmup.is_running(group):
        return SAMPLING
    return TUNING if group["warmed"] >= descent_steps(group) else DESCENT


def _tuning_progress(group: Group) -> tuple[int, int]:
    """Its steps so far, and in all."""
    first = descent_steps(group)
    return group["warmed"] - first, group["warmup"] - first


def _has_settled(group: Group) -> bool:
    done, total = _tuning_progress(group)
    return done >= _SETTLING * total


def _stands_still(group: Group, done: int) -> bool:
    """In the tuning's step after so many. SGLD's steps are never long enough to need it."""
    return "momentum" in group and group["temperature"] > 0 and done > 0 and done * _GOLDEN % 1 < _STILL_SHARE


def _squares_rate(group: Group) -> float:
    """Until the chain has settled."""
    return min(max(_LEAST_SQUARES_RATE, _MEMORIES / max(descent_steps(group), 1)), _MOST_SQUARES_RATE)


def aim(group: Group) -> float:
    return warmup.odds(group) * (1.0 if "thermostat_mass" in group else _WITHOUT_THERMOSTAT)


def base_friction(group: Group) -> float:
    """Less friction lets shuffled epochs cancel more noise."""
    return min(max(_LEAST_BASE_FRICTION, _RELAXATIONS / group["warmup"]), _MOST_BASE_FRICTION)


def _prior_settings(group: Group) -> Switches:
    prior = group["prior"]
    if learns_scale(prior):
        # The temperature acts on the likelihood alone, since a colder prior would shrink its scale to 0.
        mean = prior.mean if isinstance(prior.mean, float) else 0.0  # type: ignore[union-attr]
        return {"prior_scale": tau_of(group), "prior_mean": mean, "learns_scale": 1.0}
    if (law := power_law(prior)) is None:
        return {}
    scale = law.scale / group["num_data"]
    return {"prior_scale": scale, "prior_p": law.p, "prior_smoothing": law.smoothing, "prior_mean": law.mean}


def prior_variance(group: Group) -> float | None:
    """Where it is fixed and known."""
    law = power_law(group["prior"])
    if law is None or not law.scale:
        return None
    logarithm = math.lgamma(3 / law.p) - math.lgamma(1 / law.p) + 2 / law.p * math.log(law.p / law.scale)
    return math.exp(min(max(logarithm, -_MOST_LOG_VARIANCE), _MOST_LOG_VARIANCE))


def under_mass(unit: Settings, mass: Values, typical_mass: Values, last_step_size: Values) -> tuple[Values, ...]:
    """The settings up to `rate`. The mass is one for all values, one for each chain, or one for each value.

    The momentum is whitened, `v = q / sqrt(m)`, so a new mass `m` is only a new time scale.
    """
    rate = mass**-0.5
    step_size = unit.step_size * rate
    friction = unit.friction * rate
    # The kick closes the last step and opens this one.
    kick = step_size if unit.is_first else (unit.keep * last_step_size + step_size) / 2
    # Gradient noise heats in proportion to 1 / m. So does this grow, which lets one thermostat suit every mass.
    coupling = friction * at_most((typical_mass / mass) ** 0.5, _MAX_COUPLING)
    return kick, step_size, friction, coupling, rate


def random_parts(
    unit: Settings, masses: tuple[Values, Values], typical_mass: Values, last_step_size: Values
) -> tuple[Values, Values]:
    """`random_kick` and `random_step`, from the last step's mass and this one's."""
    last = last_step_size * (1 - (masses[0] / typical_mass) ** 0.5)
    step_size = unit.step_size * (masses[1] ** -0.5 - typical_mass**-0.5)
    return step_size if unit.is_first else (unit.keep * last + step_size) / 2, step_size
