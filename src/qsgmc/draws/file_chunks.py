"""A run of draws in a file, which is named after the first of them.

Its tensors are `(chain, draw, ...)` under the keys of the layout. One with a single draw stands for all. For each key
that it lacks, its field `earlier` has the start of a chunk whose last draw stands for all.
"""

import contextlib
import json
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from . import tensor_file
from .layout import MANIFEST, Layout, dtype_of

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
        with tensor_file.blaming(path):
            yield
    except FileNotFoundError:
        raise FileNotFoundError(
            f"{path} is gone, as when a running job drops old draws under max_samples; call Samples.load again"
        ) from None
    except ValueError as error:
        raise ValueError(f"{error}. If its job has resumed since it was opened, call Samples.load again") from error


def _read_index(path: Path, start: int) -> _Index:
    entries, fields, checksums = tensor_file.read_header(path)
    if checksums is None:
        raise ValueError("it has no checksums")
    if fields["start"] != str(start):
        raise ValueError("its name does not match its first draw")
    count = int(fields.get("count") or next(iter(entries.values())).shape[1])
    return _Index(entries, checksums, json.loads(fields.get("earlier", "{}")), count)


@dataclass(frozen=True)
class FileChunk:
    path: Path
    start: int
    count: int
    # The starts of the chunks that it points to.
    needs: frozenset[int] = frozenset()

    @property
    def stop(self) -> int:
        return self.start + self.count

    @classmethod
    def write(
        cls, folder: Path, start: int, count: int, own: dict[str, Tensor], earlier: dict[str, int]
    ) -> "FileChunk":
        path = chunk_path(folder, start)
        tensor_file.write(path, own, {"start": start, "count": count, "earlier": earlier})
        return cls(path, start, count, frozenset(earlier.values()))

    @classmethod
    def open(cls, path: Path, start: int, layout: Layout) -> "FileChunk":
        with _naming(path):
            entries, _, earlier, count = _read_index(path, start)
            for key, (_, shape) in layout.items():
                code = tensor_file.code_of(dtype_of(layout, key))
                allowed = [(code, [shape[0], draws, *shape[1:]]) for draws in (1, count)]
                if not (0 <= earlier[key] < start if key in earlier else entries[key][:2] in allowed):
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

    def read(self, key: str) -> Tensor:
        if (start := self.holder(key)) != self.start:
            return self._holders[start].read(key)[:, -1:]
        with _naming(self.path):
            if self._index.draws < self.count:
                raise ValueError(f"it has fewer than {self.count} draws")
            return tensor_file.read(self._present_path(), self._index.entries[key], self._index.checksums[key])
