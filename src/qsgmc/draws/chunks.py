"""Runs of draws, in memory or in files.

A chunk's `read` gives `(chain, draw, ...)`, with one draw standing for all if the tensor is known not to change. Its
`source` is then not None, and two chunks with equal sources have equal values.
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from .file_chunks import FileChunk, chunk_files, chunk_path
from .layout import Draw, Manifest

CHUNK_BYTES = 32_000_000
# Tiny draws cost more as Python objects than as bytes.
_CHUNK_DRAWS = 4096
_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def draws_per_chunk(size: int) -> int:
    """For draws in which so many bytes change."""
    return max(1, min(CHUNK_BYTES // max(size, 1), _CHUNK_DRAWS))


def changed_bytes(draw: Draw, earlier: Draw) -> int:
    return sum(value.nbytes for key, value in draw.items() if value is not earlier.get(key))


def as_integers(tensor: Tensor, widest: int = 8) -> Tensor:
    """The bits of `tensor`, in words of up to `widest` bytes."""
    plain = (torch.view_as_real(tensor.resolve_conj()).flatten() if tensor.is_complex() else tensor).resolve_neg()
    if plain.element_size() > widest:
        plain = plain.contiguous().view(-1)
        plain = plain.as_strided(plain.shape, [1])
    return plain.view(_INTEGERS[min(plain.element_size(), widest)])


def same_bits(first: Tensor, second: Tensor) -> bool:
    """Unlike `==`, it tells 0 from -0, and finds NaN equal to itself."""
    if first is second or first.dtype is not second.dtype or first.shape != second.shape:
        return first is second
    return torch.equal(as_integers(first), as_integers(second))


@dataclass(frozen=True)
class MemoryChunk:
    tensors: dict[str, Tensor]

    @property
    def count(self) -> int:
        return max(tensor.shape[1] for tensor in self.tensors.values())

    def source(self, key: str) -> Hashable:
        return id(self.tensors[key]) if self.tensors[key].shape[1] == 1 else None

    def read(self, key: str) -> Tensor:
        return self.tensors[key]


class ChunkCapacity:
    """Counts the draws that go into a chunk. A tensor that has not changed is the same object in the next draw."""

    def __init__(self, first: Draw) -> None:
        self._still, self._size, self._count = dict(first), 0, 1

    @property
    def is_full(self) -> bool:
        return self._count >= draws_per_chunk(self._size)

    def takes(self, draw: Draw) -> bool:
        for key in [key for key, value in self._still.items() if draw[key] is not value]:
            self._size += self._still.pop(key).nbytes
        self._count += 1
        return self._count <= draws_per_chunk(self._size)


@dataclass(frozen=True)
class LooseChunk:
    """Draws that are joined only when read, so that looking at a collector does not double its memory."""

    draws: list[Draw]

    @classmethod
    def cut(cls, draws: Iterable[Draw]) -> list["LooseChunk"]:
        found: list[LooseChunk] = []
        capacity = None
        for draw in draws:
            if capacity is None or not capacity.takes(draw):
                found.append(cls([]))
                capacity = ChunkCapacity(draw)
            found[-1].draws.append(draw)
        return found

    @property
    def count(self) -> int:
        return len(self.draws)

    def source(self, key: str) -> Hashable:
        first = self.draws[0][key]
        return id(first) if all(draw[key] is first for draw in self.draws) else None

    def read(self, key: str) -> Tensor:
        return self.draws[0][key][:, None] if self.source(key) else torch.stack([d[key] for d in self.draws], dim=1)


Chunk = MemoryChunk | LooseChunk | FileChunk


def join(draws: list[Draw]) -> dict[str, Tensor]:
    return {key: LooseChunk(draws).read(key) for key in draws[0]} if draws else {}


def split(joined: dict[str, Tensor], count: int) -> list[Draw]:
    """Copies of the draws that `join` took."""
    copies = {key: [part.to("cpu", copy=True) for part in value.unbind(1)] for key, value in joined.items()}
    if any(len(parts) not in (1, count) for parts in copies.values()):
        raise ValueError(f"this state is damaged: it should hold {count} draws")
    return [{key: parts[index % len(parts)] for key, parts in copies.items()} for index in range(count)]


def open_chunks(folder: Path, manifest: Manifest, before: float = math.inf) -> list[FileChunk]:
    """The chunks that hold the last `max_samples` draws before draw `before`, checked to follow one another."""
    chunks: list[FileChunk] = []
    for start, path in reversed(chunk_files(folder)):
        if chunks and min(chunks[0].stop, before) - chunks[-1].start >= (manifest["max_samples"] or math.inf):
            break
        if start < before:
            chunks.append(FileChunk.open(path, start, manifest["layout"]))
    chunks.reverse()
    expected = chunks[0].start if chunks and manifest["max_samples"] else 0
    for chunk in chunks:
        if chunk.start != expected:
            raise ValueError(f"{chunk_path(folder, expected)} is missing; {chunk.path.name} comes next")
        expected += chunk.count
    for start in set().union(*(chunk.needs for chunk in chunks)):
        if not chunk_path(folder, start).exists() and not chunk_path(folder, start, "kept").exists():
            raise ValueError(f"{chunk_path(folder, start, 'kept')} is missing; later draws need its values")
    return chunks
