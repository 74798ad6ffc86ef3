"""Draws to ArviZ and to pandas, which are imported on first use."""

import importlib
import itertools
import math
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .diagnostics import diagnose, quantile

# An object of ArviZ or pandas. They are optional, and ArviZ's class changes with its version.
Foreign: TypeAlias = Any
# The draws that are summarised at once.
_BLOCK = 2**22


def _imported(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f'this needs {name}: install qsgmc\'s "arviz" extra, or run `pip install {name}`') from error


def _arrays(tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: (t.float() if t.dtype is torch.bfloat16 else t).numpy() for name, t in tensors.items()}


def checked_likelihood(given: Mapping[str, Tensor] | None, size: tuple[int, int]) -> dict[str, Tensor]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f'log_likelihood must be a dict of tensors, such as {{"y": ...}}, got {type(given).__name__}')
    found = {name: torch.as_tensor(value).detach().cpu().double() for name, value in (given or {}).items()}
    for name, value in found.items():
        if value.shape[:2] != size or value.ndim < 3:
            raise ValueError(
                f"log_likelihood[{name!r}] needs the shape (chain, draw, observation), starting with {size}; "
                f"got {tuple(value.shape)}"
            )
    return found


def to_arviz(draws: Mapping[str, Tensor], stats: Mapping[str, Tensor], likelihood: Mapping[str, Tensor]) -> Foreign:
    arviz, given = _imported("arviz"), {"posterior": draws, "sample_stats": stats, "log_likelihood": likelihood}
    groups = {name: _arrays(tensors) for name, tensors in given.items() if tensors}
    # ArviZ 0.x takes the 1.x form too, and silently builds the wrong data from it.
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def _columns(draws: Tensor, count: int, shares: tuple[float, float]) -> np.ndarray:
    """For `draws` as (chain, draw, value), where one draw may stand for all `count`."""
    if draws.shape[1] < count and not draws.eq(draws[:1]).all():  # each chain stands still in a place of its own
        draws = draws.expand(-1, count, -1)
    ordered = np.sort(draws.flatten(0, 1).T.to(torch.float64, memory_format=torch.contiguous_format).numpy())
    edges = [np.where(np.isnan(ordered[:, -1]), math.nan, quantile(ordered, share)) for share in shares]
    if draws.shape[1] < count:
        zeros, ess = np.zeros(len(ordered)), len(draws) * (count // 2 * 2) if count >= 4 else math.nan
        return np.stack([ordered[:, 0], zeros, *edges, zeros + ess, zeros + ess, zeros + math.nan], 1)
    sd = ordered.std(1, ddof=1) if ordered.shape[1] > 1 else math.nan * ordered[:, 0]
    return np.stack([ordered.mean(1), sd, *edges, *diagnose(draws)], 1)


def summary(draws: Iterable[tuple[str, Tensor]], chains: int, count: int, interval: float) -> Foreign:
    pandas, shares = _imported("pandas"), ((1 - interval) / 2, (1 + interval) / 2)
    names = ["mean", "sd", *(f"{100 * share:g}%" for share in shares), "ess_bulk", "ess_tail", "r_hat"]
    rows, parts, width = [], [np.empty((0, len(names)))], max(1, _BLOCK // (chains * count))
    for name, values in draws:
        shape = values.shape[2:]
        flat = values.reshape(*values.shape[:2], shape.numel())
        parts += [_columns(flat[..., first : first + width], count, shares) for first in range(0, shape.numel(), width)]
        rows += [f"{name}{list(index) if index else ''}" for index in itertools.product(*map(range, shape))]
    return pandas.DataFrame(np.concatenate(parts), index=rows, columns=names)
