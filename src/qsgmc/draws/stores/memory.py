"""Draws in memory."""

from collections import deque

from torch import Tensor

from ..chunks import Chunk, LooseChunk, join, split
from ..layout import Draw, Layout
from .base import Destination, Store


class MemoryStore(Store):
    priority = 100

    def __init__(self, destination: Destination, layout: Layout, max_samples: int | None, writes: bool) -> None:
        self._draws: deque[Draw] = deque(maxlen=max_samples)

    @classmethod
    def takes(cls, destination: Destination) -> bool:
        return destination is None

    def append(self, draw: Draw) -> None:
        self._draws.append(draw)

    def chunks(self) -> list[Chunk]:
        return list(LooseChunk.cut(self._draws))

    def checkpoint(self) -> dict[str, Tensor]:
        return join(list(self._draws))

    def resume(self, run: int | None, count: int, draws: dict[str, Tensor]) -> None:
        limit = self._draws.maxlen
        self._draws = deque(split(draws, min(count, limit or count)), limit)

    def newest(self) -> Draw:
        return self._draws[-1] if self._draws else {}
