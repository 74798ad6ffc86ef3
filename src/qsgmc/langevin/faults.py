"""Gradients that are not finite. On the CPU that is an error at once; an accelerator is asked only later."""

from collections.abc import Callable

import torch
from torch import Tensor

# A mark is 0, or this less the number of a parameter whose gradient is not finite. The largest names the first.
FAULT = 2**30
# The most steps that may wait to be read. The health check comes sooner.
_ROOM = 128

# From the step, the parameter's number, and what became of the step.
MakeError = Callable[[int, int, str], Exception]


class FaultLog:
    """An int32 mark on one device for each step. Backends set it as they check, and move nothing while it is set."""

    def __init__(self, device: torch.device, is_on_host: bool) -> None:
        with torch.inference_mode(False):
            self.marks = torch.zeros(_ROOM, dtype=torch.int32, device=device)
        self.is_on_host = is_on_host
        self._host_marks = self.marks.numpy().data if is_on_host else memoryview(b"")
        # The step that each mark so far stands for.
        self._unread: list[int] = []

    @property
    def place(self) -> int:
        """That of this step's mark."""
        return len(self._unread)

    @property
    def mark(self) -> Tensor:
        return self.marks[self.place : self.place + 1]

    @property
    def healthy(self) -> Tensor | None:
        """Whether this step may move anything. None on the host, where a bad gradient has raised by then."""
        return None if self.is_on_host else self.mark[0] == 0

    def raise_at_once(self, step: int, error: MakeError) -> None:
        """On the host, between the checks and the moves."""
        mark = self._host_marks[0]
        if mark:
            raise error(step, FAULT - mark, "nothing was changed")

    def put_off(self, step: int, error: MakeError) -> None:
        """On an accelerator, after the moves."""
        self._unread.append(step)
        if len(self._unread) == _ROOM:
            self.raise_pending(error)

    def raise_pending(self, error: MakeError) -> None:
        """Wait for the device, and raise for the first step that it has skipped since the last call."""
        if not self._unread:
            return
        skipped = [(step, mark) for step, mark in zip(self._unread, self.marks.tolist(), strict=False) if mark]
        self._unread = []
        if skipped:
            self.marks.zero_()
            (step, mark), later = skipped[0], len(skipped) - 1
            also = f", and so were {later} later ones" if later else ""
            raise error(step, FAULT - mark, f"that step was skipped{also}")
