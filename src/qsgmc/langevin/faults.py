"""Gradients that are not finite. On the CPU that is an error at once; an accelerator is asked only later."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import Batch
from .rows import Row


class _Unread(NamedTuple):
    step: int
    numbers: list[int]
    faults: Tensor


class FaultLog:
    def __init__(self) -> None:
        self._unread: list[_Unread] = []

    def screen(
        self, step: int, batches: list[Batch], faults: list[Row], error: Callable[[int, int, str], Exception]
    ) -> dict[torch.device, Tensor]:
        """Raise for a fault on the CPU. For each accelerator, return whether its gradients are finite."""
        on_device: dict[torch.device, list[tuple[Batch, Tensor]]] = {}
        for batch, found in zip(batches, faults, strict=True):
            if isinstance(found, Tensor):
                on_device.setdefault(batch.device, []).append((batch, found))
            elif any(found):
                member = next(member for member, fault in zip(batch.members, found, strict=True) if fault)
                raise error(step, member.slot.number, "nothing was changed")
        healthy = {}
        for device, results in on_device.items():
            joined = torch.cat([found for _, found in results])
            healthy[device] = joined.sum() == 0
            self._unread.append(_Unread(step, [m.slot.number for batch, _ in results for m in batch.members], joined))
        return healthy

    def read(self, error: Callable[[int, int, str], Exception]) -> None:
        """Wait for the accelerators, and raise for the first step that one of them has skipped since the last call."""
        unread, self._unread = self._unread, []
        if not unread:
            return
        found = torch.cat([entry.faults.to(unread[0].faults.device) for entry in unread]).tolist()
        places = [(entry.step, number) for entry in unread for number in entry.numbers]
        if bad := [place for place, fault in zip(places, found, strict=True) if fault]:
            later = len({step for step, _ in bad}) - 1
            raise error(*bad[0], "that step was skipped" + (f", and so were {later} later ones" if later else ""))
