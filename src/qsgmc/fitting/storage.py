"""The folder of a saved `Posterior`: one tensor file, which also describes the model that it is for."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..common.checks import some_of
from ..draws import layout, state_file
from ..draws.models import named_tensors, plain_name, unwrap
from ..draws.tensor_file import checksum

FILE, FORMAT = "posterior.safetensors", 1
# For each of a model's tensors, its shape and its dtype, and the checksum of a frozen one.
Description = dict[str, tuple[tuple[int, ...], str, int | None]]


class SavedPosterior(NamedTuple):
    likelihood: str
    axis: int | None
    calibration: tuple[Any, ...]
    chains: int
    draws: dict[str, Tensor]
    centre: dict[str, Tensor]
    noise: Tensor | None
    is_noise_drawn: bool
    stats: dict[str, Tensor]
    model: Description


def description(model: nn.Module, drawn: Collection[str] = ()) -> Description:
    tensors = {plain_name(name): tensor.detach() for name, tensor in named_tensors(unwrap(model)).items()}
    return {
        name: (tuple(tensor.shape), str(tensor.dtype), None if name in drawn else checksum(tensor.cpu()))
        for name, tensor in tensors.items()
    }


def differences(stored: Description, found: Description) -> str:
    """In words, or "" if there are none."""
    words = [f"it lacks {name!r}" for name in stored if name not in found]
    words += [f"it also has {name!r}" for name in found if name not in stored]
    for name in (name for name in stored if name in found):
        (shape, dtype, values), (own_shape, own_dtype, own_values) = stored[name], found[name]
        if shape != own_shape:
            words.append(f"{name!r} has shape {own_shape}, not {shape}")
        elif values != own_values:
            words.append(
                f"{name!r} has other values" if dtype == own_dtype else f"{name!r} is {own_dtype}, not {dtype}"
            )
    return some_of(words, "; ")


def write(folder: Path, stored: SavedPosterior) -> None:
    if not layout.is_unused(folder):
        raise FileExistsError(f"{folder} is not empty; a posterior needs a new or empty folder")
    folder.mkdir(parents=True, exist_ok=True)
    state_file.write(folder / FILE, stored._asdict(), FORMAT)


def read(folder: Path, model: nn.Module) -> SavedPosterior:
    if not (folder / FILE).is_file():
        raise FileNotFoundError(f"{folder} has no {FILE}; give a folder that Posterior.save wrote")
    state = state_file.read(folder / FILE, FORMAT)
    if not isinstance(state, dict) or set(state) != set(SavedPosterior._fields):
        raise ValueError(f"{folder / FILE} does not hold a posterior")
    stored = SavedPosterior(**state)
    if words := differences(stored.model, description(model, stored.draws)):
        raise ValueError(f"the posterior in {folder} is for another model than this {type(model).__name__}: {words}")
    return stored
