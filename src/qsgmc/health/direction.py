"""Finds the direction that minibatch noise heats most, by subspace iteration on the changes of the kicks.

Noise in correlated weights falls on few directions, while each value by itself looks quiet.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

# A direction is held for this many steps. It is scored on them, and they choose only the next one.
_SEGMENT = 20
# The first segments of a search, in which the direction is still being found.
_UNSCORED = 2
# Third differences of white noise have this many times its variance. Unlike first ones, they leave out nearly all of
# the true gradient's swings, which curvature makes fast but which do no harm.
_GAIN = 20.0
_LARGEST_KICK = 1e6


class DirectionSearch:
    """Kicks are (chain, value), in units in which a variance is the noise's heat over the injected heat."""

    def __init__(self) -> None:
        # The sum that the next direction is taken from. It outlasts a probe.
        self._pull: Tensor | None = None
        self._previous: Tensor | None = None
        self._direction = torch.empty(0)
        # The kicks along the direction of each segment.
        self._segments: list[list[Tensor]] = []
        self._unscored = _UNSCORED
        # While this is set, the last direction is scored again, and no better one is taken.
        self.holds = False

    def record(self, kicks: Tensor) -> None:
        kicks = kicks.nan_to_num_(0.0).clamp_(-_LARGEST_KICK, _LARGEST_KICK)
        if self._pull is None or (self._pull.shape, self._pull.device) != (kicks.shape, kicks.device):
            self._pull, self._previous, self._unscored, self.holds = torch.zeros_like(kicks), None, _UNSCORED, False
        if self._previous is None:
            self._pull, self._previous, self._segments = self._pull / 2 + kicks, kicks, []
            return
        if not self._segments or len(self._segments[-1]) == _SEGMENT:
            if not self.holds or self._unscored:
                self._direction = F.normalize(self._pull, dim=1, eps=1e-30)
            self._segments.append([])
        along = self._segments[-1]
        along.append((kicks * self._direction).sum(1, keepdim=True))
        if len(along) > 1:
            self._pull.addcmul_(self._previous.sub_(kicks), along[-2] - along[-1])
        self._previous = kicks

    def read(self) -> Tensor | None:
        """The heat along the direction for each chain, since the last call. None if too few steps were seen."""
        scored = [torch.cat(along, 1).diff(3) for along in self._segments[self._unscored :] if len(along) > 3]
        self._previous, self._segments = None, []
        if len(scored) < 2:
            return None
        self._unscored = 0
        return torch.cat(scored, 1).square().mean(1) / _GAIN
