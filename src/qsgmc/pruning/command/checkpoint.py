"""Nested state in one safetensors file, so that resuming a run unpickles nothing."""

import json
import zlib
from pathlib import Path
from typing import cast

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ...common.checks import readable_format
from ...common.files import write_atomically
from ...draws.tensor_file import checksum
from .records import Stored

# Format 2 adds the schedule's state.
FORMAT = 2


def _pack(value: object, tensors: dict[str, Tensor]) -> object:
    """JSON for `value`. Whatever JSON lacks becomes an object with one key, its kind."""
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        return {"tensor": name}
    if isinstance(value, dict):
        return {"dict": [[key, _pack(item, tensors)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [_pack(item, tensors) for item in value]}
    return [_pack(item, tensors) for item in value] if isinstance(value, list) else value


def _unpack(packed: object, tensors: dict[str, Tensor]) -> object:
    match packed:
        case {"tensor": name}:
            return tensors[name]
        case {"dict": pairs}:
            return {key: _unpack(item, tensors) for key, item in pairs}
        case {"tuple": items}:
            return tuple(_unpack(item, tensors) for item in items)
        case list():
            return [_unpack(item, tensors) for item in packed]
    return packed


def _checksum(tree: str, tensors: dict[str, Tensor]) -> str:
    total = zlib.crc32(tree.encode())
    for name in sorted(tensors):
        total = checksum(tensors[name], total)
    return str(total)


def save(path: Path, state: Stored) -> None:
    tensors: dict[str, Tensor] = {}
    tree = json.dumps(_pack(state, tensors))
    metadata = {"format": str(FORMAT), "tree": tree, "crc32": _checksum(tree, tensors)}
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def load(path: Path) -> Stored:
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, tensors = file.metadata(), {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        version = int(metadata["format"])
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    readable_format(str(path), version, FORMAT)
    if metadata.get("crc32") != _checksum(metadata.get("tree", ""), tensors):
        raise ValueError(f"{path} is damaged: it does not match its checksum")
    return cast(Stored, _unpack(json.loads(metadata["tree"]), tensors))
