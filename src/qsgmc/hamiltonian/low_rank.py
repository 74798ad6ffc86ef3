"""The few widest and narrowest directions that a diagonal preconditioner leaves, in memory linear in the size."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import preconditioner

# Of each kind: wide and narrow.
_MOST_DIRECTIONS = 32
_MOST_ROWS, _FEWEST_ROWS, _MOST_VALUES = 512, 32, 2**23


class LowRank(NamedTuple):
    """The symmetric matrix `I + directions @ diag(gains) @ directions.T`, with orthonormal `directions`."""

    directions: Tensor
    gains: Tensor

    def times(self, rows: Tensor) -> Tensor:
        return torch.addmm(rows, (rows @ self.directions) * self.gains, self.directions.T)

    def inverse(self) -> "LowRank":
        return LowRank(self.directions, 1 / (1 + self.gains) - 1)


def rows_to_keep(size: int) -> int:
    rows = min(_MOST_ROWS, _MOST_VALUES // size)
    return rows if rows >= _FEWEST_ROWS else 0


def _principal(rows: Tensor, count: int) -> Tensor:
    """Columns along which `rows` vary most."""
    return rows.T @ torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -count:]


def fit(positions: Tensor, gradients: Tensor) -> LowRank | None:
    """From centred rows, which the diagonal has whitened. None if no direction stands out from their noise."""
    count, size = positions.shape
    if count < _FEWEST_ROWS or not (positions.square().sum() + gradients.square().sum()).isfinite():
        return None
    each = min(_MOST_DIRECTIONS, count // 8)
    basis = torch.linalg.qr(torch.cat([_principal(positions, each), _principal(gradients, each)], 1)).Q
    spreads = [(inside := rows @ basis).T @ inside / count for rows in (positions, gradients)]
    identity = torch.eye(len(basis.T), dtype=basis.dtype, device=basis.device)
    factor = preconditioner.renew(identity, spreads[0], spreads[1], 3 * spreads[0].diagonal().sqrt(), 1e-3)
    variances, vectors = torch.linalg.eigh(factor @ factor.T)
    # Noise alone makes the largest variance of so many rows too large by the square of this.
    kept = variances.log().abs() > math.log(1.5 * (1 + math.sqrt(size / count)))
    return LowRank(basis @ vectors[:, kept], variances[kept].sqrt() - 1) if kept.any() else None


def widest_variance(rows: Tensor) -> float:
    """Of centred rows, less what their noise adds."""
    values = torch.linalg.eigvalsh(rows @ rows.T / len(rows))
    return (values[-1].sqrt() - (values.sum() / len(rows)).sqrt()).square().item()
