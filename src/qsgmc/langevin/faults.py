"""Gradients that are not finite. On the CPU that is an error at once; an accelerator is asked only later."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from .backends.resident import FAULT, Gate
from .batch import Batch
from .rows import Row

# The most steps that may wait to be read. The health check comes sooner.
_ROOM = 128

# From the step, the parameter's number, and what became of the step.
Error = Callable[[int, int, str], Exception]


class FaultLog:
    def __init__(self) -> None:
        self._logs: dict[torch.device, Tensor] = {}
        # The step that each place of the logs stands for.
        self._unread: list[int] = []

    def screen(
        self, step: int, batches: list[Batch], faults: list[Row], devices: Iterable[torch.device], error: Error
    ) -> dict[torch.device, Gate]:
        """Raise for a fault on the CPU. Returns a gate for each of `devices`, closed if a batch there has a fault."""
        for batch, found in zip(batches, faults, strict=True):
            if not isinstance(found, Tensor) and any(found):
                member = next(member for member, fault in zip(batch.members, found, strict=True) if fault)
                raise error(step, member.slot.number, "nothing was changed")
        if not devices:
            return {}
        if len(self._unread) == _ROOM:
            self.read(error)
        gates = {device: Gate(self._log(device), len(self._unread)) for device in devices}
        self._unread.append(step)
        for batch, found in zip(batches, faults, strict=True):
            if isinstance(found, Tensor):
                gates[batch.device].entry.clamp_min_(batch.marks.where(found > 0, 0).max())
        return gates

    def _log(self, device: torch.device) -> Tensor:
        if device not in self._logs:
            with torch.inference_mode(False):
                self._logs[device] = torch.zeros(_ROOM, dtype=torch.int32, device=device)
        return self._logs[device]

    def read(self, error: Error) -> None:
        """Wait for the accelerators, and raise for the first step that one of them has skipped since the last call."""
        if not self._unread:
            return
        marks = map(max, zip(*(log.tolist() for log in self._logs.values()), strict=True))
        bad, self._unread = [(step, FAULT - mark) for step, mark in zip(self._unread, marks, strict=False) if mark], []
        if bad:
            self._logs, later = {}, len(bad) - 1
            raise error(*bad[0], "that step was skipped" + (f", and so were {later} later ones" if later else ""))
