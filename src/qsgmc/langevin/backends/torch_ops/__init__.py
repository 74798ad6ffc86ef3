"""The step in torch operations, for any device, dtype and layout."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ....common import memory
from ...faults import FAULT
from ...rule import Sums
from ...slots import Slot
from ..base import Backend, Gradients, Workload, refuse_if_freed
from .mover import CohortMover


class TorchBackend(Backend):
    priority, fused, title = 100, (None, False), "torch path"
    reads_in_order = True

    @classmethod
    def takes(cls, slot: Slot) -> bool:
        return True

    def __init__(self, work: Workload) -> None:
        super().__init__(work)
        with torch.inference_mode(False):
            self._sums = self.numbers.new_zeros(len(self.numbers), len(Sums._fields))
        self._movers, first = [], 0
        for index, slots in enumerate(work.cohorts):
            self._movers.append(CohortMover(work, index, first, self._sums))
            first += len(slots)
        self._held = [tensor for mover in self._movers for tensors in mover.tensors.values() for tensor in tensors]
        # On the host the movers hold numpy's views of the numbers, which would not follow them to new memory.
        self._numbers_address = self.numbers.data_ptr() if self.faults.is_on_host else 0

    def is_current(self) -> bool:
        if self._numbers_address and self._numbers_address != self.numbers.data_ptr():
            return False
        has_moved = any(slot.weights.device != self.device for slot in self.slots)
        return not has_moved and not any(map(memory.is_freed, self._held))

    @cached_property
    def _marks(self) -> Tensor:
        """What a fault in each slot leaves in the log. It is made on the device, since a copy would wait."""
        marks = [torch.full((), FAULT - slot.number, dtype=torch.int32, device=self.device) for slot in self.slots]
        return torch.stack(marks)

    @torch.no_grad()
    def check(self, gradients: Gradients, seed: int, step: int) -> None:
        if isinstance(gradients, list):
            gradients[:] = map(_dense, gradients, self.slots)
            self._mark_faults(gradients, slice(None))
        else:  # each is made when it is asked for, and only one may be held
            for index, slot in enumerate(self.slots):
                self._mark_faults([_dense(gradients[index], slot)], slice(index, index + 1))

    def _mark_faults(self, gradients: Sequence[Tensor], places: slice) -> None:
        # A missing gradient is one zero, expanded. A shard may be empty, and an empty tensor has no maximum.
        gradients = [g if g.numel() else g.new_zeros(1) for g in gradients]
        gradients = [g if any(g.stride()) else g[(0,) * g.ndim] for g in gradients]
        if not self.faults.is_on_host:
            finite = torch.stack(torch._foreach_norm(gradients, torch.inf)).isfinite()
            self.faults.mark.clamp_min_(self._marks[places].masked_fill(finite, 0).max())
            return
        for gradient, slot in zip(gradients, self.slots[places], strict=True):
            # A sum is the fastest pass, but may overflow by itself.
            if not math.isfinite(gradient.sum()) and not all(map(math.isfinite, gradient.aminmax())):
                self.faults.mark.clamp_min_(FAULT - slot.number)

    @torch.no_grad()
    @np.errstate(all="ignore")
    def move(self, gradients: Gradients, seed: int, step: int) -> None:
        def gradient_at(index: int) -> Tensor:
            found = gradients[index]
            return cast(Tensor, found) if isinstance(gradients, list) else _dense(found, self.slots[index])

        healthy = self.faults.healthy
        self._sums.zero_()
        for mover in self._movers:
            mover.move(gradient_at, seed, step, healthy)
        self.shards.reduce(self._sums)
        for mover in self._movers:
            mover.settle(healthy)


def _dense(gradient: Tensor | None, slot: Slot) -> Tensor:
    if gradient is None:
        return torch.zeros((), dtype=slot.weights.dtype, device=slot.weights.device).expand(slot.weights.shape)
    refuse_if_freed(gradient, slot)
    if memory.is_wrapper(gradient):
        return memory.plain(gradient, gradient.dtype)
    return gradient if gradient.layout is torch.strided else gradient.to_dense()
