"""What `Sparsify` has steered a model to, so that `prune` can tell when its cut is another one."""

from typing import NamedTuple

from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..common.checks import warn

# Beyond this factor from `keep`, a count is not about `keep`. A unit that stays also loses its small weights.
MISS, _MISS_OF_UNITS = 1.33, 2.0
_GOALS = WeakTensorKeyDictionary()


class Goal(NamedTuple):
    keep: int
    # How many tensors share it.
    tensors: int
    is_of_units: bool


def note(weights: list[Tensor], keep: int, is_of_units: bool) -> None:
    goal = Goal(keep, len(weights), is_of_units)
    for weight in weights:
        _GOALS[weight] = goal


def check(kept: dict[Tensor, int]) -> None:
    """`kept` has the number of values that a cut leaves of each weight."""
    goals = {id(goal): goal for goal in map(_GOALS.get, kept) if goal is not None}
    for goal in goals.values():
        counts = [count for weight, count in kept.items() if _GOALS.get(weight) is goal]
        miss = _MISS_OF_UNITS if goal.is_of_units else MISS
        if len(counts) == goal.tensors and not goal.keep / miss <= sum(counts) <= goal.keep * miss:
            cure = "For whole units, use schedules.Slim." if goal.is_of_units else "Give prune the same keep."
            warn(
                f"This cut leaves {sum(counts):,} weights, but Sparsify was steered to {goal.keep:,}, so it may cost "
                f"much accuracy. {cure}"
            )


def forget(weights: list[Tensor]) -> None:
    for weight in weights:
        _GOALS.pop(weight, None)
