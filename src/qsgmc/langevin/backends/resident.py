"""What crosses between the rule and a backend that keeps each tensor's thermostat and tuning on its device.

Such a backend runs the rule's functions of numbers itself, so that a step needs no torch operation.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...priors import PowerLaw
from ..rule import Pace
from ..warmup import Basis, Descent, Steering, Tuning
from .base import Backend, Key, Slot

# The rows of `ResidentBackend.numbers`, which has a column for each slot and chain.
KEPT = ("thermostat", "kinetic", *Tuning._fields)
# How many values move on this rank and on all ranks, and the step from which `squares` counts.
GIVEN = ("moving", "count", "joined")
# A gate holds 0, or this less the number of the first parameter whose gradient is not finite.
FAULT = 2**30


class Thermostat(NamedTuple):
    """An `inertia` of 0 turns it off."""

    inertia: float = 0.0
    low: float = 0.0
    high: float = 0.0


class Learning(NamedTuple):
    """`limit` and `adapts` are those of `Scaling`, and `rate` is `1 / sqrt(m)`."""

    learned: bool = False
    limit: float = 0.0
    adapts: bool = False
    rate: float = 1.0
    descends: bool = False
    steers: bool = False


class Order(NamedTuple):
    """All that the host knows of one step, for one chain of tensors that share their options."""

    prior: PowerLaw
    pace: Pace = Pace(*[0.0] * len(Pace._fields))
    thermostat: Thermostat = Thermostat()
    learning: Learning = Learning()
    basis: Basis = Basis(*[0.0] * len(Basis._fields))
    steering: Steering = Steering(*[0.0] * len(Steering._fields))
    descent: Descent = Descent(0.0, 0.0, 0.0, False)


class Gate(NamedTuple):
    """The int32 on one device that says whether one step must be skipped."""

    log: Tensor
    place: int

    @property
    def entry(self) -> Tensor:
        return self.log[self.place : self.place + 1]


class ResidentBackend(Backend):
    """Its slots come in `runs` of so many, each with an order for each chain. No method may wait for the device."""

    def __init__(self, slots: list[Slot], runs: list[int], chains: int, numbers: Tensor) -> None:
        super().__init__(slots)
        self.numbers = numbers

    @classmethod
    @abstractmethod
    def is_installed(cls) -> bool: ...

    @classmethod
    @abstractmethod
    def flaw(cls, device: torch.device, dtype: torch.dtype) -> str | None:
        """Why it cannot be trusted with such weights, if it cannot. The first call may wait for the device."""

    @abstractmethod
    def locate(self, gradients: list[Tensor | None]) -> None:
        """Take this step's gradients, where None is zero. It changes nothing else."""

    @abstractmethod
    def check(self, orders: list[Order], key: Key, gate: Gate) -> None:
        """Take the orders, run by run and chain by chain, and close the gate if a gradient is not finite."""

    @abstractmethod
    def move(self, gate: Gate, over_shards: Callable[[Tensor], object] | None) -> None:
        """Unless the gate is closed, take the step and update `numbers`. `over_shards` sums a tensor in place."""
