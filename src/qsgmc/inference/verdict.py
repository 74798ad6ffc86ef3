"""The warnings at the end of `sample()`."""

import torch
from torch import Tensor

from .._checks import warn
from ..draws.samples import Samples

# Chains disagree when their halves' means or spreads differ by this much, in the units of R-hat.
_DISAGREEMENT = 1.1


def _disagreement(values: Tensor) -> float:
    """The worst split R-hat of the ranks, in place and in spread. A quick alarm that needs no ArviZ."""
    half = values.shape[1] // 2
    halves = torch.cat([values[:, :half], values[:, -half:]]).reshape(2 * len(values) * half, -1).double()
    worst = 0.0
    for series in (halves, (halves - halves.median(0).values).abs()):
        columns = series.T.contiguous()
        ranks = torch.searchsorted(columns.sort().values, columns).double().view(len(columns), -1, half)
        ratios = (ranks.mean(2).var(1) / ranks.var(2).mean(1)).nan_to_num(0.0, torch.inf)
        worst = max(worst, (1 - 1 / half + ratios.max().item()) ** 0.5)
    return worst


def diagnose(samples: Samples) -> None:
    stats = samples.stats
    if diverged := int(stats["diverging"].sum()):
        warn(
            f"{diverged} of {stats['diverging'].numel()} paths diverged, so the draws may miss a narrow region. "
            "Declare bounds with constraints=, write a hierarchy in its non-centred form, or lengthen warmup."
        )
    if stuck := (stats["acceptance_rate"].mean(1) < 0.05).nonzero()[:, 0].tolist():
        warn(f"Chains {stuck} accepted nearly nothing. Lengthen warmup, and check that log_prob is smooth.")
    if stats["diverging"].shape[1] >= 20:
        scores = {name: _disagreement(values) for name, values in samples.items() if values.numel()}
        if names := [name for name, score in scores.items() if score > _DISAGREEMENT]:
            warn(
                f"The chains disagree about {names} (R-hat up to {max(scores.values()):.2f}). Run them for longer. "
                "If each chain keeps to a mode of its own, the draws do not show how much weight each mode has."
            )
