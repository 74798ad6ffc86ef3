"""The noise of the torch path."""

import numpy as np
import torch
from torch import Tensor

from .... import native
from ....common import noise

# On a CPU, torch.randn costs more than the rest of a step. From this many values on, that repays a compiled loop.
_COMPILED_FROM = 2**16
# Made beyond what is asked for, so that small tensors share one call.
_AHEAD = 2**13


class Normals:
    """The standard normals of one step of one stream, in the order in which they are asked for."""

    @staticmethod
    def repays_compiling(device: torch.device, size: int) -> bool:
        """For tensors of so many values in all."""
        return device.type == "cpu" and size >= _COMPILED_FROM and not native.flaw()

    def __init__(self, device: torch.device, stream: tuple[int, ...], step: int, compiled: bool) -> None:
        self._device, self._stream, self._step, self._compiled = device, stream, step, compiled
        self._generator: torch.Generator | None = None
        self._ready, self._made = np.empty(0, np.float32), 0

    def take(self, count: int, dtype: torch.dtype) -> Tensor:
        if not self._compiled:
            self._generator = self._generator or noise.generator(self._device, self._stream, self._step)
            # Noise needs no more than float32, and float64 costs four times as much.
            return torch.randn(count, generator=self._generator, device=self._device, dtype=torch.float32).to(dtype)
        if count > len(self._ready):
            from ....native.normals import make

            self._ready = make(count + _AHEAD, self._made, self._step, noise.wide_key(self._stream, 4).tolist())
            self._made += len(self._ready)
        taken, self._ready = self._ready[:count], self._ready[count:]
        return torch.from_numpy(taken).to(dtype)
