"""What crosses between the rule and memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..._memory import is_freed
from ..._plugins import implementations
from ..._precision import widest
from ...priors import PowerLaw
from ..elementwise import Values
from ..rule import Pace

# A number for each slot: floats for the CPU, and a tensor for any other device, which no method may wait for.
Row: TypeAlias = list[float] | Tensor


class Slot(NamedTuple):
    """This rank's part of one parameter, and of what goes with it. All have one shape."""

    # The parameter's place among all of the sampler's.
    number: int
    weights: Tensor
    momentum: Tensor | None
    # The float32 copy of half-precision weights.
    master: Tensor | None
    # What the prior is centred on.
    centre: Tensor | None
    # False where the weights stay as they are, and the momentum is 0.
    mask: Tensor | None
    # How many of the values move.
    moving: int


class Key(NamedTuple):
    """All that the noise of a step may depend on, beside the slots."""

    seed: int
    shard: int
    step: int


class Backend(ABC):
    """An instance is the plan for some slots of one device and dtype, and is kept between steps."""

    # The first that takes a tensor gets it.
    rank: ClassVar[int]
    # Whether `fused=True` or `fused=False` selects it.
    fused: ClassVar[bool]

    def __init__(self, slots: list[Slot]) -> None:
        self.slots, self.device = slots, slots[0].weights.device

    @classmethod
    @abstractmethod
    def takes(cls, slot: Slot) -> bool: ...

    def is_current(self) -> bool:
        """False once the plan must be made again, though the slots hold the same tensors, with the same shapes,
        strides and dtypes. A move to another device is the backend's to notice.
        """
        return all(slot.weights.device == self.device for slot in self.slots)

    @abstractmethod
    def check(self, gradients: list[Tensor]) -> Row:
        """1 for each gradient that is not finite, else 0. It may put its own copies of them into the list."""

    @abstractmethod
    def apply(
        self,
        gradients: list[Tensor],
        pace: Pace,
        thermostats: Row,
        prior: PowerLaw | None,
        key: Key,
        healthy: Tensor | None,
    ) -> list[Row]:
        """Unless `healthy` is false, take this step, with `z1` and `z` standard normal and `rule.damping`'s factors:

            v1 = keep * v - kick * (gradient + force of `prior` on `weights - centre`) + fresh * z1
            v  = decay * v1 + spread * z
            x += step_size / 2 * (v1 + v)

        `gradients` is the list that was just checked. Returns `rule.kinetic` and `rule.pull`, summed over each slot.
        Where there is no momentum, `v` is 0 and the sums are not read.
        """


def as_row(values: Sequence[float | Tensor], like: Tensor) -> Row:
    """`values`, where the rule can work on them beside `like` without a wait."""
    if like.is_cpu:
        return list(map(float, values))
    device, dtype = like.device, widest(like.device)
    filled = [v if isinstance(v, Tensor) else torch.full((), v, device=device, dtype=dtype) for v in values]
    return torch.stack(filled).to(dtype)


def each_slot(function: Callable[..., Values], *rows: Row) -> Values:
    """`function` of each slot's numbers: in one go for tensors, and as a list for floats."""
    return function(*rows) if isinstance(rows[0], Tensor) else list(map(function, *rows))


def refuse_if_freed(gradient: Tensor, slot: Slot) -> None:
    if is_freed(gradient):
        raise ValueError(f"the memory of the gradient of parameter {slot.number} has been freed")


def choose(slot: Slot, fused: bool | None) -> type[Backend] | None:
    kinds = sorted(implementations(Backend), key=lambda kind: kind.rank)  # type: ignore[type-abstract]
    return next((kind for kind in kinds if fused in (None, kind.fused) and kind.takes(slot)), None)
