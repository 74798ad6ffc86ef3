"""The strength of a sparsifying prior over a stage, and how it is steered to a number of surviving weights."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from ..common.distributed import Shards, local, local_part, whole
from ..common.group import Group
from ..common.precision import working
from ..priors import GroupLp, OnWeights, Prior

# A weight below this counts as gone.
THRESHOLD = 0.01
# How often in a stage the survivors are counted.
_COUNTS = 400
# Noise holds several times as many weights above the threshold as will stay there once the lr has fallen. So one
# counts only if it has kept its sign for this share of the stage, and for longer than momentum swings it.
_HOLD, _SWING = 0.05, 20
# The log of the count over `keep` is led to 0 as `(1 - progress)**pace`. Accuracy gains from an early arrival, but in a
# short stage the weights answer too late for one. A small, straight tail leaves room for those that die slowly.
_PACES, _TAIL = (3.0, 7.0), 0.1
# The log of the strength answers that log's excess, and its integral over the progress. A lack counts double.
_GAIN, _INTEGRAL_GAIN_BY_PACE, _MOST_EXCESS = 2.0, 6.0, 1.5
# How far the prior may move a weight at 0 in one step. More throws the dead weights back over the threshold.
_MOST_DRIFT = 3 * THRESHOLD


class StageShape(NamedTuple):
    """The first three are shares of the stage: over which the lr rises and falls, and a fixed strength rises."""

    rise: float = 0.05
    decay: float = 0.4
    ramp: float = 0.4
    smoothing: float = 0.01
    threshold: float = THRESHOLD


class ControllerState(TypedDict):
    level: float
    excess: float
    first_count: float
    ceiling: float
    # For each weight, at how many counts in a row it was beyond the threshold, with its sign.
    streaks: list[Tensor]


def trapezoid(progress: float, rise: float, decay: float) -> float:
    """Up over the first `rise` of the stage, and down to 0 over the last `decay`."""
    if progress >= 1:
        return 0.0
    return min(1.0, progress / rise if rise else 1.0, (1 - progress) / decay if decay else 1.0)


def slice_dim(prior: Prior | None) -> int | None:
    """The `dim` of a `GroupLp`, and None for any other prior."""
    prior = prior.prior if isinstance(prior, OnWeights) else prior
    return prior.dim if isinstance(prior, GroupLp) else None


def weights_of(groups: list[Group]) -> list[tuple[Tensor, Group]]:
    return [(p, g) for g in groups for p in g["params"] if p.requires_grad and p.ndim - bool(g["chains"]) > 1]


def peak_lr(group: Group) -> float:
    return group.get("initial_lr", group["lr"])


def slices_of(values: Tensor, group: Group, dim: int) -> Tensor:
    """As `(chain, slice, value)`."""
    values = values if group["chains"] else values[None]
    return values.movedim(dim % (values.ndim - 1) + 1, 1).flatten(2)


def _bounds(groups: list[Group], steps: int, p: float, smoothing: float) -> tuple[float, float]:
    """A first strength, which unopposed would take a usual weight to 0 in about the stage, and the largest."""
    weights = [(weight.detach(), group) for weight, group in weights_of(groups)]
    squares = sum(float(whole(torch.linalg.vector_norm(w, dtype=working(w.dtype)))) ** 2 for w, _ in weights)
    size = max(THRESHOLD, math.sqrt(squares / sum(w.numel() for w, _ in weights)))
    group = weights[0][1]
    # How far one step moves a weight under a unit force.
    reach = peak_lr(group) / (1 - group.get("momentum", 0.0)) / group["num_data"]
    first = size ** (2 - p) / (p * steps * reach)
    # A slice's force is spread over its values.
    room = 1 if slice_dim(group["prior"]) is None else 10
    return first, max(20 * first, room * _MOST_DRIFT / (p * (smoothing or THRESHOLD) ** (p - 1) * reach))


class StrengthController:
    """A PI controller. A weight that has gone seldom returns, so the count comes to `keep` from above."""

    def __init__(self, groups: list[Group], steps: int, keep: int, p: float, shape: StageShape) -> None:
        self.keep, self._steps, self._threshold = keep, steps, shape.threshold
        self.every = max(1, steps // _COUNTS)
        self._hold = max(1, round(max(_HOLD * steps, min(_SWING, steps / 5)) / self.every))
        self._pace = min(max(math.log2(steps / 64), _PACES[0]), _PACES[1])
        self._weights = [weight for weight, _ in weights_of(groups)]
        first, most = _bounds(groups, steps, p, shape.smoothing)
        streaks = [torch.zeros_like(weight, dtype=torch.int8) for weight in self._weights]
        self._state = ControllerState(
            level=math.log(first), excess=0.0, first_count=0.0, ceiling=math.log(most), streaks=streaks
        )

    @property
    def strength(self) -> float:
        excess = self._state["excess"]
        return math.exp(min(self._state["level"] + _GAIN * min(excess, 2 * excess), self._state["ceiling"]))

    def steer(self, groups: list[Group], moved: set[Tensor], done: int) -> None:
        """After `done` steps, a multiple of `every`."""
        state, count = self._state, max(self.count(groups, moved, min(self._hold, done // self.every)), 1.0)
        state["first_count"] = state["first_count"] or max(count, float(self.keep))
        left, way = 1 - done / self._steps, math.log(state["first_count"] / self.keep)
        goal = way * left**self._pace + _TAIL * left
        state["excess"] = min(max(math.log(count / self.keep) - goal, -_MOST_EXCESS), _MOST_EXCESS)
        change = _INTEGRAL_GAIN_BY_PACE * self._pace * state["excess"] * self.every / self._steps
        state["level"] = min(state["level"] + change, state["ceiling"])

    @torch.no_grad()
    def count(self, groups: list[Group], moved: set[Tensor], held: int) -> float:
        """For a chain, the weights that have `held` through so many counts, this one included. Waits for the device."""
        group_of, totals = {weight: group for group in groups for weight in group["params"]}, []
        for weight, streaks in zip(self._weights, self._state["streaks"], strict=True):
            if moved and weight not in moved:  # without a gradient it feels no prior
                continue
            group, values, mine = group_of[weight], local(weight), local(streaks)
            signs = (values >= self._threshold).to(torch.int8) - (values <= -self._threshold).to(torch.int8)
            if group["mask"] is not None:
                signs *= local_part(whole(group["mask"]).expand(weight.shape), weight).to(signs.device)
            mine.mul_(mine * signs > 0).add_(signs).clamp_(-self._hold, self._hold)
            if (dim := slice_dim(group["prior"])) is None:
                totals.append(Shards.of(weight).reduce((mine.abs() >= held).sum()))
            else:
                slices = slices_of(whole(streaks).abs() >= held, group, dim)
                totals.append(slices.any(2).sum() * slices.shape[2])
        return sum(map(int, totals)) / (groups[0]["chains"] or 1)

    def state_dict(self) -> ControllerState:
        return {**self._state, "streaks": [streaks.clone() for streaks in self._state["streaks"]]}

    def fits(self, saved: Mapping[str, object]) -> bool:
        streaks = saved.get("streaks")
        shapes = [getattr(each, "shape", None) for each in streaks] if isinstance(streaks, list | tuple) else None
        numbers = all(isinstance(saved.get(name), float) for name in self._state if name != "streaks")
        return numbers and shapes == [weight.shape for weight in self._weights]

    def load_state_dict(self, saved: ControllerState) -> None:
        pairs = zip(self._state["streaks"], saved["streaks"], strict=True)
        self._state = {**saved, "streaks": [mine.copy_(theirs) for mine, theirs in pairs]}
