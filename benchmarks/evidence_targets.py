"""Models whose evidence is known, written once for torch, JAX, NumPy and PyTensor. This file needs only NumPy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Known(NamedTuple):
    """Each of `size` values has the prior `Normal(0, sd)`, or a uniform one on (0, 1) if `sd` is None.

    `log_likelihood` takes an array library and values along a last axis. `modes` tells of each draw which of some
    regions it lies in, and `weights` are their exact probabilities.
    """

    size: int
    sd: float | None
    log_likelihood: Callable[[Any, Any], Any]
    log_evidence: float
    modes: Callable[[np.ndarray], np.ndarray] | None = None
    weights: Any = None

    def weight_error(self, draws: np.ndarray) -> float:
        """The worst."""
        return 0.0 if self.modes is None else float(np.abs(self.modes(draws).mean(0) - self.weights).max())


def _less_prior(x: Any, sd: float) -> Any:
    """It turns a density into a likelihood under the normal prior."""
    return (x**2 / (2 * sd**2) + math.log(sd * math.sqrt(2 * math.pi))).sum(-1)


def _rosenbrock(xp: Any, v: Any) -> Any:
    x, y = v[..., :5], v[..., 5:]
    return (-10 * (x**2 - y) ** 2 - (x - 1) ** 2).sum(-1)


def _many_well(xp: Any, v: Any) -> Any:
    x, y = v[..., :16], v[..., 16:]
    return (x / 2 + 6 * x**2 - x**4 - y**2 / 2).sum(-1) + _less_prior(v, 2)


def _ridge(xp: Any, v: Any) -> Any:
    chance = v[..., 0] * v[..., 1]
    return math.lgamma(100_001) - 2 * math.lgamma(50_001) + 50_000 * (xp.log(chance) + xp.log1p(-chance))


def _normal(x: Any, mean: float, sd: float) -> Any:
    return (-(((x - mean) / sd) ** 2) / 2 - math.log(sd * math.sqrt(2 * math.pi))).sum(-1)


def _unlike_modes(xp: Any, v: Any) -> Any:
    wide = xp.logaddexp(math.log(0.5) + _normal(v, -3, 1), math.log(0.2) + _normal(v, 0.5, 0.3))
    return xp.logaddexp(wide, math.log(0.3) + _normal(v, 3, 0.1)) + _less_prior(v, 3)


def _nearest(draws: np.ndarray) -> np.ndarray:
    return np.digitize(draws.mean(1), [-0.5, 2])[:, None] == np.arange(3)


def _double_well(xp: Any, v: Any) -> Any:
    return (4 * v**2 - v**4).sum(-1) + _less_prior(v, 3)


def _two_gaussians(xp: Any, v: Any) -> Any:
    x, y = v[..., :1], v[..., 1:]
    crossed = xp.logaddexp(_normal(x, 0, 10) + _normal(y, 0, 1), _normal(x, 0, 1) + _normal(y, 0, 10))
    return crossed - math.log(2) + _less_prior(v, 15)


def _regression() -> Known:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(100, 1)) + 0.3 * generator.normal(size=(100, 10))
    y = x @ generator.normal(size=10) + generator.normal(size=100)
    covariance = np.eye(100) + 4 * x @ x.T
    exact = -(y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * math.pi * covariance)[1]) / 2

    def log_likelihood(xp: Any, v: Any) -> Any:
        as_array = getattr(xp, "asarray", lambda each: each)
        return _normal(v @ as_array(x.T) - as_array(y), 0, 1)

    return Known(10, 2, log_likelihood, float(exact))


_GRID = np.linspace(-4, 4, 8001)
TARGETS = {
    "Rosenbrock": Known(10, 3, _rosenbrock, -21.4021),
    "many wells": Known(32, 2, _many_well, 164.6957, lambda draws: draws[:, :16] > 0, 0.8443),
    "ridge": Known(2, None, _ridge, -11.8794),
    "unlike modes": Known(2, 3, _unlike_modes, 0.0, _nearest, np.array([0.5, 0.2, 0.3])),
    "the same in 4 dimensions": Known(4, 3, _unlike_modes, 0.0, _nearest, np.array([0.5, 0.2, 0.3])),
    "regression": _regression(),
    "double well": Known(
        1, 3, _double_well, math.log(np.exp(4 * _GRID**2 - _GRID**4).sum() / 1000), lambda draws: draws > 0, 0.5
    ),
    "two Gaussians": Known(2, 15, _two_gaussians, 0.0, lambda draws: abs(draws[:, :1]) > abs(draws[:, 1:]), 0.5),
}
