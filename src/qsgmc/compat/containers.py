"""The state files from before release 0.3.0, in which each kind of state had a container of its own."""

import json
import zlib
from collections.abc import Callable

from torch import Tensor

Tensors = dict[str, Tensor]


def format_in(fields: dict[str, str]) -> int:
    return int(fields.get("format") or fields.get("qsgmc_format") or 1)


def state_in(
    tensors: Tensors, fields: dict[str, str], checksum: Callable[..., int], unpack: Callable[[object, Tensors], object]
) -> object:
    if "state" in fields:  # the Trainer's collector
        state = json.loads(fields["state"])
        is_whole = state["draws"] == {name: checksum(tensor) for name, tensor in tensors.items()}
        state["draws"] = tuple((name, tensors[name]) for name in state["draws"])
    else:  # a pruning run has a tree, and `sample()` has none
        total = zlib.crc32(fields.get("tree", "").encode())
        for name in sorted(tensors):
            total = checksum(tensors[name], total)
        is_whole = fields["crc32"] == str(total)
        state = unpack(json.loads(fields["tree"]), tensors) if "tree" in fields else tensors
    if not is_whole:
        raise ValueError("it does not match its checksum")
    return state
