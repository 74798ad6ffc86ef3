"""Makes a draw of a model's tensors. One that has not changed is not copied, and is the same object as in the last."""

from collections.abc import Collection
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from ..common.distributed import is_sharded, whole
from . import changes
from .chunks import same_bits
from .layout import Draw, Layout, dtype_of
from .transfer import Transfer, to_host

# A buffer of up to this many bytes is copied unasked. Those of BatchNorm change at every step.
_SMALL_BUFFER = 2**13


class _Resting(NamedTuple):
    """A tensor that the sampler does not move."""

    mark: object
    # None on a rank that keeps no draws.
    value: Tensor | None


class Arriving(NamedTuple):
    """A draw, of which the moving part may still be on its device."""

    layout: Layout
    moving: Transfer
    rest: Draw

    def arrived(self, newest: Draw) -> Draw:
        """`newest` is the draw before."""
        found = dict(self.rest)
        for key, copy in self.moving.on_host().items():
            copy = copy.to(dtype_of(self.layout, key))
            found[key] = newest[key] if _equals(copy, newest.get(key)) else with_chains(copy, self.layout, key)
        return {key: found[key] for key in self.layout}


class Recorder:
    def __init__(self) -> None:
        self._resting: dict[str, _Resting] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Recorder, ()  # a mark means nothing for a copy of the model

    def record(
        self, tensors: dict[str, Tensor], sampled: Collection[int], layout: Layout, newest: Draw, stats: Draw
    ) -> Arriving:
        """`sampled` has the ids of the sampler's parameters."""
        moving, resting = _sorted(tensors, sampled)
        rest = self._renew(resting, layout, newest)
        return Arriving(layout, Transfer(moving), rest | stats)

    def assist(self, tensors: dict[str, Tensor], sampled: Collection[int]) -> None:
        """On a rank that keeps no draws: give the first rank the shards that its `record` asks for."""
        moving, resting = _sorted({key: tensor for key, tensor in tensors.items() if is_sharded(tensor)}, sampled)
        for key, mark in self._doubtful(resting).items():
            whole(resting[key].detach())
            self._resting[key] = _Resting(mark, None)
        for tensor in moving.values():
            whole(tensor.detach())

    def _doubtful(self, tensors: dict[str, Tensor]) -> dict[str, changes.Hash | None]:
        """Those that may have changed since they were last copied, with their hashes if they have any."""
        marks = {key: self._resting[key].mark for key in tensors if key in self._resting}
        hashes = {key: changes.Hash.of(tensor) for key, tensor in tensors.items() if changes.can_hash(tensor)}
        same = changes.unchanged(tensors, hashes, marks)
        same |= {key for key, mark in marks.items() if changes.is_intact(mark, tensors[key])}
        return {key: hashes.get(key) for key in tensors if key not in same}

    def _renew(self, tensors: dict[str, Tensor], layout: Layout, newest: Draw) -> Draw:
        for key, mark in self._doubtful(tensors).items():
            earlier = self._resting[key].value if key in self._resting else newest.get(key)
            value = _copy_unless_equal(tensors[key], earlier, layout, key)
            self._resting[key] = _Resting(mark or changes.sealed(tensors[key]), value)
        return {key: cast(Tensor, self._resting[key].value) for key in tensors}

    def still_has(self, tensors: dict[str, Tensor], draw: Draw) -> list[str]:
        """The keys of those of `tensors` that have their values of `draw`. None may be sharded."""
        doubtful = self._doubtful(tensors)
        known = {key for key in tensors if key not in doubtful and self._resting[key].value is draw[key]}
        return [key for key, tensor in tensors.items() if key in known or _equals(to_host(tensor), draw[key])]


def _sorted(tensors: dict[str, Tensor], sampled: Collection[int]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Into those that are copied at every draw, and those that are first asked whether they have changed."""
    moving, resting = {}, {}
    for key, tensor in tensors.items():
        is_small_buffer = not isinstance(tensor, nn.Parameter) and tensor.numel() * tensor.itemsize <= _SMALL_BUFFER
        if is_small_buffer or (id(tensor) in sampled and (tensor.requires_grad or tensor.grad is not None)):
            moving[key] = tensor
        else:
            resting[key] = tensor
    return moving, resting


def with_chains(value: Tensor, layout: Layout, key: str) -> Tensor:
    return value.expand(layout[key][1])


def without_chains(value: Tensor, like: Tensor) -> Tensor:
    """The inverse of `with_chains`. `like` is the model's tensor."""
    return value if value.ndim == like.ndim else value[0]


def _equals(value: Tensor, earlier: Tensor | None) -> bool:
    return earlier is not None and same_bits(value, without_chains(earlier, value))


def _copy_unless_equal(tensor: Tensor, earlier: Tensor | None, layout: Layout, key: str) -> Tensor:
    value = to_host(tensor).to(dtype_of(layout, key))
    if earlier is not None and _equals(value, earlier):
        return earlier
    is_shared = tensor.device.type == "cpu"
    copy = value.clone(memory_format=torch.contiguous_format) if is_shared else value.contiguous()
    return with_chains(copy, layout, key)
