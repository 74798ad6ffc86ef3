"""Goes through a model's layers in their order, to judge their inputs or to refit them."""

import math
from collections.abc import Callable, Container, Iterable, Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...common import room
from ...common.checks import warn
from ...common.precision import working
from ...draws.feeds import Call
from ..channels.wiring import Product
from ..survey import Survey
from . import solvers
from .examples import ExampleCalls, rows_of
from .moments import InputMoments
from .runs import Walk, can_be_taped, tape_of
from .sensitivity import Sensitivity

# In rows for each input of the widest layer. Fewer get a warning, and more are not read.
_FEWEST_ROWS, _ENOUGH_ROWS = 2, 20
# A layer with more rows than these, for each of its inputs and in all, takes a random part of them.
_MOST_ROWS, _ALWAYS_TAKEN = 10, 20_000
# Batches that would take more than this share of the memory are run again from their start for each layer.
_MEMORY_SHARE = 0.15
# Seconds before a bar shows.
_QUIET = 2

T = TypeVar("T")
# It takes a layer, the covariance of its inputs and their best weights, and returns the weights to use.
Finish = Callable[[Product, Tensor, Tensor], Tensor]


class Refitter:
    """It changes the survey's model, toward the outputs that this had when it was made. Use it inside `surveying()`.

    `layers` are those that it can refit: each has a weight of its own among `movable`, and is not grouped.
    """

    def __init__(self, survey: Survey, examples: ExampleCalls, movable: Container[str]) -> None:
        self._model, wiring = survey.model, survey.wiring
        self._weights: dict[str, Tensor] = dict(self._model.named_parameters())
        self._dense = {name: weight.detach().clone() for name, weight in self._weights.items()}
        self._own = {name for name in self._weights if name in movable and name not in wiring.shared}
        products = [each for each in wiring.products if each.name in self._weights]
        plain = [each for each in products if each.blocks == 1 and each.name in self._own]
        # A weight that is sliced or transposed before its use does not show as a layer's.
        first = self._sensitivity(plain, [])
        first.add(survey.example())
        self.layers = [each for each in plain if each.name in first.outputs]
        names = {each.name for each in self.layers}
        self.others = [each for each in products if each.name not in names]
        self._calls: list[Call] = []
        self.sensitivity = self._read(examples.parts(self._model))
        is_taped = can_be_taped(self._model, survey.example())
        self._tapes = [tape_of(self._model, each) if is_taped else None for each in _progress(self._calls, "recording")]

    def _sensitivity(self, layers: list[Product], others: list[Product]) -> Sensitivity:
        by_name = ({each.name: self._weights[each.name] for each in kind} for kind in (layers, others))
        return Sensitivity(self._model, *by_name)

    def _read(self, calls: Iterator[Call]) -> Sensitivity:
        found, widest = self._sensitivity(self.layers, self.others), max(map(_unknowns, self.layers), default=0)
        names, rows = [each.name for each in self.layers if _unknowns(each) == widest], 0
        for call in _progress(calls, "reading the examples"):
            found.add(call)
            self._calls.append(call)
            counts = [int(matter.count_nonzero()) for name, matter in found.rows[-1].items() if name in names]
            rows += max(counts, default=0)
            if rows >= max(_ENOUGH_ROWS * widest, _ALWAYS_TAKEN):
                break
        if rows < _FEWEST_ROWS * widest:
            given = sum(rows_of(call) or 1 for call in self._calls)
            warn(
                f"{given:,} example inputs are too few to refit {names[0]}, which has {widest:,} inputs, so the cut "
                f"may cost much accuracy. Give at least {math.ceil(given * _FEWEST_ROWS * widest / max(rows, 1)):,} "
                "real ones, as a DataLoader. They need no labels."
            )
        return found

    def _walks(self, weights: dict[str, Tensor]) -> list[Walk]:
        return [Walk(self._model, *each, weights) for each in zip(self._calls, self._tapes, strict=True)]

    def _rows(self, layer: Product, *walks: list[Walk]) -> Iterator[list[Tensor]]:
        """For each batch, the weights of its rows, and their inputs in each of the walks."""
        batches = [batch.get(layer.name) for batch in self.sensitivity.rows]
        matter, free = torch.cat([batch for batch in batches if batch is not None]), _MEMORY_SHARE * room.of_process()
        # A row that matters less than this is taken by chance, and then stands for several.
        most = max(_MOST_ROWS * _unknowns(layer), _ALWAYS_TAKEN)
        least = matter.sum() / most * (matter.count_nonzero() > most)
        generator = torch.Generator().manual_seed(0)
        for squares, *own in zip(batches, *walks, strict=True):
            if squares is None:
                continue
            is_taken = squares > least * torch.rand(len(squares), generator=generator, device="cpu").to(squares)
            calls = [walk.until(layer.name) for walk in own]
            inputs = [call.inputs() for call in calls if call is not None]
            # A cut may send a model that branches another way.
            if [len(each) for each in inputs] == [len(squares)] * len(own):
                yield [squares[is_taken].clamp_min(least), *(each[is_taken].to(working(each.dtype)) for each in inputs)]
            free -= sum(walk.held for walk in own)
            for walk in own if free < 0 or None in calls else ():
                walk.rewind()

    def matrix(self, layer: Product) -> Tensor:
        """Its weights before any change, as (input and tap, output)."""
        dense = self._dense[layer.name]
        return layer.within(dense)[0].flatten(1).T.to(working(dense.dtype))

    def covariances(self, layers: list[Product]) -> Iterator[tuple[Product, Tensor]]:
        """Of their inputs before any change."""
        walks = self._walks(self._dense)
        for layer in _progress(layers, "judging the layers"):
            moments = InputMoments(layer.bias in self._own)
            for weights, inputs in self._rows(layer, walks):
                moments.add(inputs, inputs[:, :0], weights)
            if moments.close():
                yield layer, moments.covariance

    def refit(self, live: np.ndarray, finish: Finish | None = None) -> None:
        """Give each layer the weights between its `live` groups that come nearest to its old outputs.

        Its inputs are those that the changed layers before it really give, so it also makes up for their errors.
        """
        walks = self._walks(self._dense), self._walks(self._weights)
        for layer in _progress(self.layers, "refitting the layers"):
            weight, old = layer.within(self._weights[layer.name])[0], self.matrix(layer)
            reads, makes = (torch.from_numpy(live[groups]).to(old.device) for groups in (layer.reads, layer.makes))
            reads, moments = reads.repeat_interleave(weight.shape[2]), InputMoments(layer.bias in self._own)
            start = (old := old[:, makes])[reads]
            for weights, before, now in self._rows(layer, *walks):
                moments.add(now[:, reads], (before - now * reads) @ old, weights)
            if not moments.close():
                continue
            best = start + solvers.solve(moments.covariance, moments.cross)
            best = best if finish is None else finish(layer, moments.covariance, best).to(best)
            whole = weight.new_zeros(len(reads), len(makes))
            whole[reads[:, None] & makes] = best.flatten().to(whole)
            weight.copy_(whole.T.view(weight.shape))
            if layer.bias in self._own:
                bias = self._weights[layer.bias]
                bias[makes] += (moments.mean_lack - moments.mean @ (best - start)).to(bias)


def _progress(items: Iterable[T], label: str) -> Iterable[T]:
    return tqdm(items, desc=label, delay=_QUIET, leave=False)


def _unknowns(layer: Product) -> int:
    return layer.weights.shape[2:].numel()
