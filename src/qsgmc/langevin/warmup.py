"""The course of a warm-up, as its group counts it. `phases.py` says what each part does."""

from ..common.group import Group

# Below this many steps there is no time to descend and to tune.
SHORTEST = 200
# A warm-up leaves at least so many steps to the tuning, unless that is over half of it.
_TUNING_STEPS = 600
# The last share of the descent, over which its lr falls.
DECAY = 0.3


def tau_of(group: Group) -> float:
    return group["temperature"] / group["num_data"]


def descent_steps(group: Group) -> int:
    """Half of a short warm-up, and up to three quarters of a long one."""
    total = group["warmup"]
    return max(total // 2, min(total - _TUNING_STEPS, total * 3 // 4))


def is_running(group: Group) -> bool:
    """Whether the next step belongs to the warm-up."""
    return group["warmed"] < group["warmup"]


def is_over(group: Group) -> bool:
    """Whether the last step came after the warm-up."""
    return not group["warmup"] or group["warmed"] > group["warmup"]


def ends_descent(group: Group) -> bool:
    """Whether the next step is the last of the descent."""
    return group["warmed"] + 1 == descent_steps(group)


def is_too_late_to_join(group: Group) -> bool:
    """Whether a tensor whose first step is the next one would miss too much of the descent."""
    return 2 * group["warmed"] > descent_steps(group)


def tuned_tau(group: Group) -> float:
    """What is learned holds for the last temperature that the warm-up has seen."""
    if not is_running(group):
        return group["warm_tau"]
    return tau_of(group) or group["warm_tau"] or 1 / group["num_data"]


def count_step(group: Group) -> None:
    """At temperature 0 there is nothing to tune to, so a warm-up waits before its lr decays."""
    if is_running(group):
        group["warm_lr"] = max(group["warm_lr"], group["lr"])
        group["warm_tau"] = tuned_tau(group)
        if not group["temperature"] and group["warmed"] >= (1 - DECAY) * descent_steps(group) - 1:
            return
    group["warmed"] += 1


def odds(group: Group) -> float:
    """The noise's heat over the injected heat, at the share that the group allows."""
    return group["noise_share"] / (1 - group["noise_share"])
