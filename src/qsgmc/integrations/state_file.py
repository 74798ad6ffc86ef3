"""A collector's state in a safetensors file, so that reading a checkpoint unpickles nothing."""

import json
from pathlib import Path

from torch.optim.optimizer import StateDict

from ..draws import tensor_file
from ..draws.layout import check_storable, dtype_of, layout_of


def write(path: Path, state: StateDict) -> None:
    draws = dict(state["draws"])
    check_storable(layout_of(draws))
    sums = {key: tensor_file.checksum(value) for key, value in draws.items()}
    tensor_file.write(path, draws, {"state": json.dumps(state | {"draws": sums})})


def read(path: Path) -> StateDict:
    try:
        entries, metadata = tensor_file.read_header(path)
        state = json.loads(metadata["state"])
        draws = {
            key: tensor_file.read(path, entries[key], dtype_of(dict(state["layout"]), key)) for key in state["draws"]
        }
        if {key: tensor_file.checksum(value) for key, value in draws.items()} != state["draws"]:
            raise ValueError("it does not match its checksums")
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    return state | {"draws": tuple(draws.items())}
