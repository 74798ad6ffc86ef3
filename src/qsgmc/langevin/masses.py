"""Draws from the mass laws for the minibatch samplers."""

import math
from bisect import bisect
from collections.abc import Callable
from itertools import accumulate
from statistics import NormalDist

import torch
from torch import Tensor

from .. import _noise as noise
from ..mass import Fixed, LogNormal, Mass, Mixture, shape_of

_STANDARD = NormalDist()
# 10 to this power still fits float32.
MAX_EXPONENT = 30.0
# Picks some tensors' entries from a vector over their whole group, and leaves a number as it is.
Select = Callable[[float | Tensor], float | Tensor]


def is_diagonal(law: Mass) -> bool:
    return bool(shape_of(law)) or (isinstance(law, LogNormal) and law.diagonal)


def draw_on_host(law: Mass, seed: int, path: int) -> float | Tensor:
    """The mass of one path, under any law but a diagonal `LogNormal`."""
    if isinstance(law, Fixed):
        return law.mass
    quantile = noise.uniform(seed, noise.MASS, path)
    if isinstance(law, Mixture):
        edges = list(accumulate(law.weights))
        return law.masses[bisect(edges[:-1], quantile * edges[-1])].mass
    exponent = float(law.mu) + float(law.sigma) * _STANDARD.inv_cdf(quantile)
    return max(law.floor, 10 ** min(max(exponent, -MAX_EXPONENT), MAX_EXPONENT))


def log_normal(mu: float | Tensor, sigma: float | Tensor, floor: float, normals: Tensor) -> Tensor:
    return (10 ** (mu + sigma * normals).clamp(-MAX_EXPONENT, MAX_EXPONENT)).clamp_min(floor)


def draw_diagonal(
    law: Mass, seed: int, path: int, normals: Callable[[int, torch.dtype], Tensor], like: Tensor, select: Select
) -> Tensor:
    """The masses of the flat values `like`. `normals` takes from the stream of this path."""
    if isinstance(law, LogNormal) and law.diagonal:
        return log_normal(select(law.mu), select(law.sigma), law.floor, normals(len(like), like.dtype))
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
