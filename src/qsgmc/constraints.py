"""Constraints for `sample()` that torch lacks. Every name of `torch.distributions.constraints` is here too."""

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints

__all__ = ["ordered", "positive_ordered"]


class _Ordered(constraints.Constraint):
    """Vectors whose values rise strictly along the last axis."""

    event_dim = 1

    def __init__(self, positive: bool) -> None:
        self._positive = positive

    def check(self, value: Tensor) -> Tensor:
        rising = (value[..., 1:] > value[..., :-1]).all(-1)
        return rising & (value[..., 0] > 0) if self._positive else rising

    def __repr__(self) -> str:
        return "positive_ordered" if self._positive else "ordered"


@biject_to.register(_Ordered)
class _Gaps(Transform):
    """From the logarithms of the gaps. Unless it must be positive, the first value is itself."""

    domain, bijective = constraints.real_vector, True

    def __init__(self, codomain: _Ordered) -> None:
        super().__init__()
        self.codomain, self._free = codomain, int(not codomain._positive)

    def _call(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., : self._free], x[..., self._free :].exp()], -1).cumsum(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        gaps = y.diff(prepend=torch.zeros_like(y[..., :1]))
        return torch.cat([gaps[..., : self._free], gaps[..., self._free :].log()], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x[..., self._free :].sum(-1)


ordered, positive_ordered = _Ordered(positive=False), _Ordered(positive=True)


def __getattr__(name: str) -> object:
    if name not in constraints.__all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(constraints, name)
