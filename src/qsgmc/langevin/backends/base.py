"""What a backend is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence, Set
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...common.distributed import Shards
from ...common.memory import is_freed
from ..faults import FaultLog
from ..slots import Slot

# One for each slot. None stands for zeros.
Gradients: TypeAlias = Sequence[Tensor | None]
# Takes a tensor for each slot from a learned basis to the axes.
ToAxes: TypeAlias = Callable[[list[Tensor]], list[Tensor]]
# Is shown the gradients that some slots are about to move along, and the way back if those are in a basis.
Observer: TypeAlias = Callable[[list[Slot], Gradients, ToAxes | None], None]


class Workload(NamedTuple):
    """Tensors of one device, dtype and sharding, whatever their groups."""

    cohorts: list[list[Slot]]
    # Those of a `Table`. The host has written this step's settings before it calls `check`.
    settings: np.ndarray
    numbers: Tensor
    faults: FaultLog
    shards: Shards = Shards()
    # The backends that cannot run, on this rank or on another.
    ruled_out: Set[type["Backend"]] = frozenset()


class Backend(ABC):
    """Runs `rule.py` on a workload, and is kept between steps. Neither `check` nor `move` may wait for a device."""

    # Of those that take a tensor, the one with the lowest number gets it.
    priority: ClassVar[int]
    # The values of the option `fused` that allow it, and what messages call it.
    fused: ClassVar[tuple[bool | str | None, ...]]
    title: ClassVar[str]
    # Whether it can take each gradient in turn, and need not hold them all.
    reads_in_order: ClassVar[bool] = False

    def __init__(self, work: Workload) -> None:
        self.slots = [slot for cohort in work.cohorts for slot in cohort]
        self.settings, self.numbers, self.faults, self.shards = work.settings, work.numbers, work.faults, work.shards
        self.device, self.chains, self.shard = work.numbers.device, work.settings.shape[1], work.shards.number

    @classmethod
    @abstractmethod
    def takes(cls, slot: Slot) -> bool:
        """Whether it is meant for such a tensor, with its group's options."""

    @classmethod
    def is_installed(cls) -> bool:
        """If not, it is passed over without a word."""
        return True

    @classmethod
    def flaw(cls, device: torch.device, dtype: torch.dtype) -> str | None:
        """Why it cannot be trusted with such weights, if it cannot. The first call may wait for the device."""
        return None

    @abstractmethod
    def is_current(self) -> bool:
        """False once the memory of a slot or of `numbers` has moved or been freed. The plan watches all else."""

    @abstractmethod
    def check(self, gradients: Gradients, seed: int, step: int) -> None:
        """Set the mark of `faults` if a gradient is not finite. Into a list, it may put its own copies of them."""

    @abstractmethod
    def move(self, gradients: Gradients, seed: int, step: int) -> None:
        """Unless the mark is set: move the values, add the sums up over `shards`, and update `numbers`."""


def refuse_if_freed(gradient: Tensor, slot: Slot) -> None:
    if is_freed(gradient):
        raise ValueError(f"the memory of the gradient of parameter {slot.number} has been freed")
