"""Safetensors files, written without a copy of the tensors, and read one tensor at a time at no cost for the others."""

import functools
import json
import zlib
from pathlib import Path
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from ..common.files import write_atomically


class Entry(NamedTuple):
    dtype: str
    shape: list[int]
    # In the file.
    first: int
    stop: int


def raw(tensor: Tensor) -> memoryview:
    plain = tensor.resolve_conj().resolve_neg().contiguous().view(-1)
    return plain.as_strided(plain.shape, [1]).view(torch.uint8).numpy().data


def checksum(tensor: Tensor, start: int = 0) -> int:
    return zlib.crc32(raw(tensor), start) if tensor.numel() else start


@functools.cache
def code_of(dtype: torch.dtype) -> str | None:
    """The format's name for `dtype`, if it has one."""
    try:
        return json.loads(safetensors.torch.save({"x": torch.empty(0, dtype=dtype, device="cpu")})[8:])["x"]["dtype"]
    except (KeyError, safetensors.SafetensorError):
        return None


def write(path: Path, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
    header: dict[str, object] = {"__metadata__": metadata}
    # The widest first, so that all are aligned.
    keys, size = sorted(tensors, key=lambda key: -tensors[key].element_size()), 0
    for key in keys:
        offsets = [size, size := size + tensors[key].nbytes]
        header[key] = {"dtype": code_of(tensors[key].dtype), "shape": tensors[key].shape, "data_offsets": offsets}
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    contents = [raw(tensors[key]) for key in keys if tensors[key].numel()]
    write_atomically(path, len(text).to_bytes(8, "little"), text, *contents)


def read_header(path: Path) -> tuple[dict[str, Entry], dict[str, str]]:
    """The tensors and the metadata."""
    with path.open("rb") as file:
        start, size = 8 + int.from_bytes(file.read(8), "little"), path.stat().st_size
        header = json.loads(file.read(start - 8) if start <= size else b"")
    metadata = header.pop("__metadata__")
    entries = {key: Entry(e["dtype"], e["shape"], *(start + n for n in e["data_offsets"])) for key, e in header.items()}
    if max((entry.stop for entry in entries.values()), default=start) != size:
        raise ValueError("its length is not that of its tensors")
    return entries, metadata


def read(path: Path, entry: Entry, dtype: torch.dtype) -> Tensor:
    if entry.dtype != code_of(dtype) or torch.Size(entry.shape).numel() * dtype.itemsize != entry.stop - entry.first:
        raise ValueError(f"it holds {entry.dtype} where {dtype} is expected")
    tensor = torch.empty(entry.shape, dtype=dtype, device="cpu")
    with path.open("rb") as file:
        file.seek(entry.first)
        if tensor.numel():
            file.readinto(raw(tensor))
    return tensor
