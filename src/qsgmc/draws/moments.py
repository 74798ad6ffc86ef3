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
        if not self._count:
            self.mean, self._squares, self._count = mean, (wide - mean).square_().sum(0), count
            return
        # In place, since a language model's outputs are large, and come one draw at a time.
        if count > 1:
            self._squares += (wide - mean).square_().sum(0)
        change, share = mean.sub_(self.mean), count / (self._count + count)
        self.mean.add_(change, alpha=share)
        self._squares.addcmul_(change, change, value=self._count * share)
        self._count += count

    @property
    def variance(self) -> Tensor:
        return self._squares / self._count
