"""What the gradient of a classifier's last bias says of the fit, which a sampler cannot see otherwise.

It is the mean of `probabilities - one hot`. So it sums to 0, and its noise is the Brier score over the batch size.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .gradients import LEAST_DATA, SUMMED
from .members import Finding, Observed, first_chain

# The steps on which the start is judged, and each later time.
FIRST_STEPS, LATER_STEPS = 10, 25
# The Brier score must have grown by this factor, beyond two errors of its first estimate.
_WORSE = 2.0
# From an overfitted start, any posterior is worse. So this much, over the batch size, never counts.
_SLIGHT = 1e-3
# Its absolute values sum to at most 2. This leaves room for weighted classes.
_MOST_OF_A_MEAN = 3.0


class Head:
    """`first` and `latest` hold that gradient at the start of a run, and before the next check."""

    def __init__(self) -> None:
        self.first: list[Tensor] = []
        self.latest: list[Tensor] = []
        self.is_classifier = True

    def record(self, last: Observed, into: list[Tensor]) -> None:
        gradient = first_chain(last.gradient, last.group)
        fits = all(each.shape == gradient.shape and each.device == gradient.device for each in self.first[:1])
        self.is_classifier &= gradient.ndim == 1 and len(gradient) > 1 and fits
        if self.is_classifier:
            into.append(gradient.clone())

    def check(self, num_data: float) -> Iterator[Finding]:
        latest, self.latest = self.latest, []
        if not self.is_classifier or len(self.first) < FIRST_STEPS or len(latest) < LATER_STEPS:
            return
        both = torch.stack(self.first + latest).cpu().double()
        first, now = both.split([len(self.first), len(latest)])
        rounding = max(4 * torch.finfo(latest[0].dtype).eps, 1e-3)
        self.is_classifier = bool(both.sum(1).abs().sum() < rounding * both.abs().sum())
        if not self.is_classifier:
            return
        if num_data >= LEAST_DATA and now.abs().sum(1).median() > _MOST_OF_A_MEAN:
            yield "summed", f"The last bias has a larger gradient than a mean cross-entropy can give it. {SUMMED}"
        before, after = first.square().sum(1), now.square().sum(1)
        # On full batches a gradient is no measure of the errors.
        is_noise = first.diff(dim=0).square().sum(1).mean() > before.mean()
        if is_noise and after.mean() > _SLIGHT + _WORSE * (before.mean() + 2 * before.std() / len(before) ** 0.5):
            message = (
                f"The model fits its data worse than when this run began: its squared errors are about "
                f"{after.mean() / before.mean():.0f} times as large. A prior that is wide, learned or centred on 0 "
                "lets a trained model lose what it knew. Start again from the trained weights with qsgmc.fit, which "
                'keeps the draws near them, or give a narrow Normal(std, "start") and a small lr.'
            )
            yield "worse", message
