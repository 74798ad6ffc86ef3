"""The mean and the variance of draws that arrive a few at a time."""

from torch import Tensor

from ..common.precision import widest


class Moments:
    """Merged around their means, since a sum of squares would lose a small spread around a large mean."""

    mean: Tensor
    _squares: Tensor

    def __init__(self) -> None:
        self._count = 0

    def add(self, values: Tensor) -> None:
        """Their first axis is of draws."""
        wide, count = values.to(widest(values.device)), values.shape[0]
        mean = wide.mean(0)
        squares = (wide - mean).square_().sum(0)
        if self._count:
            change, share = mean - self.mean, count / (self._count + count)
            mean = self.mean + change * share
            squares = self._squares + squares + change.square() * (self._count * share)
        self.mean, self._squares, self._count = mean, squares, self._count + count

    @property
    def variance(self) -> Tensor:
        return self._squares / self._count
