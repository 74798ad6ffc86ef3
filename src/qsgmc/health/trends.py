"""Signs that show in the size of the weights: a scale that drifts, a flat posterior, and a collapse into a funnel."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..common.group import Group
from ..langevin.slots import Describe
from ..priors import learns_scale
from .members import Finding, Observed, first_chain, norms

# A size has drifted once it has changed by this factor, and by more than so many of a norm's own errors.
_DRIFT, _ERRORS = 1.25, 5.0
# It must have gone the same way between this share of the checks, of which there must be so many.
_STEADY, _FEWEST_CHECKS = 0.8, 3
# In a proper posterior, the force on a value times its distance from the mean averages 1.
_NO_FORCE = 0.05
# In a collapse the spread shrinks so many times, the gradient grows so many times, and at most so many sds are left.
_SHRINKS, _STIFFENS, _THERMAL = 10.0, 5.0, 4.0
_FEWEST_VALUES = 5

_NEEDS_PRIOR = (
    "This posterior needs a prior. With prior=None nothing holds {} in place, as when the classes can be separated, "
    'so the weights wander off and the predictions grow too sure. Give prior=Normal("learned"), or a Normal(std).'
)


class Drift:
    """The norms of the weights that have a flat or a learned prior, at each check of the sampling."""

    def __init__(self) -> None:
        self._norms: dict[int, list[float]] = {}
        self._idle_checks = 0

    def check(self, members: list[Observed], describe: Describe) -> Iterator[Finding]:
        free = [each for each in members if each.group["prior"] is None or learns_scale(each.group["prior"])]
        if not free:
            return
        found = norms([each.weights for each in free] + [each.gradient for each in free]).view(2, -1).tolist()
        for member, size in zip(free, found[0], strict=True):
            history = self._norms.setdefault(member.number, [])
            history.append(size)
            if (factor := _drift(history, member.size)) is not None:
                if member.group["prior"] is not None:
                    yield "drift", _still_drifts(describe(member.number), factor, member.group)
                elif factor > 1:
                    yield "flat", _NEEDS_PRIOR.format(describe(member.number))
        flat = [(each, *sizes) for each, *sizes in zip(free, *found, strict=True) if each.group["prior"] is None]
        is_idle = all(size * force / each.tau < _NO_FORCE * each.weights.numel() for each, size, force in flat)
        self._idle_checks = self._idle_checks + 1 if flat and is_idle else 0
        if self._idle_checks >= _FEWEST_CHECKS and (history := self._norms[flat[0][0].number])[-1] != history[0]:
            yield "flat", _NEEDS_PRIOR.format(describe(flat[0][0].number))


def _drift(history: list[float], size: int) -> float | None:
    """The factor by which a norm has changed, if that is more than chance."""
    if len(history) < _FEWEST_CHECKS or not history[0] or not history[-1]:
        return None
    change = math.log(history[-1] / history[0])
    is_steady = np.mean(np.diff(history) * change > 0) >= _STEADY
    return math.exp(change) if is_steady and abs(change) > math.log(_DRIFT) + _ERRORS / math.sqrt(size) else None


def _still_drifts(parameter: str, factor: float, group: Group) -> str:
    return (
        f"The learned scale of {parameter} is still drifting: it is {factor:.2g} times what it was when sampling "
        f"began, so the draws so far are not from the posterior. Use a longer warmup, such as "
        f"{max(4 * group['warmup'], 2000)}."
    )


class Collapse:
    """A descent looks for the mode, and that of a hierarchy lies in the neck of its funnel.

    Its values then lie as close together as a force allows that is far stiffer than any they met on their way.
    """

    def __init__(self) -> None:
        self._seen: dict[int, list[Tensor]] = {}

    def record(self, members: list[Observed]) -> None:
        for each in members:
            if each.size >= _FEWEST_VALUES:
                weights, gradient = (first_chain(part, each.group).float() for part in (each.weights, each.gradient))
                pair = torch.stack([weights.std(), gradient.square().mean().sqrt()])
                self._seen.setdefault(each.number, []).append(pair)

    def check(self, members: list[Observed], describe: Describe) -> Iterator[Finding]:
        """Once the warm-up is over."""
        self.record(members)
        for each in (each for each in members if each.number in self._seen):
            seen = torch.stack(self._seen[each.number]).tolist()
            (widest, force_there), (spread, force) = max(seen), seen[-1]
            if widest > _SHRINKS * spread and _STIFFENS * force_there < force and spread * force < _THERMAL * each.tau:
                message = (
                    f"The values of {describe(each.number)} have collapsed: their spread fell from {widest:.2g} to "
                    f"{spread:.2g}. A prior whose scale is a parameter forms a funnel, and the warm-up's descent has "
                    "gone down its neck, where the chain is stuck. Write these values as scale * z, with a standard "
                    'normal prior on z; or put them under prior=Normal("learned"); or use qsgmc.sample.'
                )
                yield "collapse", message
