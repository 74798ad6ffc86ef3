"""Files that are either whole or absent, whenever the process dies."""

import contextlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

from .checks import readable_format

PARTIAL = ".partial"


def write_atomically(path: Path, *contents: bytes | memoryview) -> None:
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            file.writelines(contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from error
    # Makes the new name survive a power cut. Not every system can sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_json(path: Path, content: Mapping[str, object]) -> None:
    write_atomically(path, (json.dumps(content, indent=1) + "\n").encode())


def read_json(path: Path, newest_format: int, keys: tuple[str, ...]) -> dict[str, object]:
    """A stored object that has a format version this release reads, and all of `keys`."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    readable_format(str(path), content.get("format") if isinstance(content, dict) else None, newest_format)
    if missing := [key for key in keys if key not in content]:
        raise ValueError(f"{path} is damaged: it lacks {missing}")
    return content
