"""Draws by name, in memory or read lazily from a folder."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from .._checks import real
from . import chain_state, chunks, export
from .chunks import DRAWS, STATS, Chunk, FileChunk, Layout, MemoryChunk


@dataclass(frozen=True)
class _Run:
    """Some chains' chunks, of which only the last `count` draws are shown."""

    parts: list[Chunk]
    count: int

    @classmethod
    def newest(cls, parts: list[Chunk], limit: int | None) -> "_Run":
        total = sum(part.count for part in parts)
        return cls(parts, min(total, limit or total))

    def read(self, keys: list[str], start: int = 0, stop: int | None = None) -> Iterator[dict[str, Tensor]]:
        """Draws `start` to `stop`, a chunk at a time."""
        first = self.count - sum(part.count for part in self.parts)
        for part in self.parts:
            low, high = max(start - first, 0), min((self.count if stop is None else stop) - first, part.count)
            if low < high:
                yield {key: part.read(key)[:, low:high] for key in keys}
            first += part.count


class Samples(Mapping[str, Tensor]):
    """A mapping from name to a CPU tensor of shape `(chain, draw, ...)`.

    `stats` maps the names of the sampler's statistics to tensors of shape `(chain, draw)`.
    """

    # What `sample()` needs to go on from these draws.
    _state: dict[str, Tensor] | None = None

    def __init__(self, draws: Mapping[str, Tensor], stats: Mapping[str, Tensor] | None = None) -> None:
        tensors = {DRAWS + name: value for name, value in draws.items()}
        tensors |= {STATS + name: value for name, value in (stats or {}).items()}
        tensors = {key: torch.as_tensor(value).detach().cpu() for key, value in tensors.items()}
        leading = {tuple(value.shape[:2]) for value in tensors.values()}
        if not draws or len(leading) > 1 or len(next(iter(leading))) < 2:
            shapes = {key: tuple(value.shape) for key, value in tensors.items()}
            raise ValueError(f"Samples needs tensors that all start with the same (chain, draw) axes, got {shapes}")
        self._layout = chunks.layout_of(
            {key: v.new_empty(len(v), *v.shape[2:], device="meta") for key, v in tensors.items()}
        )
        self._runs = [_Run.newest([MemoryChunk(tensors)], None)]

    @classmethod
    def _of(cls, layout: Layout, runs: list[_Run]) -> "Samples":
        samples = cls.__new__(cls)
        samples._layout, samples._runs = layout, runs
        return samples

    def _names(self, prefix: str) -> list[str]:
        return [key.removeprefix(prefix) for key in self._layout if key.startswith(prefix)]

    @property
    def _size(self) -> tuple[int, int]:
        return next(iter(self._layout.values()))[1][0], self._runs[0].count

    def _read(self, key: str, start: int = 0, stop: int | None = None) -> Tensor:
        dtype, shape = self._layout[key]
        count = (self._size[1] if stop is None else stop) - start
        result = torch.empty(shape[0], count, *shape[1:], dtype=getattr(torch, dtype), device="cpu")
        chain = 0
        for run in self._runs:
            draw = chains = 0
            for part in run.read([key], start, stop):
                chains, length = part[key].shape[:2]
                result[chain : chain + chains, draw : draw + length] = part[key]
                draw += length
            chain += chains
        return result

    def __getitem__(self, name: str) -> Tensor:
        if name not in self:
            raise KeyError(f"there are no draws of {name!r}; the names are {list(self)}")
        return self._read(DRAWS + name)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and DRAWS + name in self._layout

    def __iter__(self) -> Iterator[str]:
        return iter(self._names(DRAWS))

    def __len__(self) -> int:
        return len(self._names(DRAWS))

    def __repr__(self) -> str:
        return f"Samples(chains={self._size[0]}, draws={self._size[1]}, names={list(self)})"

    @property
    def stats(self) -> dict[str, Tensor]:
        return {name: self._read(STATS + name) for name in self._names(STATS)}

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write the draws to a new or empty folder."""
        folder = Path(directory)
        if not chunks.is_unused(folder):
            raise FileExistsError(f"{folder} is not empty; the draws need a new or empty folder")
        chunks.write_manifest(folder, self._layout)
        total, size = self._size[1], chunks.draws_per_chunk(self._layout)
        for start in range(0, total, size):
            FileChunk.write(
                folder, start, {key: self._read(key, start, min(start + size, total)) for key in self._layout}
            )
        if self._state is not None:  # last, since it must not be found without all of the draws
            chain_state.write(folder, self._state)

    @classmethod
    def load(cls, directory: str | os.PathLike[str]) -> "Samples":
        """Open a folder written by `save` or by a collector, even one that was killed or is still running."""
        folder = Path(directory).absolute()
        manifest = chunks.read_manifest(folder)
        samples = cls._of(
            manifest["layout"], [_Run.newest(list(chunks.open_chunks(folder, manifest)), manifest["max_samples"])]
        )
        samples._state = chain_state.read(folder)
        return samples

    @classmethod
    def stack(cls, runs: Iterable["Samples"]) -> "Samples":
        """Join runs of one model and length along the chain axis. Statistics that all of them have are kept."""
        runs = list(runs)
        if not runs or not all(isinstance(run, Samples) for run in runs):
            raise ValueError(f"stack needs a list of one or more Samples, got {runs!r}")
        if len({run._size[1] for run in runs}) > 1:
            raise ValueError(f"the runs must have equally many draws, got {[run._size[1] for run in runs]}")
        entries = [{key: (dtype, shape[1:]) for key, (dtype, shape) in run._layout.items()} for run in runs]
        for other in entries[1:]:
            if chunks.without_stats(other) != chunks.without_stats(entries[0]):
                raise ValueError(f"the runs must have the same names, shapes and dtypes, got {entries[0]} and {other}")
        chains = sum(run._size[0] for run in runs)
        layout = {
            key: (dtype, (chains, *shape))
            for key, (dtype, shape) in entries[0].items()
            if all(other.get(key) == (dtype, shape) for other in entries)
        }
        return cls._of(layout, [part for run in runs for part in run._runs])

    def to_arviz(self) -> export.Foreign:
        """The draws as ArviZ's `posterior` group, and `stats` as its `sample_stats`. Needs the `arviz` extra."""
        return export.to_arviz(self, self.stats)

    def summary(self, interval: float = 0.9) -> export.Foreign:
        """A pandas table with a row for each value: mean, sd, the central `interval`, ESS and R-hat."""
        return export.summary(self, real("interval", interval, above=0, below=1))


def from_chunks(layout: Layout, parts: list[Chunk], max_samples: int | None) -> Samples:
    return Samples._of(layout, [_Run.newest(parts, max_samples)])


def resumable(draws: Mapping[str, Tensor], stats: Mapping[str, Tensor], state: dict[str, Tensor]) -> Samples:
    samples = Samples(draws, stats)
    samples._state = state
    return samples


def state_of(samples: Samples) -> dict[str, Tensor] | None:
    return samples._state


def size_of(samples: Samples) -> tuple[int, int]:
    """The numbers of chains and of draws, without reading any."""
    return samples._size


def each_draw(samples: Samples) -> Iterator[dict[str, Tensor]]:
    """Every draw of every chain, with one chunk in memory at a time."""
    names = list(samples)
    for run in samples._runs:
        for part in run.read([DRAWS + name for name in names]):
            chains, draws = part[DRAWS + names[0]].shape[:2]
            for chain in range(chains):
                for draw in range(draws):
                    yield {name: part[DRAWS + name][chain, draw] for name in names}
