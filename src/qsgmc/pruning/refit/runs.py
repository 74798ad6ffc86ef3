"""One batch on its way through the model, which can stop before each layer in turn."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...draws.feeds import Call
from ...draws.tape import ForwardTape, record
from ..survey import output_tensors
from .uses import LayerCall


def _recorded(model: nn.Module, call: Call) -> tuple[list[Tensor], ForwardTape | None]:
    return record(lambda: output_tensors(call.run(model)), dict(model.named_parameters()))


def tape_of(model: nn.Module, call: Call) -> ForwardTape | None:
    return _recorded(model, call)[1]


def can_be_taped(model: nn.Module, call: Call) -> bool:
    outputs, tape = _recorded(model, call)
    return tape is not None and bool(tape.trust(dict(model.named_parameters()), outputs))


class _Arrived(BaseException):
    """No forward catches it."""


class _Until(TorchFunctionMode):
    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self._weight = weight
        self.found: LayerCall | None = None

    def __torch_function__(self, function: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        if (call := LayerCall(function, args, kwargs or {})).weight is self._weight:
            self.found = call
            raise _Arrived
        return function(*args, **call.kwargs)


class Walk:
    """It goes on along its tape from where it stopped. Without one, the model runs from its start each time.

    `weights` are all parameters by name. They may be changed in place between two stops.
    """

    def __init__(self, model: nn.Module, call: Call, tape: ForwardTape | None, weights: dict[str, Tensor]) -> None:
        self._model, self._call, self._tape, self._weights = model, call, tape, weights
        self.rewind()

    def rewind(self) -> None:
        self._slots = {} if self._tape is None else self._tape.first_slots(self._weights)
        self._given = set(self._slots)
        self._steps: Iterator[Any] = iter(()) if self._tape is None else self._tape.calls(self._slots)

    @property
    def held(self) -> int:
        """The bytes of its activations."""
        return sum(tensor.nbytes for slot, tensor in self._slots.items() if slot not in self._given)

    def until(self, name: str) -> LayerCall | None:
        """The next call of the layer with that weight."""
        if self._tape is not None:
            return next(
                (call for call in itertools.starmap(LayerCall, self._steps) if call.weight is self._weights[name]), None
            )
        args, kwargs = self._call.cloned()
        with (until := _Until(self._weights[name])), contextlib.suppress(_Arrived):
            torch.func.functional_call(self._model, self._weights, args, kwargs)
        return until.found
