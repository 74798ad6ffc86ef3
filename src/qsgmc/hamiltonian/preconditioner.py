"""A preconditioner from the spread of positions and of gradients.

The inverse mass is the geometric mean of the positions' covariance and the inverse of the gradients' (as in
nutpie). For a Gaussian that is the true covariance from any points that span the space, however far they are
from equilibrium. All spreads here are in the coordinates that the present preconditioner whitens.
"""

import torch
from torch import Tensor


def whiten(factor: Tensor, positions: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    if factor.ndim == 1:
        return positions / factor, gradients * factor
    return torch.linalg.solve_triangular(factor.T, positions, upper=True, left=False), gradients @ factor


def scatter(factor: Tensor, rows: Tensor) -> Tensor:
    """The sum of the rows' outer products, or its diagonal if `factor` is diagonal."""
    return rows.T @ rows if factor.ndim == 2 else rows.square().sum(0)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal() if matrix.ndim == 2 else matrix


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(1e-14 * values[-1]).pow(exponent)) @ vectors.T


def renew(factor: Tensor, positions: Tensor, gradients: Tensor, largest: Tensor, shrinkage: float) -> Tensor:
    """The next factor, from the two spreads.

    No coordinate's scale grows by more than `largest`, since a flat direction would ask for infinity.
    `shrinkage` pulls correlations toward those of the present factor, where the draws say little.
    """
    scales = (diagonal(positions) / diagonal(gradients)).pow(0.25).nan_to_num(torch.inf).minimum(largest)
    scales = torch.where((scales > 0) & scales.isfinite(), scales, 1.0)
    factor = factor * scales
    if factor.ndim == 1:
        return factor
    outer = scales.outer(scales)
    positions, gradients = positions / outer, gradients * outer
    # Both get the same diagonal, so only the correlations are left to learn.
    level = diagonal(positions).clamp_min(1e-12 * diagonal(positions).max())
    if not (level.min() > 0 and positions.isfinite().all() and gradients.isfinite().all()):
        return factor
    positions = positions + (level * (1 + shrinkage) - diagonal(positions)).diag()
    gradients = gradients + (level.maximum(diagonal(gradients)) * (1 + shrinkage) - diagonal(gradients)).diag()
    root, inverse_root = _power(gradients, 0.5), _power(gradients, -0.5)
    mean = inverse_root @ _power(root @ positions @ root, 0.5) @ inverse_root
    correction, failed = torch.linalg.cholesky_ex((mean + mean.T) / 2)
    return factor if failed or not correction.isfinite().all() else factor @ correction
