"""Draws in a folder."""

import contextlib
import itertools
import math
import os
import shutil
import threading
import weakref
from collections import deque
from pathlib import Path
from typing import NoReturn

from torch import Tensor

from .. import chunks
from .. import layout as manifests
from ..chunks import Chunk, ChunkCapacity, LooseChunk
from ..file_chunks import FileChunk, chunk_files, chunk_path
from ..layout import Draw, Layout
from ..writer import ChunkWriter
from .base import Destination, Store

# No draw waits longer than this to reach the disk, even if the loop stalls.
FLUSH_SECONDS = 30.0
# The store of this process that last wrote to each folder. After an interrupt in a notebook, the old collector
# is still alive when its successor resumes, and a late flush must not land among the new chunks.
_WRITERS: "weakref.WeakValueDictionary[Path, FolderStore]" = weakref.WeakValueDictionary()


class FolderStore(Store):
    """Buffers draws, and writes them as chunks."""

    priority, durable = 100, True

    @classmethod
    def takes(cls, destination: Destination) -> bool:
        return isinstance(destination, str | os.PathLike)

    def __init__(self, destination: Destination, layout: Layout, max_samples: int | None, writes: bool) -> None:
        assert destination is not None
        folder = Path(destination).resolve()
        self.folder, self._max_samples, self._writes = folder, max_samples, writes
        self._process = os.getpid()
        self._lock = threading.RLock()
        self._timer: threading.Timer | None = None
        self._pending: list[Draw] = []
        self._files: deque[FileChunk] = deque()
        self._written = 0
        self._capacity: ChunkCapacity | None = None
        self._newest: Draw = {}
        self._writer = ChunkWriter(folder)
        manifests.check_storable(layout)
        self._resumed = self._begun = False
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"{folder} is a file, but the draws need a folder")
        self._was_unused = manifests.is_unused(folder)
        if not self._was_unused:
            if not (folder / manifests.MANIFEST).exists():
                raise FileExistsError(f"{folder} holds other files; the draws need a new or empty folder")
            if manifests.without_stats(manifests.read_manifest(folder)["layout"]) != layout:
                raise FileExistsError(f"{folder} holds the draws of another run, of another model; choose a new folder")

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a collector that writes to {self.folder} cannot be copied; use state_dict() to resume it")

    def check(self) -> None:
        """By the first step, a resumed collector has loaded its state."""
        if self._begun or self._resumed:
            if self._begun and self._writes and _WRITERS.get(self.folder) is not self:
                raise FileExistsError(f"another collector has taken over {self.folder}; close this one")
        # The other ranks must not look again: the one that writes may be a step ahead.
        elif not self._was_unused or (self._writes and not manifests.is_unused(self.folder)):
            raise FileExistsError(
                f"{self.folder} holds another run. Choose a new folder, or continue that run by calling "
                "the collector's load_state_dict() before the first step"
            )

    def checkpoint(self) -> dict[str, Tensor]:
        self.flush()
        return {}

    def resume(self, run: int | None, count: int, draws: dict[str, Tensor]) -> None:
        """Stand at draw `count` of this folder. Later draws stay where they are until the chain moves."""
        _WRITERS.get(self.folder, self).flush()
        files: list[FileChunk] = []
        if run is not None:
            manifest = manifests.read_manifest(self.folder)
            if manifest["run"] != run:
                raise FileExistsError(f"{self.folder} holds another run than the one this state is from")
            files = chunks.open_chunks(self.folder, manifest, before=count)
            held = files[-1].start + files[-1].count if files else 0
            # Under max_samples, later draws may have pushed out all that came before this state.
            if held < count and (files or not self._max_samples or not chunk_files(self.folder)):
                raise ValueError(f"this state has {count} draws, but {chunk_path(self.folder, held)} is missing")
        with self._lock:
            self._files, self._written = deque(files), count
            self._resumed, self._begun = True, False

    def begin(self, layout: Layout, run: int) -> None:
        """At the first step after construction or `resume`: claim the folder, or take it back to the checkpoint."""
        if self._begun:
            return
        if self._writes and manifests.is_unused(self.folder):
            manifests.write_manifest(self.folder, layout, run, self._max_samples)
        elif self._writes:
            if (manifest := manifests.read_manifest(self.folder))["run"] != run:
                raise FileExistsError(f"{self.folder} holds another run; choose a new folder")
            _WRITERS.get(self.folder, self).flush()
            if manifest["format"] < manifests.FORMAT:  # its chunks are good as they are
                manifests.write_manifest(self.folder, manifest["layout"], run, manifest["max_samples"])
            self._set_later_draws_aside()
            self._writer = ChunkWriter(self.folder, self._files[-1] if self._files else None)
        _WRITERS[self.folder] = self
        self._begun = True

    def _set_later_draws_aside(self) -> None:
        """The chain will make the draws after the checkpoint again. The old ones go to a subfolder."""
        later = [
            path
            for start, path in (*chunk_files(self.folder, "kept"), *chunk_files(self.folder))
            if start >= self._written
        ]
        last = self._files[-1] if self._files else None
        overlaps = last is not None and last.start + last.count > self._written
        if not later and not overlaps:
            return
        aside = next(path for n in itertools.count(1) if not (path := self.folder / f"superseded-{n}").exists())
        aside.mkdir()
        for path in reversed(later):  # last first, so that a crash leaves no gap
            path.rename(aside / path.name)
        if last is not None and overlaps:
            shutil.copy(last.path, aside)
            layout = manifests.read_manifest(self.folder)["layout"]
            earlier = {key: start for key in layout if (start := last.holder(key)) != last.start}
            own = self._head(last, {key: entry for key, entry in layout.items() if key not in earlier})
            self._files[-1] = FileChunk.write(self.folder, last.start, self._written - last.start, own, earlier)

    def _head(self, chunk: FileChunk, layout: Layout) -> dict[str, Tensor]:
        return {key: chunk.read(key)[:, : self._written - chunk.start] for key in layout}

    def newest(self) -> Draw:
        return self._newest

    def append(self, draw: Draw) -> None:
        if not self._writes:
            return
        with self._lock:
            self._pending.append(draw)
            earlier, self._newest = self._newest, draw
            if self._capacity is None:
                self._capacity = ChunkCapacity(draw)
            else:
                self._capacity.takes(draw)
            # The first draw of a chunk does not show how much will change, but one that is large need not wait.
            if self._capacity.is_full or (len(self._pending) == 1 and self._fills_a_chunk(draw, earlier)):
                self.flush()
            elif self._timer is None:
                self._timer = threading.Timer(FLUSH_SECONDS, self._flush_on_time)
                self._timer.daemon = True
                self._timer.start()

    @staticmethod
    def _fills_a_chunk(draw: Draw, earlier: Draw) -> bool:
        return chunks.draws_per_chunk(sum(v.nbytes for key, v in draw.items() if v is not earlier.get(key))) == 1

    def _flush_on_time(self) -> None:
        # After a failure the draws stay pending, and the loop's next flush raises where it can be seen.
        with contextlib.suppress(OSError):
            self.flush()

    def flush(self) -> None:
        if os.getpid() != self._process:  # a forked child holds a copy of its parent's buffer
            return
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
                self._timer = None
            for loose in LooseChunk.cut(self._pending):
                if (path := chunk_path(self.folder, self._written)).exists():
                    raise FileExistsError(f"{path} exists already; is another process writing to this folder?")
                self._files.append(self._writer.write(self._written, loose.count, chunks.join(loose.draws)))
                self._written += loose.count
                del self._pending[: loose.count]
                self._drop_old_chunks()
            self._capacity = None

    def _drop_old_chunks(self) -> None:
        dropped = []
        while len(self._files) > 1 and self._written - self._files[1].start >= (self._max_samples or math.inf):
            dropped.append(self._files.popleft())
        if not dropped:
            return
        needed = set().union(*(chunk.needs for chunk in self._files))
        for chunk in dropped:  # in order, so that a kill leaves no chunk without those that it needs
            os.replace(chunk.path, chunk_path(self.folder, chunk.start, "kept"))
        for start, path in chunk_files(self.folder, "kept"):
            if start not in needed:
                path.unlink()

    def chunks(self) -> list[Chunk]:
        if not self._writes and self._begun:
            written = (self.folder / manifests.MANIFEST).exists()
            return list(chunks.open_chunks(self.folder, manifests.read_manifest(self.folder))) if written else []
        with self._lock:
            found: list[Chunk] = list(self._files)
            if found and (last := self._files[-1]).start + last.count > self._written:
                head = self._head(last, manifests.read_manifest(self.folder)["layout"])
                found[-1] = LooseChunk(chunks.split(head, self._written - last.start))
            return [*found, *LooseChunk.cut(self._pending)]
