"""A call of a linear layer or a convolution, seen as a regression with one row for each token or pixel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_CONVOLUTIONS = {F.conv1d, F.conv2d, F.conv3d, F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d}
# The place of the input among the arguments. The weight comes next.
_INPUT_PLACES = dict.fromkeys((F.linear, torch.matmul, Tensor.matmul, *_CONVOLUTIONS), 0) | {torch.addmm: 1}


class LayerCall(NamedTuple):
    function: Callable[..., Tensor]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def weight(self) -> Tensor | None:
        """None if this is the call of no such layer."""
        place = _INPUT_PLACES.get(self.function, len(self.args)) + 1
        return self.args[place] if place < len(self.args) else None

    def by_row(self, outputs: Tensor) -> Tensor:
        """Anything of the shape of its outputs, as (row, channel)."""
        axis = 1 - self.args[1].ndim if self.function in _CONVOLUTIONS else -1
        return outputs.movedim(axis, -1).reshape(-1, outputs.shape[axis])

    def inputs(self) -> Tensor:
        """As (row, input and tap). A convolution with a unit kernel for each tap lays out its patches."""
        x, weight = self.args[_INPUT_PLACES[self.function] :][:2]
        if self.function not in _CONVOLUTIONS:
            return self.by_row(x)
        channels, taps = x.shape[1 - weight.ndim], weight.shape[2:]
        units = torch.eye(taps.numel(), dtype=x.dtype, device=x.device).repeat(channels, 1)
        kernel = units.view(channels, -1, *taps) if "transpose" in self.function.__name__ else units.view(-1, 1, *taps)
        options = {key: value for key, value in self.kwargs.items() if key not in ("bias", "groups")}
        if len(self.args) > 6:
            return self.by_row(self.function(x, kernel, None, *self.args[3:6], channels, *self.args[7:], **options))
        return self.by_row(self.function(x, kernel, None, *self.args[3:], groups=channels, **options))
