"""Sparsifies a trained model. Only the weights that are next in line are shrunk, so the others keep what they know."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.distributed import local
from .channels.wiring import Product
from .pattern import Pattern
from .refit import solvers
from .refit.refitter import Refitter
from .survey import Survey

# A quantile of the weights is read from about so many of them.
_SAMPLED = 2**18


class Target(NamedTuple):
    """So many of the `weights` may survive, or any number. Those in `axes` get the pattern along that axis."""

    weights: list[Tensor]
    keep: int | None
    pattern: Pattern | None
    axes: dict[Tensor, int]

    def in_pattern(self, weight: Tensor) -> Tensor:
        """The sizes of its values, with 0 for those that the pattern drops."""
        sizes = local(weight).detach().abs()
        if self.pattern is None or weight not in self.axes:
            return sizes
        return sizes * self.pattern.survivors(sizes, self.axes[weight])


def _stride(total: int) -> int:
    """It is odd, so that it follows no column."""
    return total // _SAMPLED | 1


def _threshold(sizes: list[Tensor], share: float) -> Tensor:
    """That above which this share of them lies."""
    joined = torch.cat([each.flatten().float().to(sizes[0].device) for each in sizes])
    dropped = round((1 - share) * len(joined))
    return joined.kthvalue(dropped).values if dropped > 0 else joined.new_full((), -1)


def survivors(target: Target, is_exact: bool) -> dict[Tensor, Tensor]:
    """The masks of the largest values, for each weight that may lose any."""
    if target.keep is None:
        return {weight: target.in_pattern(weight) > 0 for weight in target.axes}
    sizes, total = list(map(target.in_pattern, target.weights)), sum(map(torch.numel, target.weights))
    least = _threshold([each.flatten()[:: 1 if is_exact else _stride(total)] for each in sizes], target.keep / total)
    return {weight: own > least.clamp_min(0).to(own.device) for weight, own in zip(target.weights, sizes, strict=True)}


def cut_on_data(target: Target, moved: dict[str, Tensor], survey: Survey, refitter: Refitter) -> Tensor:
    """Meet the target in the survey's model, and refit it. `moved` names its weights. Returns the layers' shares."""
    masks, own = survivors(target, is_exact=True), dict(survey.model.named_parameters())
    layers = [layer for layer in refitter.layers if moved[layer.name] in masks]
    for name in (moved.keys() & own.keys()) - {layer.name for layer in layers}:
        if moved[name] in masks:  # such as an embedding, which goes by size
            own[name].mul_(masks[moved[name]])
    shares = dict.fromkeys((layer.name for layer in layers), 1.0)
    if target.keep is not None and layers:
        shares = _shares(refitter, layers, sum(int(masks[moved[layer.name]].sum()) for layer in layers))

    def finish(layer: Product, covariance: Tensor, best: Tensor) -> Tensor:
        if layer.name not in shares:
            return best
        pattern = target.pattern if moved[layer.name] in target.axes else None
        choose = functools.partial(
            _chosen, refitter.sensitivity.scales(layer.name), shares[layer.name], pattern, layer.weights.shape[3]
        )
        return solvers.sparse_fit(covariance, best, choose)

    refitter.refit(np.ones(survey.wiring.count, bool), finish)
    return torch.tensor(list(shares.values()))


def _shares(refitter: Refitter, layers: list[Product], keep: int) -> dict[str, float]:
    """Of each layer's weights, so that those go whose loss alone would change the model's outputs least."""
    total, errors = sum(layer.weights.numel() for layer in layers), {}
    for layer, covariance in refitter.covariances(layers):
        unexplained = solvers.inverse_of(covariance).diagonal().rsqrt().float()
        sizes = (refitter.matrix(layer) * refitter.sensitivity.scales(layer.name) * unexplained[:, None]).abs()
        errors[layer.name] = sizes.flatten()[:: _stride(total)].clone()
    least = _threshold(list(errors.values()), keep / total)
    return {name: (own > least.to(own.device)).float().mean().item() for name, own in errors.items()}


def _chosen(
    scales: Tensor, share: float, pattern: Pattern | None, taps: int, weights: Tensor, progress: float
) -> Tensor:
    """`weights` are (input and tap, output)."""
    sizes = weights.abs() * (scales + 1e-3 * scales.mean())
    if pattern is not None:
        is_safe = pattern.survivors(sizes.unflatten(0, (-1, taps)), 0).flatten(0, 1)
        dropped = sizes[~is_safe]
        sizes = sizes * (is_safe | (sizes > _threshold([dropped[:: _stride(len(dropped))]], 1 - progress)))
    least = _threshold([sizes.flatten()[:: _stride(sizes.numel())]], 1 - progress * (1 - share))
    return sizes > least.clamp_min(0)
