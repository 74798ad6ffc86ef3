"""The example inputs, as calls of the model."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader

from ...common.work_count import WorkCount
from ...draws import feeds
from ...draws.feeds import Call
from ..channels.watch import tensors_in
from ..plain import plain_copy
from ..survey import Inputs, Survey, agree, as_call, output_tensors

# A larger batch is run in parts, since a backward pass keeps all of its activations. A survey needs fewer rows still.
_MOST_ROWS, _SURVEYED_ROWS = 32, 2
# The most of one row's products that may be done once for the whole batch, if a few rows are to stand for it.
_MOST_SHARED_WORK = 0.01


class ExampleCalls:
    """Of one batch, or of a DataLoader, whose labels are left out."""

    def __init__(self, model: nn.Module, inputs: Inputs) -> None:
        batches = feeds.batches(inputs, next((tensor.device for tensor in model.parameters()), None))
        calls = map(as_call, map(_unlabelled, batches) if isinstance(inputs, DataLoader) else batches)
        self.first = next(calls)
        self._calls = itertools.chain([self.first], calls)

    def parts(self, model: nn.Module) -> Iterator[Call]:
        """They can be read only once."""
        splits = _has_free_rows(model, self.first)
        for call in self._calls:
            rows = rows_of(call) if splits else 0
            yield from (_rows(call, start, _MOST_ROWS) for start in range(0, rows, _MOST_ROWS)) if rows else [call]

    def small(self, model: nn.Module) -> Call:
        """It gives each layer the same share of the multiply-adds as `first`."""
        can_shrink = _has_free_rows(model, self.first) and _works_by_row(model, self.first)
        return _rows(self.first, 0, _SURVEYED_ROWS) if can_shrink else self.first


def surveyed(model: nn.Module, inputs: Inputs) -> tuple[Survey, ExampleCalls]:
    """What a refit of a plain copy needs. Call it inside `surveying()`."""
    plain = plain_copy(model)
    examples = ExampleCalls(plain, inputs)
    return Survey(plain, examples.small(plain)), examples


def _unlabelled(batch: object) -> object:
    return {key: value for key, value in batch.items() if key != "labels"} if isinstance(batch, Mapping) else batch


def rows_of(call: Call) -> int:
    """The length that all of its tensors share, or 0."""
    lengths = {len(tensor) if tensor.ndim else 0 for tensor in tensors_in(tuple(call))}
    return lengths.pop() if len(lengths) == 1 else 0


def _rows(call: Call, start: int, count: int) -> Call:
    return tree_map_only(Tensor, lambda tensor: tensor[start : start + count], call)


def _works_by_row(model: nn.Module, call: Call) -> bool:
    """Not so a model that, say, projects a table of positions in each call."""
    counts = []
    for rows in (_SURVEYED_ROWS, _SURVEYED_ROWS + 1):
        with WorkCount() as work:
            _rows(call, 0, rows).run(model)
        counts.append(work.multiplied)
    for_a_row = counts[1] - counts[0]
    return abs(counts[0] - _SURVEYED_ROWS * for_a_row) <= _MOST_SHARED_WORK * for_a_row


def _has_free_rows(model: nn.Module, call: Call) -> bool:
    """Whether the first axis counts examples, and not tokens or the nodes of a graph. `model` is in eval mode."""
    if rows_of(call) > _SURVEYED_ROWS:
        with contextlib.suppress(Exception):  # a user's code raises whatever it likes
            few, more = (output_tensors(_rows(call, 0, _SURVEYED_ROWS + extra).run(model)) for extra in (0, 1))
            return agree(few, [out[:_SURVEYED_ROWS] for out in more], digits=0.5)
    return False
