"""A tensor of a run, with its labels."""

from typing import NamedTuple

import torch
from torch import Tensor

from .ledger import Ledger, squeezed


class Labelled(NamedTuple):
    """`labels` and `is_constant` are on the CPU, have the axes of `values`, and broadcast to it."""

    values: Tensor
    labels: Tensor
    is_constant: Tensor

    @classmethod
    def plain(cls, values: Tensor) -> "Labelled":
        """Of no layer's channels."""
        zero = torch.zeros([1] * values.ndim, dtype=torch.int32, device="cpu")
        return cls(values, zero, zero.bool())

    @classmethod
    def along(cls, values: Tensor, axis: int, labels: Tensor, is_constant: Tensor) -> "Labelled":
        shape = [-1 if each == axis % values.ndim else 1 for each in range(values.ndim)]
        return cls(values, labels.view(shape), is_constant.cpu().view(shape))

    @property
    def is_zero(self) -> Tensor:
        """For any input of the model."""
        return squeezed(self.is_constant & self.values.eq(0).cpu()) if self.is_constant.any() else self.is_constant

    def constant_over(self, axes: list[int]) -> Tensor:
        """Where it is one number all along those axes. They get length 1."""
        if not self.is_constant.any() or not axes:
            return self.is_constant.all(axes, keepdim=True) if axes else self.is_constant
        values = self.values.detach().cpu().double()
        is_level = values.amax(axes, keepdim=True).sub(values.amin(axes, keepdim=True)).eq(0)
        return squeezed(self.is_constant.all(axes, keepdim=True) & is_level)

    def channels(self, ledger: Ledger, axis: int) -> tuple[Tensor, Tensor]:
        """For an operation that takes `axis` as its channels: their labels, and the values of the constant ones."""
        axis, size = axis % self.values.ndim, self.values.shape[axis]
        others = [each for each in range(self.values.ndim) if each != axis]
        labels = ledger.mix(self.labels, others).reshape(-1).expand(size).clone()
        line = self.values.movedim(axis, -1)[(0,) * len(others)].detach().cpu().double()
        return labels, line.where(self.constant_over(others).reshape(-1), torch.nan)
