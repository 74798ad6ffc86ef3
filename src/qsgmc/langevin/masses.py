"""Draws from the mass laws for the minibatch samplers. Each is a function of the seed, the path and the chain."""

import functools
import math
from bisect import bisect
from collections.abc import Callable
from itertools import accumulate
from statistics import NormalDist

import numpy as np
from torch import Tensor

from ..common import noise
from ..mass import Fixed, LogNormal, Mass, Mixture, shape_of
from .elementwise import Values, at_least, clip

_NORMAL_QUANTILE = NormalDist().inv_cdf
# 10 to this power still fits float32.
MAX_EXPONENT = 30.0
# Picks some values' entries from a vector over their whole group, and leaves a number as it is.
Select = Callable[[float | Tensor], float | Tensor]


def is_diagonal(law: Mass) -> bool:
    return bool(shape_of(law)) or (isinstance(law, LogNormal) and law.diagonal)


def log_normal(mu: Values, sigma: Values, floor: float, normals: Values) -> Values:
    return at_least(10 ** clip(mu + sigma * normals, -MAX_EXPONENT, MAX_EXPONENT), floor)


@functools.lru_cache(8)
def _for_each_chain(function: Callable[[float], float], seed: int, path: int, chains: int | None) -> Values:
    """`function` of the path's quantile, which all groups share: a float, or an array with one for each chain."""
    if chains is None:
        return function(noise.uniform(seed, noise.MASS, path))
    quantiles = noise.uniform(seed, noise.MASS, path, np.arange(chains, dtype=np.uint64))
    return np.array([function(quantile) for quantile in quantiles.tolist()])


def choose(law: Mixture, seed: int, path: int, chains: int | None) -> Values:
    """The number of the part that a path takes."""
    *edges, total = accumulate(law.weights)
    quantiles = _for_each_chain(float, seed, path, chains)
    return np.searchsorted(edges, quantiles * total, "right") if chains else bisect(edges, quantiles * total)


def draw(law: Mass, seed: int, path: int, chains: int | None) -> Values:
    """A path's mass under a scalar law: a float, or an array if the chains' masses differ."""
    if isinstance(law, Fixed):
        return law.mass
    if isinstance(law, Mixture):
        return np.array([part.mass for part in law.masses])[choose(law, seed, path, chains)]
    return log_normal(law.mu, law.sigma, law.floor, _for_each_chain(_NORMAL_QUANTILE, seed, path, chains))


def typical(law: Mass, select: Select = lambda value: value) -> Values:
    """The middle of a law: a log-normal's median, or a mixture's geometric mean."""
    if isinstance(law, Fixed):
        return select(law.mass)
    if isinstance(law, Mixture):
        parts = zip(law.masses, law.weights, strict=True)
        return math.prod(select(part.mass) ** (weight / sum(law.weights)) for part, weight in parts)
    return at_least(10 ** select(law.mu), law.floor)
