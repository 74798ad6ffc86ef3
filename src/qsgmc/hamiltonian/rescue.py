"""Finds the chains that a warm-up has left in places that hold next to none of the posterior."""

import math

import torch
from torch import Tensor

from ..common.precision import exact
from . import preconditioner
from .state import PathTuning
from .transition import Place

# The shares of a warm-up at which chains are moved, and how many paths before each are looked at.
_TIMES, _WATCHED = (0.25, 0.4, 0.55, 0.75), 8
_SHORTEST_WARMUP = 50


def sources(tuning: PathTuning, total: int, place: Place, temperature: float) -> Tensor | None:
    """Watch where a path has ended. At a rescue, return for each chain the one whose place it takes."""
    if total < _SHORTEST_WARMUP or len(place.energy) == 1:
        return None
    paths_until = [int(share * total) - tuning["paths"] for share in _TIMES]
    if total // 20 in paths_until:
        tuning["earlier_energy"] = place.energy / temperature
    if not any(0 <= paths < _WATCHED for paths in paths_until):
        return None
    energy, gradient = place.energy / temperature, exact(place.gradient)
    energies = torch.cat([tuning.pop("recent_energies", energy[None][:0]), energy[None]])
    gradients = torch.cat([tuning.pop("recent_gradients", gradient[None][:0]), gradient[None]])
    if 0 not in paths_until:
        tuning["recent_energies"], tuning["recent_gradients"] = energies, gradients
        return None

    energy, log_step = energies.mean(0), tuning["log_step"]
    whitened = preconditioner.whiten(tuning["factor"], gradients, gradients)[1]
    # A wide mode holds more than its energy suggests, and the size of its gradients says how wide it is.
    free_energy = energy + whitened.square().mean(0).clamp_min(1e-300).log().sum(1) / 2
    margin = 10 + 3 * math.sqrt(gradient.shape[1])
    behind = ((energy[:, None] > energy + margin) & (free_energy[:, None] > free_energy + margin)).any(1)
    behind |= (log_step < log_step[~behind].quantile(0.5) - math.log(1000)) & (energy > energy.min())
    source = torch.arange(len(energy), device=energy.device)
    healthy = source[~behind]
    source[behind] = healthy[source[: int(behind.sum())] % len(healthy)]
    tuning["log_step"] = log_step[source]
    return source
