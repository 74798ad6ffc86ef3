"""Priors on the weights. Each acts on every value by itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._checks import real

__all__ = ["Lp", "Normal"]


@dataclass(frozen=True)
class Normal:
    """Energy `sum(w**2) / (2 * std**2)`."""

    std: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "std", real("std", self.std, above=0))

    def energy(self, weights: Tensor) -> Tensor:
        """The negative log density of all of `weights`, up to a constant."""
        return self._energies(weights).sum()

    def force(self, weights: Tensor) -> Tensor:
        """What a sampler adds to the gradient: the slope of the energy."""
        return weights / self.std**2

    def _energies(self, weights: Tensor) -> Tensor:
        return weights.square() / (2 * self.std**2)


@dataclass(frozen=True)
class Lp:
    """Energy `strength * sum(abs(w)**p)`, for 0 < p <= 2.

    Below p = 1 the slope is infinite at 0, so the force uses `(abs(w) + smoothing)**(p - 1)`, and is 0 at 0.
    """

    strength: float
    p: float = 0.5
    smoothing: float = 1e-4

    def __post_init__(self) -> None:
        object.__setattr__(self, "strength", real("strength", self.strength, at_least=0))
        object.__setattr__(self, "p", real("p", self.p, above=0, at_most=2))
        object.__setattr__(self, "smoothing", real("smoothing", self.smoothing, at_least=0))

    def energy(self, weights: Tensor) -> Tensor:
        """The negative log density of all of `weights`, up to a constant."""
        return self._energies(weights).sum()

    def force(self, weights: Tensor) -> Tensor:
        """What a sampler adds to the gradient: the smoothed slope of the energy."""
        size = (weights.abs() + self.smoothing).clamp_min(torch.finfo(weights.dtype).tiny)
        return weights.sign() * size.pow(self.p - 1) * (self.strength * self.p)

    def _energies(self, weights: Tensor) -> Tensor:
        return self.strength * weights.abs().pow(self.p)


Prior = Normal | Lp
