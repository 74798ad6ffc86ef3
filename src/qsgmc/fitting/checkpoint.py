"""The folder in which a fit keeps its place: one tensor file, which is replaced whole."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..draws import layout, state_file

FILE, FORMAT = "fit.safetensors", 1
# Writing takes at most this share of a fit's time.
_SHARE = 0.03


class Checkpoint:
    """`call` describes what is fitted, by the names of `fit`'s arguments. Without a `folder` it keeps nothing."""

    def __init__(self, folder: Path | None, writes: bool) -> None:
        self._folder, self._writes, self._due = folder, writes, 0.0
        self.state: dict[str, Any] | None = None
        if folder is not None and (folder / FILE).exists():
            self.state = state_file.read(folder / FILE, FORMAT)
            if not isinstance(self.state, dict) or "call" not in self.state:
                raise ValueError(f"{folder / FILE} does not hold a fit")
        elif folder is not None and not layout.is_unused(folder):
            raise FileExistsError(f"{folder} is not empty, and holds no {FILE}; fit needs a new or empty directory")

    def check(self, differences: list[str]) -> None:
        if differences:
            raise ValueError(
                f"{self._folder} holds the checkpoint of another fit: {'; '.join(differences)}. "
                "Make the same call, or give a new directory"
            )

    def write(self, state: Callable[[], object], when_due: bool = False) -> None:
        if self._folder is None or not self._writes or (when_due and time.monotonic() < self._due):
            return
        start = time.monotonic()
        self._folder.mkdir(parents=True, exist_ok=True)
        state_file.write(self._folder / FILE, state(), FORMAT)
        self._due = start + (time.monotonic() - start) / _SHARE
