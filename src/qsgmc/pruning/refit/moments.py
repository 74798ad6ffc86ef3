"""The weighted moments of one layer's inputs."""

import torch
from torch import Tensor

from ...common.precision import widest

# The ridge pulls toward the old weights. It is this much for each unknown over each row, and at least the second.
_RIDGE, _LEAST_RIDGE = 0.1, 1e-4
# Short products are slow, so rows wait until there are so many.
_ROWS_AT_ONCE = 1024


class InputMoments:
    """Of rows of inputs, and of what the outputs lack there. They are centred if a bias can take up the means."""

    def __init__(self, is_centred: bool) -> None:
        self._is_centred = is_centred
        self._waiting: list[tuple[Tensor, Tensor, Tensor]] = []
        self._sums: list[Tensor] = []
        # Taken off the inputs, since a large mean would swamp their variance in float32.
        self._shift: Tensor | float = 0.0

    def add(self, inputs: Tensor, lacks: Tensor, weights: Tensor) -> None:
        self._waiting.append((inputs, lacks, weights))
        if sum(len(each[0]) for each in self._waiting) >= _ROWS_AT_ONCE:
            self._take_in()

    def _take_in(self) -> None:
        (inputs, lacks, weights), self._waiting = map(torch.cat, zip(*self._waiting, strict=True)), []
        if not self._sums:
            self._shift = inputs.mean(0).nan_to_num() * self._is_centred
        weighted = (inputs := inputs - self._shift).T * weights
        found = [weights.sum(), weights.square().sum(), weighted.sum(1), weights @ lacks]
        found += [weighted @ inputs, weighted @ lacks]
        self._sums = self._sums or [torch.zeros_like(each, dtype=widest(each.device)) for each in found]
        torch._foreach_add_(self._sums, found)

    def close(self) -> bool:
        """Whether there were rows. Sets the means, the ridged `covariance`, and the `cross` one with the lacks."""
        if self._waiting:
            self._take_in()
        if not self._sums or not self._sums[0] or not len(self._sums[2]):
            return False
        total, squares, mean, mean_lack, covariance, cross = self._sums
        mean, self.mean_lack = mean / total * self._is_centred, mean_lack / total * self._is_centred
        self.mean = mean + self._shift
        self.covariance = (covariance / total).addr_(mean, mean, alpha=-1)
        self.cross = (cross / total).addr_(mean, self.mean_lack, alpha=-1)
        variances = self.covariance.diagonal()
        # The median holds back inputs that were hardly ever active. A mean would follow a few huge ones.
        typical = variances[variances > 0].median().nan_to_num(1.0)
        variances += (_LEAST_RIDGE + _RIDGE * len(mean) * squares / total**2) * (variances.abs() + typical) / 2
        return True
