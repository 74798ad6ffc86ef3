"""A first pass over the data, which counts it and finds bad input before any long work."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..draws.feeds import Call
from .likelihoods import Likelihood
from .source import IGNORED, Batch, Source


class Census(NamedTuple):
    """`size` is that of the inputs, in bytes. The sums tell one data set from another, whatever its order."""

    observations: int
    rows: int
    batches: int
    size: int
    target_sum: float
    input_sum: float


def tensors_in(tree: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def check_batch(name: str, likelihood: Likelihood, outputs: Any, targets: Tensor) -> None:
    if any(leaf.isnan().any() for leaf in tensors_in(outputs)):
        raise ValueError(f"the model's output for {name} has a NaN; look for a NaN or an infinity in those inputs")
    likelihood.check(outputs, targets)
    if not likelihood.nll(outputs, targets, torch.ones((), device=targets.device)).isfinite().all():
        cause = "the targets have a NaN or an infinity" if not targets.isfinite().all() else "the model rules one out"
        raise ValueError(f"the likelihood of some examples of {name} is not finite: {cause}")


@torch.no_grad()
def survey(source: Source, batches: Iterable[Batch], likelihood: Likelihood, run: Callable[[Call], Any]) -> Census:
    """The model runs only on the first batch, and on any with a NaN, which some models take as a missing value."""
    found = Census(0, 0, 0, 0, 0.0, 0.0)
    for batch in batches:
        tensors, targets = tensors_in(batch), batch.targets
        if not found.batches or not all(tensor.isfinite().all() for tensor in tensors):
            check_batch(source.name, likelihood, run(batch.inputs), targets)
        size = sum(tensor.nbytes for tensor in tensors)
        sums = _magnitude(targets[targets != IGNORED]), sum(map(_magnitude, tensors_in(batch.inputs)))
        more = likelihood.count(targets), len(targets), 1, size, *sums
        found = Census(*map(sum, zip(found, more, strict=True)))  # type: ignore[arg-type]
    next(source.epoch(0))  # a stream may be spent by now
    if not found.observations:
        raise ValueError(f"{source.name} has no label that is not ignored")
    return found


def _magnitude(values: Tensor) -> float:
    return values.cpu().double().nan_to_num(0, 0, 0).abs().sum().item()
