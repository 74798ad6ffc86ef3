"""The names, dtypes and shapes of a draw, and the file `samples.json` that holds them in a folder."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypedDict, cast

import torch
from torch import Tensor

from ..common.checks import some_of
from ..common.files import PARTIAL, read_json, write_json
from . import tensor_file

# Format 1 has all draws of all tensors in every chunk.
FORMAT = 2
MANIFEST, LOCK = "samples.json", "writer.lock"
DRAWS, STATS = "draws/", "stats/"
# What file systems, file browsers and notebooks put into a folder unasked.
_LITTER = re.compile(r"\.DS_Store|\._.*|\.nfs.*|\.ipynb_checkpoints|\.gitkeep|lost\+found|Thumbs\.db|desktop\.ini")

# For each key: the dtype's name, and the shape of one draw, chains first.
Layout = dict[str, tuple[str, tuple[int, ...]]]
Draw = dict[str, Tensor]


class Manifest(TypedDict):
    format: int
    # Tells the run that writes here from others. None for draws that were saved whole.
    run: int | None
    max_samples: int | None
    layout: Layout


def layout_of(draw: Draw) -> Layout:
    return {key: (str(value.dtype).removeprefix("torch."), tuple(value.shape)) for key, value in draw.items()}


def without_stats(layout: Layout) -> Layout:
    return {key: entry for key, entry in layout.items() if key.startswith(DRAWS)}


def misfit(stored: Layout, model: Layout) -> str:
    """Why draws of `model` cannot follow those that are `stored`, or nothing.

    Frameworks reload half-precision weights as float32. Their draws are then rounded like the earlier ones.
    """
    stored, model, found = without_stats(stored), without_stats(model), []
    for key in stored | model:
        name = repr(key.removeprefix(DRAWS))
        if key not in stored or key not in model:
            found.append(f"{name} is only in the {'draws' if key in stored else 'model'}")
            continue
        (dtype, shape), (own_dtype, own_shape) = stored[key], model[key]
        is_widened = dtype in ("bfloat16", "float16") and own_dtype == "float32"
        if shape != own_shape or (dtype != own_dtype and not is_widened):
            found.append(f"{name} is {dtype} {shape} in the draws, but {own_dtype} {own_shape} in the model")
    return some_of(found, "; ")


def dtype_of(layout: Layout, key: str) -> torch.dtype:
    return getattr(torch, layout[key][0])


def sizes_of(layout: Layout) -> dict[str, int]:
    """The bytes of one draw."""
    return {key: dtype_of(layout, key).itemsize * math.prod(shape) for key, (_, shape) in layout.items()}


def check_storable(layout: Layout) -> None:
    for key, (dtype, _) in layout.items():
        if tensor_file.code_of(dtype_of(layout, key)) is None:
            raise TypeError(
                f"{key.removeprefix(DRAWS)!r} is {dtype}, which a folder cannot hold; keep the draws in memory, or "
                "make that buffer non-persistent"
            )


def write_manifest(folder: Path, layout: Layout, run: int | None = None, max_samples: int | None = None) -> None:
    write_json(folder / MANIFEST, {"format": FORMAT, "run": run, "max_samples": max_samples, "layout": layout})


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise FileNotFoundError(f"{folder} holds no samples: there is no {path}")
    manifest = cast(Manifest, read_json(path, FORMAT, ("run", "max_samples", "layout")))
    try:
        manifest["layout"] = {key: (dtype, tuple(shape)) for key, (dtype, shape) in manifest["layout"].items()}
        sizes_of(manifest["layout"])
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its layout cannot be read") from error
    return manifest


def _contents(folder: Path) -> Iterator[str]:
    """Without what the system puts into any folder, and what a writer leaves that has written nothing whole."""
    names = (path.name for path in folder.iterdir()) if folder.exists() else ()
    unfinished = f".json{PARTIAL}", f".safetensors{PARTIAL}"
    return (name for name in names if name != LOCK and not _LITTER.fullmatch(name) and not name.endswith(unfinished))


def is_unused(folder: Path) -> bool:
    return not any(_contents(folder))


def holds_no_draws(folder: Path) -> bool:
    return all(name == MANIFEST for name in _contents(folder))
