"""N:M sparsity: of every M neighbouring inputs of a layer, at most N have a weight."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..common.checks import integer


def input_axis(holders: list[nn.Module]) -> int | None:
    """Of the weight that these modules hold, or None for a table. One with `nf` is Hugging Face's Conv1D."""
    if all(isinstance(each, nn.Embedding | nn.EmbeddingBag) for each in holders):
        return None
    return 0 if any(getattr(each, "transposed", False) or hasattr(each, "nf") for each in holders) else 1


class Pattern(NamedTuple):
    kept: int
    among: int

    @classmethod
    def of(cls, given: object) -> "Pattern":
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise TypeError(f"pattern must be two whole numbers, such as (2, 4), got {given!r}")
        among = integer("the second number of pattern", given[1], 2)
        return cls(integer("the first number of pattern", given[0], 1, among - 1), among)

    def fits(self, shape: torch.Size, dim: int) -> bool:
        """A first axis of length 1 marks a table of positions or a token, and not a layer."""
        return shape[dim] % self.among == 0 and (len(shape) == 2 or shape[0] > 1)

    def survivors(self, weights: Tensor, dim: int) -> Tensor:
        """A mask of the largest of each block. The inputs lie along `dim`."""
        blocks = weights.abs().movedim(dim, -1).unflatten(-1, (-1, self.among))
        mask = torch.zeros_like(blocks, dtype=torch.bool).scatter_(
            -1, blocks.topk(self.kept, sorted=False).indices, True
        )
        return mask.flatten(-2).movedim(-1, dim)
