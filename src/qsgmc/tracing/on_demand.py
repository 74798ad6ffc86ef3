"""A program that is made when it is first needed, and again when the shapes that it was made for change."""

import contextlib
import operator
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from .program import Program, Trace


class LazyProgram:
    """`function` is that of a `Trace`. Its first shared input is a vector of plain numbers."""

    def __init__(self, function: Callable[..., object], lanes: int) -> None:
        self._function, self._lanes = function, lanes
        self._program: Program | None = None
        self._numbers: Sequence[float] = ()
        self._tensors: Sequence[Tensor] = ()
        self.has_failed = False

    def get(self, inputs: Iterable[Tensor], numbers: Sequence[float], tensors: Sequence[Tensor]) -> Program | None:
        """For `inputs` of any number of chains. None if it cannot be made, whatever the limit that it meets."""
        has_shapes = [tensor.shape for tensor in tensors] == [tensor.shape for tensor in self._tensors]
        if has_shapes and numbers == self._numbers and all(map(operator.is_, tensors, self._tensors)):
            return self._program
        shared = torch.tensor(numbers, dtype=torch.float64, device="cpu"), *tensors
        if not (has_shapes or self.has_failed):
            self._program = None
            with contextlib.suppress(Exception):
                self._program = Program(Trace(self._function, [each[:1] for each in inputs], shared), self._lanes)
            self.has_failed = self._program is None
        if self._program:
            self._program.share(*shared)
        self._numbers, self._tensors = numbers, tensors
        return self._program
