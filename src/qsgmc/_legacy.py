"""The module names that pickles of earlier releases hold."""

import importlib
import sys

_MOVED = {
    "sample": "inference.sample",
    "samples": "draws",
    **{f"samples.{name}": f"draws.{name}" for name in ("chunks", "collector", "predict", "samples", "stores")},
}


def register() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
