"""The data that `fit` and `calibrate` are given, as batches of a model's arguments and its targets."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ..common.checks import same
from ..draws.feeds import Call

IGNORED = -100
# Of a tuple of tensors.
_BATCH_SIZE = 64
# So many rows are read twice, to see whether an augmentation changes them.
_ROWS_COMPARED = 256


class Batch(NamedTuple):
    inputs: Call
    targets: Tensor


class Source:
    """`name` is that of the argument. The batches come on the model's device, and in its dtype."""

    def __init__(self, name: str, data: Any, model: nn.Module) -> None:
        self.name, self._data = name, data
        self._is_tensors = isinstance(data, tuple | list) and any(hasattr(part, "ndim") for part in data)
        self._check()
        self._rows = list(range(len(data[0]))) if self._is_tensors else _fixed_rows(data)
        weights = [tensor for tensor in model.parameters() if tensor.is_floating_point()]
        dtypes = {tensor.dtype for tensor in weights}
        self._device = weights[0].device if weights else None
        self._dtype = dtypes.pop() if len(dtypes) == 1 else None
        # These two conventions are those of transformers.
        self._decodes = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
        self._generates = any(getattr(part, "can_generate", bool)() for part in model.modules())

    def _check(self) -> None:
        name, data = self.name, self._data
        if isinstance(data, Iterator):
            raise TypeError(f"{name} can be read only once, but is needed many times; give a DataLoader or a list")
        if self._is_tensors:
            if len(data) < 2 or not all(isinstance(part, Tensor) and part.ndim for part in data):
                raise TypeError(
                    f"{name} must hold tensors of inputs and then one of targets, each with an axis of rows"
                )
            if len(set(map(len, data))) > 1:
                raise ValueError(f"the tensors of {name} must have equally many rows, got {list(map(len, data))}")
        elif isinstance(data, Dataset | Tensor | Mapping | str) or not isinstance(data, Iterable):
            raise TypeError(f"{name} must be a DataLoader or a tuple of tensors, got {type(data).__name__}")

    def epoch(self, seed: int) -> Iterator[Batch]:
        """In an order of its own wherever the rows can be reached by index, and then with none dropped."""
        is_empty = True
        for batch in self._data if self._rows is None else self._shuffled(self._rows, seed):
            if len((batch := self._split(batch)).targets):
                is_empty = False
                yield batch
        if is_empty:
            raise ValueError(f"{self.name} gave no batch: it is empty, or can be read only once")

    def _shuffled(self, rows: list[int], seed: int) -> Iterable[object]:
        size = _BATCH_SIZE if self._is_tensors else self._data.batch_size
        batches = [[rows[place] for place in part.tolist()] for part in shuffled_batches(len(rows), size, seed)]
        if self._is_tensors:
            return ([part[batch] for part in self._data] for batch in batches)
        kept = ("collate_fn", "num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context")
        return DataLoader(self._data.dataset, batch_sampler=batches, **{key: getattr(self._data, key) for key in kept})

    def _split(self, batch: Any) -> Batch:
        if isinstance(batch, Mapping) and "labels" in batch:
            inputs = Call.of({key: value for key, value in batch.items() if key != "labels" or self._decodes})
            targets = batch["labels"]
        elif isinstance(batch, tuple | list) and len(batch) > 1:
            first = tuple(batch[0]) if isinstance(batch[0], list) and isinstance(batch[0][0], Tensor) else batch[0]
            inputs, targets = Call.of(first if len(batch) == 2 else tuple(batch[:-1])), batch[-1]
        else:
            found = f"a dict of {list(batch)}" if isinstance(batch, Mapping) else type(batch).__name__
            raise TypeError(f'a batch of {self.name} must be (inputs, targets) or a dict with "labels", got {found}')
        if not isinstance(targets, Tensor) or not targets.ndim:
            raise TypeError(f"the targets of {self.name} must be a tensor of rows, got {type(targets).__name__}")
        if (self._generates or isinstance(batch, Mapping)) and not self._decodes and _repeats_tokens(inputs, targets):
            targets = nn.functional.pad(targets[:, 1:], (0, 1), value=IGNORED)  # each token predicts the next
        return Batch(tree_map_only(Tensor, self._placed, inputs), targets.detach().to(self._device))

    def _placed(self, tensor: Tensor) -> Tensor:
        return tensor.detach().to(self._device, self._dtype if tensor.is_floating_point() else None)

    @property
    def index_sum(self) -> int:
        """It tells one share of a data set from another."""
        return sum(row for row in self._rows or () if isinstance(row, int))

    @functools.cached_property
    def repeats(self) -> bool:
        """Whether each epoch has the same rows."""
        return same(self._first_rows(), self._first_rows())

    def _first_rows(self) -> list[object]:
        found, rows = list[object](), 0
        with contextlib.closing(self.epoch(0)) as batches:  # type: ignore[type-var]
            for batch in batches:
                found += [leaf for leaf in tree_leaves(batch) if isinstance(leaf, Tensor | str)]
                if (rows := rows + len(batch.targets)) >= _ROWS_COMPARED:
                    break
        return found


def shuffled_batches(rows: int, size: int, seed: int) -> tuple[Tensor, ...]:
    """Of nearly equal sizes, since a short batch would be a loud one."""
    order = torch.randperm(rows, generator=torch.Generator().manual_seed(seed), device="cpu")
    return order.tensor_split(math.ceil(rows / size)) if rows else ()


def _fixed_rows(data: Any) -> list[Any] | None:
    """The indices that a plain DataLoader visits, if they are the same in each epoch."""
    is_plain = isinstance(data, DataLoader) and type(data).__iter__ is DataLoader.__iter__
    if not is_plain or data.batch_size is None or isinstance(data.dataset, IterableDataset):
        return None
    rows = sorted(data.sampler)
    return rows if rows == sorted(data.sampler) else None


def _repeats_tokens(inputs: Call, targets: Tensor) -> bool:
    """Whether the labels are the input's own tokens, as the collators for causal language models give them."""
    tokens = inputs.kwargs.get("input_ids", inputs.args[0] if inputs.args else None)
    if (
        not isinstance(tokens, Tensor)
        or tokens.is_floating_point()
        or tokens.ndim != 2
        or tokens.shape != targets.shape
    ):
        return False
    return bool(((tokens == targets) | (targets == IGNORED)).all())
