"""The stored form of a minibatch sampler's state for one parameter.

`torch.distributed.checkpoint` loads only into the keys of a fresh state, and fails on any that a checkpoint lacks. So
all phases store their tensors under the keys of format 2, and what came later hides in tuples, which that tool takes as
opaque entries.
"""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from ..common.distributed import is_sharded

# A tensor of a phase is stored under this key, in this order of preference, if the phase has it.
_SPARE = ("growth", "last_gradient", "gradient_mean")


def _stored_keys(tensors: Collection[str]) -> dict[str, str]:
    """For the names of a phase's tensors that are not stored as they are."""
    found = {name: "spare" for name in _SPARE if name in tensors}
    return found | ({"gradient_mean": "momentum"} if "growth" in tensors else {}) | {"took_learned_step": "primed"}


def to_stored(state: Mapping[str, object]) -> dict[str, object]:
    keys = _stored_keys(state)
    found = {keys.get(key, key): value for key, value in state.items()}
    if "basis" in found:
        found["warmup"] = found["warmup"], found.pop("basis")
    squares, spare = found.get("squares"), found.get("spare")
    if isinstance(squares, Tensor) and is_sharded(squares):  # a tuple cannot hold shards
        found["spare"] = torch.zeros_like(squares) if spare is None else spare
    elif squares is not None:
        found["spare"] = () if spare is None else (spare,)
    return found


def from_stored(stored: Mapping[str, object], tensors: Collection[str]) -> dict[str, object]:
    """Of a checkpoint or a pickle of any release. `tensors` are those of its group's phase."""
    found = dict(stored)
    if "warmup_buffer" in found:  # a pickle of 84699d0
        found["spare"] = found.pop("warmup_buffer")
    if isinstance(packed := found.get("warmup"), tuple):
        found["warmup"], found["basis"] = packed
    if isinstance(spare := found.pop("spare", ()), Tensor) or spare:
        found["spare"] = spare if isinstance(spare, Tensor) else spare[0]  # type: ignore[index]
    for name, key in _stored_keys(tensors).items():
        if key in found:
            found[name] = found.pop(key)
    found.pop("spare", None)
    return found
