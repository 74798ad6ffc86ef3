"""Draws from the mass laws for the minibatch samplers."""

import math
from bisect import bisect
from collections.abc import Callable
from itertools import accumulate
from statistics import NormalDist

import torch
from torch import Tensor

from ..common import noise
from ..common.group import Group
from ..common.precision import widest
from ..mass import Fixed, LogNormal, Mass, Mixture, shape_of

_STANDARD = NormalDist()
# 10 to this power still fits float32.
MAX_EXPONENT = 30.0
# Picks some tensors' entries from a vector over their whole group, and leaves a number as it is.
Select = Callable[[float | Tensor], float | Tensor]
# Takes so many normals of a dtype from a stream.
TakeNormals = Callable[[int, torch.dtype], Tensor]


def is_diagonal(law: Mass) -> bool:
    return bool(shape_of(law)) or (isinstance(law, LogNormal) and law.diagonal)


def draw_on_host(law: Mass, seed: int, path: int, *chain: int) -> float | Tensor:
    """The mass of one path, of the one chain or of `chain`, under any law but a diagonal `LogNormal`."""
    if isinstance(law, Fixed):
        return law.mass
    quantile = noise.uniform(seed, noise.MASS, path, *chain)
    if isinstance(law, Mixture):
        edges = list(accumulate(law.weights))
        return law.masses[bisect(edges[:-1], quantile * edges[-1])].mass
    exponent = float(law.mu) + float(law.sigma) * _STANDARD.inv_cdf(quantile)
    return max(law.floor, 10 ** min(max(exponent, -MAX_EXPONENT), MAX_EXPONENT))


def log_normal(mu: float | Tensor, sigma: float | Tensor, floor: float, normals: Tensor) -> Tensor:
    return (10 ** (mu + sigma * normals).clamp(-MAX_EXPONENT, MAX_EXPONENT)).clamp_min(floor)


def choices(law: Mixture, device: torch.device, chains: int, seed: int, path: int) -> Tensor:
    """The part of the mixture that each chain takes on one path."""
    quantiles, edges = noise.uniforms(device, chains, seed, noise.MASS, path), list(accumulate(law.weights))
    return sum(((quantiles >= edge / edges[-1]) for edge in edges[:-1]), torch.zeros_like(quantiles))


def draw_for_chains(law: Mass, device: torch.device, chains: int, seed: int, path: int) -> Tensor:
    """What `draw_on_host` gives each chain under a scalar law, made on `device` so that nothing need be sent."""
    ones = torch.ones(chains, device=device, dtype=widest(device))
    if isinstance(law, Fixed):
        return law.mass * ones
    if isinstance(law, LogNormal):
        normals = math.sqrt(2) * (2 * noise.uniforms(device, chains, seed, noise.MASS, path) - 1).erfinv()
        return log_normal(law.mu, law.sigma, law.floor, normals)
    chosen = choices(law, device, chains, seed, path)
    return sum(((chosen == n) * ones * part.mass for n, part in enumerate(law.masses)), 0 * ones)


class ScalarMasses:
    """Keeps the draws of the last two paths, since every step asks."""

    def __init__(self, device: torch.device, chains: int | None) -> None:
        self._device, self._chains = device, chains
        self._law: Mass | None = None
        self._drawn: dict[tuple[int, int], tuple[float | Tensor, float]] = {}

    def at(self, group: Group, seed: int, step: int) -> tuple[float | Tensor, float]:
        """The mass, or each chain's, and the typical one."""
        law, path = group["mass"], step // group["path_length"]
        if law is not self._law:
            self._law, self._drawn = law, {}
        if (found := self._drawn.get((seed, path))) is None:
            chains = self._chains
            mass = draw_for_chains(law, self._device, chains, seed, path) if chains else draw_on_host(law, seed, path)
            self._drawn.pop((seed, path - 2), None)
            found = self._drawn[seed, path] = mass, float(typical(law))
        return found


class HostMasses:
    """As `ScalarMasses`, with a float for each chain, and no torch operation."""

    def __init__(self, chains: int | None) -> None:
        self._chains = [(chain,) for chain in range(chains)] if chains else [()]
        self._law: Mass | None = None
        self._drawn: dict[tuple[int, int], list[float]] = {}

    def at(self, group: Group, seed: int, step: int) -> list[float]:
        law, path = group["mass"], step // group["path_length"]
        if law is not self._law:
            self._law, self._drawn = law, {}
        if (seed, path) not in self._drawn:
            self._drawn.pop((seed, path - 2), None)
            self._drawn[seed, path] = [float(draw_on_host(law, seed, path, *chain)) for chain in self._chains]
        return self._drawn[seed, path]


def typical(law: Mass, select: Select = lambda value: value) -> float | Tensor:
    """The middle of a law: a log-normal's median, or a mixture's geometric mean."""
    if isinstance(law, Fixed):
        return select(law.mass)
    if isinstance(law, Mixture):
        parts = zip(law.masses, law.weights, strict=True)
        return math.prod(select(part.mass) ** (weight / sum(law.weights)) for part, weight in parts)
    median = 10 ** select(law.mu)
    return median.clamp_min(law.floor) if isinstance(median, Tensor) else max(median, law.floor)
