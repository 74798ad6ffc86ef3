"""The inputs of a prediction, as batches."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader


class Call(NamedTuple):
    """The arguments of one call of a model."""

    args: tuple[object, ...]
    kwargs: dict[str, object]

    @classmethod
    def of(cls, inputs: object) -> "Call":
        if isinstance(inputs, Mapping):
            return cls((), dict(inputs))
        return cls(inputs if isinstance(inputs, tuple) else (inputs,), {})

    def cloned(self) -> "Call":
        """For a forward that may change its inputs in place."""
        return tree_map_only(Tensor, torch.clone, self)

    def run(self, model: nn.Module) -> object:
        """On clones."""
        args, kwargs = self.cloned()
        return model(*args, **kwargs)


def call(model: nn.Module, inputs: object) -> object:
    args, kwargs = Call.of(inputs)
    return model(*args, **kwargs)


def batches(inputs: object, device: torch.device | None) -> Iterator[object]:
    """Each batch of a DataLoader, moved to `device`; or anything else, as it is."""
    if not isinstance(inputs, DataLoader):
        yield inputs
        return
    is_empty = True
    for batch in inputs:
        is_empty, batch = False, batch[0] if isinstance(batch, list | tuple) else batch
        yield tree_map_only(
            Tensor, lambda tensor: tensor.to(device), dict(batch) if isinstance(batch, Mapping) else batch
        )
    if is_empty:
        raise ValueError("the DataLoader gave no batch")


def count(inputs: object) -> int | None:
    try:
        return len(inputs) if isinstance(inputs, DataLoader) else 1
    except TypeError:  # a stream
        return None
