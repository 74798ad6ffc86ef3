"""The folder in which a fit keeps its place: one tensor file, which is replaced whole."""

import time
from pathlib import Path
from typing import Any

from ..common.checks import same
from ..draws import layout, state_file
from . import storage
from .recipes import Recipe

FILE, FORMAT = "fit.safetensors", 1
# Writing takes about this share of a fit's time.
_SHARE = 0.03


class Checkpoint:
    """Without a `folder` it keeps nothing. `call` describes what is fitted, and `chains` has each one's state."""

    def __init__(self, folder: Path | None, writes: bool) -> None:
        self._folder, self._writes, self._due = folder, writes, 0.0
        self.call: dict[str, Any] = {}
        self.recipe: Recipe | None = None
        self.chains: dict[int, dict[str, Any]] = {}
        if folder is not None and (folder / FILE).exists():
            state = state_file.read(folder / FILE, FORMAT)
            if not isinstance(state, dict) or set(state) != {"call", "recipe", "chains"}:
                raise ValueError(f"{folder / FILE} does not hold a fit")
            self.call, self.recipe, self.chains = state["call"], Recipe(**state["recipe"]), state["chains"]
        elif folder is not None and not layout.is_unused(folder):
            raise FileExistsError(f"{folder} is not empty, and holds no {FILE}; fit needs a new or empty directory")

    def claim(self, call: dict[str, Any]) -> None:
        """It refuses any other call than the one that it holds."""
        stored = self.call or call
        words = [f"its {name} differs" for name in call if name != "model" and not same(stored[name], call[name])]
        if of_model := storage.differences(stored["model"], call["model"]):
            words.append(f"of this model, {of_model}")
        if words:
            raise ValueError(
                f"{self._folder} holds the checkpoint of another fit: {'; '.join(words)}. "
                "Make the same call, or give a new directory"
            )
        self.call = call

    def is_wanted(self, at_once: bool) -> bool:
        return self._folder is not None and self._writes and (at_once or time.monotonic() >= self._due)

    def write(self, number: int, chain: dict[str, Any]) -> None:
        assert self._folder is not None and self.recipe is not None
        start, self.chains[number] = time.monotonic(), chain
        self._folder.mkdir(parents=True, exist_ok=True)
        state = {"call": self.call, "recipe": self.recipe._asdict(), "chains": self.chains}
        state_file.write(self._folder / FILE, state, FORMAT)
        self._due = start + (time.monotonic() - start) / _SHARE
