"""The parts of a model's parameters that belong to each of Slim's units."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.precision import working
from .channels.wiring import Wiring


class _Slices(NamedTuple):
    """Of one parameter."""

    name: str
    axis: int
    units: np.ndarray
    # Above 1 for the second axis of a grouped kernel, which has other units in each block.
    blocks: int
    # Whether their sizes tell how much their units matter.
    tells: bool

    def view(self, tensor: Tensor) -> Tensor:
        """As (block, unit, ...)."""
        return tensor.detach().unflatten(0, (self.blocks, -1)).movedim(self.axis + 1, 1)

    def sums(self, tensor: Tensor) -> np.ndarray:
        """One for each of `units`."""
        view = self.view(tensor)[..., None]
        return view.sum(tuple(range(2, view.ndim))).flatten().cpu().double().numpy()


class UnitSlices:
    """A unit's size is measured on the weights that make or read it, and on the scales of its norm layers.

    The filter before a BatchNorm is left out, since its size changes nothing.
    """

    def __init__(self, wiring: Wiring, unit_of: np.ndarray, is_fixed: np.ndarray) -> None:
        self._count = len(is_fixed)
        found = [
            _Slices(*slot, unit_of[groups], 1, slot in wiring.makers and slot not in wiring.normalised)
            for slot, groups in wiring.slots.items()
            if slot in wiring.makers or slot in wiring.shifts
        ]
        for product in wiring.products:
            if product.blocks > 1:
                groups = product.makes if product.is_transposed else product.reads
                found.append(_Slices(product.name, 1, unit_of[groups], product.blocks, not product.is_transposed))
        self._all = [each for each in found if not is_fixed[each.units].all()]

    @property
    def units_by_name(self) -> dict[str, np.ndarray]:
        found = defaultdict(list)
        for each in self._all:
            found[each.name].append(each.units)
        return {name: np.concatenate(parts) for name, parts in found.items()}

    def squared_sizes(self, tensors: dict[str, Tensor]) -> np.ndarray:
        """The mean square of each unit's slices, each relative to its tensor's others. It waits."""
        total, counts = np.zeros(self._count), np.zeros(self._count)
        for each in (each for each in self._all if each.tells):
            weights = tensors[each.name].detach()
            squares = each.sums(weights.to(working(weights.dtype)).square())
            if squares.any():  # a layer that starts at 0 tells nothing yet
                total += np.bincount(each.units, squares / squares.mean(), self._count)
                counts += np.bincount(each.units, minlength=self._count)
        return np.where(counts > 0, total / np.maximum(counts, 1), 1)

    def effects(self, tensors: dict[str, Tensor]) -> np.ndarray | None:
        """The squared slope of the last batch's loss along each unit's scale, or None without gradients. It waits."""
        total, counts = np.zeros(self._count), np.zeros(self._count)
        for each in (each for each in self._all if each.tells):
            if (gradient := (weights := tensors[each.name]).grad) is not None:
                slopes = each.sums(weights.detach().to(working(weights.dtype)) * gradient.to_dense())
                total += np.bincount(each.units, slopes, self._count) ** 2
                counts[each.units] += 1
        return total / np.maximum(counts, 1) if total.any() and np.isfinite(total).all() else None

    def shrink(self, tensors: dict[str, Tensor], factors: np.ndarray) -> None:
        """Multiply each unit by its factor. What does not tell of its size is only set to 0 with it."""
        for each in self._all:
            own = factors[each.units]
            if each.name in tensors and (each.tells or not own.all()):
                view = each.view(tensors[each.name])
                own = own if each.tells else own != 0
                view.mul_(torch.from_numpy(own).to(view).view(*view.shape[:2], *[1] * (view.ndim - 2)))
