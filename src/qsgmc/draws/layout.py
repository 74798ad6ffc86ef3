"""The names, dtypes and shapes of a draw, and the file `samples.json` that holds them in a folder."""

import math
from pathlib import Path
from typing import TypedDict, cast

import torch
from torch import Tensor

from ..common.files import PARTIAL, read_json, write_json
from . import tensor_file

# Format 1 has all draws of all tensors in every chunk.
FORMAT = 2
MANIFEST = "samples.json"
DRAWS, STATS = "draws/", "stats/"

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
    folder.mkdir(parents=True, exist_ok=True)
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


def is_unused(folder: Path) -> bool:
    return not folder.exists() or all(path.name == MANIFEST + PARTIAL for path in folder.iterdir())
