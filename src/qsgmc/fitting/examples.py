"""The minibatches of a fit. Where every epoch has the same rows, what the frozen part makes of them is kept."""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from ..common import noise
from ..common.work_count import WorkCount
from ..draws.feeds import Call
from ..draws.tape import Values, record
from .likelihoods import Likelihood
from .source import Batch, Source, shuffled_batches
from .survey import Census, tensors_in

# The most bytes that are kept.
_ROOM = 2**31
# Features are kept if the rest of the model does less than this share of its work.
_WORTH_KEEPING = 0.8
# A batch of kept rows grows until it makes this many values, since a larger batch allows a longer step.
_VALUES_IN_A_BATCH, _FEWEST_BATCHES = 2**17, 4


class Minibatch(NamedTuple):
    """A minibatch, whose outputs are `run(features)`."""

    run: Callable[[list[Tensor]], Any]
    features: list[Tensor]
    targets: Tensor

    @property
    def outputs(self) -> Any:
        return self.run(self.features)


class _AllRows(NamedTuple):
    """All rows in one piece, from which batches of any rows can be cut."""

    whole: Minibatch
    has_rows: list[bool]

    def piece(self, rows: Tensor) -> Minibatch:
        rows = rows.to(self.whole.targets.device)
        pairs = zip(self.whole.features, self.has_rows, strict=True)
        return Minibatch(self.whole.run, [each[rows] if cut else each for each, cut in pairs], self.whole.targets[rows])


class Examples:
    """`run` gives the model's outputs, under `weights`. `batches` is the length of an epoch.

    It `repeats` if each epoch has the same rows.
    """

    def __init__(
        self, source: Source, survey: Census, likelihood: Likelihood, run: Callable[[Call], Any], weights: Values
    ) -> None:
        self._source, self._survey, self._likelihood = source, survey, likelihood
        self._run, self._weights = run, weights
        self.batches, self._batch_size = survey.batches, math.ceil(survey.rows / survey.batches)
        self.repeats = source.repeats
        self._kept: list[Minibatch] = []
        self._table: _AllRows | None = None

    def keep(self, batches: Iterable[Batch]) -> None:
        """Those of one epoch, if they can stand for every epoch."""
        if not self.repeats:
            return
        first = next(self._source.epoch(0))
        has_frozen_part = self._is_worth_keeping(first)
        pieces = self._features(batches) if has_frozen_part else []
        if not pieces and self._survey.size < _ROOM / 2:
            has_frozen_part, pieces = False, list(map(self._plain, self._source.epoch(0)))
        if pieces and not self._join(pieces) and has_frozen_part:
            self._kept = pieces

    def _plain(self, batch: Batch) -> Minibatch:
        leaves, structure = tree_flatten(batch.inputs)
        others = {place: leaf for place, leaf in enumerate(leaves) if not isinstance(leaf, Tensor)}

        def run(features: list[Tensor]) -> Any:
            # Copies, since a model may write to its inputs.
            tensors = map(torch.clone, features)
            leaves = [others[place] if place in others else next(tensors) for place in range(structure.num_leaves)]
            return self._run(tree_unflatten(leaves, structure))

        return Minibatch(run, tensors_in(batch.inputs), batch.targets)

    def _taped(self, batch: Batch) -> Minibatch | None:
        with torch.enable_grad():  # so that the tape can tell where the model turns gradients off
            _, tape = record(lambda: self._run(batch.inputs), self._weights)
        if tape is None:
            return None
        features, tape.features = tape.features, []
        return Minibatch(lambda features: tape.replay(self._weights, features), features, batch.targets)

    @torch.no_grad()
    def _is_worth_keeping(self, batch: Batch) -> bool:
        """Whether a tape saves work, and gives what the model gives under other weights too."""
        if (taped := self._taped(batch)) is None:
            return False
        with contextlib.suppress(Exception), _jittered(self._weights):
            with WorkCount() as whole:
                expected = self._plain(batch).outputs
            with WorkCount() as part:
                taped.run(taped.features)
            torch.testing.assert_close(taped.outputs, expected)
            return part.read < _WORTH_KEEPING * whole.read
        return False

    def _features(self, batches: Iterable[Batch]) -> list[Minibatch]:
        """Empty if they would not fit."""
        pieces, size, room = [], 0, _room(next(iter(self._weights.values())).device)
        for count, batch in enumerate(batches, 1):
            if (piece := self._taped(batch)) is None:
                return []
            size += sum(each.nbytes for each in piece.features)
            if size / count * self.batches > room:
                return []
            pieces.append(piece)
        return pieces

    @torch.no_grad()
    def _join(self, pieces: list[Minibatch]) -> bool:
        """Into one table, if the first one's `run` is right for other rows, and for another number of them."""
        with contextlib.suppress(Exception), _jittered(self._weights):
            table = _table_of(pieces)
            # Backwards, and with one row fewer than two batches have.
            last = pieces[-2:]
            rows = torch.arange(len(table.whole.targets)).flip(0)[: sum(len(each.targets) for each in last) - 1]
            with WorkCount() as work:
                found = self._nll(table.piece(rows))
            torch.testing.assert_close(found, torch.cat(list(map(self._nll, last))).flip(0)[:-1], rtol=1e-2, atol=1e-3)
            largest = min(_VALUES_IN_A_BATCH * len(rows) // work.made, self._survey.rows // _FEWEST_BATCHES)
            self._table, self._batch_size = table, max(self._batch_size, largest)
            self.batches = math.ceil(self._survey.rows / self._batch_size)
        return self._table is not None

    def _nll(self, piece: Minibatch) -> Tensor:
        noise = torch.ones((), device=piece.targets.device)
        return self._likelihood.nll(piece.outputs, piece.targets, noise).reshape(len(piece.targets), -1).sum(1)

    def in_batches_of(self, size: int) -> "Examples":
        """The same rows in smaller batches, if they are kept in one table."""
        found = copy.copy(self)
        if self._table is not None and size < self._batch_size:
            found.batches, found._batch_size = math.ceil(self._survey.rows / size), size
        return found

    def epoch(self, seed: int) -> Iterator[Minibatch]:
        if self._table is not None:
            return map(self._table.piece, shuffled_batches(self._survey.rows, self._batch_size, seed))
        if self._kept:
            return (self._kept[int(place)] for place in shuffled_batches(self.batches, 1, seed))
        return map(self._plain, self._source.epoch(seed))

    def stream(self, seed: int, start: int) -> Iterator[Minibatch]:
        """The minibatches of step `start`, and of all later ones."""
        first, skipped = divmod(start, self.batches)
        epochs = (self.epoch(noise.mix(seed, number)) for number in itertools.count(first))
        return itertools.islice(itertools.chain.from_iterable(epochs), skipped, None)


def _table_of(pieces: list[Minibatch]) -> _AllRows:
    """It raises an error if the shapes of their rows differ."""
    columns, has_rows = list(zip(*(piece.features for piece in pieces), strict=True)), []
    for column in columns:
        is_constant = len(column) > 1 and all(each.equal(column[0]) for each in column)
        fits = all(each.shape[:1] == piece.targets.shape[:1] for each, piece in zip(column, pieces, strict=True))
        if not fits and not is_constant and len(column) > 1:
            raise ValueError("a feature has no axis of rows")
        has_rows.append(fits)
    features = [torch.cat(column) if cut else column[0] for column, cut in zip(columns, has_rows, strict=True)]
    return _AllRows(Minibatch(pieces[0].run, features, torch.cat([piece.targets for piece in pieces])), has_rows)


def _room(device: torch.device) -> int:
    return min(_ROOM, torch.cuda.mem_get_info(device)[0] // 4) if device.type == "cuda" else _ROOM


@contextlib.contextmanager
def _jittered(weights: Values) -> Iterator[None]:
    """So that a weight of 0 hides nothing."""
    saved = [each.clone() for each in weights.values()]
    try:
        for each in weights.values():
            each.add_(torch.randn_like(each), alpha=0.01)
        yield
    finally:
        for each, before in zip(weights.values(), saved, strict=True):
            each.copy_(before)
