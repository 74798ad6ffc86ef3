"""Training batches as a function of the seed and the batch's number, so that a resumed run sees the same ones."""

import torch
from torch import Tensor

from ...common import noise
from .config import Config
from .data import SIDE, Split
from .network import NETWORKS, normalise

_CPU = torch.device("cpu")
_SHIFTS = (1, -1, SIDE, -SIDE)


def hold_out(train: Split, count: int) -> tuple[Split, Split]:
    """The rest of `train`, and a validation split of `count` images that is the same for every seed."""
    if count >= len(train.labels):
        raise ValueError(f"validation must be below the {len(train.labels)} training images, got {count}")
    order = torch.randperm(len(train.labels), generator=torch.Generator().manual_seed(0), device=_CPU)
    return train.take(order[:-count]), train.take(order[-count:])


class Feed:
    """Flat inputs have the training mean taken off each pixel, which allows a larger `lr`. `dense` undoes it."""

    def __init__(self, train: Split, config: Config, device: torch.device) -> None:
        self.size, self._config = len(train.labels), config
        if config.batch_size > self.size:
            raise ValueError(f"batch_size must be at most the {self.size} training images, got {config.batch_size}")
        self._images, self._labels = train.images.to(device), train.labels.to(device)
        totals = sum(part.sum(0) for part in train.images.split(4096))
        self.centre = normalise(torch.as_tensor(totals) / self.size).to(device)
        if len(NETWORKS[config.network].shape) > 1:  # a convolution's bias could not undo it
            self.centre.zero_()
        self._epoch, self._order = -1, self._labels

    def inputs(self, images: Tensor) -> Tensor:
        return normalise(images.to(self.centre.device)).sub_(self.centre)

    def batch(self, number: int) -> tuple[Tensor, Tensor]:
        size, seed = self._config.batch_size, self._config.seed
        epoch, place = divmod(number, self.size // size)
        if epoch != self._epoch:
            # Part of the run folder's format: a stored run must meet the same batches when it goes on.
            shuffler = torch.Generator().manual_seed(noise.strided_seed((seed, noise.BATCHES), epoch))
            order = torch.randperm(self.size, generator=shuffler, device=_CPU)
            self._epoch, self._order = epoch, order.to(self.centre.device)
        rows = self._order[place * size : (place + 1) * size]
        images = self._images.index_select(0, rows)
        if shifted := int(self._config.shift * size):
            images[:shifted] = images[:shifted].roll(_SHIFTS[noise.mix(seed, noise.BATCHES, number) % 4], 1)
        return self.inputs(images), self._labels.index_select(0, rows)
