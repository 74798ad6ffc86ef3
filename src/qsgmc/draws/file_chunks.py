"""A run of draws in a file, which is named after the first of them.

Its tensors are `(chain, draw, ...)` under the keys of the layout. One with a single draw stands for all. Its metadata
has a CRC-32 of each; and for each key that it lacks, the start of an earlier chunk whose last draw stands for all.
"""

import contextlib
import json
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from . import tensor_file
from .layout import MANIFEST, Layout

_NAME = re.compile(r"(draws|kept)-(\d{12})\.safetensors")


def chunk_path(folder: Path, start: int, kind: str = "draws") -> Path:
    """A chunk is "kept" once `max_samples` has dropped its draws, for as long as later ones point to it."""
    return folder / f"{kind}-{start:012d}.safetensors"


def chunk_files(folder: Path, kind: str = "draws") -> list[tuple[int, Path]]:
    """The finished chunks with their first draws, in order."""
    matches = (_NAME.fullmatch(path.name) for path in folder.iterdir())
    return sorted((int(match[2]), folder / match[0]) for match in matches if match and match[1] == kind)


class _Index(NamedTuple):
    entries: dict[str, tensor_file.Entry]
    checksums: dict[str, int]
    earlier: dict[str, int]
    draws: int


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileNotFoundError(
            f"{path} is gone, as when a running job drops old draws under max_samples; call Samples.load again"
        ) from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error


def _read_index(path: Path, start: int) -> _Index:
    entries, metadata = tensor_file.read_header(path)
    if metadata["start"] != str(start):
        raise ValueError("its name does not match its first draw")
    count = int(metadata.get("count") or next(iter(entries.values())).shape[1])
    return _Index(entries, json.loads(metadata["crc32"]), json.loads(metadata.get("earlier", "{}")), count)


@dataclass(frozen=True)
class FileChunk:
    path: Path
    start: int
    count: int
    # The starts of the chunks that it points to.
    needs: frozenset[int] = frozenset()

    @classmethod
    def write(
        cls, folder: Path, start: int, count: int, own: dict[str, Tensor], earlier: dict[str, int]
    ) -> "FileChunk":
        own = {key: tensor.contiguous() for key, tensor in own.items()}
        sums = json.dumps({key: tensor_file.checksum(tensor) for key, tensor in own.items()})
        metadata = {"start": str(start), "count": str(count), "crc32": sums, "earlier": json.dumps(earlier)}
        tensor_file.write(path := chunk_path(folder, start), own, metadata)
        return cls(path, start, count, frozenset(earlier.values()))

    @classmethod
    def open(cls, path: Path, start: int, layout: Layout) -> "FileChunk":
        with _naming(path):
            entries, _, earlier, count = _read_index(path, start)
            for key, (_, shape) in layout.items():
                allowed = [[shape[0], draws, *shape[1:]] for draws in (1, count)]
                if not (0 <= earlier[key] < start if key in earlier else entries[key].shape in allowed):
                    raise ValueError(f"its tensors do not match {MANIFEST}")
        return cls(path, start, count, frozenset(earlier.values()))

    def _present_path(self) -> Path:
        kept = chunk_path(self.path.parent, self.start, "kept")
        return self.path if self.path.exists() or not kept.exists() else kept

    @cached_property
    def _index(self) -> _Index:
        with _naming(self.path):
            return _read_index(self._present_path(), self.start)

    @cached_property
    def _holders(self) -> dict[int, "FileChunk"]:
        return {start: FileChunk(chunk_path(self.path.parent, start), start, 0) for start in self.needs}

    def holder(self, key: str) -> int:
        """The start of the chunk whose file has the last value of `key`."""
        return self._index.earlier.get(key, self.start)

    def source(self, key: str) -> Hashable:
        is_still = key in self._index.earlier or self._index.entries[key].shape[1] == 1
        return (self.path.parent, self.holder(key)) if is_still else None

    def read(self, key: str, dtype: torch.dtype) -> Tensor:
        if (start := self.holder(key)) != self.start:
            return self._holders[start].read(key, dtype)[:, -1:]
        with _naming(self.path):
            tensor = tensor_file.read(self._present_path(), self._index.entries[key], dtype)
            if tensor_file.checksum(tensor) != self._index.checksums[key] or tensor.shape[1] not in (
                1,
                self.count or tensor.shape[1],
            ):
                raise ValueError(
                    f"{key} does not match its checksum. If its job has since resumed, call Samples.load again"
                )
        return tensor
