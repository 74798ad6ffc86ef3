"""Draws in memory."""

from collections import deque

from torch import Tensor

from ..chunks import Chunk, Draw, Layout, LooseChunk, MemoryChunk, join
from .base import Destination, Store


class MemoryStore(Store):
    rank = 100

    def __init__(self, destination: Destination, layout: Layout, max_samples: int | None, writes: bool) -> None:
        self._draws: deque[Draw] = deque(maxlen=max_samples)

    @classmethod
    def takes(cls, destination: Destination) -> bool:
        return destination is None

    def append(self, draw: Draw) -> None:
        self._draws.append(draw)

    def chunks(self) -> list[Chunk]:
        return LooseChunk.cut(list(self._draws))

    def checkpoint(self) -> dict[str, Tensor]:
        return join(list(self._draws))

    def resume(self, run: int | None, count: int, draws: dict[str, Tensor]) -> None:
        held = range(MemoryChunk(draws).count if draws else 0)
        restored = [{key: value[:, index].to("cpu", copy=True) for key, value in draws.items()} for index in held]
        self._draws = deque(restored, self._draws.maxlen)
