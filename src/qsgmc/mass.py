"""Mass laws. A mass is drawn once per path, and never depends on the position or the momentum.

A vector or a matrix runs over a parameter group's tensors, flattened in order.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .common.checks import Numbers, array, boolean, real, same

__all__ = ["Fixed", "LogNormal", "Mixture"]


class _Law:
    """Compares by value."""

    _shape: tuple[int, ...]

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _set_shape(self, shapes: list[tuple[int, ...]]) -> None:
        sizes = {shape[0] for shape in shapes if shape}
        if len(sizes) > 1:
            raise ValueError(f"the parts of a {type(self).__name__} mass must have one size, got {sorted(sizes)}")
        self._set(_shape=max(shapes, key=len))

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return all(same(value, vars(other)[name]) for name, value in vars(self).items())

    def __hash__(self) -> int:
        return hash((type(self), self._shape))


@dataclass(frozen=True, eq=False, init=False)
class Fixed(_Law):
    """A scalar, a diagonal, or (for QHMC) a positive definite matrix."""

    mass: float | Tensor = 1.0

    def __init__(self, mass: Numbers = 1.0) -> None:
        mass = array("mass", mass, max_dims=2)
        if not isinstance(mass, Tensor):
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


@dataclass(frozen=True, eq=False, init=False)
class LogNormal(_Law):
    """`max(floor, 10 ** N(mu, sigma**2))`.

    One draw for all coordinates is S-QHMC. `diagonal=True` draws one for each, which is D-QHMC;
    `mu` and `sigma` may then be vectors.
    """

    mu: float | Tensor = 0.0
    sigma: float | Tensor = 0.5
    floor: float = 0.0
    diagonal: bool = False

    def __init__(self, mu: Numbers = 0.0, sigma: Numbers = 0.5, floor: float = 0.0, diagonal: bool = False) -> None:
        mu, sigma = array("mu", mu, max_dims=1), array("sigma", sigma, max_dims=1)
        real("sigma", sigma.min() if isinstance(sigma, Tensor) else sigma, at_least=0)
        self._set(mu=mu, sigma=sigma, floor=real("floor", floor, at_least=0), diagonal=boolean("diagonal", diagonal))
        self._set_shape([tuple(getattr(part, "shape", ())) for part in (mu, sigma)])
        if not diagonal and self._shape:
            raise ValueError("mu and sigma may be vectors only with diagonal=True")


@dataclass(frozen=True, eq=False, init=False)
class Mixture(_Law):
    """One of several fixed masses, with probability in proportion to `weights`: M-QHMC."""

    masses: tuple[Fixed, ...]
    weights: tuple[float, ...] = ()

    def __init__(self, masses: Iterable[Fixed | Numbers], weights: Iterable[float] | None = None) -> None:
        try:
            given = list(masses)
        except TypeError:
            raise TypeError(f"masses must be a list of fixed masses, got {masses!r}") from None
        if not given:
            raise ValueError("masses must hold at least one mass")
        parts = tuple(mass if isinstance(mass, Fixed) else Fixed(mass) for mass in given)
        shares = [1.0] * len(parts) if weights is None else [real("each of weights", w, at_least=0) for w in weights]
        if len(shares) != len(parts) or not sum(shares):
            raise ValueError(f"weights must be {len(parts)} numbers that are not all 0, got {weights!r}")
        self._set(masses=parts, weights=tuple(shares))
        self._set_shape([part._shape for part in parts])


Mass = Fixed | LogNormal | Mixture


def shape_of(law: Mass) -> tuple[int, ...]:
    """() for a scalar law, else the shape of its largest vector or matrix."""
    return law._shape
