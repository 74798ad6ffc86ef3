"""Magnitude pruning that takes the dropped weights out of the model's parameters for good."""

from collections import Counter
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._checks import integer, real
from .._distributed import is_sharded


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


class _Survivors(nn.Module):
    """Builds a dense weight from the vector of its surviving values."""

    positions: Tensor

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        self.shape = mask.shape
        self.register_buffer("positions", mask.reshape(-1).nonzero()[:, 0])

    def forward(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.shape.numel()).scatter_(0, self.positions, values).view(self.shape)

    def right_inverse(self, dense: Tensor) -> Tensor:
        return dense.reshape(-1)[self.positions]


def _fit_saved_survivors(
    holder: parametrize.ParametrizationList, state_dict: dict[str, Tensor], prefix: str, *_: object
) -> None:
    """Let a pruned model load a checkpoint that kept another number of weights."""
    values, positions = state_dict.get(prefix + "original"), state_dict.get(prefix + "0.positions")
    if values is None or positions is None or values.shape != positions.shape or values.shape == holder.original.shape:
        return
    with torch.no_grad():
        holder.original.set_(holder.original.new_zeros(values.shape))  # type: ignore[call-overload]
    holder.original.grad = None
    survivors = holder[0]
    assert isinstance(survivors, _Survivors)
    survivors.positions = survivors.positions.new_zeros(positions.shape)


def _find_weights(model: nn.Module) -> dict[str, tuple[nn.Module, str]]:
    weights = {}
    uses = Counter(id(p) for module in model.modules() for p in module.parameters(recurse=False))
    for prefix, module in model.named_modules():
        if isinstance(module, parametrize.ParametrizationList):
            continue
        own = dict(module.named_parameters(recurse=False))
        parametrized = getattr(module, "parametrizations", {})
        for name in (*own, *parametrized):
            full_name = f"{prefix}.{name}".lstrip(".")
            if getattr(module, name).ndim < 2 or (name in own and not own[name].requires_grad):
                continue
            if name in parametrized and [type(step) for step in parametrized[name]] != [_Survivors]:
                raise ValueError(f"{full_name} already has a parametrization; remove it before pruning")
            if name in own and (uses[id(own[name])] > 1 or is_sharded(own[name])):
                raise ValueError(f"{full_name} is tied to another weight or sharded, and cannot be pruned")
            weights[full_name] = (module, name)
    if not weights:
        raise ValueError("the model has no trainable weights of two or more dimensions to prune")
    return weights


def prune(model: nn.Module, threshold: float = 0.01, *, keep: int | None = None) -> PruneReport:
    """Drop the weights smaller than `threshold`, or, if `keep` is given, all but that many of the largest.

    Weights are the trainable parameters of two or more dimensions. Each becomes a parametrization whose
    parameter is the vector of survivors, so build a new sampler afterwards.
    """
    threshold = real("threshold", threshold, at_least=0)
    weights = _find_weights(model)
    dense = {key: getattr(module, name).detach() for key, (module, name) in weights.items()}
    for key, values in dense.items():
        if not values.isfinite().all():
            raise ValueError(f"{key} holds values that are not finite, so there is no telling which to keep")
    sizes = torch.cat([values.reshape(-1).abs() for values in dense.values()])
    if keep is None:
        survives = sizes >= threshold
    else:
        survives = torch.zeros_like(sizes, dtype=torch.bool)
        survives[sizes.topk(integer("keep", keep, 0, len(sizes)), sorted=False).indices] = True
    survives &= sizes > 0

    layers = {}
    for (key, (module, name)), mask in zip(
        weights.items(), survives.split([w.numel() for w in dense.values()]), strict=True
    ):
        if parametrize.is_parametrized(module, name):
            parametrize.remove_parametrizations(module, name)
        getattr(module, name).grad = None
        parametrize.register_parametrization(module, name, _Survivors(mask.view(dense[key].shape)))
        module.get_submodule(f"parametrizations.{name}").register_load_state_dict_pre_hook(_fit_saved_survivors)
        layers[key] = (int(mask.sum()), mask.numel())
    return PruneReport(sum(kept for kept, _ in layers.values()), len(sizes), layers)
