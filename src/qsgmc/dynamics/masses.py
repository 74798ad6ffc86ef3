"""Draws from the mass laws for the minibatch samplers, which work with the rate `1 / sqrt(mass)`."""

from bisect import bisect
from collections.abc import Callable
from itertools import accumulate
from statistics import NormalDist

import torch
from torch import Tensor

from ..mass import Fixed, LogNormal, Mass, Mixture
from . import noise

_STANDARD = NormalDist()
# 10 to this power still fits float32.
MAX_EXPONENT = 30.0


def is_diagonal(law: Mass) -> bool:
    return bool(law._shape) or (isinstance(law, LogNormal) and law.diagonal)


def draw_on_host(law: Mass, seed: int, path: int) -> float | Tensor:
    """The mass of one path, under any law but a diagonal `LogNormal`."""
    if isinstance(law, Fixed):
        return law.mass
    quantile = noise.uniform(seed, noise.MASS, path)
    if isinstance(law, Mixture):
        edges = list(accumulate(law.weights))
        return law.masses[bisect(edges[:-1], quantile * edges[-1])].mass
    exponent = law.mu + law.sigma * _STANDARD.inv_cdf(quantile)
    return max(law.floor, 10 ** min(max(exponent, -MAX_EXPONENT), MAX_EXPONENT))


def log_normal(mu: float | Tensor, sigma: float | Tensor, floor: float, normals: Tensor) -> Tensor:
    return (10 ** (mu + sigma * normals).clamp(-MAX_EXPONENT, MAX_EXPONENT)).clamp_min(floor)


def draw_diagonal(
    law: Mass, seed: int, path: int, stream: tuple[int, ...], like: Tensor, select: Callable[[Tensor], Tensor]
) -> Tensor:
    """The masses of the flat values `like`. `select` picks their entries from a vector over the whole group."""

    def part(value: float | Tensor) -> float | Tensor:
        return select(value) if isinstance(value, Tensor) else value

    if isinstance(law, LogNormal) and law.diagonal:
        generator = noise.generator(like.device, (seed, noise.MASS, *stream), path)
        normals = torch.randn(like.shape, generator=generator, device=like.device, dtype=like.dtype)
        return log_normal(part(law.mu), part(law.sigma), law.floor, normals)
    return torch.zeros_like(like) + part(draw_on_host(law, seed, path))
