"""The weights of particles. Each tensor is (population, particle)."""

import math

import torch
from torch import Tensor

# Each rise of the power keeps this share of the weights' effective size. Below the second, they are resampled.
_KEPT, _WORN = 0.95, 0.7
# The search for a rise is over its logarithm, from this least one.
_LEAST_RISE, _HALVINGS = 1e-300, 16


def are_worn(log_weights: Tensor) -> bool:
    sizes = log_weights.softmax(1).square().sum(1).reciprocal()
    return bool(sizes.min() < _WORN * log_weights.shape[1] or log_weights.isneginf().any())


def next_power(power: float, log_weights: Tensor, log_likelihood: Tensor) -> float:
    """All populations share it. Particles that the likelihood rules out go at any power, so they do not count."""
    counts = log_likelihood.isfinite()
    weights, finite = log_weights.softmax(1)[counts], log_likelihood[counts]
    weights, finite = weights / weights.sum(), finite - finite.max()

    def keeps_enough(rise: float) -> bool:
        factors = (rise * finite).exp()
        return bool((weights @ factors).square() >= _KEPT * (weights @ factors.square()))

    if keeps_enough(1 - power):
        return 1.0
    low, high = math.log(max(_LEAST_RISE, 1e-12 * power)), math.log(1 - power)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(math.exp(middle)) else (low, middle)
    return power + math.exp(low)


def resampled(log_weights: Tensor, generator: torch.Generator) -> Tensor:
    """Systematic resampling within each population. Returns places among all particles."""
    (populations, size), device = log_weights.shape, log_weights.device
    edges = log_weights.softmax(1).cumsum(1)
    offsets = torch.rand(populations, 1, generator=generator, dtype=edges.dtype, device=device)
    points = (torch.arange(size, device=device) + offsets) / size * edges[:, -1:]
    found = torch.searchsorted(edges, points, right=True).clamp_max(size - 1)
    return (found + size * torch.arange(populations, device=device)[:, None]).flatten()
