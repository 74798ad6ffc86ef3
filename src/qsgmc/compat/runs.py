"""What the stored runs of `sample()` and of `qsgmc prune` lacked at first."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor


def recent_paths(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The entries of a warm-up's tuning that format 1 of the resume file kept apart."""
    return {f"recent_{name}": tensors[name] for name in ("energies", "gradients") if len(tensors.get(name, ()))}


def with_log_density(stats: dict[str, Tensor], place_of: Callable[[int], Any]) -> dict[str, Tensor]:
    """Statistics from before `lp`. It is NaN for a draw that was rounded onto the edge of a constraint."""
    found = torch.empty_like(stats["energy"])
    for draw in range(found.shape[1]):
        place = place_of(draw)
        found[:, draw] = -place.energy.where(place.position.isfinite().all(1), torch.nan)
    return stats | {"lp": found}


def schedule_of(run: Mapping[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """Format 1 of a pruning run had fixed strengths only, whose whole state is the count of batches."""
    return run.get("schedule") or fresh | {"last_epoch": run["done"]}


def load_sampler(sampler: torch.optim.Optimizer, stored: dict[str, Any]) -> None:
    """A pruning run once set these options only at a stage's first step, so its checkpoint may lack them."""
    names = ("lr", "prior", "noise_share")
    options = [{name: group[name] for name in names if name in group} for group in sampler.param_groups]
    sampler.load_state_dict(stored)
    for group, kept in zip(sampler.param_groups, options, strict=True):
        group.update(kept)
