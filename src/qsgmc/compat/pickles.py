"""The names that pickles of earlier releases hold, for modules and classes that have since moved."""

import importlib
import sys
from types import ModuleType

_PACKAGE = __name__.rsplit(".", 2)[0]
_MOVED_MODULES = {
    # 85023da
    "sample": "inference.sample",
    "samples": "draws",
    **{f"samples.{name}": f"draws.{name}" for name in ("chunks", "collector", "predict", "samples", "stores")},
    # 85023da and acf6337
    "_checks": "common.checks",
    "_distributed": "common.distributed",
    "_strength": "pruning.strength",
}
# The module, the old name and the new one.
_RENAMED_CLASSES = [
    ("draws.samples", "_Run", "_ChunkSeries"),
    ("pruning.strength", "Steering", "StrengthController"),
    ("samplers.base", "Chain", "SamplerView"),
]


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{_PACKAGE}.{name}")


def register() -> None:
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"{_PACKAGE}.{old}"] = _module(new)
    _module("draws.stores").MemoryStore = _module("draws.stores.memory").MemoryStore  # type: ignore[attr-defined]
    for module, old, new in _RENAMED_CLASSES:
        setattr(_module(module), old, getattr(_module(module), new))
