"""Longer paths, and several for each draw, where the end of a warm-up mixed slowly."""

import numpy as np
import torch
from torch import Tensor

from ..draws.diagnostics import diagnose
from ..hamiltonian.transition import MAX_STEPS
from .space import Space

# The share of a warm-up from which it is watched, and how much of it is.
WATCHED_FROM, CHAINS, _VALUES = 0.6, 16, 32
# The autocorrelation time that is aimed for, in draws.
_AIM = 3.0
_FEWEST_WATCHED, _SHORT, _MOST_PATHS = 50, 16, 8


def columns(space: Space) -> Tensor:
    """The values that are watched. Every variable has its turn, since a lone scale is often the slowest."""
    spans = [range(space.size)[variable.columns] for variable in space.variables]
    spaced = [span[:: max(len(span) // _VALUES, 1)] for span in spans]
    turns = sorted((turn, column) for span in spaced for turn, column in enumerate(span))
    return torch.tensor([column for _, column in turns[:_VALUES]], device=space.start.device)


def lengthened(series: Tensor, steps: int) -> tuple[int, int]:
    """The steps of a path and the paths of a draw, from `series` as (path, chain, value) at so many `steps`."""
    if len(series) < _FEWEST_WATCHED:
        return steps, 1
    # Each chain is centred, since no length joins separate modes.
    found = diagnose((series - series.mean(0)).transpose(0, 1).cpu())
    excess = series.shape[:2].numel() / np.nan_to_num([found.ess_bulk, found.ess_tail], nan=np.inf).min() / _AIM
    if excess < 1.7:
        return steps, 1
    # A short path diffuses through a tail, so twice the length gains more than twice.
    steps, excess = (2 * steps, excess / 3) if steps <= _SHORT else (steps, excess)
    return steps, max(min(round(excess), _MOST_PATHS, MAX_STEPS // steps), 1)
