"""Finds a prior on whole units that a norm layer makes void."""

import torch
from torch import Tensor

from ..common.checks import warn
from ..common.distributed import whole
from ..common.group import Group
from .strength import slice_dim, slices_of, weights_of

# As a share of the cosine between two random vectors of that length.
_ORTHOGONAL = 0.02


def warn_if_void(groups: list[Group], before: list[Tensor]) -> None:
    """If the loss does not change with a slice's size, its gradient is at right angles to it.

    `before` has the values of `grouped_weights` at which the gradients were taken.
    """
    shapes = []
    for (weight, group, dim), values in zip(grouped_weights(groups), before, strict=True):
        if weight.grad is not None and not weight.grad.is_sparse:
            slices, gradients = (slices_of(whole(each).float(), group, dim) for each in (values, weight.grad))
            lengths = slices.norm(dim=2) * gradients.norm(dim=2)
            cosines = (torch.linalg.vecdot(slices, gradients) / lengths)[lengths > 0]
            if len(cosines) > 1 and cosines.abs().median() * slices.shape[2] ** 0.5 < _ORTHOGONAL:
                shapes.append(tuple(weight.shape))
    if shapes:
        warn(
            f"The loss does not change with the size of the units of {len(shapes)} weights, the first of shape "
            f"{shapes[0]}, as under BatchNorm. GroupLp then shrinks them all at no cost, and prune cuts at random. "
            "Use schedules.Slim for such a model."
        )


def grouped_weights(groups: list[Group]) -> list[tuple[Tensor, Group, int]]:
    """Those under a `GroupLp`, with its `dim`."""
    return [(w, group, dim) for w, group in weights_of(groups) if (dim := slice_dim(group["prior"])) is not None]
