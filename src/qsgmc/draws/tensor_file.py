"""The one container of all that qsgmc stores with checksums: a safetensors file.

Each field of its metadata is JSON. The field `crc32` holds a CRC-32 of each tensor, and one of the other fields.
"""

import contextlib
import functools
import json
import math
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..common.files import write_atomically

_METADATA = "__metadata__"


class Entry(NamedTuple):
    dtype: str
    shape: list[int]
    # In the file.
    first: int
    stop: int


class Header(NamedTuple):
    entries: dict[str, Entry]
    fields: dict[str, str]
    # None in the state files of earlier releases.
    checksums: dict[str, int] | None


def _raw(tensor: Tensor) -> memoryview:
    plain = tensor.resolve_conj().resolve_neg().contiguous().view(-1)
    return plain.as_strided(plain.shape, [1]).view(torch.uint8).numpy().data


def checksum(tensor: Tensor, start: int = 0) -> int:
    return zlib.crc32(_raw(tensor), start) if tensor.numel() else start


def _checksum_of_fields(fields: Mapping[str, str]) -> int:
    return zlib.crc32(json.dumps({name: fields[name] for name in sorted(fields) if name != "crc32"}).encode())


@functools.cache
def code_of(dtype: torch.dtype) -> str | None:
    """The format's name for `dtype`, if it has one."""
    try:
        with warnings.catch_warnings(action="ignore"):  # torch calls some dtypes experimental
            empty = torch.empty(0, dtype=dtype, device="cpu")
        return safetensors.deserialize(safetensors.torch.save({"x": empty}))[0][1]["dtype"]
    except (KeyError, RuntimeError, ValueError, safetensors.SafetensorError):
        return None


@functools.cache
def _dtype_of(code: str) -> torch.dtype:
    for dtype in vars(torch).values():
        if isinstance(dtype, torch.dtype) and code_of(dtype) == code:
            return dtype
    raise ValueError(f"it holds {code}, which this torch lacks")


def write(path: Path, tensors: Mapping[str, Tensor], fields: Mapping[str, object]) -> None:
    """The library's `save` would copy all tensors. Its `save_file` makes a file that only its owner can read, under a
    name of its own that a kill would leave behind. So the header is made here."""
    metadata = {name: json.dumps(value) for name, value in fields.items()}
    checksums = {name: checksum(tensor) for name, tensor in tensors.items()}
    metadata["crc32"] = json.dumps(checksums | {_METADATA: _checksum_of_fields(metadata)})
    header: dict[str, object] = {_METADATA: metadata}
    widest_first = sorted(tensors, key=lambda name: -tensors[name].element_size())  # so that all are aligned
    first = 0
    for name in widest_first:
        tensor = tensors[name]
        if code_of(tensor.dtype) is None:
            raise TypeError(f"cannot write {path}: a safetensors file cannot hold {tensor.dtype}")
        stop = first + tensor.nbytes
        header[name] = {"dtype": code_of(tensor.dtype), "shape": tensor.shape, "data_offsets": [first, stop]}
        first = stop
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    contents = [_raw(tensors[name]) for name in widest_first if tensors[name].numel()]
    write_atomically(path, len(text).to_bytes(8, "little"), text, *contents)


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turns any error about the contents into one that names the file."""
    try:
        yield
    except (AttributeError, IndexError, KeyError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error


def read_header(path: Path) -> Header:
    """The library has checked that the tensors lie end to end, up to the end of the file."""
    entries, stop = {}, path.stat().st_size
    with safetensors.safe_open(path, "numpy") as file:
        fields = file.metadata()
        for name in reversed(file.offset_keys()):
            part = file.get_slice(name)
            code, shape = part.get_dtype(), part.get_shape()
            entries[name] = Entry(code, shape, stop - math.prod(shape) * _dtype_of(code).itemsize, stop)
            stop = entries[name].first
    if not fields.get("crc32", "").startswith("{"):
        return Header(entries, fields, None)
    checksums = json.loads(fields["crc32"])
    if _METADATA in checksums and checksums.pop(_METADATA) != _checksum_of_fields(fields):
        raise ValueError("its metadata do not match their checksum")
    return Header(entries, fields, checksums)


def read(path: Path, entry: Entry, expected: int | None) -> Tensor:
    """`expected` is its checksum. The library would parse the header again for each tensor, or keep the file open."""
    tensor = torch.empty(entry.shape, dtype=_dtype_of(entry.dtype), device="cpu")
    with path.open("rb") as file:
        file.seek(entry.first)
        if tensor.numel():
            file.readinto(_raw(tensor))
    if expected is not None and checksum(tensor) != expected:
        raise ValueError("a tensor does not match its checksum")
    return tensor
