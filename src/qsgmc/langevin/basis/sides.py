"""An orthogonal basis for one side of some matrices, and how it is learned.

The side is always the last axis, and the first axis runs over the matrices. Nothing here knows of a sampler.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, TypeAlias

import torch
from torch import Tensor

from ...common import noise
from ...common.precision import exact

# A side of up to this many times `directions` gets a whole basis.
WHOLE_WITHIN = 4
# The reflectors of a thin matrix may outgrow it only up to this many values.
_MOST_REFLECTED = 2**22
# The share of each correlation that a renewal believes. Doubt keeps a few gradients from scrambling all the axes.
_BELIEF = 0.9
# A correlation matrix that was summed in float32 has no reliable eigenvalue below this.
_LEAST_EIGENVALUE = 1e-5
# A direction without a gradient would never find one, so each gets random entries of this size, beside the loudest's.
_JITTER = 1e-7
# Smaller entries of a basis become 0, since their products would be denormal numbers, which are slow.
_NEGLIGIBLE = 1e-12

SideState: TypeAlias = Mapping[str, Tensor]


@dataclass
class Side(ABC):
    """`moment` is the running mean of `G.T @ G` in this basis, or the columns of it that belong to the directions."""

    moment: Tensor
    # How much further Adam on the axes would go along each vector, or 1. Only the descent of a single row uses it.
    speedup: Tensor

    @abstractmethod
    def rotate(self, values: Tensor) -> Tensor:
        """From the axes into the basis. It may overwrite `values`."""

    @abstractmethod
    def unrotate(self, values: Tensor) -> Tensor:
        """The way back. It may overwrite `values`."""

    @abstractmethod
    def along_directions(self, values: Tensor) -> Tensor:
        """Those of some values in the basis that belong to its learned directions."""

    @abstractmethod
    def renewed(self, step: int) -> Self:
        """The basis that the moment points to. This waits for the device."""

    @abstractmethod
    def carry_variances(self, variances: Tensor, new: Self) -> Tensor:
        """What `new` makes of them, if the values are uncorrelated in this basis."""

    def learn(self, gradients: Tensor, rate: float | Tensor) -> None:
        """Take gradients that are in the basis into the moment."""
        if isinstance(rate, Tensor):
            self.moment.lerp_(torch.bmm(gradients.mT, self.along_directions(gradients)), rate)
        else:
            self.moment.baddbmm_(gradients.mT, self.along_directions(gradients), beta=1 - rate, alpha=rate)

    def forget_beyond(self, totals: Tensor) -> None:
        """Where the moment holds more than the `totals` of a squared gradient, it is left as many times less."""
        trace = self.along_directions(self.moment.mT).diagonal(0, 1, 2).sum(1)
        self.moment.mul_((totals / trace).nan_to_num_(1.0).clamp_max_(1).square_().view(-1, 1, 1))

    def find_speedup(self, variances: Tensor, axes: Self) -> None:
        """From one row of the gradients' `variances` in this basis, which Adam on the `axes` would see mixed."""
        mixed = axes.carry_variances(self.carry_variances(variances, axes), self)
        self.speedup.copy_((variances / mixed).sqrt_().nan_to_num_(1.0, 1.0).clamp_min_(1))

    def carry(self, values: Tensor, new: Self) -> Tensor:
        """From this basis into `new`. It may overwrite `values`."""
        return new.rotate(self.unrotate(values))


@dataclass
class WholeSide(Side):
    """All eigenvectors of the moment, as the columns of `vectors`."""

    vectors: Tensor

    def rotate(self, values: Tensor) -> Tensor:
        return _product(values, self.vectors)

    def unrotate(self, values: Tensor) -> Tensor:
        return _product(values, self.vectors.mT)

    def along_directions(self, values: Tensor) -> Tensor:
        return values

    def renewed(self, step: int) -> "WholeSide":
        moment = exact(self.moment)
        doubted = torch.diag_embed(moment.diagonal(0, 1, 2)).lerp_(moment, _BELIEF)
        variances, turn = (part.flip(-1) for part in torch.linalg.eigh(doubted))
        moment = torch.diag_embed(variances.clamp_min(0))
        vectors = _stored_basis(exact(self.vectors) @ turn, self.vectors)
        return WholeSide(_stored(moment, self.moment), self.speedup.clone(), vectors)

    def carry(self, values: Tensor, new: "WholeSide") -> Tensor:
        return _product(values, self.vectors.mT @ new.vectors)

    def carry_variances(self, variances: Tensor, new: "WholeSide") -> Tensor:
        return _product(variances, (self.vectors.mT @ new.vectors).square_())


@dataclass
class WideSide(Side):
    """Only the top directions, as a product of Householder reflections: `I - reflectors @ triangle @ reflectors.T`.

    Direction `j` takes the place of the axis `pivots[j]`. The other axes stay nearly where they were.
    """

    reflectors: Tensor
    triangle: Tensor
    pivots: Tensor

    def _reflect(self, values: Tensor, triangle: Tensor) -> Tensor:
        return values.baddbmm_(torch.bmm(torch.bmm(values, self.reflectors), triangle), self.reflectors.mT, alpha=-1)

    def rotate(self, values: Tensor) -> Tensor:
        return self._reflect(values, self.triangle)

    def unrotate(self, values: Tensor) -> Tensor:
        return self._reflect(values, self.triangle.mT)

    def _places(self, values: Tensor) -> Tensor:
        return self.pivots[:, None].expand(-1, values.shape[1], -1)

    def along_directions(self, values: Tensor) -> Tensor:
        return values.gather(2, self._places(values))

    def _top_directions(self, step: int) -> Tensor:
        """One step of subspace iteration. They are rows on the axes, each as long as the sd along it."""
        sketch, core = exact(self.moment.mT), exact(self.along_directions(self.moment.mT))
        # Nystrom's approximation of the whole moment is `sketch.T @ inverse(core) @ sketch`.
        sds = core.diagonal(0, 1, 2).clamp_min(1e-60).sqrt()
        eigenvalues, eigenvectors = torch.linalg.eigh(core / sds[:, None] / sds[..., None])
        root = (eigenvectors / sds[..., None] / eigenvalues.clamp_min(_LEAST_EIGENVALUE).sqrt()[:, None]).mT @ sketch
        top = torch.linalg.eigh(root @ root.mT)[1].flip(-1).mT @ root
        generator = noise.generator(top.device, (noise.BASIS,), step)
        jitter = torch.randn(top.shape[1:], generator=generator, dtype=torch.float32, device=top.device)
        top.addcmul_(jitter.to(top), _JITTER * top[:, :1].square().mean(2, keepdim=True).sqrt() + 1e-30)
        exactly = WideSide(self.moment, self.speedup, exact(self.reflectors), exact(self.triangle), self.pivots)
        return exactly.unrotate(top)

    def renewed(self, step: int) -> "WideSide":
        top = self._top_directions(step)
        count, variances = top.shape[1], top.square().sum(2)
        # The pivots are the axes that the directions use most, so that axes of another scale are left alone.
        # Present ones are favoured, since an axis that is given back has lost what was known of it.
        leverage = (top.square() / variances[..., None]).sum(1)
        present = self.pivots.to(top.device)
        order = leverage.scatter(1, present, 2 * leverage.gather(1, present)).argsort(dim=1, descending=True)
        places = order[..., None].expand(-1, -1, count)
        packed, scales = torch.geqrf(top.mT.gather(1, places))
        packed.tril_().diagonal(0, 1, 2).copy_(scales != 0)
        inverse = (packed.mT @ packed).triu_(1) + torch.diag_embed(1 / scales.where(scales != 0, 1))
        return WideSide(
            _stored(torch.zeros_like(packed).scatter_(1, places[:, :count], torch.diag_embed(variances)), self.moment),
            self.speedup.clone(),
            _stored_basis(torch.empty_like(packed).scatter_(1, places, packed), self.reflectors),
            _stored_basis(torch.linalg.inv(inverse), self.triangle),
            order[:, :count].to(self.pivots.device),
        )

    def _overlaps(self, other: "WideSide") -> Tensor:
        """The squared cosines between each of these directions and each vector of the `other` basis."""
        directions = torch.zeros_like(self.reflectors.mT).scatter_(2, self.pivots[..., None], 1.0)
        return self.carry(directions, other).square_()

    def carry_variances(self, variances: Tensor, new: "WideSide") -> Tensor:
        """Exact for the new directions. Among the other axes, each is taken to stay what it was."""
        top, overlaps = self.along_directions(variances), self._overlaps(new)
        # The last direction's variance bounds that of an axis which is given back.
        others = variances.scatter(2, self._places(variances), top[..., -1:].expand_as(top))
        found = others.mul_((1 - overlaps.sum(1, keepdim=True)).clamp_min_(0)).baddbmm_(top, overlaps)
        return found.scatter_(2, new._places(variances), variances @ new._overlaps(self).mT)


def _product(values: Tensor, matrices: Tensor) -> Tensor:
    """In the memory order of `values`, which are transposed when the side is that of the rows."""
    return torch.bmm(values, matrices) if values.stride(2) == 1 else torch.bmm(matrices.mT, values.mT).mT


def _stored(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like.dtype).to(like.device).contiguous()


def _stored_basis(values: Tensor, like: Tensor) -> Tensor:
    return _stored(values.where(values.abs() > _NEGLIGIBLE, 0), like)


def _directions(across: int, length: int, directions: int) -> int:
    """Those that a side really gets."""
    if length <= WHOLE_WITHIN * directions:
        return length
    return min(directions, max(across, _MOST_REFLECTED // length))


def size(count: int, across: int, length: int, directions: int) -> int:
    """The numbers that `axes` holds."""
    return 2 * count * length * _directions(across, length, directions)


def axes(count: int, across: int, length: int, directions: int, like: Tensor) -> Side | None:
    """The basis that has learned nothing, for `count` matrices of shape (across, length), if there is any to learn."""
    if length == 1:
        return None
    speedup, directions = like.new_ones(count, 1, length), _directions(across, length, directions)
    if directions == length:
        vectors = torch.eye(length, dtype=like.dtype, device=like.device).repeat(count, 1, 1)
        return WholeSide(torch.zeros_like(vectors), speedup, vectors)
    return WideSide(
        like.new_zeros(count, length, directions),
        speedup,
        like.new_zeros(count, length, directions),
        like.new_zeros(count, directions, directions),
        torch.arange(directions, device=like.device).repeat(count, 1),
    )
