"""Draws by name, in memory or read lazily from a folder."""

import contextlib
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, overload

import torch
from torch import Tensor

from ..common.checks import real, some_of
from . import chunks, export, layout, state_file
from .chunks import Chunk, MemoryChunk
from .file_chunks import chunk_files
from .layout import DRAWS, STATS, Layout
from .writer import ChunkWriter

# A tensor that never changes is read as a view of its one value, if all of its draws would take more bytes.
_MOST_COPIES = 2**30
# The file from which `sample()` goes on. Its format 2 is format 1 in the common container.
_RESUME, _RESUME_FORMAT = "resume.safetensors", 2


class DrawBlock(NamedTuple):
    """Some draws of some chains. A tensor with one draw stands for all `draws`."""

    chains: slice
    draws: slice
    tensors: dict[str, Tensor]


@dataclass(frozen=True)
class _ChunkSeries:
    """Some chains' chunks, of which only the last `count` draws are shown."""

    parts: list[Chunk]
    count: int

    @classmethod
    def newest(cls, parts: list[Chunk], limit: int | None) -> "_ChunkSeries":
        total = sum(part.count for part in parts)
        return cls(parts, min(total, limit or total))

    def spans(self, start: int, stop: int) -> Iterator[tuple[Chunk, slice, slice]]:
        """Each chunk that holds some of those draws, with their places in it and among them."""
        first = self.count - sum(part.count for part in self.parts)
        for part in self.parts:
            low, high = max(start - first, 0), min(stop - first, part.count)
            if low < high:
                yield part, slice(low, high), slice(first + low - start, first + high - start)
            first += part.count


class Samples(Mapping[str, Tensor]):
    """A mapping from name to a CPU tensor of shape `(chain, draw, ...)`.

    `stats` maps the names of the sampler's statistics to tensors of shape `(chain, draw)`.
    """

    # What `sample()` needs to go on from these draws.
    _state: dict[str, Tensor] | None = None
    _why_empty: str | None = None

    def __init__(self, draws: Mapping[str, Tensor], stats: Mapping[str, Tensor] | None = None) -> None:
        tensors = {DRAWS + name: value for name, value in draws.items()}
        tensors |= {STATS + name: value for name, value in (stats or {}).items()}
        tensors = {key: torch.as_tensor(value).detach().cpu() for key, value in tensors.items()}
        leading = {tuple(value.shape[:2]) for value in tensors.values()}
        if not draws or len(leading) > 1 or len(next(iter(leading))) < 2:
            shapes = {key: tuple(value.shape) for key, value in tensors.items()}
            raise ValueError(f"Samples needs tensors that all start with the same (chain, draw) axes, got {shapes}")
        self._layout = layout.layout_of(
            {key: v.new_empty(len(v), *v.shape[2:], device="meta") for key, v in tensors.items()}
        )
        self._runs = [_ChunkSeries.newest([MemoryChunk(tensors)], None)]

    @classmethod
    def _of(cls, layout: Layout, runs: list[_ChunkSeries]) -> "Samples":
        samples = cls.__new__(cls)
        samples._layout, samples._runs = layout, runs
        return samples

    def _names(self, prefix: str) -> list[str]:
        return [key.removeprefix(prefix) for key in self._layout if key.startswith(prefix)]

    @property
    def _size(self) -> tuple[int, int]:
        return next(iter(self._layout.values()))[1][0], self._runs[0].count

    def _parts(self, keys: list[str], start: int, stop: int) -> Iterator[DrawBlock]:
        """A chunk at a time. A tensor that has not changed since the last part is the same object."""
        chains = slice(0, 0)
        for run in self._runs:
            chain, sources, tensors = chains.stop, dict[str, Hashable](), dict[str, Tensor]()
            for chunk, within, draws in run.spans(start, stop):
                earlier, sources = sources, {key: chunk.source(key) for key in keys}
                tensors = {key: tensors[key] for key, source in earlier.items() if source and source == sources[key]}
                for key in keys:
                    if key not in tensors:
                        found = chunk.read(key)
                        tensors[key] = found if sources[key] else found[:, within]
                chains = slice(chain, chain + len(tensors[keys[0]]))
                yield DrawBlock(chains, draws, tensors)

    def _read(self, key: str, draws: range | None = None) -> Tensor:
        shape, draws = self._layout[key][1], range(self._size[1]) if draws is None else draws
        if draws.step < 0:
            return self._read(key, draws[::-1]).flip(1)
        result = torch.empty(shape[0], len(draws), *shape[1:], dtype=layout.dtype_of(self._layout, key), device="cpu")
        for part in self._parts([key], draws.start, draws.stop):
            # The first and the last of them that this part holds.
            low, high = (-(-edge // draws.step) for edge in (part.draws.start, part.draws.stop))
            values, offset = part.tensors[key], low * draws.step - part.draws.start
            result[part.chains, low:high] = values if values.shape[1] == 1 else values[:, offset :: draws.step]
        return result

    def _is_still(self, key: str) -> bool:
        """Whether it is known never to change."""
        sources = [{chunk.source(key) for chunk, *_ in run.spans(0, run.count)} for run in self._runs]
        return all(len(each) == 1 and None not in each for each in sources)

    @overload
    def __getitem__(self, name: str) -> Tensor: ...

    @overload
    def __getitem__(self, name: slice | tuple[slice, slice]) -> "Samples": ...

    def __getitem__(self, name: str | slice | tuple[slice, slice]) -> "Tensor | Samples":
        """The draws of a name; or those of some chains and draws, as in `samples[:, ::8]`."""
        if isinstance(name, slice):
            return self._sliced(name, slice(None))
        if isinstance(name, tuple) and any(isinstance(part, slice) for part in name):
            if len(name) != 2 or not all(isinstance(part, slice) for part in name):
                raise TypeError(f"samples[chains, draws] takes two slices, such as [:1, ::8], got {name!r}")
            return self._sliced(*name)
        if name not in self:
            raise KeyError(f"there are no draws of {name!r}; the names are {some_of(list(map(repr, self)))}")
        key, count = f"{DRAWS}{name}", self._size[1]
        if count * layout.sizes_of({key: self._layout[key]})[key] > _MOST_COPIES and self._is_still(key):
            return (value := self._read(key, range(1))).expand(-1, count, *value.shape[2:])
        return self._read(key)

    def _sliced(self, chains: slice, draws: slice) -> "Samples":
        """In memory. It reads a chunk at a time, and keeps a tensor that stands still once."""
        rows, columns = range(self._size[0])[chains], range(self._size[1])[draws]
        if not rows or not columns:
            raise ValueError(f"that slice of {self._size[0]} chains of {self._size[1]} draws is empty")
        tensors = {
            key: self._read(key, range(1) if self._is_still(key) else columns)[list(rows)] for key in self._layout
        }
        if all(tensor.shape[1] == 1 for tensor in tensors.values()):  # some tensor must tell how many draws there are
            key = min(tensors, key=lambda key: tensors[key].numel())
            tensors[key] = tensors[key].repeat_interleave(len(columns), 1)
        sliced = {key: (dtype, (len(rows), *shape[1:])) for key, (dtype, shape) in self._layout.items()}
        return self._of(sliced, [_ChunkSeries.newest([MemoryChunk(tensors)], None)])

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
        if not layout.is_unused(folder):
            raise FileExistsError(f"{folder} is not empty; the draws need a new or empty folder")
        layout.check_storable(self._layout)
        folder.mkdir(parents=True, exist_ok=True)
        try:
            self._write_chunks(folder)
            if self._state is not None:
                state_file.write(folder / _RESUME, self._state, _RESUME_FORMAT)
            layout.write_manifest(folder, self._layout)  # last, so that the folder opens only with all of the draws
        except BaseException:
            with contextlib.suppress(OSError):  # leave it free for another try
                for path in (folder / layout.MANIFEST, folder / _RESUME, *dict(chunk_files(folder)).values()):
                    path.unlink(missing_ok=True)
            raise

    def _write_chunks(self, folder: Path) -> None:
        still = {key: self._read(key, range(1)) for key in self._layout if self._is_still(key)}
        size = chunks.draws_per_chunk(sum(n for key, n in layout.sizes_of(self._layout).items() if key not in still))
        writer, total = ChunkWriter(folder), self._size[1]
        for start in range(0, total, size):
            stop = min(start + size, total)
            changing = {
                key: _shortened(self._read(key, range(start, stop))) for key in self._layout if key not in still
            }
            writer = writer.write(stop - start, still | changing)

    @classmethod
    def load(cls, directory: str | os.PathLike[str]) -> "Samples":
        """Open a folder written by `save` or by a collector, even one that was killed or is still running."""
        folder = Path(directory).absolute()
        manifest, state = layout.read_manifest(folder), _resume_state(folder)
        run = _ChunkSeries.newest(list(chunks.open_chunks(folder, manifest)), manifest["max_samples"])
        samples = cls._of(manifest["layout"], [run])
        samples._state = state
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
            keys = [key for key in layout.without_stats(entries[0] | other) if entries[0].get(key) != other.get(key)]
            if keys:
                found = [f"{key.removeprefix(DRAWS)!r} as {entries[0].get(key)} and {other.get(key)}" for key in keys]
                raise ValueError(f"the runs must have the same names, shapes and dtypes, got {some_of(found)}")
        chains = sum(run._size[0] for run in runs)
        joined = {
            key: (dtype, (chains, *shape))
            for key, (dtype, shape) in entries[0].items()
            if all(other.get(key) == (dtype, shape) for other in entries)
        }
        return cls._of(joined, [part for run in runs for part in run._runs])

    def to_arviz(
        self,
        log_likelihood: Mapping[str, Tensor] | None = None,
        *,
        posterior_predictive: Mapping[str, Tensor] | None = None,
        observed_data: Mapping[str, Tensor] | None = None,
        coords: Mapping[str, Iterable[object]] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> export.Foreign:
        """The draws as ArviZ's `posterior` group, and `stats` as its `sample_stats`. Needs the `arviz` extra.

        Args:
            log_likelihood: Tensors of shape `(chain, draw, observation)`, as `arviz.loo` needs them.
            posterior_predictive: Tensors of shape `(chain, draw, ...)`, such as `predict_draws` gives.
            observed_data: The data, under the names that those two use.
            coords: For the name of an axis, the labels along it.
            dims: For the name of a variable, the names of its axes after chain and draw.
        """
        groups = {
            "posterior": self,
            "sample_stats": self.stats,
            "log_likelihood": export.likelihood(log_likelihood, self._size),
            "posterior_predictive": export.group("posterior_predictive", posterior_predictive, self._size),
            "observed_data": export.group("observed_data", observed_data),
        }
        return export.to_arviz(groups, coords or {}, dims or {})

    def summary(self, interval: float = 0.9) -> export.Foreign:
        """A pandas table with a row for each value: mean, sd, the central `interval`, ESS and R-hat."""
        interval, (chains, count) = real("interval", interval, above=0, below=1), self._size
        if not count:
            raise ValueError("there are no draws to summarise")
        keys = [
            key for key in layout.without_stats(self._layout) if layout.dtype_of(self._layout, key).is_floating_point
        ]
        draws = ((key.removeprefix(DRAWS), self._read(key, range(1 if self._is_still(key) else count))) for key in keys)
        return export.summary(draws, chains, count, interval)


def _resume_state(folder: Path) -> dict[str, Tensor] | None:
    try:
        return state_file.read(path, _RESUME_FORMAT) if (path := folder / _RESUME).exists() else None
    except ValueError as error:
        raise ValueError(f"{error}. Move it away to open the draws without it") from error


def _shortened(draws: Tensor) -> Tensor:
    """To one draw, if all are equal."""
    return draws[:, :1].clone() if chunks.same_bits(draws, draws[:, :1].expand_as(draws)) else draws


def from_chunks(layout: Layout, parts: list[Chunk], max_samples: int | None, why_empty: str | None = None) -> Samples:
    samples = Samples._of(layout, [_ChunkSeries.newest(parts, max_samples)])
    samples._why_empty = why_empty
    return samples


def newest_chunk(samples: Samples) -> Chunk:
    return samples._runs[-1].parts[-1]


def resumable(draws: Mapping[str, Tensor], stats: Mapping[str, Tensor], state: dict[str, Tensor]) -> Samples:
    samples = Samples(draws, stats)
    samples._state = state
    return samples


def state_of(samples: Samples) -> dict[str, Tensor] | None:
    return samples._state


def size_of(samples: Samples) -> tuple[int, int]:
    """The numbers of chains and of draws, without reading any."""
    return samples._size


def shapes_of(samples: Samples) -> dict[str, tuple[int, ...]]:
    """Of one chain's draw."""
    return {name: samples._layout[DRAWS + name][1][1:] for name in samples}


def with_draws(samples: Mapping[str, Tensor]) -> Samples:
    found = samples if isinstance(samples, Samples) else Samples(samples)
    if 0 in found._size:
        why = found._why_empty or "the run had not got past its warm-up and burn_in + thin steps"
        raise ValueError(f"there are no draws to predict from, since {why}")
    return found


def each_block(samples: Samples, names: list[str]) -> Iterator[DrawBlock]:
    """All draws of those, with one chunk in memory at a time."""
    for part in samples._parts([DRAWS + name for name in names], 0, samples._size[1]):
        yield part._replace(tensors={key.removeprefix(DRAWS): value for key, value in part.tensors.items()})


def distinct_draws(samples: Samples, name: str) -> Tensor:
    """Those of all chains along one axis. A tensor that never changes has one."""
    chains, count = samples._size
    key, (first, *others) = DRAWS + name, (part for run in samples._runs for part in run.parts)
    if not others and isinstance(first, MemoryChunk) and first.count == count:
        draws = _shortened(first.read(key))  # no copy, since a large model's draws fill the memory
    else:
        draws = _shortened(samples._read(key, range(1 if samples._is_still(key) else count)))
    if draws.shape[1] == 1 and chunks.same_bits(draws, draws[:1].expand_as(draws)):
        return draws[0]
    return draws.expand(chains, count, *draws.shape[2:]).flatten(0, 1)
