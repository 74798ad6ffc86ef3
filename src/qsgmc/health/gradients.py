"""Signs that show in the size of the gradients: clipping, a short last batch, and a loss that is no mean."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .members import Finding, Observed, first_chain, norms

# Clipping counts once it binds in this share of the steps.
_CLIPPED_SHARE = 0.1
# One batch of each epoch counts as short if its mean squared gradient is so many times that of the others, and if
# chance would rank it so high only this rarely.
_LOUDER, _CHANCE, _FEWEST_EPOCHS = 6.0, 1e-9, 4
# A loss looks summed if its noise is that of fewer rows than this. With a smaller `num_data`, that may count batches.
_FEWEST_ROWS, LEAST_DATA = 4.0, 100
# A point must lie uphill by so many sds of the noise.
_UPHILL = 4.0
_MOST_COPIED, _FEWEST_STEPS = 2**15, 50

SUMMED = (
    "Divide a summed loss by the batch size, and give the number of examples as num_data. Otherwise the draws are too "
    "narrow, and the chain moves slowly."
)


class Sizes:
    """Each tensor's norm and largest value, for some steps on end."""

    def __init__(self) -> None:
        self._steps: list[Tensor] = []
        self._members: list[tuple[int, torch.device]] = []
        self._groups = np.zeros(0)
        self._rounding = 0.0

    def record(self, members: list[Observed]) -> None:
        if _kinds(members) != self._members:
            self._steps, self._members = [], _kinds(members)
            self._groups = np.array([id(each.group) for each in members])
            self._rounding = max(torch.finfo(each.gradient.dtype).eps for each in members) + 1e-5
        gradients = [each.gradient for each in members]
        self._steps.append(torch.stack([norms(gradients), norms(gradients, math.inf)]))

    def check(self) -> Iterator[Finding]:
        if len(self._steps) < _FEWEST_STEPS:
            return
        sizes, peaks = torch.stack(self._steps, 1).cpu().double().numpy()
        groups = self._groups
        parts = [
            np.ones(len(groups), bool),
            *(groups == each for each in set(groups)),
            *np.eye(len(groups), dtype=bool),
        ]
        pairs = [(np.linalg.norm(sizes[:, part], axis=1), peaks[:, part].max(1)) for part in parts]
        for size, other in (*pairs, pairs[0][::-1]):
            if share := _pinned_share(size, other, self._rounding):
                message = (
                    f"The gradient has the same largest size, {size.max():.3g}, in {share:.0%} of the steps, so it "
                    "seems to be clipped. Clipping weakens the data, and makes the draws too wide. Take "
                    "clip_grad_norm_ or clip_grad_value_ out of the loop, or set max_grad_norm=0; the warm-up bounds "
                    "the steps by itself."
                )
                yield "clipped", message
        if period := _loud_period(pairs[0][0] ** 2):
            message = (
                f"One batch in every {period} has a far larger gradient than the others, as a last batch of very few "
                "rows has. Its noise forces short steps, so the chain moves slowly. Give a shuffled DataLoader "
                "drop_last=True, or choose a batch size that leaves a fuller last batch."
            )
            yield "short batch", message


def _pinned_share(size: np.ndarray, other: np.ndarray, rounding: float) -> float:
    """Of the steps in which one measure is at its top while the other varies. A steady gradient would pin both."""
    pinned = size > (1 - rounding) * size.max()
    is_clipped = pinned.mean() >= _CLIPPED_SHARE and np.ptp(other[pinned]) > 0.1 * other[pinned].max()
    return float(pinned.mean()) if is_clipped else 0.0


def _loud_period(squares: np.ndarray) -> int | None:
    """The shortest at which the loudest gradients come back."""
    surprise = -np.log((np.argsort(np.argsort(-squares)) + 0.5) / len(squares))
    for period in range(2, len(squares) // _FEWEST_EPOCHS + 1):
        places = np.arange(len(squares)) % period
        mine = places == np.bincount(places, surprise).argmax()
        # By chance, a sum of so many surprises follows a gamma law.
        chance = torch.special.gammaincc(*torch.tensor([mine.sum(), surprise[mine].sum()], device="cpu"))
        if chance < _CHANCE and squares[mine].mean() > _LOUDER * squares[~mine].mean():
            return period
    return None


class Secant:
    """Under a true likelihood, a mean over `b` rows has `b` times as much curvature as its gradient has variance.

    Under a summed loss the two are equal. The curvature is that along the way from some points of the descent, so the
    loss must be convex. That is likely if there is only one layer.
    """

    def __init__(self, members: list[Observed]) -> None:
        self._members = _kinds(members)
        self._points: list[Tensor] = []
        self._gradients: list[Tensor] = []
        self._ways: Tensor | None = None
        self._slopes: list[Tensor] = []

    @staticmethod
    def suits(members: list[Observed]) -> bool:
        matrices = sum(first_chain(each.weights, each.group).ndim > 1 for each in members)
        is_small = sum(each.size for each in members) <= _MOST_COPIED and len(members) <= 2
        return matrices <= 1 and is_small and all(each.group["num_data"] >= LEAST_DATA for each in members)

    def record_point(self, members: list[Observed]) -> None:
        if _kinds(members) == self._members and self._ways is None:
            self._points.append(_flat(members, "weights"))
            self._gradients.append(_flat(members, "gradient"))

    def record_noise(self, members: list[Observed]) -> None:
        if _kinds(members) == self._members:
            if self._ways is None:
                self._ways = torch.stack(self._points) - _flat(members, "weights")
            self._slopes.append((self._ways * _flat(members, "gradient")).sum(1))

    def check(self) -> Iterator[Finding]:
        if self._ways is None or len(self._slopes) < _FEWEST_STEPS:
            return
        slopes = torch.stack(self._slopes).cpu()
        variances = slopes.diff(dim=0).square().mean(0) / 2
        curvatures = (torch.stack(self._gradients) * self._ways).sum(1).cpu() - slopes.mean(0)
        # A loss such as the logistic one is flatter far away, so the point with the most curvature decides.
        rows = (curvatures / variances)[curvatures > _UPHILL * variances.sqrt()]
        if len(rows) and rows.max() < _FEWEST_ROWS:
            message = (
                f"The gradient is as noisy as that of a mean over {rows.median():.1g} rows. If the batches are larger, "
                f"the loss is a sum over them, or its noise is wider than it assumes. {SUMMED}"
            )
            yield "summed", message


def _kinds(members: list[Observed]) -> list[tuple[int, torch.device]]:
    return [(each.number, each.weights.device) for each in members]


def _flat(members: list[Observed], name: str) -> Tensor:
    device = members[0].weights.device
    return torch.cat([first_chain(getattr(each, name), each.group).flatten().float().to(device) for each in members])
