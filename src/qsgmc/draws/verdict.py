"""The warnings of `predict` and `predict_draws`, on whether the run was long enough for these outputs.

They rest on some of the outputs, and each counts by its sd. So neither the worst of a million outputs decides, nor the
many that hardly vary, such as the probabilities of unlikely classes.
"""

import math
import weakref
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common import noise
from ..common.checks import warn
from .chunks import LooseChunk
from .diagnostics import FEWEST_JUDGED, ess_of_means
from .file_chunks import FileChunk
from .samples import Samples, newest_chunk, size_of

# With fewer independent draws, a mean is off by over a third of an sd, and an sd by over a fifth.
LEAST_ESS = 10.0
# Beyond this, one chain shows less than about four fifths of the spread of all.
MOST_R_HAT = 1.25
# The most that the second half of a run may differ from the first, beyond chance: in its mean, in sds, and in the log
# of its sd.
MOST_SHIFT, MOST_GROWTH = 0.3, 0.2
# Values that differ by less than this share of the largest show little but float32's rounding.
_ROUNDING = 1e-6
# The most outputs that are judged, and the most numbers that are kept of them.
_MOST_OUTPUTS, _MOST_NUMBERS = 512, 2**20
# A run that has passed is judged again only on so many times the outputs, since each verdict may be a false alarm.
_MORE_OUTPUTS = 8
# By a run's identity: the most outputs that it has passed on, or infinity once it has been warned of.
_judged: weakref.WeakKeyDictionary[object, dict[Hashable, float]] = weakref.WeakKeyDictionary()


class Evidence(NamedTuple):
    ess: float
    r_hat: float
    shift: float
    growth: float


class Witness:
    """Keeps all draws of some outputs of each batch. `batches` is their number, if that is known."""

    def __init__(self, samples: Samples, batches: int | None) -> None:
        self._samples, self._shape = samples, size_of(samples)
        chains, draws = self._shape
        owner, self._run = _identity(samples)
        self._judged = _judged.setdefault(owner, {})
        self._room = min(_MOST_OUTPUTS, max(_MOST_NUMBERS // (chains * draws), 16))
        self._for_each_batch = max(self._room // (batches or 16), 1)
        self._kept: list[Tensor] = []
        self._places: Tensor | None = None

    def note(self, chain: int, first: int, values: Tensor) -> None:
        """`values` are the outputs of some draws. Each batch starts with the first draw of the first chain."""
        flat = values.reshape(len(values), values.shape[1:].numel())
        if not chain and not first:
            self._begin_batch(flat)
        if self._places is not None:
            self._kept[-1][chain, first : first + len(flat)] = flat.index_select(1, self._places)

    def _begin_batch(self, flat: Tensor) -> None:
        size, count, self._places = flat.shape[1], min(self._for_each_batch, self._room, flat.shape[1]), None
        if count and not flat.is_complex():
            # At random, since even steps might meet the same class in every row.
            generator = np.random.default_rng(noise.mix(len(self._kept)))
            self._places = torch.from_numpy(generator.choice(size, count, replace=False)).to(flat.device)
            self._kept.append(flat.new_empty(*self._shape, count))
            self._room -= count

    def judge(self) -> None:
        count = sum(kept.shape[2] for kept in self._kept)
        if count <= _MORE_OUTPUTS * self._judged.get(self._run, 0):
            return
        (chains, draws), outputs = self._shape, torch.cat([kept.cpu().double() for kept in self._kept], 2)
        if draws < FEWEST_JUDGED:
            message: str | None = (
                f"With {draws} draws in a chain, this run is too short to be judged, so it may be far from the "
                f"posterior. Keep at least {FEWEST_JUDGED}: sample for longer, or thin less."
            )
        elif _are_alike(outputs[:, :1], outputs) and _is_frozen(self._samples):
            message = (
                "The chain does not move: its first and last draws are the same to six digits, so these outputs show "
                "no uncertainty. See that lr and temperature are above 0, use a warm-up, and centre and scale inputs "
                "that are very large. If the posterior is really that narrow, use float64."
            )
        elif (evidence := weigh(outputs)) is not None:
            message = complaint(evidence, chains)
        else:
            return
        self._judged[self._run] = math.inf if message else count
        if message:
            warn(message)


def _are_alike(first: Tensor, second: Tensor) -> bool:
    return bool(((first - second).abs() <= _ROUNDING * first.abs().max()).all()) if first.numel() else True


def _is_frozen(samples: Samples) -> bool:
    first, last = samples[:, :1], samples[:, -1:]
    return all(_are_alike(first[name], last[name]) for name in first if first[name].is_floating_point())


def _identity(samples: Samples) -> tuple[object, Hashable]:
    """An object that lives as long as the run, and a key. Each look at a collector or a dict gives the same."""
    chunk = newest_chunk(samples)
    if isinstance(chunk, FileChunk):
        return FileChunk, (chunk.path, chunk.path.stat().st_mtime_ns, size_of(samples))
    tensors = list((chunk.draws[-1] if isinstance(chunk, LooseChunk) else chunk.tensors).values())
    return tensors[-1].untyped_storage(), (*(tensor.data_ptr() for tensor in tensors), size_of(samples))


@np.errstate(all="ignore")
def weigh(draws: Tensor) -> Evidence | None:
    """`draws` is (chain, draw, output). None if no output is finite and varies."""
    values = draws.detach().permute(2, 0, 1).numpy()
    sds = values.std((1, 2))
    varies = np.isfinite(sds) & (np.ptp(values, (1, 2)) > 0) & (sds > 0)
    if not varies.any():
        return None
    values, sds = values[varies], sds[varies]
    values, weights = (values - values.mean((1, 2), keepdims=True)) / sds[:, None, None], sds / sds.sum()
    ess = 1 / (weights @ (1 / ess_of_means(values)))
    early, late = np.array_split(values, 2, 2)
    # Chance alone gives the gap between the halves' means a variance of `4 / ess`, and the log of their sds' ratio one
    # of `2 / ess`.
    gap = math.sqrt(weights @ (late.mean((1, 2)) - early.mean((1, 2))) ** 2)
    growth = abs(np.log((weights @ late.var((1, 2))) / (weights @ early.var((1, 2))))) / 2
    r_hat = (weights @ values.var(2).mean(1)) ** -0.5
    return Evidence(ess, r_hat, gap - 2 * math.sqrt(4 / ess), growth - 2 * math.sqrt(2 / ess))


def complaint(evidence: Evidence, chains: int) -> str | None:
    # Twice what is needed, since a short run overrates itself.
    longer = math.ceil(2 * max(LEAST_ESS / evidence.ess, 1))
    if evidence.r_hat > MOST_R_HAT:
        within = 1 / evidence.r_hat
        longer = max(longer, math.ceil(2 * (1 - within**2) / (1 - MOST_R_HAT**-2)))
        return (
            f"The {chains} chains disagree about these outputs: each shows only {within:.0%} of their joint spread. "
            f"Sample for at least {longer} times as long. If each chain keeps to a mode of its own, the draws are an "
            "ensemble, and do not show how much weight each mode has."
        )
    if evidence.ess < LEAST_ESS:
        return (
            f"These outputs rest on about {max(int(evidence.ess), 1)} independent draws, where {LEAST_ESS:.0f} are "
            "needed, so their means are unsure and their spread is likely too small. "
            f"Sample for at least {longer} times as long."
        )
    if evidence.shift > MOST_SHIFT or evidence.growth > MOST_GROWTH:
        what = "means" if evidence.shift > MOST_SHIFT else "spread"
        return (
            f"The two halves of the run disagree about the {what} of these outputs, so it had not settled. Sample for "
            f"at least {longer} times as long, and leave out the draws so far."
        )
    return None
