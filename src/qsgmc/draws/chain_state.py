"""The file in a sample folder from which `sample()` goes on: plain tensors, a format version and a CRC-32."""

from pathlib import Path

import safetensors
import safetensors.torch
from torch import Tensor

from ..common.checks import readable_format
from ..common.files import write_atomically
from .tensor_file import checksum

FORMAT = 1
NAME = "resume.safetensors"


def _checksum(tensors: dict[str, Tensor]) -> str:
    total = 0
    for name in sorted(tensors):
        total = checksum(tensors[name], total)
    return str(total)


def write(folder: Path, tensors: dict[str, Tensor]) -> None:
    metadata = {"qsgmc_format": str(FORMAT), "crc32": _checksum(tensors)}
    write_atomically(folder / NAME, safetensors.torch.save(tensors, metadata))


def read(folder: Path) -> dict[str, Tensor] | None:
    if not (path := folder / NAME).exists():
        return None
    try:
        with safetensors.safe_open(path, "pt") as file:
            tensors, metadata = {name: file.get_tensor(name).clone() for name in file.keys()}, file.metadata()  # noqa: SIM118
        version = int(metadata["qsgmc_format"])
        if version == FORMAT and metadata["crc32"] != _checksum(tensors):
            raise ValueError("it does not match its checksum")
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}. Move it away to open the draws without it") from error
    readable_format(str(path), version, FORMAT)
    return tensors
