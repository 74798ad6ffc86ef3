"""MNIST-like data sets from IDX files."""

import gzip
import math
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

# Each data set's folder in torchvision's layout. The sample ships with the package.
DATASETS = {"sample": "", "mnist": "MNIST", "fashion-mnist": "FashionMNIST"}
SIDE, CLASSES = 28, 10
_SAMPLE = Path(__file__).parent / "sample"
_DEBIAN_FASHION = Path("/usr/share/datasets/fashion-mnist")
_STEMS = (("train-images", 3), ("train-labels", 1), ("t10k-images", 3), ("t10k-labels", 1))


@dataclass(frozen=True)
class Split:
    """Images as bytes of shape (count, 784), and their labels."""

    images: Tensor
    labels: Tensor

    def take(self, rows: Tensor) -> "Split":
        return Split(self.images[rows], self.labels[rows])


def read_idx(path: Path, dims: int) -> Tensor:
    """An IDX file of bytes with `dims` dimensions, gzipped or not."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if zipped else path.open("rb") as file:
            header = file.read(4 + 4 * dims)
            if len(header) < 4 + 4 * dims or header[:4] != bytes([0, 0, 8, dims]):
                raise ValueError(f"{path} is not an IDX file of {'images' if dims == 3 else 'labels'}, or is truncated")
            shape = struct.unpack(f">{dims}I", header[4:])
            # In pieces, so that memory follows what the file holds and not what its header claims.
            size, content = math.prod(shape), bytearray()
            while len(content) <= size and (piece := file.read(2**22)):
                content += piece
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from error
    if len(content) != size:
        held = f"only {len(content)}: it is truncated" if len(content) < size else "more"
        raise ValueError(f"the header of {path} claims {size} bytes (shape {shape}), but the file holds {held}")
    if not size:
        raise ValueError(f"{path} holds no examples")
    return torch.frombuffer(content, dtype=torch.uint8).view(shape)


def _find(folder: Path, stem: str, dims: int) -> Path | None:
    names = (f"{stem}{mark}idx{dims}-ubyte{ending}" for ending in ("", ".gz") for mark in "-.")
    return next((folder / name for name in names if (folder / name).is_file()), None)


def _read_split(images_path: Path, labels_path: Path) -> Split:
    images, labels = read_idx(images_path, 3), read_idx(labels_path, 1)
    if images.shape[1:] != (SIDE, SIDE):
        raise ValueError(f"{images_path} has images of {images.shape[1]} by {images.shape[2]}, not {SIDE} by {SIDE}")
    if len(images) != len(labels):
        raise ValueError(f"{images_path} has {len(images)} images, but {labels_path} has {len(labels)} labels")
    if labels.max() >= CLASSES:
        raise ValueError(f"{labels_path} has the label {int(labels.max())}; labels must be 0 to {CLASSES - 1}")
    return Split(images.flatten(1), labels.long())


def _download(dataset: str, root: Path) -> None:
    try:
        import torchvision
    except (ImportError, RuntimeError) as error:
        raise ValueError(f'--download needs a working torchvision, from qsgmc\'s "prune" extra ({error})') from error
    try:
        getattr(torchvision.datasets, DATASETS[dataset])(str(root), download=True)
    except RuntimeError as error:
        raise ValueError(f"could not download {dataset}: {error}") from error


def load(dataset: str, data_dir: Path | None, download: bool = False) -> tuple[Split, Split]:
    """The training and test splits."""
    root = _SAMPLE if dataset == "sample" else data_dir or Path("data")
    folders = [root / DATASETS[dataset] / "raw", root / "raw", root]
    if dataset == "fashion-mnist" and data_dir is None:
        folders.append(_DEBIAN_FASHION)
    found = [[_find(folder, *stem) for stem in _STEMS] for folder in folders]
    best = min(found, key=lambda paths: paths.count(None))
    if None in best:
        if download:
            _download(dataset, root)
            return load(dataset, root)
        stem, dims = _STEMS[best.index(None)]
        raise FileNotFoundError(
            f"there is no {stem}-idx{dims}-ubyte[.gz] in {root} or {folders[0]}; "
            f"give --data-dir the folder that holds {dataset}, or add --download"
        )
    paths = [path for path in best if path]
    return _read_split(*paths[:2]), _read_split(*paths[2:])
