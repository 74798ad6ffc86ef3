"""One path's masses for many chains, as a linear map between the whitened momentum and the position.

With `A @ A.T = inv(M)` and `v = A.T @ q`, the kinetic energy is `v @ v / 2`, a drift is `x += eps * A @ v`,
and a kick is `v -= eps * A.T @ g`. Here `A` is the learned preconditioner times the root of the random mass.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..langevin import masses
from ..mass import Fixed, LogNormal, Mass, shape_of
from .low_rank import LowRank


class MassTable:
    """A mass law with its constants on a device."""

    def __init__(self, law: Mass, like: Tensor) -> None:
        self.law, self.roots = law, None
        if isinstance(law, LogNormal):
            self.mu, self.sigma = (v.to(like) if isinstance(v, Tensor) else v for v in (law.mu, law.sigma))
            return
        parts, weights = ((law,), (1.0,)) if isinstance(law, Fixed) else (law.masses, law.weights)
        size = shape[0] if (shape := shape_of(law)) else 1
        values = [torch.as_tensor(part.mass, dtype=torch.float64, device="cpu") for part in parts]
        if len(shape) == 2:
            factors = torch.linalg.cholesky(torch.stack([m if m.ndim == 2 else m.expand(size).diag() for m in values]))
            self.roots = torch.linalg.inv(factors).mT.to(like)
            self.rates = torch.linalg.matrix_norm(self.roots, 2)[:, None]
        else:
            self.rates = torch.stack([value.expand(size) for value in values]).rsqrt().to(like)
        self.edges = (torch.tensor(weights, device="cpu").cumsum(0)[:-1] / sum(weights)).to(like)


class Metric(NamedTuple):
    """`A = preconditioner @ mixing @ diag(steps)`, for positions of shape (chains, size)."""

    steps: Tensor
    # For each chain, the log of the largest `1 / sqrt(m)`.
    lightness: Tensor
    # For each group with matrices: its columns, its roots (parts, size, size), and each chain's one-hot choice.
    mixing: Sequence[tuple[slice, Tensor, Tensor]] = ()
    # Lower factor of the learned inverse mass: a vector or a matrix.
    preconditioner: Tensor | None = None
    # Goes with a vector: `I + directions @ diag(gains) @ directions.T` comes before it.
    low_rank: LowRank | None = None
    # 0 for the values that must stay where they are.
    moving: Tensor | None = None

    def velocity(self, momentum: Tensor) -> Tensor:
        """`A @ v`"""
        values = self._mix(self.steps * momentum, "kij,cj,ck->ci")
        values = values if self.low_rank is None else self.low_rank.times(values)
        if (factor := self.preconditioner) is not None:
            values = values @ factor.T if factor.ndim == 2 else values * factor
        return values if self.moving is None else values * self.moving

    def force(self, gradient: Tensor) -> Tensor:
        """`A.T @ g`"""
        values = gradient if self.moving is None else gradient * self.moving
        if (factor := self.preconditioner) is not None:
            values = values @ factor if factor.ndim == 2 else values * factor
        values = values if self.low_rank is None else self.low_rank.times(values)
        return self.steps * self._mix(values, "kji,cj,ck->ci")

    def of(self, chains: slice) -> "Metric":
        mixing = [(columns, roots, choice[chains]) for columns, roots, choice in self.mixing]
        return self._replace(steps=self.steps[chains], lightness=self.lightness[chains], mixing=mixing)

    def scaled(self, factors: Tensor) -> "Metric":
        """With each chain's steps so many times as long."""
        return self._replace(steps=self.steps * factors.unsqueeze(1).to(self.steps.dtype))

    def _mix(self, values: Tensor, equation: str) -> Tensor:
        if self.mixing:
            values = values.clone()
            for columns, roots, choice in self.mixing:
                values[:, columns] = torch.einsum(equation, roots, values[:, columns], choice)
        return values


def draw(groups: list[tuple[slice, float, MassTable | None]], like: Tensor, generator: torch.Generator) -> Metric:
    """Draw a mass for each chain. A group is its columns, its step size and its law; None is the unit mass."""
    chains = len(like)
    options: dict = {"generator": generator, "device": like.device, "dtype": like.dtype}
    # All groups share these, so that one scalar law gives one mass for all coordinates.
    normal, quantile = torch.randn(chains, 1, **options), torch.rand(chains, **options)
    steps, lightness, mixing = torch.empty_like(like), like.new_full((chains,), -torch.inf), []
    for columns, step_size, table in groups:
        if table is None:
            rates = like.new_ones(chains, 1)
        elif isinstance(table.law, LogNormal):
            normals = torch.randn(like[:, columns].shape, **options) if table.law.diagonal else normal
            rates = masses.log_normal(table.mu, table.sigma, table.law.floor, normals).rsqrt()
        else:
            choice = torch.bucketize(quantile, table.edges, right=True)
            rates = table.rates[choice]
        lightness = lightness.maximum(rates.amax(1).log())
        if table is not None and table.roots is not None:
            one_hot = choice[:, None] == torch.arange(len(table.roots), device=like.device)
            mixing.append((columns, table.roots, one_hot.to(like.dtype)))
            steps[:, columns].fill_(step_size)
        else:
            steps[:, columns] = step_size * rates
    return Metric(steps, lightness, mixing)
