"""Draws to ArviZ and to pandas, which are imported on first use."""

import importlib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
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


def _array(values: Any) -> np.ndarray:
    if not isinstance(values, Tensor):
        return np.asarray(values)
    return (values.float() if values.dtype is torch.bfloat16 else values).numpy(force=True)


def group(title: str, given: Mapping[str, Tensor] | None, size: tuple[int, ...] = ()) -> dict[str, np.ndarray]:
    """`size` is how each shape must start."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f'{title} must be a dict of tensors, such as {{"y": ...}}, got {type(given).__name__}')
    found = {name: _array(values) for name, values in (given or {}).items()}
    for name, values in found.items():
        if values.shape[: len(size)] != size:
            raise ValueError(
                f"{title}[{name!r}] needs the shape (chain, draw, ...), starting with {size}; got {values.shape}"
            )
    return found


def likelihood(given: Mapping[str, Tensor] | None, size: tuple[int, int]) -> dict[str, np.ndarray]:
    found = group("log_likelihood", given, size)
    for name, values in found.items():
        if values.ndim < 3:
            raise ValueError(f"log_likelihood[{name!r}] needs an axis of observations, starting with {size} before it")
    return {name: values.astype(np.float64) for name, values in found.items()}


def to_arviz(
    given: Mapping[str, Mapping[str, Any]], coords: Mapping[str, Iterable[object]], dims: Mapping[str, Sequence[str]]
) -> Foreign:
    arviz = _imported("arviz")
    groups = {title: {name: _array(values) for name, values in each.items()} for title, each in given.items() if each}
    if unknown := [name for name in dims if not any(name in each for each in groups.values())]:
        raise ValueError(f"dims names {unknown}, which neither the draws nor any other group holds")
    # ArviZ 0.x takes the 1.x form too, and silently builds the wrong data from it.
    is_old = arviz.__version__.startswith("0.")
    named = str if is_old else _without_slashes
    labels: dict[str, object] = {
        "coords": {named(axis): _array(each) if isinstance(each, Tensor) else each for axis, each in coords.items()},
        "dims": {
            named(name): list(map(named, [axes] if isinstance(axes, str) else axes)) for name, axes in dims.items()
        },
    }
    groups = {title: {named(name): values for name, values in each.items()} for title, each in groups.items()}
    return arviz.from_dict(**groups, **labels) if is_old else arviz.from_dict(groups, **labels)


def _without_slashes(name: str) -> str:
    """ArviZ 1.x reads a slash as a path. The sign for division looks alike, and runs into no other name."""
    return name.replace("/", "\N{DIVISION SLASH}")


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
