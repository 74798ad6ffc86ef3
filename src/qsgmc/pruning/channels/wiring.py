"""The result of the analysis. A group is a set of channels that must go together, and has a number."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

# For each place along an axis, its group; or its label, until the analysis ends.
Groups = np.ndarray
OUTPUTS = "the model's outputs"


class WeightAxis(NamedTuple):
    """An axis of a parameter or a buffer. One that may be cut is called a slot."""

    name: str
    axis: int


@dataclass
class Product:
    """One use of a weight, by a linear layer or a convolution that is not depthwise."""

    name: str
    reads: Groups
    makes: Groups
    # A view of the weight, as (block, output, input, tap). A grouped convolution has several blocks.
    weights: Tensor
    # Multiply-adds for each pair of an input and an output.
    work: float
    # For each input, its value if that is one number for any input of the model, and otherwise NaN.
    constants: Tensor
    # Whether such a number other than 0 acts otherwise near the edges.
    has_edges: bool
    is_transposed: bool
    # The bias that can take up the constants, which need not exist yet.
    bias: str | None

    @property
    def layer(self) -> str:
        return self.name.removesuffix(".weight")

    @property
    def blocks(self) -> int:
        return len(self.weights)

    def within(self, tensor: Tensor) -> Tensor:
        """The same view of a copy of the whole weight."""
        return tensor.detach().as_strided(self.weights.shape, self.weights.stride(), self.weights.storage_offset())


class Toll(NamedTuple):
    """The multiply-adds for each of some channels, as in attention and in a depthwise convolution."""

    groups: Groups
    work: float


@dataclass
class Wiring:
    count: int
    # The groups that must stay, each with the operation that needs it in its place.
    fixed: dict[int, str]
    slots: dict[WeightAxis, Groups]
    products: list[Product]
    tolls: list[Toll]
    heads: set[int]
    # The slots that hold what makes or reads a channel, and those of them whose size a norm layer undoes.
    makers: set[WeightAxis]
    normalised: set[WeightAxis]
    # The norm layers' shifts and the biases, which are 0 in a dead channel too.
    shifts: set[WeightAxis]
    # The names of the tensors that are used more than once.
    shared: set[str]

    def is_fixed(self) -> np.ndarray:
        found = np.zeros(self.count, bool)
        found[list(self.fixed)] = True
        return found

    def cost(self, live: np.ndarray) -> float:
        """The multiply-adds with only the `live` groups."""
        found = [each.work * live[each.reads].sum() * live[each.makes].sum() / each.blocks for each in self.products]
        return float(sum(found + [each.work * live[each.groups].sum() for each in self.tolls]))
