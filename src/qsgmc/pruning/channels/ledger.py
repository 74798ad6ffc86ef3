"""The labels of a run's channels, and a record of those that meet. Label 0 is of no layer, so it can never be cut."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .wiring import OUTPUTS, Groups, Product, Toll, WeightAxis, Wiring


class Origin(NamedTuple):
    """Of a view of a parameter or a buffer."""

    name: str
    # For each axis of the view that is one of that tensor's own: that axis, and the view's part of it.
    axes: dict[int, tuple[int, slice]]


def varying_axes(labels: Tensor) -> list[int]:
    return [axis for axis, size in enumerate(squeezed(labels).shape) if size > 1]


def squeezed(tag: Tensor) -> Tensor:
    """With length 1 along each axis where it does not vary."""
    for axis in sorted(range(tag.ndim), key=tag.stride):
        if tag.shape[axis] > 1 and (not tag.stride(axis) or tag.eq(tag.narrow(axis, 0, 1)).all()):
            tag = tag.narrow(axis, 0, 1)
    return tag.clone()


def all_tensors(model: nn.Module) -> dict[str, Tensor]:
    return {**dict(model.named_parameters()), **dict(model.named_buffers())}


def storage_of(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout is torch.strided else id(tensor)


class Ledger:
    def __init__(self, model: nn.Module) -> None:
        self.tensors = all_tensors(model)
        owners = Counter(map(storage_of, self.tensors.values()))
        self._names = {storage_of(t): name for name, t in self.tensors.items() if owners[storage_of(t)] == 1}
        self._count = 1
        self._slots: dict[WeightAxis, Tensor] = {}
        self._pairs: list[Tensor] = []
        # Labels, each time with the operation: those that must stay, and those that it has mixed.
        self._held: list[tuple[Tensor, str]] = []
        self._mixed: list[tuple[Tensor, str]] = []
        self._held_slots: dict[WeightAxis, str] = {}
        self._grids: list[tuple[Tensor, str]] = []
        self.uses: Counter[str] = Counter()
        self.products: list[Product] = []
        self.tolls: list[Toll] = []
        self.heads: list[Tensor] = []
        self.makers: set[WeightAxis] = set()
        self.normalised: set[WeightAxis] = set()
        self.shifts: set[WeightAxis] = set()
        # The operation that is being followed.
        self.operation = ""

    def origin(self, view: object) -> Origin | None:
        if not isinstance(view, Tensor) or (name := self._names.get(storage_of(view))) is None:
            return None
        whole, axes = self.tensors[name], {}
        if view.dtype is not whole.dtype or whole.layout is not torch.strided:
            return Origin(name, {})
        offset = int(view.storage_offset() - whole.storage_offset())
        for axis, (size, stride) in enumerate(zip(view.shape, view.stride(), strict=True)):
            for own, (own_size, own_stride) in enumerate(zip(whole.shape, whole.stride(), strict=True)):
                if size > 1 and own_size > 1 and stride and stride == own_stride:
                    start = offset // stride % own_size
                    if start + size <= own_size:
                        axes[axis] = own, slice(start, start + size)
        return Origin(name, axes)

    def use(self, view: Tensor, axes: Iterable[int], role: set[WeightAxis] | None = None) -> list[Tensor]:
        """The labels along those axes of a view of a parameter. Its other axes must stay as they are."""
        origin, found, used = self.origin(view), [], set()
        for axis in axes:
            if origin is None or axis not in origin.axes:
                found.append(torch.zeros(view.shape[axis], dtype=torch.int32, device="cpu"))
                continue
            own, part = origin.axes[axis]
            found.append(self._labels(slot := WeightAxis(origin.name, own))[part])
            used.add(own)
            if role is not None:
                role.add(slot)
        if origin is not None:
            self.uses[origin.name] += 1
            for own in set(range(self.tensors[origin.name].ndim)) - used:
                self._held_slots.setdefault(WeightAxis(origin.name, own), self.operation)
        return found

    def _labels(self, slot: WeightAxis) -> Tensor:
        if slot not in self._slots:
            first, self._count = self._count, self._count + self.tensors[slot.name].shape[slot.axis]
            self._slots[slot] = torch.arange(first, self._count, dtype=torch.int32, device="cpu")
        return self._slots[slot]

    def fresh(self, count: int) -> Tensor:
        self._count += count
        return torch.arange(self._count - count, self._count, dtype=torch.int32, device="cpu")

    def hold(self, labels: Tensor, reason: str | None = None) -> None:
        self._held.append((labels.unique(), reason or self.operation))

    def join(self, first: Tensor, second: Tensor) -> None:
        """The labels that lie in one place must go together."""
        pairs = torch.stack(torch.broadcast_tensors(first, second), -1).reshape(-1, 2)
        is_held = pairs.eq(0).any(1)
        self.hold(pairs[is_held])
        self._pairs.append(pairs[~is_held & pairs[:, 0].ne(pairs[:, 1])])

    def mix(self, labels: Tensor, axes: Iterable[int]) -> Tensor:
        """All labels along those axes must go together. Returns the first of them."""
        labels = squeezed(labels)
        for axis in axes:
            if labels.ndim and labels.shape[axis] > 1:
                self._mixed.append((labels.unique(), self.operation))
                self.join(labels, labels := labels.narrow(axis, 0, 1))
        return labels

    def note_grid(self, labels: Tensor) -> None:
        """A tensor can be cut along only one axis, so later operations must join the labels along the others."""
        if len(varying_axes(labels)) > 1:
            self._grids.append((labels, self.operation))

    def close(self) -> tuple[Wiring, Groups]:
        """The result, and the group of each label."""
        group_of = components(self._count, [pairs.numpy() for pairs in self._pairs])

        def groups(labels: Tensor | Groups) -> Groups:
            return group_of[np.asarray(labels)]

        slots = {slot: groups(labels) for slot, labels in self._slots.items()}
        held = [(groups(labels), reason) for labels, reason in self._held]
        held += [(slots[slot], reason) for slot, reason in self._held_slots.items() if slot in slots]
        held += [(groups(grid), why) for grid, why in self._grids if len(varying_axes(torch.tensor(groups(grid)))) > 1]
        mixers = {group: reason for labels, reason in self._mixed for group in groups(labels).tolist()}
        # A layer cannot be empty, so one that is a single group stays whole.
        single = [(each[:1], mixers.get(each[0], "a single channel")) for each in slots.values() if np.ptp(each) == 0]
        fixed = {0: "an input"}
        for found, reason in sorted(single + held, key=lambda entry: entry[1] != OUTPUTS):
            for group in np.unique(found).tolist():
                fixed.setdefault(group, reason)
        for product in self.products:
            product.reads, product.makes = groups(product.reads), groups(product.makes)
        wiring = Wiring(
            count=int(group_of.max()) + 1,
            fixed=fixed,
            slots=slots,
            products=self.products,
            tolls=[Toll(groups(labels), work) for labels, work in self.tolls],
            heads={group for labels in self.heads for group in groups(labels).ravel().tolist()},
            makers=self.makers,
            normalised=self.normalised,
            shifts=self.shifts,
            shared={name for name, count in self.uses.items() if count > 1},
        )
        return wiring, group_of


def components(count: int, pairs: list[np.ndarray]) -> Groups:
    """For each label, the number of its connected component. That of label 0 is 0."""
    least = np.arange(count)
    first, second = np.concatenate([np.zeros((0, 2), int), *pairs]).T
    while (least[first] != least[second]).any():
        ours, theirs = least[first], least[second]
        np.minimum.at(least, np.maximum(ours, theirs), np.minimum(ours, theirs))
        while (least[least] != least).any():
            least = least[least]
    return np.unique(least, return_inverse=True)[1]
