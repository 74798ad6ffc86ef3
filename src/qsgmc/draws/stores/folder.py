"""Draws in a folder."""

import contextlib
import os
import threading
import weakref
from pathlib import Path
from typing import NoReturn

from torch import Tensor

from .. import chunks
from .. import layout as manifests
from ..chunks import Chunk, ChunkCapacity, LooseChunk
from ..file_chunks import chunk_path
from ..layout import Draw, Layout
from ..writer import ChunkWriter, has_had_draws, rewound
from .base import Destination, Store
from .folder_lock import FolderLock

# No draw waits longer than this to reach the disk, even if the loop stalls.
FLUSH_SECONDS = 30.0
# The store of this process that may write to each folder. After an interrupt in a notebook, the old collector
# is still alive when its successor resumes, and a late flush must not land among the new chunks.
_OWNERS: "weakref.WeakValueDictionary[Path, FolderStore]" = weakref.WeakValueDictionary()


class FolderStore(Store):
    """Buffers draws, and writes them as chunks. A draw stays in the buffer until its chunk is safe."""

    priority, durable = 100, True

    @classmethod
    def takes(cls, destination: Destination) -> bool:
        return isinstance(destination, str | os.PathLike)

    def __init__(self, destination: Destination, layout: Layout, max_samples: int | None, writes: bool) -> None:
        assert destination is not None
        self.folder = folder = Path(destination).resolve()
        manifests.check_storable(layout)
        _check_folder(folder, layout)
        self._max_samples, self.keeps = max_samples, writes
        self._process, self._folder_lock, self._mutex = os.getpid(), FolderLock(folder), threading.RLock()
        self._had_draws = not manifests.holds_no_draws(folder)
        self._resumed = False
        self._newest: Draw = {}
        self._timer: threading.Timer | None = None
        self._stand_at(0)

    def _stand_at(self, count: int) -> None:
        self._count = count
        # By their numbers.
        self._pending: dict[int, Draw] = {}
        self._capacity: ChunkCapacity | None = None
        self._is_admitted = self._is_due = self._is_behind = False
        # These two are None until the chain has moved.
        self._manifest: manifests.Manifest | None = None
        self._writer: ChunkWriter | None = None
        # The start of the last chunk that this store set out to write.
        self._attempted: int | None = None
        self._timed_error: Exception | None = None

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a collector that writes to {self.folder} cannot be copied; use state_dict() to resume it")

    def check(self) -> None:
        if not self._is_admitted:
            self._admit()
        if self.keeps and _OWNERS.get(self.folder) is not self:
            raise FileExistsError(f"another collector has taken over {self.folder}; close this one")
        if self._timed_error is not None:
            error, self._timed_error = self._timed_error, None
            raise error
        if self._is_behind:
            self.flush()

    def _admit(self) -> None:
        """Before the first step, by when a resumed collector has loaded its state."""
        if self.keeps:  # the other ranks must not look again, since this one may be a step ahead
            self._flush_owner()
            self._had_draws = not manifests.holds_no_draws(self.folder)
        if self._had_draws and not self._resumed:
            raise FileExistsError(
                f"{self.folder} holds another run. Choose a new folder, or continue that run by calling "
                "the collector's load_state_dict() before the first step"
            )
        if self.keeps:
            if (owner := _OWNERS.get(self.folder, self)) is not self:
                owner._folder_lock.release()
            self._folder_lock.acquire()
            _OWNERS[self.folder] = self
        self._is_admitted = True

    def _flush_owner(self) -> None:
        if (self.folder / manifests.MANIFEST).exists():  # a notebook may have deleted it, to start again
            _OWNERS.get(self.folder, self).flush()

    def checkpoint(self) -> dict[str, Tensor]:
        self.flush()
        return {}

    def resume(self, run: int | None, count: int, draws: dict[str, Tensor]) -> None:
        """Stand at draw `count` of this folder. Later draws stay where they are until the chain moves."""
        self._flush_owner()
        if run is not None and (count or not manifests.holds_no_draws(self.folder)):
            manifest = manifests.read_manifest(self.folder)
            if manifest["run"] != run:
                raise FileExistsError(f"{self.folder} holds another run than the one this state is from")
            files = chunks.open_chunks(self.folder, manifest, before=count)
            held = files[-1].stop if files else 0
            # Under max_samples, later draws may have pushed out all that came before this state.
            if held < count and (files or not self._max_samples or not has_had_draws(self.folder)):
                raise ValueError(f"this state has {count} draws, but {chunk_path(self.folder, held)} is missing")
            if self.keeps:
                with contextlib.suppress(OSError):  # a process that only reads needs no lock, so the first step decides
                    self._folder_lock.acquire()
        with self._mutex:
            self._stand_at(count)
            self._resumed = True

    def begin(self, layout: Layout, run: int) -> None:
        if self._manifest is None:
            self._manifest = {
                "format": manifests.FORMAT,
                "run": run,
                "max_samples": self._max_samples,
                "layout": layout,
            }

    def _claim(self) -> ChunkWriter:
        """Start the folder, or take it back to the checkpoint, unless that has been done."""
        if self._writer is not None:
            return self._writer
        ours = self._manifest
        assert ours is not None
        found = None if manifests.holds_no_draws(self.folder) else manifests.read_manifest(self.folder)
        if found is not None and found["run"] != ours["run"]:
            raise FileExistsError(f"{self.folder} holds another run; choose a new folder")
        if found is None or found["format"] < manifests.FORMAT:  # chunks of format 1 are good as they are
            manifests.write_manifest(self.folder, (found or ours)["layout"], ours["run"], self._max_samples)
        self._writer = rewound(self.folder, found or ours, min(self._pending, default=self._count))
        return self._writer

    def newest(self) -> Draw:
        return self._newest

    def append(self, draw: Draw) -> None:
        with self._mutex:
            self._pending[self._count] = draw
            self._count += 1
            earlier, self._newest = self._newest, draw
            if self._capacity is None:
                self._capacity = ChunkCapacity(draw)
                # The first draw of a chunk does not show how much will change, but one that is large need not wait.
                self._is_due |= chunks.draws_per_chunk(chunks.changed_bytes(draw, earlier)) == 1
            else:
                self._capacity.takes(draw)
            self._is_due |= self._capacity.is_full
            if self._timer is None and not self._is_due:
                self._timer = threading.Timer(FLUSH_SECONDS, self._flush_on_time)
                self._timer.daemon = True
                self._timer.start()

    def flush_if_due(self) -> None:
        if self._is_due:
            self.flush()
        elif self._writer is None and self._may_write:
            with self._mutex:
                self._claim()

    def _flush_on_time(self) -> None:
        with self._mutex:
            try:
                self.flush()
            except Exception as error:
                self._timed_error = error

    @property
    def _may_write(self) -> bool:
        # A forked child holds a copy of its parent's buffer.
        return os.getpid() == self._process and _OWNERS.get(self.folder) is self and self._manifest is not None

    def flush(self) -> None:
        if not self._may_write:
            return
        with self._mutex:
            if self._timer is not None:
                self._timer.cancel()
            self._timer, self._capacity, self._is_due = None, None, False
            try:
                self._write_pending()
            except BaseException:
                self._is_behind = True
                raise
            self._is_behind, self._timed_error = False, None

    def _write_pending(self) -> None:
        self._writer = self._claim()
        for loose in LooseChunk.cut(self._unwritten()):
            start = self._writer.count
            # A write that was interrupted may have left its file in place, and this chunk has all of its draws.
            if start != self._attempted and (path := chunk_path(self.folder, start)).exists():
                raise FileExistsError(f"{path} exists already; is another process writing to this folder?")
            self._attempted = start
            self._writer = self._writer.write(loose.count, chunks.join(loose.draws))
        wrote, self._pending = bool(self._pending), {}
        if wrote and self._max_samples:
            self._writer = self._writer.newest(self._max_samples)
            # Windows refuses this while a reader has a file open. Nothing is at risk, and the next chunk tries again.
            with contextlib.suppress(OSError):
                self._writer.drop_others()

    def _unwritten(self) -> list[Draw]:
        return [draw for number, draw in self._pending.items() if self._writer is None or number >= self._writer.count]

    def close(self) -> None:
        self.flush()
        if os.getpid() == self._process:
            self._folder_lock.release()

    def chunks(self) -> list[Chunk]:
        with self._mutex:
            return [*(self._writer.files if self._writer else self._found()), *LooseChunk.cut(self._unwritten())]

    def _found(self) -> list[Chunk]:
        """The chunks that others wrote: the first rank, or this run up to its checkpoint."""
        follows = not self.keeps and self._manifest is not None
        if not (follows or self._resumed) or manifests.holds_no_draws(self.folder):
            return []
        manifest = manifests.read_manifest(self.folder)
        if follows:
            return list(chunks.open_chunks(self.folder, manifest))
        count = min(self._pending, default=self._count)
        files = chunks.open_chunks(self.folder, manifest, before=count)
        if not files or files[-1].stop <= count:
            return list(files)
        last = files.pop()
        head = {key: last.read(key)[:, : count - last.start] for key in manifest["layout"]}
        return [*files, LooseChunk(chunks.split(head, count - last.start))]


def _check_folder(folder: Path, layout: Layout) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, but the draws need a folder")
    if manifests.is_unused(folder):
        return
    if not (folder / manifests.MANIFEST).exists():
        raise FileExistsError(f"{folder} holds other files; the draws need a new or empty folder")
    if difference := manifests.misfit(manifests.read_manifest(folder)["layout"], layout):
        raise FileExistsError(
            f"{folder} holds the draws of another run, of another model: {difference}. Choose a new folder"
        )
