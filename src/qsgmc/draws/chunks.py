"""The format of a sample folder: `samples.json`, and safetensors files that each hold a run of draws.

A chunk is named after its first draw. Its tensors are `(chain, draw, ...)` under the keys `draws/NAME` and
`stats/NAME`, and its metadata holds a CRC-32 of each.
"""

import json
import math
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict, cast

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from .._files import PARTIAL, read_json, write_atomically, write_json

FORMAT = 1
MANIFEST = "samples.json"
DRAWS, STATS = "draws/", "stats/"
CHUNK_BYTES = 32_000_000
# Tiny draws cost more as Python objects than as bytes.
_CHUNK_DRAWS = 4096
_CHUNK_NAME = re.compile(r"draws-(\d{12})\.safetensors")

# For each key: the dtype's name, and the shape of one draw, chains first.
Layout = dict[str, tuple[str, tuple[int, ...]]]
Draw = dict[str, Tensor]


class Manifest(TypedDict):
    format: int
    # Tells the run that writes here from others. None for draws that were saved whole.
    run: int | None
    max_samples: int | None
    layout: Layout


def layout_of(draw: Draw) -> Layout:
    return {key: (str(value.dtype).removeprefix("torch."), tuple(value.shape)) for key, value in draw.items()}


def without_stats(layout: Layout) -> Layout:
    return {key: entry for key, entry in layout.items() if key.startswith(DRAWS)}


def draws_per_chunk(layout: Layout) -> int:
    size = sum(getattr(torch, dtype).itemsize * math.prod(shape) for dtype, shape in layout.values())
    return max(1, min(CHUNK_BYTES // max(size, 1), _CHUNK_DRAWS))


def join(draws: list[Draw]) -> dict[str, Tensor]:
    return {key: LooseChunk(draws).read(key) for key in draws[0]} if draws else {}


def checksum(tensor: Tensor, start: int = 0) -> int:
    return zlib.crc32(tensor.contiguous().view(-1).view(torch.uint8).numpy().data, start) if tensor.numel() else start


def write_manifest(folder: Path, layout: Layout, run: int | None = None, max_samples: int | None = None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_json(folder / MANIFEST, {"format": FORMAT, "run": run, "max_samples": max_samples, "layout": layout})


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise FileNotFoundError(f"{folder} holds no samples: there is no {path}")
    manifest = cast(Manifest, read_json(path, FORMAT, ("run", "max_samples", "layout")))
    try:
        manifest["layout"] = {key: (dtype, tuple(shape)) for key, (dtype, shape) in manifest["layout"].items()}
        draws_per_chunk(manifest["layout"])
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its layout cannot be read") from error
    return manifest


def chunk_path(folder: Path, start: int) -> Path:
    return folder / f"draws-{start:012d}.safetensors"


def is_unused(folder: Path) -> bool:
    return not folder.exists() or all(path.name == MANIFEST + PARTIAL for path in folder.iterdir())


@dataclass(frozen=True)
class MemoryChunk:
    tensors: dict[str, Tensor]

    @property
    def count(self) -> int:
        return next(iter(self.tensors.values())).shape[1]

    def read(self, key: str) -> Tensor:
        return self.tensors[key]


@dataclass(frozen=True)
class LooseChunk:
    """Draws that are joined only when read, so that looking at a collector does not double its memory."""

    draws: list[Draw]

    @classmethod
    def cut(cls, draws: list[Draw]) -> list["Chunk"]:
        size = draws_per_chunk(layout_of(draws[0])) if draws else 1
        return [cls(draws[start : start + size]) for start in range(0, len(draws), size)]

    @property
    def count(self) -> int:
        return len(self.draws)

    def read(self, key: str) -> Tensor:
        return torch.stack([draw[key] for draw in self.draws], dim=1)


@dataclass(frozen=True)
class FileChunk:
    path: Path
    start: int
    count: int

    @classmethod
    def write(cls, folder: Path, start: int, tensors: dict[str, Tensor]) -> "FileChunk":
        chunk = cls(chunk_path(folder, start), start, MemoryChunk(tensors).count)
        sums = json.dumps({key: checksum(tensor) for key, tensor in tensors.items()})
        write_atomically(chunk.path, safetensors.torch.save(tensors, {"start": str(start), "crc32": sums}))
        return chunk

    @classmethod
    def open(cls, path: Path, start: int, layout: Layout) -> "FileChunk":
        try:
            with safetensors.safe_open(path, "pt") as file:
                shapes = {key: file.get_slice(key).get_shape() for key in layout}
                if file.metadata()["start"] != str(start):
                    raise ValueError("its name does not match its first draw")
            count = next(iter(shapes.values()))[1]
            if any(shapes[key] != [shape[0], count, *shape[1:]] for key, (_, shape) in layout.items()):
                raise ValueError(f"its tensors do not match {MANIFEST}")
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged: {error}") from error
        return cls(path, start, count)

    def read(self, key: str) -> Tensor:
        try:
            with safetensors.safe_open(self.path, "pt") as file:
                tensor = file.get_tensor(key).clone()
                if checksum(tensor) != json.loads(file.metadata()["crc32"])[key] or tensor.shape[1] != self.count:
                    raise ValueError(f"{key} does not match its checksum")
        except _DAMAGE as error:
            raise ValueError(f"{self.path} is damaged: {error}") from error
        return tensor


_DAMAGE = (safetensors.SafetensorError, IndexError, KeyError, TypeError, ValueError)
Chunk = MemoryChunk | LooseChunk | FileChunk


def chunk_files(folder: Path) -> list[tuple[int, Path]]:
    """The finished chunks with their first draws, in order."""
    matches = (_CHUNK_NAME.fullmatch(path.name) for path in folder.iterdir())
    return sorted((int(match[1]), folder / match[0]) for match in matches if match)


def open_chunks(folder: Path, manifest: Manifest, before: float = math.inf) -> list[FileChunk]:
    """The chunks that start before draw `before`, checked to follow one another."""
    chunks = [FileChunk.open(path, start, manifest["layout"]) for start, path in chunk_files(folder) if start < before]
    expected = chunks[0].start if chunks and manifest["max_samples"] else 0
    for chunk in chunks:
        if chunk.start != expected:
            raise ValueError(f"{chunk_path(folder, expected)} is missing; {chunk.path.name} comes next")
        expected += chunk.count
    return chunks
