"""Least squares with some inputs or weights left out. `weights` are (input, output); `covariance` is of the inputs."""

from collections.abc import Callable

import torch
from torch import Tensor

# Each round of the elimination looks at this share of the units that are left, and takes out half of those.
_LOOKED_AT = 0.2
# The rounds of ADMM, those of them in which the mask tightens and moves, and its penalty on standardised inputs.
_ROUNDS, _CHOOSING_ROUNDS, _PENALTY = 30, 20, 0.5


def solve(covariance: Tensor, right: Tensor) -> Tensor:
    return torch.cholesky_solve(right, torch.linalg.cholesky(covariance))


def inverse_of(covariance: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky(covariance))


def elimination_errors(covariance: Tensor, weights: Tensor, units: Tensor, is_fixed: Tensor) -> Tensor:
    """For each unit, the squared error that its loss adds, once the lesser ones are gone and the rest are refitted.

    `units` has each input's unit, which indexes `is_fixed` and the result. This is backward elimination.
    """
    inverse, errors, worst = inverse_of(covariance), weights.new_zeros(len(is_fixed)), weights.new_zeros(())
    is_left = ~is_fixed[units]
    inverse, weights, units = inverse[is_left][:, is_left], weights[is_left], units[is_left]
    while len(units):
        order = _least_first(inverse, weights, units)
        order = order[: max(2, round(_LOOKED_AT * len(order)))]
        # Of two units that stand in for each other, only the first is cheap.
        in_turn = _errors_in_turn(inverse, weights, units, order)[0]
        order = order[in_turn.argsort()[: (len(order) + 1) // 2]]
        in_turn, factor, whitened, inputs = _errors_in_turn(inverse, weights, units, order)
        errors[order] = in_turn.sort().values.clamp_min(worst)
        worst, is_left = errors[order[-1]], ~torch.isin(units, order)
        shared = torch.linalg.solve_triangular(factor, inverse[inputs][:, is_left], upper=False)
        inverse = inverse[is_left][:, is_left].addmm_(shared.T, shared, alpha=-1)
        weights, units = weights[is_left].addmm_(shared.T, whitened, alpha=-1), units[is_left]
    return errors


def _least_first(inverse: Tensor, weights: Tensor, units: Tensor) -> Tensor:
    """The units, by the error of losing each alone."""
    names, sizes = units.unique(return_counts=True)
    errors, inputs = weights.new_zeros(len(names)), units.argsort(stable=True)
    for size in sizes.unique().tolist():
        own = inputs[(sizes == size).repeat_interleave(sizes)].view(-1, size)
        blocks, rows = inverse[own[:, :, None], own[:, None]], weights[own]
        errors[sizes == size] = (torch.linalg.inv(blocks) * (rows @ rows.mT)).sum((1, 2))
    return names[errors.argsort()]


def _errors_in_turn(inverse: Tensor, weights: Tensor, units: Tensor, order: Tensor) -> tuple[Tensor, ...]:
    """As those units go one after another; and their Cholesky factor, whitened weights and inputs."""
    turns, inputs = (order[:, None] == units).nonzero().T
    factor = torch.linalg.cholesky(inverse[inputs][:, inputs])
    whitened = torch.linalg.solve_triangular(factor, weights[inputs], upper=False)
    return weights.new_zeros(len(order)).index_add_(0, turns, whitened.square().sum(1)), factor, whitened, inputs


def sparse_fit(covariance: Tensor, weights: Tensor, choose: Callable[[Tensor, float], Tensor]) -> Tensor:
    """Sparse weights with nearly the outputs of `weights`, by ADMM with a mask that tightens (Boža, arXiv:2401.02938).

    `choose` takes the weights on standardised inputs and the share of the way to go, and returns the survivors.
    """
    sds = covariance.diagonal().sqrt()[:, None]
    shifted = covariance / sds / sds.T + _PENALTY * torch.eye(len(sds)).to(sds)
    inverse, best = (_PENALTY * inverse_of(shifted)).float(), (weights * sds).float()
    dense, dual = best, torch.zeros_like(best)
    for done in range(1, _ROUNDS + 1):
        if done <= _CHOOSING_ROUNDS:
            mask = choose(dense + dual, 1 - (1 - done / _CHOOSING_ROUNDS) ** 3)
        sparse = (dense + dual) * mask
        dual += dense - sparse
        dense = best + inverse @ (sparse - dual - best)
    return (dense + dual) * mask / sds
