"""Adds chunks to a folder, drops its old ones, and takes it back to a checkpoint.

Each change leaves a folder that opens, and may be made again after it has failed at any point.
"""

import itertools
import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from .chunks import open_chunks, same_bits
from .file_chunks import FileChunk, chunk_files, chunk_path
from .layout import DRAWS, Manifest

_SUPERSEDED = "superseded-"


class _StillValue(NamedTuple):
    """A tensor that stood still, and the start of the chunk that holds it."""

    value: Tensor
    holder: int


@dataclass(frozen=True)
class ChunkWriter:
    """It is immutable, so that its owner takes up each change in one assignment, which no interrupt can split."""

    folder: Path
    # The draws so far, including those that have been dropped.
    count: int = 0
    files: tuple[FileChunk, ...] = ()
    # The tensors that stood still in the last chunk. None if this writer has not seen that chunk's values.
    still: dict[str, _StillValue] | None = None

    def _holder(self, key: str, value: Tensor) -> int | None:
        """The start of an earlier chunk that ends with `value`."""
        if not self.files or value.shape[1] != 1 or not key.startswith(DRAWS):
            return None
        if self.still is None:
            stored = _StillValue(self.files[-1].read(key)[:, -1:], self.files[-1].holder(key))
        elif key in self.still:
            stored = self.still[key]
        else:
            return None
        return stored.holder if value.is_set_to(stored.value) or same_bits(value, stored.value) else None

    def write(self, count: int, tensors: dict[str, Tensor]) -> "ChunkWriter":
        """`tensors` are as a chunk's `read` gives them. Those that have not changed point to an earlier chunk."""
        earlier = {key: found for key, value in tensors.items() if (found := self._holder(key, value)) is not None}
        own = {key: value for key, value in tensors.items() if key not in earlier}
        chunk = FileChunk.write(self.folder, self.count, count, own, earlier)
        still = {
            key: _StillValue(value, earlier.get(key, chunk.start))
            for key, value in tensors.items()
            if value.shape[1] == 1
        }
        return ChunkWriter(self.folder, chunk.stop, (*self.files, chunk), still)

    def newest(self, draws: int) -> "ChunkWriter":
        """With only the chunks that hold some of the last `draws`."""
        return replace(self, files=tuple(chunk for chunk in self.files if chunk.stop > self.count - draws))

    def drop_others(self) -> None:
        """Delete the chunks before its first, or keep them under another name while later ones point to them."""
        for start, path in chunk_files(self.folder):  # in order, so that a failure leaves no gap
            if start < self.files[0].start:
                os.replace(path, chunk_path(self.folder, start, "kept"))
        needed = set().union(*(chunk.needs for chunk in self.files))
        for start, path in chunk_files(self.folder, "kept"):
            if start not in needed:
                path.unlink()


def rewound(folder: Path, manifest: Manifest, count: int) -> ChunkWriter:
    """A writer that stands at draw `count`. The chain will make later draws again, so they move to a subfolder."""
    files = open_chunks(folder, manifest, before=count)
    later = [path for start, path in (*chunk_files(folder, "kept"), *chunk_files(folder)) if start >= count]
    overlaps = bool(files) and files[-1].stop > count
    if later or overlaps:
        aside = next(path for n in itertools.count(1) if not (path := folder / f"{_SUPERSEDED}{n}").exists())
        aside.mkdir()
        for path in reversed(later):  # the last first, so that a failure leaves no gap
            path.rename(aside / path.name)
        if overlaps:
            shutil.copy(files[-1].path, aside)
            files[-1] = _cut(files[-1], manifest, count - files[-1].start)
    return ChunkWriter(folder, count, tuple(files))


def _cut(chunk: FileChunk, manifest: Manifest, count: int) -> FileChunk:
    earlier = {key: start for key in manifest["layout"] if (start := chunk.holder(key)) != chunk.start}
    own = {key: chunk.read(key)[:, :count] for key in manifest["layout"] if key not in earlier}
    return FileChunk.write(chunk.path.parent, chunk.start, count, own, earlier)


def has_had_draws(folder: Path) -> bool:
    return bool(chunk_files(folder)) or any(folder.glob(f"{_SUPERSEDED}*"))
