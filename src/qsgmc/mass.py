"""Mass laws. A mass is drawn once per path, and never depends on the position or the momentum.

A vector or a matrix runs over a parameter group's tensors, flattened in order.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._checks import boolean, real

__all__ = ["Fixed", "LogNormal", "Mixture"]


def _values(name: str, value: Any, max_dims: int) -> float | Tensor:
    """A float, or a private float64 CPU copy of an array."""
    if isinstance(value, int | float):
        return real(name, value)
    try:
        values = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r}") from None
    if values.ndim > max_dims or values.numel() == 0:
        kinds = "a number, a vector or a matrix" if max_dims == 2 else "a number or a vector"
        raise ValueError(f"{name} must be {kinds}, got shape {tuple(values.shape)}")
    if not values.isfinite().all():
        raise ValueError(f"{name} must be finite, got {value!r}")
    return values.item() if values.ndim == 0 else values


class _Law:
    """Compares by value. `_shape` is () for a scalar law, else that of its largest vector or matrix."""

    _shape: tuple[int, ...]

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _set_shape(self, shapes: list[tuple[int, ...]]) -> None:
        sizes = {shape[0] for shape in shapes if shape}
        if len(sizes) > 1:
            raise ValueError(f"the parts of a {type(self).__name__} mass must have one size, got {sorted(sizes)}")
        self._set(_shape=max(shapes, key=len))

    def __eq__(self, other: Any) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        pairs = [(value, vars(other)[name]) for name, value in vars(self).items()]
        return all(type(a) is type(b) and (a.equal(b) if isinstance(a, Tensor) else a == b) for a, b in pairs)

    def __hash__(self) -> int:
        return hash((type(self), self._shape))


@dataclass(frozen=True, eq=False)
class Fixed(_Law):
    """A scalar, a diagonal, or (for QHMC) a positive definite matrix."""

    mass: Any = 1.0

    def __post_init__(self) -> None:
        mass = _values("mass", self.mass, max_dims=2)
        if isinstance(mass, float):
            real("mass", mass, above=0)
        elif mass.ndim == 1:
            real("every entry of a diagonal mass", mass.min(), above=0)
        elif mass.shape[0] != mass.shape[1]:
            raise ValueError(f"a mass matrix must be square and positive definite, got shape {tuple(mass.shape)}")
        elif torch.linalg.cholesky_ex(mass).info:
            raise ValueError("a mass matrix must be positive definite, but this one has no Cholesky factor")
        elif ((mass - mass.T).abs() > 1e-4 * mass.diag().outer(mass.diag()).sqrt()).any():
            raise ValueError("a mass matrix must be symmetric and positive definite, but this one is not symmetric")
        self._set(mass=mass, _shape=tuple(getattr(mass, "shape", ())))


@dataclass(frozen=True, eq=False)
class LogNormal(_Law):
    """`max(floor, 10 ** N(mu, sigma**2))`.

    One draw for all coordinates is S-QHMC. `diagonal=True` draws one for each, which is D-QHMC;
    `mu` and `sigma` may then be vectors.
    """

    mu: Any = 0.0
    sigma: Any = 0.5
    floor: float = 0.0
    diagonal: bool = False

    def __post_init__(self) -> None:
        mu, sigma = _values("mu", self.mu, max_dims=1), _values("sigma", self.sigma, max_dims=1)
        real("sigma", sigma if isinstance(sigma, float) else sigma.min(), at_least=0)
        self._set(mu=mu, sigma=sigma, floor=real("floor", self.floor, at_least=0))
        self._set_shape([tuple(getattr(part, "shape", ())) for part in (mu, sigma)])
        if not boolean("diagonal", self.diagonal) and self._shape:
            raise ValueError("mu and sigma may be vectors only with diagonal=True")


@dataclass(frozen=True, eq=False)
class Mixture(_Law):
    """One of several fixed masses, with probability in proportion to `weights`: M-QHMC."""

    masses: Any
    weights: Any = None

    def __post_init__(self) -> None:
        try:
            given = list(self.masses)
        except TypeError:
            raise TypeError(f"masses must be a list of fixed masses, got {self.masses!r}") from None
        if not given:
            raise ValueError("masses must hold at least one mass")
        masses = tuple(mass if isinstance(mass, Fixed) else Fixed(mass) for mass in given)
        shares = [1.0] * len(masses) if self.weights is None else self.weights
        weights = tuple(real("each of weights", share, at_least=0) for share in shares)
        if len(weights) != len(masses) or not sum(weights):
            raise ValueError(f"weights must be {len(masses)} numbers that are not all 0, got {self.weights!r}")
        self._set(masses=masses, weights=weights)
        self._set_shape([mass._shape for mass in masses])


Mass = Fixed | LogNormal | Mixture
