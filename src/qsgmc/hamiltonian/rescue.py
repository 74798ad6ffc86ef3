"""Moves the chains that a warm-up finds in places that hold next to none of the posterior."""

import math

import torch
from torch import Tensor

from . import preconditioner
from .state import PathTuning

# The shares of a warm-up at which chains are moved, and how many paths before each are looked at.
_TIMES, WATCHED = (0.25, 0.4, 0.55, 0.75), 8
_SHORTEST_WARMUP = 50


def paths_until(paths: int, total: int) -> float:
    """The next rescue."""
    times = [int(share * total) - paths for share in _TIMES] if total >= _SHORTEST_WARMUP else []
    return min((left for left in times if left >= 0), default=math.inf)


def sources(tuning: PathTuning, energies: Tensor, gradients: Tensor) -> Tensor:
    """For each chain, the one whose place it takes. The first axis of both tensors runs over the last paths."""
    chains, size = gradients.shape[1:]
    energy, log_step = energies.mean(0), tuning["log_step"]
    whitened = preconditioner.whiten(tuning["factor"], gradients, gradients)[1]
    # A wide mode holds more than its energy suggests, and the size of its gradients says how wide it is.
    free_energy = energy + whitened.square().mean(0).clamp_min(1e-300).log().sum(1) / 2
    margin = 10 + 3 * math.sqrt(size)
    behind = ((energy[:, None] > energy + margin) & (free_energy[:, None] > free_energy + margin)).any(1)
    behind |= (log_step < log_step[~behind].quantile(0.5) - math.log(1000)) & (energy > energy.min())
    source = torch.arange(chains, device=energy.device)
    healthy = source[~behind]
    source[behind] = healthy[source[: int(behind.sum())] % len(healthy)]
    return source
