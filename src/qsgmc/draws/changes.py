"""Tells whether a tensor has changed, without copying it to the host.

A write through `.data` or through NumPy leaves torch's version counter as it was, so that counter cannot tell.
A mark stands for a tensor's values at one time. Two marks are equal only if the values are.
"""

import contextlib
import functools
import weakref
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.distributed import Shards, is_sharded, local
from ..common.memory import is_wrapper, order
from .chunks import as_integers

# Smaller tensors on the CPU are compared as fast as they are sealed.
_LEAST_SEALED = 2**16
# The words that are hashed at once.
_BLOCK = 2**22
# For each storage that has been sealed, an object that stands for that seal.
_SEALS: "weakref.WeakKeyDictionary[torch.UntypedStorage, object]" = weakref.WeakKeyDictionary()


class Seal(NamedTuple):
    """Of a frozen tensor on the CPU. Its memory is marked copy-on-write, and torch clears that mark whenever anything
    asks for an address to write to. No copy exists, so nothing is copied or moved then."""

    token: object
    view: tuple[object, ...]


def _is_plain(tensor: Tensor) -> bool:
    return not is_wrapper(tensor) and not tensor.is_quantized


def _holders(tensor: Tensor) -> tuple[int, int]:
    # On older torch, this object counts only while it is held.
    storage = tensor.untyped_storage()
    return tensor._use_count(), torch._C._storage_Use_Count(storage._cdata)  # type: ignore[attr-defined]


def _is_copy_on_write(tensor: Tensor) -> bool:
    return torch._C._is_cow_tensor(tensor)  # type: ignore[attr-defined]


def _view(tensor: Tensor) -> tuple[object, ...]:
    return tensor.dtype, tensor.shape, tensor.stride(), tensor.storage_offset(), tensor.is_conj(), tensor.is_neg()


def is_intact(seal: object, tensor: Tensor) -> bool:
    return (
        isinstance(seal, Seal)
        and _is_plain(tensor)
        and _is_copy_on_write(tensor)
        and seal == (_SEALS.get(tensor.untyped_storage()), _view(tensor))
    )


def sealed(tensor: Tensor) -> Seal | None:
    """None where a write might go unseen, as through an array or a file that already shares its memory."""
    if tensor.requires_grad or not _is_plain(tensor) or tensor.nbytes < _LEAST_SEALED:
        return None
    # These parts of torch are private, and they refuse memory that torch does not own.
    with contextlib.suppress(AttributeError, KeyError, RuntimeError):
        storage = tensor.untyped_storage()
        if not _is_copy_on_write(tensor):
            if not storage.resizable() or _holders(tensor) != _holders(torch.empty(1, device="cpu")):
                return None
            _SEALS[storage] = object()
            torch._lazy_clone(tensor)
        return Seal(_SEALS[storage], _view(tensor))
    return None


@functools.cache
def _multipliers(count: int, device: torch.device) -> Tensor:
    odd = np.random.default_rng(0).integers(-(2**63), 2**63, count, dtype=np.int64) | 1
    return torch.from_numpy(odd).to(device)


def can_hash(tensor: Tensor) -> bool:
    return (is_sharded(tensor) or tensor.device.type != "cpu") and _is_plain(local(tensor))


def hashed(tensor: Tensor) -> Tensor:
    """For each block of this rank's part, the sum of its words times odd random numbers, modulo 2**64.

    That catches any change to one word, and misses any other change with a chance of under one in a billion.
    """
    part = local(tensor.detach())
    words = as_integers(part.permute(order(part)).reshape(-1), widest=4)
    multipliers = _multipliers(min(_BLOCK, 2 ** len(words).bit_length()), part.device)
    return torch.stack([(block * multipliers[: len(block)]).sum() for block in words.split(_BLOCK)])


class Hash(NamedTuple):
    sums: Tensor
    # The words are hashed in the order of memory.
    view: tuple[object, ...]

    @classmethod
    def of(cls, tensor: Tensor) -> "Hash":
        return cls(hashed(tensor), (tensor.device, tensor.dtype, tensor.shape, tensor.stride()))


def unchanged(tensors: dict[str, Tensor], now: dict[str, Hash], earlier: dict[str, object]) -> set[str]:
    """The keys whose hashes are equal on all shards. This waits once for each device."""
    differences: dict[tuple[torch.device, Shards], dict[str, Tensor]] = defaultdict(dict)
    for key, mark in now.items():
        if isinstance(before := earlier.get(key), Hash) and before.view == mark.view:
            differences[mark.sums.device, Shards.of(tensors[key])][key] = mark.sums.ne(before.sums).any()
    found = set()
    for (_, shards), group in differences.items():
        counts = shards.reduce(torch.stack(list(group.values())).int()).tolist()
        found |= {key for key, count in zip(group, counts, strict=True) if not count}
    return found
