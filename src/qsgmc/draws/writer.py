"""Writes chunks one after the other, and points to an earlier one for each tensor that has not changed since."""

from pathlib import Path

from torch import Tensor

from .chunks import same_bits
from .file_chunks import FileChunk
from .layout import DRAWS


class ChunkWriter:
    """`last` is the chunk that the folder already ends with."""

    def __init__(self, folder: Path, last: FileChunk | None = None) -> None:
        self._folder, self._last = folder, last
        # The last value of each tensor that stood still in the last chunk, where that has been seen.
        self._values: dict[str, Tensor] | None = None
        self._holders: dict[str, int] = {}

    def _holder(self, key: str, value: Tensor) -> int | None:
        if self._last is None or value.shape[1] != 1 or not key.startswith(DRAWS):
            return None
        if self._values is None:
            return self._last.holder(key) if same_bits(self._last.read(key)[:, -1:], value) else None
        return self._holders[key] if key in self._values and same_bits(self._values[key], value) else None

    def write(self, start: int, count: int, tensors: dict[str, Tensor]) -> FileChunk:
        """`tensors` are as a chunk's `read` gives them."""
        earlier = {key: found for key, value in tensors.items() if (found := self._holder(key, value)) is not None}
        own = {key: value for key, value in tensors.items() if key not in earlier}
        self._last = FileChunk.write(self._folder, start, count, own, earlier)
        self._values = {key: value for key, value in tensors.items() if value.shape[1] == 1}
        self._holders = {key: earlier.get(key, start) for key in self._values}
        return self._last
