"""Keeps other processes from writing to a folder. The system lets go of the lock when its process dies."""

import errno
from pathlib import Path

from filelock import FileLock, Timeout

from ...common.checks import warn
from ..layout import LOCK

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class FolderLock:
    """All of one process's locks on a folder are one, which is held for as long as any of them is."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held: FileLock | None = None

    def acquire(self) -> None:
        if self._held is not None:
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        # The library's fallback is a marker file, which a job that is killed on one machine leaves for the next.
        lock = FileLock(self._folder / LOCK, 0, thread_local=False, is_singleton=True, fallback_to_soft=False)
        try:
            lock.acquire()
        except Timeout:
            raise FileExistsError(
                f"another process is writing to {self._folder}; stop it, or choose a new folder"
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            warn(f"The file system of {self._folder} has no locks, so nothing stops a second job from writing there.")
        else:
            self._held = lock

    def release(self) -> None:
        lock, self._held = self._held, None
        if lock is not None:
            lock.release()
