"""Priors on the weights."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .common.checks import Numbers, array, integer, real, same

__all__ = ["GroupLp", "Lp", "Normal", "Prior"]

# Of the inverse-gamma prior on a learned variance.
_VARIANCE_SHAPE, _VARIANCE_SCALE = 1.0, 0.01


class PowerLaw(NamedTuple):
    """The few numbers that a kernel needs of a prior whose energy is `scale / p * abs(w - mean)**p` for each value."""

    scale: float
    p: float
    smoothing: float = 0.0
    mean: float = 0.0

    def energies(self, weights: Tensor) -> Tensor:
        return self.scale / self.p * (weights - self.mean).abs().pow(self.p)

    @property
    def is_linear(self) -> bool:
        return self.p == 2 and not self.smoothing

    def force(self, weights: Tensor) -> Tensor:
        offsets = weights - self.mean if self.mean else weights
        if self.is_linear:
            return offsets * self.scale
        size = (offsets.abs() + self.smoothing).clamp_min(torch.finfo(weights.dtype).tiny)
        return offsets.sign() * size.pow(self.p - 1) * self.scale


def _depth(kind: type, method: str) -> int:
    """How far up the ancestors of `kind` the method is defined."""
    return next(depth for depth, base in enumerate(kind.__mro__) if method in vars(base))


class Prior(ABC):
    """The base of all priors. A subclass defines `energy`, and may define `force`.

    Both get one whole parameter of one chain at a time, in its own shape, and must leave it unchanged.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if _depth(cls, "energy") < _depth(cls, "force"):  # the inherited force is the slope of another energy
            cls.force = Prior.force  # type: ignore[method-assign]

    @abstractmethod
    def energy(self, weights: Tensor) -> Tensor:
        """The negative log density of all of `weights`, up to a constant."""

    def force(self, weights: Tensor) -> Tensor:
        """What a sampler adds to the gradient: the slope of the energy, by default from autograd."""
        with torch.inference_mode(False), torch.enable_grad():
            point = weights.detach().clone().requires_grad_()
            return slope(self, self.energy(point), point)

    def _power_law(self) -> PowerLaw | None:
        return None


@dataclass(frozen=True, init=False)
class Normal(Prior):
    """Energy `sum((w - mean)**2) / (2 * std**2)`.

    Each is a number, or an array that broadcasts to each parameter. `mean="start"` is the weights at the first step.

    With `std="learned"`, each parameter has a variance of its own, under an inverse-gamma(1, 0.01) prior. Summing that
    out leaves the energy `(n / 2 + 1) * log(0.01 + sum((w - mean)**2) / 2)` for `n` values. A sampler's temperature
    then acts on the likelihood alone.
    """

    std: float | Tensor | Literal["learned"] = 1.0
    # By keyword, so that the fields of a subclass still follow `std`.
    mean: float | Tensor | Literal["start"] = field(default=0.0, kw_only=True)

    def __init__(self, std: Numbers | Literal["learned"] = 1.0, mean: Numbers | Literal["start"] = 0.0) -> None:
        if isinstance(std, str) and std != "learned":
            raise TypeError(f'std must be a number, an array or "learned", got {std!r}')
        if isinstance(mean, str) and mean != "start":
            raise ValueError(f'mean must be a number, an array or "start", got {mean!r}')
        object.__setattr__(self, "std", std)
        if not same(mean, 0.0):  # a subclass may have a `mean` of its own
            object.__setattr__(self, "mean", mean)
        self.__post_init__()

    def __post_init__(self) -> None:
        """Also runs for a subclass that is a dataclass, and so has an `__init__` of its own."""
        if not same(self.std, "learned"):
            std = array("std", self.std)
            real("std", std.min() if isinstance(std, Tensor) else std, above=0)
            object.__setattr__(self, "std", std)
        if "mean" in vars(self) and not same(self.mean, "start"):
            object.__setattr__(self, "mean", array("mean", self.mean))

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return same(self.std, other.std) and same(self.mean, other.mean)

    def __hash__(self) -> int:
        return hash((type(self), self.std.shape if isinstance(self.std, Tensor) else self.std))

    def energy(self, weights: Tensor) -> Tensor:
        squares = self._offsets(weights).square()
        if isinstance(self.std, str):
            return learned_energy(squares.sum(), weights.numel())
        return (squares / self._variance(weights)).sum() / 2

    def force(self, weights: Tensor) -> Tensor:
        offsets = self._offsets(weights)
        if isinstance(self.std, str):
            return offsets / learned_variance(offsets.square().sum(), weights.numel())
        return offsets / self._variance(weights)

    def _variance(self, weights: Tensor) -> Tensor | float:
        assert not isinstance(self.std, str)
        return (_broadcast("std", self.std, weights, weights.shape) if isinstance(self.std, Tensor) else self.std) ** 2

    def _offsets(self, weights: Tensor) -> Tensor:
        if isinstance(self.mean, str):
            raise ValueError('only a sampler knows where mean="start" is; give that tensor as the mean instead')
        return weights - (mean_of(self, weights, weights.shape) if isinstance(self.mean, Tensor) else self.mean)

    def _power_law(self) -> PowerLaw | None:
        if isinstance(self.mean, Tensor) or isinstance(self.std, Tensor | str):
            return None
        return PowerLaw(1 / self.std**2, 2.0, 0.0, 0.0 if isinstance(self.mean, str) else self.mean)


def mean_of(prior: Normal, like: Tensor, shape: torch.Size) -> Tensor:
    """An array `mean` in the `shape` of one parameter, on the device and in the dtype of `like`."""
    assert isinstance(prior.mean, Tensor)
    return _broadcast("mean", prior.mean, like, shape)


def _broadcast(name: str, values: Tensor, like: Tensor, shape: torch.Size) -> Tensor:
    try:
        return values.to(like).expand(shape)
    except RuntimeError:
        shapes = f"{tuple(values.shape)}, which does not broadcast to {tuple(shape)}"
        raise ValueError(f"the {name} of a Normal prior has shape {shapes}; give each parameter a group") from None


def learned_energy(squares: Tensor, count: Tensor | float) -> Tensor:
    """Of `count` values under `Normal("learned")`, from the sum of their squared offsets."""
    return (count / 2 + _VARIANCE_SHAPE) * (squares / 2 + _VARIANCE_SCALE).log()


def learned_variance(squares: Tensor, count: Tensor | float) -> Tensor:
    """That of the plain normal prior which has the same force there."""
    return (squares + 2 * _VARIANCE_SCALE) / (count + 2 * _VARIANCE_SHAPE)


@dataclass(frozen=True)
class Lp(Prior):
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
        return self.strength * weights.abs().pow(self.p).sum()

    def force(self, weights: Tensor) -> Tensor:
        return self._power_law().force(weights)

    def _power_law(self) -> PowerLaw:
        return PowerLaw(self.strength * self.p, self.p, self.smoothing)


@dataclass(frozen=True)
class GroupLp(Prior):
    """Energy `strength * sum(norm**p)`, over the Euclidean norms of the slices `weight.select(dim, i)`.

    It pulls whole units or channels to zero: a layer's outputs with `dim=0`, and its inputs with `dim=1`. As in `Lp`,
    the force adds `smoothing` to each norm.
    """

    strength: float
    p: float = 0.5
    dim: int = 0
    smoothing: float = field(default=1e-4, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in vars(Lp(self.strength, self.p, self.smoothing)).items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "dim", integer("dim", self.dim, -64, 63))

    def energy(self, weights: Tensor) -> Tensor:
        norms = self._norms(weights)
        # The inner `where` keeps autograd from the infinite slope at 0.
        return self.strength * norms.where(norms != 0, 1).pow(self.p).where(norms != 0, 0).sum()

    def force(self, weights: Tensor) -> Tensor:
        norms = self._norms(weights)
        pull = PowerLaw(self.strength * self.p, self.p, self.smoothing).force(norms)
        return weights / norms.where(norms != 0, 1) * pull

    def _norms(self, weights: Tensor) -> Tensor:
        if not -weights.ndim <= self.dim < weights.ndim:
            raise ValueError(
                f"GroupLp has dim={self.dim}, which a parameter of shape {tuple(weights.shape)} lacks; "
                "give the weights a parameter group of their own"
            )
        others = [axis for axis in range(weights.ndim) if axis != self.dim % weights.ndim]
        return torch.linalg.vector_norm(weights, dim=others, keepdim=True) if others else weights.abs()


@dataclass(frozen=True)
class OnWeights(Prior):
    """`prior` on the parameters of two or more dimensions, and a flat prior on the rest."""

    prior: Lp | GroupLp

    def energy(self, weights: Tensor) -> Tensor:
        return self.prior.energy(weights) if weights.ndim > 1 else weights.sum() * 0

    def force(self, weights: Tensor) -> Tensor:
        return self.prior.force(weights) if weights.ndim > 1 else torch.zeros_like(weights)

    def _power_law(self) -> PowerLaw | None:
        """That of the weights. Whoever uses it asks `spares` first."""
        return power_law(self.prior)


def spares(prior: Prior | None, parameter: Tensor, chains: int | None) -> bool:
    """Whether `prior` leaves this parameter alone."""
    return type(prior) is OnWeights and parameter.ndim - bool(chains) < 2


def _is_users(kind: type) -> bool:
    """Whether it has an energy or a force of its own."""
    if kind.__module__ == __name__:
        return False
    return min(_depth(kind, "energy"), _depth(kind, "force")) < _depth(kind, "_power_law")


def power_law(prior: Prior | None) -> PowerLaw | None:
    """The prior's numbers, unless it has none, or is a user's."""
    return None if prior is None or _is_users(type(prior)) else prior._power_law()


def learns_scale(prior: Prior | None) -> bool:
    return isinstance(prior, Normal) and isinstance(prior.std, str) and not _is_users(type(prior))


def has_spike(prior: Prior | None) -> bool:
    """Whether it pulls values to exactly 0, which ties it to the axes."""
    return isinstance(prior, OnWeights) or (isinstance(prior, Lp | GroupLp) and prior.p <= 1)


def has_stale_energy(prior: Prior) -> bool:
    """Whether a subclass has changed the force of a built-in prior, and left its energy as it was."""
    kind = type(prior)
    return kind.energy.__module__ == __name__ and _depth(kind, "force") < _depth(kind, "energy")


def needs_start(prior: Prior | None) -> bool:
    return isinstance(prior, Normal) and isinstance(prior.mean, str)


def centred(prior: Prior, start: Tensor | None) -> Prior:
    """`prior`, with `start` in the place of `mean="start"`."""
    if start is not None:
        prior = copy.copy(prior)
        object.__setattr__(prior, "mean", start)
    return prior


def slope(prior: Prior, energy: object, point: Tensor) -> Tensor:
    """The gradient at `point` of what `prior.energy` returned."""
    if not isinstance(energy, Tensor) or not energy.requires_grad:
        raise TypeError(
            f"{type(prior).__name__}.energy must return a tensor that autograd can follow, got {energy!r}; "
            "write it in torch operations, or define force as well"
        )
    return torch.autograd.grad(energy.sum(), point, materialize_grads=True)[0]
