"""Early stopping for a regression's descent.

A network with enough weights would descend to a perfect fit with no noise. That is a funnel, which a chain is slow to
leave. So the descent first goes without some rows, and if it has overfitted by them, it ends where it did best.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..langevin.warmup import DECAY
from .energy import Energy

# There is no such danger with so many observations for each weight, or so many batches.
_SAFE_OBSERVATIONS, _MOST_BATCHES = 4, 100
# One batch in so many is held out, and judged after every so many steps.
_FOLDS, _JUDGED_EVERY = 5, 10
# The descent has overfitted if its noise has been under this share of the least error on the held-out rows.
_OVERFITTED = 0.5


def may_overfit(energy: Energy) -> bool:
    examples, weights = energy.examples, sum(each.numel() for each in energy.weights.values())
    if energy.log_noise is None or energy.observations >= _SAFE_OBSERVATIONS * weights:
        return False
    can_split = examples.repeats and 1 < examples.in_batches_of(_fold(energy)).batches <= _MOST_BATCHES
    return not energy.ranks.any([not can_split], energy.device)[0]


def _fold(energy: Energy) -> int:
    return math.ceil(energy.survey.rows / _FOLDS)


class EarlyStop:
    """For a descent of so many `steps`. `state` is what a checkpoint needs."""

    def __init__(self, energy: Energy, steps: int) -> None:
        self._energy, self._steps = energy, steps
        # The last part, in which the lr falls, has all rows.
        self._verdict_at = round((1 - DECAY) * steps)
        pieces = list(energy.examples.in_batches_of(_fold(energy)).epoch(0))
        self._batches, self._held = len(pieces), pieces[::_FOLDS]
        self._seen = [piece for number, piece in enumerate(pieces) if number % _FOLDS]
        self.state: dict[str, Any] = {"error": math.inf, "noise": math.inf, "best": {}, "has_stopped": False}

    def gradients(self, step: int) -> list[Tensor] | None:
        """For that step, or None if it takes all rows. It may first put the best weights back."""
        if step <= self._verdict_at and (step == self._verdict_at or not step % _JUDGED_EVERY):
            self._judge(is_last=step == self._verdict_at)
        if self.state["has_stopped"] and step <= self._steps:
            # Before each step, so that the sampler learns the size of the gradients there.
            self._energy.put(self.state["best"])
        if step >= self._verdict_at:
            return None
        return self._energy.gradients(self._seen[step % len(self._seen)], self._batches)

    @torch.no_grad()
    def _judge(self, is_last: bool) -> None:
        energy, state = self._energy, self.state
        error = _typical(energy.residual_sd(self._held))
        state["noise"] = min(state["noise"], _typical(energy.noise(energy.log_noise)))
        if error < state["error"]:
            state["error"], state["best"] = error, {name: each.clone() for name, each in energy.sampled.items()}
        state["has_stopped"] = is_last and state["noise"] < _OVERFITTED * state["error"]


def _typical(sds: Tensor | None) -> float:
    """The geometric mean over the columns."""
    assert sds is not None
    return sds.log().mean().exp().item()
