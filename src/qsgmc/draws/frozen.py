"""Frozen weights, which a collector's state leaves to the model, and knows only by their checksums."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from ..common.checks import some_of
from ..common.distributed import is_sharded
from .layout import DRAWS, Draw, Layout, dtype_of
from .recorder import Recorder, with_chains, without_chains
from .tensor_file import checksum
from .transfer import to_host

# Fewer bytes than this in all are not worth a state that needs its model.
_LEAST_BYTES = 2**16
# Of the draws' own copies, which never change.
_CHECKSUMS = WeakTensorKeyDictionary()


def checksums(
    joined: dict[str, Tensor], tensors: dict[str, Tensor], newest: Draw, recorder: Recorder
) -> dict[str, int]:
    """Of the frozen parameters among `tensors` that have had their present values in all the `joined` draws."""
    frozen: dict[str, Tensor] = {
        key: tensor
        for key, tensor in tensors.items()
        if isinstance(tensor, nn.Parameter) and not tensor.requires_grad and not is_sharded(tensor)
    }
    still = {key: tensor for key, tensor in frozen.items() if key in joined and joined[key].shape[1] == 1}
    keys = recorder.still_has(still, newest)
    if sum(without_chains(newest[key], still[key]).nbytes for key in keys) < _LEAST_BYTES:
        return {}
    for key in keys:
        if newest[key] not in _CHECKSUMS:
            _CHECKSUMS[newest[key]] = checksum(without_chains(newest[key], still[key]))
    return {key: _CHECKSUMS[newest[key]] for key in keys}


class Lookup(NamedTuple):
    """What a model has of the weights that a state left to it. Those `found` are as one joined draw."""

    found: dict[str, Tensor]
    missing: list[str]

    @classmethod
    def of(cls, wanted: dict[str, int], tensors: dict[str, Tensor], layout: Layout) -> "Lookup":
        found = {}
        for key in wanted.keys() & tensors.keys():
            value = to_host(tensors[key]).to(dtype_of(layout, key), copy=True, memory_format=torch.contiguous_format)
            if checksum(value) == wanted[key]:
                found[key] = with_chains(value, layout, key)[:, None]
        return cls(found, [key for key in wanted if key not in found])

    @property
    def complaint(self) -> str:
        names = some_of([repr(key.removeprefix(DRAWS)) for key in self.missing])
        return (
            f"The collector's state takes the frozen weights {names} from the model, which does not have the values "
            "that the draws were made with. Load the model's own checkpoint, or build it on the same base"
        )
