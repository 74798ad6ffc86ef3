"""The names that pickles of earlier releases hold, for modules and classes that have since moved."""

import importlib
import sys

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


def register() -> None:
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"{_PACKAGE}.{old}"] = importlib.import_module(f"{_PACKAGE}.{new}")
