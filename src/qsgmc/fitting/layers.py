"""What a fit can tell of a model before it samples: its layers, and whether they and it have been trained."""

import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .energy import Energy, rms

# A trained model fits its own targets better than other rows' by at least so many nats.
_LEAST_GAIN = 0.1
# Random weights gain something too. Their luck is measured on so many other starts, and must be beaten by so many sds.
_OTHER_STARTS, _SURE = 12, 3.0
# The top singular value of a matrix of independent values is at most about `sd * (sqrt(rows) + sqrt(columns))`.
_MOST_EXCESS = 1.2


class Layer(NamedTuple):
    """The sampled tensors of one module. `scale` is their rms, or that of a usual layer if they are all 0."""

    names: list[str]
    scale: float
    is_fresh: bool
    mask: Tensor | None


def layers_of(energy: Energy) -> list[Layer]:
    names, found = {id(tensor): name for name, tensor in energy.weights.items()}, []
    for module in energy.model.modules():
        if own := [names.pop(id(each)) for each in module.parameters(recurse=False) if id(each) in names]:
            tensors = [energy.start[name] for name in own]
            found.append(Layer(own, rms(tensors), _is_fresh(tensors), _mask(module) if len(own) == 1 else None))
    usual = statistics.median([layer.scale for layer in found if layer.scale] or [1.0])
    return [layer._replace(scale=layer.scale or usual) for layer in found]


def _mask(module: nn.Module) -> Tensor | None:
    """A padding row gets no gradient, so noise must not move it either."""
    if not isinstance(module, nn.Embedding | nn.EmbeddingBag) or module.padding_idx is None:
        return None
    mask = torch.ones_like(module.weight, dtype=torch.bool)
    mask[module.padding_idx] = False
    return mask


def _is_fresh(tensors: list[Tensor]) -> bool:
    """Whether they look as at a usual start. A norm's vectors then hold one number each."""
    matrices = [each for each in tensors if each.ndim > 1]
    return all(map(_is_random, matrices)) if matrices else all(len(each.unique()) <= 1 for each in tensors)


def _is_random(tensor: Tensor) -> bool:
    """Whether a matrix could be of independent values. Training leaves some large directions."""
    matrix = tensor.detach().flatten(1).float()
    vector = torch.randn(matrix.shape[1], generator=torch.Generator().manual_seed(0), device="cpu").to(matrix.device)
    for _ in range(30):
        vector = nn.functional.normalize(matrix.T @ (matrix @ vector), dim=0)
    return (matrix @ vector).norm().item() <= _MOST_EXCESS * rms([matrix]) * sum(map(math.sqrt, matrix.shape))


@torch.no_grad()
def is_trained(energy: Energy, layers: list[Layer]) -> bool:
    """Whether it fits each row's own target better than another row's, beyond the luck of these rows and of a start."""
    gain, error = _gain(energy)
    if gain <= _LEAST_GAIN:
        return False
    matrices = [name for layer in layers if layer.is_fresh for name in layer.names if energy.start[name].ndim > 1]
    generator, by_luck = torch.Generator().manual_seed(0), []
    for _ in range(_OTHER_STARTS if matrices else 0):
        for name in matrices:
            signs = torch.randn(energy.start[name].shape, generator=generator, device="cpu").sign()
            energy.weights[name].mul_(signs.to(energy.start[name]))
        by_luck.append(_gain(energy)[0])
    for name in matrices:
        energy.weights[name].copy_(energy.start[name])
    return gain > _SURE * max(error, statistics.pstdev(by_luck or [0.0]))


def _gain(energy: Energy) -> tuple[float, float]:
    """In nats for each observation of the probe, with its standard error."""
    gains = []
    for piece, other in zip(energy.probe, [*energy.probe[1:], energy.probe[0]], strict=True):
        outputs, targets = piece.outputs, piece.targets
        if len(targets) > 1 or other is piece or other.targets.shape != targets.shape:
            wrong = targets.roll(1, 0 if len(targets) > 1 else -1)
        else:
            wrong = other.targets
        gains.append((energy.nll(outputs, wrong) - energy.nll(outputs, targets)).reshape(len(targets), -1).sum(1))
    rows = torch.cat(gains).cpu().double().nan_to_num(0, 1e6, 0)
    totals = torch.stack([rows.sum(), rows.std(correction=0) * math.sqrt(len(rows))])
    gain, error = energy.mean(totals / energy.probe_observations).tolist()
    return gain, error
