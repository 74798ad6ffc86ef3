"""From free numbers to one constrained variable."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import ComposeTransform, Transform, biject_to, constraints
from torch.distributions.constraints import Constraint


class _Triangle(Transform):
    """From a vector to a lower triangle with a positive diagonal; or, if `squared`, to that times its transpose."""

    domain, bijective = constraints.real_vector, True

    def __init__(self, squared: bool) -> None:
        super().__init__()
        self._squared = squared
        # The test for a positive definite matrix is costly, and a model's own factorisation repeats it.
        self.codomain = constraints.independent(constraints.real, 2) if squared else constraints.lower_cholesky

    @staticmethod
    def _size(x: Tensor) -> int:
        return math.isqrt(2 * x.shape[-1])

    def forward_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return *shape[:-1], *[math.isqrt(2 * shape[-1])] * 2

    def inverse_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return *shape[:-2], shape[-1] * (shape[-1] + 1) // 2

    def _call(self, x: Tensor) -> Tensor:
        """The first values are the logarithms of the diagonal."""
        size = self._size(x)
        index = torch.arange(size, device=x.device)
        places = (size + index[:, None] * (index[:, None] - 1) // 2 + index).clamp_max(x.shape[-1] - 1)
        factor = x[..., places].tril(-1) + x[..., :size].exp().diag_embed()
        return factor @ factor.mT if self._squared else factor

    def _inverse(self, y: Tensor) -> Tensor:
        factor = torch.linalg.cholesky_ex(y).L if self._squared else y
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat([factor.diagonal(0, -2, -1).log(), factor[..., rows, columns]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = self._size(x)
        powers = torch.arange(size + 1, 1, -1, device=x.device) if self._squared else 1
        return (x[..., :size] * powers).sum(-1)


def bijection(name: str, given: Constraint | Transform) -> Transform:
    """Its Jacobian is right up to a constant."""
    if isinstance(given, Transform):
        if not given.bijective:
            raise ValueError(f"the transform of {name!r} must be bijective, but {given!r} is not")
        inner = bijection(name, given.domain)
        return ComposeTransform([inner, given])
    if not isinstance(given, Constraint):
        raise TypeError(f"constraints[{name!r}] must be a constraint or a Transform of torch's, got {given!r}")
    base = given
    while hasattr(base, "base_constraint"):  # independent values, or the components of a mixture
        is_mixture, base = not isinstance(base, constraints.independent), base.base_constraint
        if is_mixture and any(getattr(bound, "ndim", 0) for bound in vars(base).values()):
            raise ValueError(f"the components of the mixture for {name!r} must have no bounds of their own")
        given = base if is_mixture else given
    if base in (constraints.positive_definite, constraints.positive_semidefinite, constraints.lower_cholesky):
        return _Triangle(squared=base is not constraints.lower_cholesky)
    try:
        return biject_to(given)
    except NotImplementedError:
        raise ValueError(f"torch.distributions has no bijection for the constraint on {name!r}: {given!r}") from None
