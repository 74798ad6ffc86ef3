"""Rank-normalised split R-hat, and bulk and tail ESS (Vehtari et al., 2021), for many values at a time."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The draws that are worked on at once.
_BLOCK = 2**20
# A run with fewer draws in a chain is taken for a trial of the code, and is not judged.
FEWEST_JUDGED = 20


class Diagnostics(NamedTuple):
    """For each value. NaN where it is not finite, or has fewer than four draws; R-hat also where it never changes."""

    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray


def _halves(values: np.ndarray) -> np.ndarray:
    half = values.shape[2] // 2
    return np.concatenate([values[:, :, :half], values[:, :, -half:]], 1)


def _normal_scores(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """`scores` is indexed by twice the rank from 0. Equal values share their mean rank."""
    flat = values.reshape(len(values), -1)
    order, places = flat.argsort(1), np.arange(flat.shape[1], dtype=np.int32)
    ordered, edge = np.take_along_axis(flat, order, 1), np.ones((len(flat), 1), bool)
    changes = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.concatenate([edge, changes], 1) * places, 1)
    after = np.maximum.accumulate(np.concatenate([edge, changes[:, ::-1]], 1) * places, 1)[:, ::-1]
    found = np.empty_like(flat)
    np.put_along_axis(found, order, scores[first + places[-1] - after], 1)
    return found.reshape(values.shape)


def _r_hat(values: np.ndarray) -> np.ndarray:
    return np.sqrt(1 - 1 / values.shape[2] + values.mean(2).var(1, ddof=1) / values.var(2, ddof=1).mean(1))


def _ess(values: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    chains, draws = values.shape[1:]
    means = values.mean(2, keepdims=True)
    spectrum = torch.view_as_real(torch.fft.rfft(torch.from_numpy(values - means), 2 * draws))
    covariances = torch.fft.irfft(spectrum.square_().mean(1).sum(-1))[:, :draws].numpy() / draws
    within = covariances[:, :1] * draws / (draws - 1)
    rho = 1 - (within - covariances) / (covariances[:, :1] + means.var(1, ddof=1))
    rho[:, 0], count = 1, max((draws - 1) // 2, 1)
    even, pairs = rho[:, : 2 * count : 2], rho[:, : 2 * count].reshape(len(rho), count, 2).sum(2)
    ended = pairs <= 0
    ended[:, -1] = True
    last, rows = ended.argmax(1), np.arange(len(rho))
    total = (np.minimum.accumulate(pairs, 1) * (np.arange(count) < last[:, None])).sum(1)
    rest = np.where((even[rows, last] > 0) | (pairs[rows, last] >= 0), even[rows, last], 0)
    ess = chains * draws / np.maximum(2 * total - 1 + rest, 1 / math.log10(chains * draws))
    return np.where(np.ptp(values, (1, 2)) == 0, chains * draws, ess)


def ess_of_means(values: np.ndarray) -> np.ndarray:
    """`values` is (value, chain, draw)."""
    return _ess(_halves(values))


def diagnose(draws: Tensor) -> Diagnostics:
    """`draws` is (chain, draw, ...), and the results are flat."""
    chains, length = draws.shape[:2]
    columns = draws.reshape(chains, length, draws.shape[2:].numel())
    found = np.full((3, columns.shape[2]), math.nan)
    if length < 4:
        return Diagnostics(*found)
    size = chains * (length // 2 * 2)
    ranks = torch.arange(2 * size, dtype=torch.float64, device="cpu") / 2 + 1
    scores, width = torch.special.ndtri((ranks - 3 / 8) / (size + 1 / 4)).numpy(), max(1, _BLOCK // size)
    with np.errstate(all="ignore"):
        for start in range(0, columns.shape[2], width):
            block = columns[:, :, start : start + width].permute(2, 0, 1)
            values = block.to(torch.float64, memory_format=torch.contiguous_format).numpy()
            ordered, halves = np.sort(values.reshape(len(values), -1)), _halves(values)
            low, middle, high = (quantile(ordered, share)[:, None, None] for share in (0.05, 0.5, 0.95))
            if length % 2:  # the halves leave a draw out
                middle = np.median(halves, (1, 2), keepdims=True)
            bulk, folded = _normal_scores(halves, scores), _normal_scores(np.abs(halves - middle), scores)
            tail = np.minimum(*(_ess((halves <= edge).astype(np.float64)) for edge in (low, high)))
            results = _ess(bulk), tail, np.fmax(_r_hat(bulk), _r_hat(folded))
            changing = np.where(ordered[:, 0] == ordered[:, -1], math.nan, results[2])
            finite = np.isfinite(ordered[:, [0, -1]]).all(1)
            found[:, start : start + width] = np.where(finite, (*results[:2], changing), math.nan)
    return Diagnostics(*found)


def quantile(ordered: np.ndarray, share: float) -> np.ndarray:
    """Of sorted rows, by linear interpolation."""
    below, part = divmod(share * (ordered.shape[1] - 1), 1)
    low, high = ordered[:, int(below)], ordered[:, min(int(below) + 1, ordered.shape[1] - 1)]
    return low + part * (high - low) if part != 0.5 else (low + high) / 2
