"""Draws in memory."""

from collections import deque

from torch import Tensor

from ...common import room
from ...common.checks import warn
from ..chunks import Chunk, LooseChunk, changed_bytes, join, split
from ..layout import Draw, Layout
from .base import Destination, Store

# A run is expected to make at least this many draws, and four times as many as it has made so far.
_USUAL_DRAWS, _GROWTH = 1000, 4


class MemoryStore(Store):
    priority = 100
    # In bytes. None until the second draw, and infinite once it has warned.
    _room: float | None = None

    def __init__(self, destination: Destination, layout: Layout, max_samples: int | None, writes: bool) -> None:
        self._draws: deque[Draw] = deque(maxlen=max_samples)

    @classmethod
    def takes(cls, destination: Destination) -> bool:
        return destination is None

    def append(self, draw: Draw) -> None:
        self._draws.append(draw)

    def flush_if_due(self) -> None:
        """Nothing can be written, so this is the time to say that it should be."""
        if len(self._draws) < 2:
            return
        if self._room is None:
            self._room = room.of_process()
        size = changed_bytes(self._draws[-1], self._draws[-2])
        if size * (self._draws.maxlen or max(_USUAL_DRAWS, _GROWTH * len(self._draws))) > self._room:
            limit, self._room = self._room, float("inf")
            warn(
                f"Each draw takes {size / 1e6:,.3g} MB, so fewer than {limit // size + 1:,.0f} will fill the "
                f"{limit / 1e9:,.3g} GB of memory that this process may use. Give the collector a directory=, or a "
                "max_samples= that fits."
            )

    def chunks(self) -> list[Chunk]:
        return list(LooseChunk.cut(self._draws))

    def checkpoint(self) -> dict[str, Tensor]:
        return join(list(self._draws))

    def resume(self, run: int | None, count: int, draws: dict[str, Tensor]) -> None:
        limit = self._draws.maxlen
        self._draws = deque(split(draws, min(count, limit or count)), limit)

    def newest(self) -> Draw:
        return self._draws[-1] if self._draws else {}
