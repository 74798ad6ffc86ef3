"""Nested state in a tensor file, so that resuming unpickles nothing.

It serves `sample()`, the Trainer's collector and a pruning run. Its fields are the `format` of that state, and its
`tree`, in which each tensor stands as its name in the file.
"""

import json
from pathlib import Path
from typing import Any

from torch import Tensor

from ..common.checks import readable_format
from ..compat import containers
from . import tensor_file


def _pack(value: object, tensors: dict[str, Tensor]) -> object:
    """JSON for `value`. Whatever JSON lacks becomes an object with one key, its kind."""
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value.detach().cpu()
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


def write(path: Path, state: object, version: int) -> None:
    tensors: dict[str, Tensor] = {}
    tree = _pack(state, tensors)
    tensor_file.write(path, tensors, {"format": version, "tree": tree})


def read(path: Path, newest: int) -> Any:
    """`newest` is the last format of this kind of state that can be read."""
    with tensor_file.blaming(path):
        entries, fields, checksums = tensor_file.read_header(path)
        version = containers.format_in(fields)
    readable_format(str(path), version, newest)
    with tensor_file.blaming(path):
        if checksums is None:
            tensors = {name: tensor_file.read(path, entry, None) for name, entry in entries.items()}
            return containers.state_in(tensors, fields, tensor_file.checksum, _unpack)
        tensors = {name: tensor_file.read(path, entry, checksums[name]) for name, entry in entries.items()}
        return _unpack(json.loads(fields["tree"]), tensors)
