"""Draws from the mass laws for the minibatch samplers."""

import functools
import math
from bisect import bisect
from collections.abc import Callable
from itertools import accumulate
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from .. import _noise as noise
from ..mass import Fixed, LogNormal, Mass, Mixture

_STANDARD = NormalDist()
# 10 to this power still fits float32.
MAX_EXPONENT = 30.0
# Picks some tensors' entries from a vector over their whole group, and leaves a number as it is.
Select = Callable[[Any], Any]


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


@functools.lru_cache(maxsize=16)
def scalar_and_typical(law: Mass, seed: int, path: int) -> tuple[float | Tensor, float | Tensor]:
    """Cached, since every step of a path asks."""
    return draw_on_host(law, seed, path), typical(law)


def log_normal(mu: float | Tensor, sigma: float | Tensor, floor: float, normals: Tensor) -> Tensor:
    return (10 ** (mu + sigma * normals).clamp(-MAX_EXPONENT, MAX_EXPONENT)).clamp_min(floor)


def draw_diagonal(law: Mass, seed: int, path: int, stream: tuple[int, ...], like: Tensor, select: Select) -> Tensor:
    """The masses of the flat values `like`."""
    if isinstance(law, LogNormal) and law.diagonal:
        generator = noise.generator(like.device, (seed, noise.MASS, *stream), path)
        normals = torch.randn(like.shape, generator=generator, device=like.device, dtype=like.dtype)
        return log_normal(select(law.mu), select(law.sigma), law.floor, normals)
    return torch.zeros_like(like) + select(draw_on_host(law, seed, path))


def typical(law: Mass, select: Select = lambda value: value) -> float | Tensor:
    """The middle of a law: a log-normal's median, or a mixture's geometric mean."""
    if isinstance(law, Fixed):
        return select(law.mass)
    if isinstance(law, Mixture):
        parts = zip(law.masses, law.weights, strict=True)
        return math.prod(select(part.mass) ** (weight / sum(law.weights)) for part, weight in parts)
    median = 10 ** select(law.mu)
    return median.clamp_min(law.floor) if isinstance(median, Tensor) else max(median, law.floor)
