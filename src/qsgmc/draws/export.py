"""Draws to ArviZ, which is imported on first use."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

# An object of ArviZ or pandas. They are optional, and ArviZ's class changes with its version.
Foreign: TypeAlias = Any


def _arviz() -> ModuleType:
    try:
        import arviz
    except ImportError as error:
        raise ImportError('this needs ArviZ: install qsgmc\'s "arviz" extra, or run `pip install arviz`') from error
    return arviz


def _arrays(tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: (t.float() if t.dtype is torch.bfloat16 else t).numpy() for name, t in tensors.items()}


def to_arviz(draws: Mapping[str, Tensor], stats: Mapping[str, Tensor]) -> Foreign:
    arviz = _arviz()
    groups = {name: _arrays(tensors) for name, tensors in (("posterior", draws), ("sample_stats", stats)) if tensors}
    # ArviZ 0.x takes the 1.x form too, and silently builds the wrong data from it.
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def summary(draws: Mapping[str, Tensor], interval: float) -> Foreign:
    arviz = _arviz()
    import pandas  # type: ignore[import-untyped]

    draws = {name: values.double() for name, values in draws.items() if values.is_floating_point()}
    if not all(values.shape[1] for values in draws.values()):
        raise ValueError("there are no draws to summarise")
    data = to_arviz(draws, {})
    diagnostics = {
        "ess_bulk": arviz.ess(data, method="bulk"),
        "ess_tail": arviz.ess(data, method="tail", prob=(0.05, 0.95)),
        "r_hat": arviz.rhat(data),
    }
    tables = []
    for name, values in draws.items():
        flat = values.flatten(0, 1).reshape(values.shape[:2].numel(), -1).numpy()
        columns = {"mean": flat.mean(0), "sd": flat.std(0, ddof=1)}
        columns |= {f"{100 * q:g}%": np.quantile(flat, q, axis=0) for q in ((1 - interval) / 2, (1 + interval) / 2)}
        columns |= {column: np.ravel(result[name].values) for column, result in diagnostics.items()}
        rows = [f"{name}{list(index) if index else ''}" for index in np.ndindex(*values.shape[2:])]
        tables.append(pandas.DataFrame(columns, index=rows))
    return pandas.concat(tables)
