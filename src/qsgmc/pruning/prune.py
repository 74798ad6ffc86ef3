"""Magnitude pruning that takes the dropped weights out of the model's parameters for good, and the way back."""

import difflib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.weight_norm import WeightNorm

from ..common.checks import integer, real
from ..common.distributed import is_sharded
from . import goals
from .configs import hosts_in, lies_in
from .pattern import Pattern, input_axis
from .strength import THRESHOLD
from .survivors import Use, find_uses, keep_only, restore

Model = TypeVar("Model", bound=nn.Module)
# Each weight's uses, under its first name.
_Weights = dict[str, list[Use]]


@dataclass(frozen=True)
class PruneReport:
    """Counts of weights, biases aside. `layers` maps each weight's name to `(kept, total)`."""

    kept: int
    total: int
    layers: dict[str, tuple[int, int]]

    @property
    def compression(self) -> float:
        """All weights over the weights that are left."""
        return self.total / self.kept if self.kept else float("inf")


def _is_weight(use: Use) -> bool:
    return (use.is_parametrized or use.parameter.requires_grad) and getattr(use.module, use.name).ndim > 1


def _named(found: list[dict[str, Use]], layers: Iterable[str] | str) -> list[dict[str, Use]]:
    """The weights that have one of these names, or lie in a module that has."""
    names = [layers] if isinstance(layers, str) or not isinstance(layers, Iterable) else list(layers)
    chosen = set()
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f'layers must hold names, such as "fc1" or "fc1.weight", got a {type(name).__name__}')
        known = [key for uses in found for key in uses]
        if not (matches := [key for key in known if f"{key}.".startswith(f"{name}.")]):
            near = difflib.get_close_matches(name, known, n=3, cutoff=0)
            raise ValueError(f"layers names {name!r}, which is no trainable weight and holds none; the nearest: {near}")
        chosen.update(matches)
    if not chosen:
        raise ValueError("layers is empty; name some weights, or leave it out to prune them all")
    return [uses for uses in found if not chosen.isdisjoint(uses)]


def _find_weights(model: nn.Module, layers: Iterable[str] | None) -> _Weights:
    everything = find_uses(model)
    found = [uses for uses in everything if any(map(_is_weight, uses.values()))]
    if not found:
        raise ValueError("the model has no trainable weights of two or more dimensions to prune")
    addresses = Counter(p.data_ptr() for p in model.parameters() if type(p) is nn.Parameter and p.numel())
    weights = {}
    for uses in found if layers is None else _named(found, layers):
        for name, use in uses.items():
            if use.is_parametrized and not use.is_pruned:
                raise ValueError(f"{name} already has a parametrization; remove it, or leave it out with layers=")
            if is_sharded(use.parameter):
                raise ValueError(f"{name} is sharded, and cannot be pruned; load the model whole first")
            if type(use.parameter) is nn.Parameter and (at := use.parameter.data_ptr()) and addresses[at] > 1:
                raise ValueError(f"{name} shares its memory with another parameter; tie them by using one Parameter")
        weights[next(iter(uses))] = list(dict.fromkeys(uses.values()))
    return weights


def _check_weight_norm(key: str, use: Use, mask: Tensor) -> None:
    for hook in use.module._forward_pre_hooks.values():
        directs = isinstance(hook, WeightNorm) and use.name == f"{hook.name}_v"
        if directs and not torch.norm_except_dim(mask.float(), 2, hook.dim).all():  # type: ignore[attr-defined]
            raise ValueError(
                f"pruning would empty a slice of {key}, and weight_norm divides by its norm; "
                "call nn.utils.remove_weight_norm first"
            )


def _in_pattern(dense: dict[str, Tensor], weights: _Weights, pattern: Pattern) -> dict[str, Tensor]:
    """With zeros for the values that the pattern drops."""
    found = {}
    for key, uses in weights.items():
        dim = input_axis([use.module for use in uses])
        if dim is not None and pattern.fits(dense[key].shape, dim):
            found[key] = dense[key] * pattern.survivors(dense[key], dim)
    if not found:
        raise ValueError(f"pattern={tuple(pattern)} fits no layer, since none has a multiple of {pattern.among} inputs")
    return dense | found


def prune(
    model: nn.Module,
    threshold: float = THRESHOLD,
    *,
    keep: int | None = None,
    layers: Iterable[str] | None = None,
    pattern: tuple[int, int] | None = None,
) -> PruneReport:
    """Drop the weights smaller than `threshold`, or, if `keep` is given, all but that many of the largest.

    Weights are the trainable parameters of two or more dimensions, or those of them that `layers` names, by their own
    names or their modules'. Each becomes a parametrization whose parameter is the vector of survivors, so build a
    new sampler afterwards. A tied weight counts once, and stays tied.

    With `pattern=(2, 4)`, only the largest 2 of every 4 neighbouring inputs of a layer may survive. The threshold then
    applies only if you give one. Embeddings and layers whose inputs are no multiple of 4 do not get the pattern.
    """
    if pattern is not None and threshold is THRESHOLD:  # the default itself, and not a number that equals it
        threshold = 0.0
    threshold = real("threshold", threshold, at_least=0)
    weights = _find_weights(model, layers)
    dense = {key: uses[0].values for key, uses in weights.items()}
    for key, values in dense.items():
        if not values.isfinite().all():
            raise ValueError(f"{key} holds values that are not finite, so there is no telling which to keep")
    if pattern is not None:
        dense = _in_pattern(dense, weights, Pattern.of(pattern))
    sizes = torch.cat([values.reshape(-1).abs() for values in dense.values()])
    if keep is None:
        survives = sizes >= threshold
    else:
        survives = torch.zeros_like(sizes, dtype=torch.bool)
        survives[sizes.topk(integer("keep", keep, 0, len(sizes)), sorted=False).indices] = True
    survives &= sizes > 0

    parts = survives.split([values.numel() for values in dense.values()])
    masks = {key: part.view(values.shape) for (key, values), part in zip(dense.items(), parts, strict=True)}
    for key, uses in weights.items():
        _check_weight_norm(key, uses[0], masks[key])
    counts = {key: (int(mask.sum()), mask.numel()) for key, mask in masks.items()}
    kept: dict[Tensor, int] = {uses[0].parameter: counts[key][0] for key, uses in weights.items()}
    goals.check(kept)
    goals.forget(list(kept))
    hosts = tuple(hosts_in(model))
    for key, uses in weights.items():
        keep_only(uses, masks[key], saves_dense=lies_in(key, hosts))
    return PruneReport(int(survives.sum()), len(sizes), counts)


def densify(model: Model) -> Model:
    """Turn each pruned weight back into a plain parameter with zeros in it, in place. Returns `model`.

    Further training may move those zeros.
    """
    for uses in find_uses(model):
        restore([use for use in dict.fromkeys(uses.values()) if use.is_pruned])
    return model
