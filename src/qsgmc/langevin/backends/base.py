"""What crosses between the rule and memory."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from torch import Tensor

from ...common.memory import is_freed
from ...priors import PowerLaw
from ..rows import Entry, Row, Rows
from ..rule import Pace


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
    # For a learned step: the running mean of the squared gradient; and, while that step is tuned, the last gradient.
    squares: Tensor | None
    spare: Tensor | None
    # How many of the values move, for each chain.
    moving: Entry


class Scaling(NamedTuple):
    """A learned step. It multiplies each value's kick and drift by `u = sqrt(reach / (squares + floor))`."""

    reach: Row
    floor: Row
    # The step from which `squares` counts.
    joined: Row
    # Where `v1` is clipped.
    limit: float
    # Whether `squares` first takes in this gradient, at `warmup.adaptation_rate`.
    adapts: bool


class Key(NamedTuple):
    """All that the noise of a step may depend on, beside the slots."""

    seed: int
    shard: int
    step: int


class Backend(ABC):
    """An instance is the plan for some slots of one device and dtype, and is kept between steps."""

    # The first that takes a tensor gets it.
    rank: ClassVar[int]
    # The values of the option `fused` that allow it.
    options: ClassVar[tuple[bool | str | None, ...]]

    def __init__(self, slots: list[Slot]) -> None:
        self.slots, self.device = slots, slots[0].weights.device

    @classmethod
    @abstractmethod
    def takes(cls, slot: Slot, chains: int | None) -> bool: ...

    def is_current(self) -> bool:
        """False once the plan must be made again, though the slots hold the same tensors, with the same shapes,
        strides and dtypes. A move to another device is the backend's to notice.
        """
        return all(slot.weights.device == self.device for slot in self.slots)


class DrivenBackend(Backend):
    """It gets each step's coefficients, and gives back sums, for slots that share their options."""

    def __init__(self, slots: list[Slot], rows: Rows) -> None:
        super().__init__(slots)
        self.rows, self.measures = rows, slots[0].spare is not None

    @abstractmethod
    def check(self, gradients: Sequence[Tensor]) -> Row:
        """1 for each gradient that is not finite, else 0: floats for the CPU, and otherwise a tensor.

        Into a list, it may put its own copies of the gradients.
        """

    @abstractmethod
    def apply(
        self,
        gradients: Sequence[Tensor],
        pace: Pace,
        thermostats: Row,
        prior: PowerLaw | None,
        scaling: Scaling | None,
        key: Key,
        healthy: Tensor | None,
    ) -> list[Row]:
        """Unless `healthy` is false, take this step, with `z1` and `z` standard normal and `rule.damping`'s factors:

            v1 = keep * v - kick * (gradient + force of `prior` on `weights - centre`) + fresh * z1
            v  = decay * v1 + spread * z
            x += step_size / 2 * (v1 + v)

        `gradients` are those that were just checked. Each of the `Values` of `pace` is a float or a `Row`. Where
        there is no momentum, `v` is 0. No method may wait for an accelerator.

        Returns the sums of `rule.kinetic` and of `rule.pull`. If it `measures`, it keeps the whole gradient `g` in
        `spare`, and adds the sums of `(u * (g - spare))**2 / 2`, of `u**2 * squares`, and of what the kick
        adds to `v**2`.
        """


def refuse_if_freed(gradient: Tensor, slot: Slot) -> None:
    if is_freed(gradient):
        raise ValueError(f"the memory of the gradient of parameter {slot.number} has been freed")
