"""Runs a model or a function under the values of one draw, or of many at once."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from .tape import ForwardTape, Trust, Values, draws_at_once, record

Transform = Callable[..., object]
# The trial of a tape costs a few passes, which fewer draws would not repay.
_FEWEST_TAPED = 9


def unchanged(output: object) -> object:
    return output


class Runner(ABC):
    """A context manager. Values go by their plain names, and must be copies that the model may write to."""

    # Where the inputs go. None leaves them where they are.
    device: torch.device | None = None
    # How many draws share a replay of the tape. It is 0 if the model must run for each, and None before the trial.
    together: int | None = None

    def __init__(self) -> None:
        # By the signature of a tape.
        self._trusted: dict[object, Trust] = {}
        # The newest tape, how far it is trusted, and the inputs and the shared values that it is of.
        self._taped: tuple[ForwardTape | None, Trust, list[object]] = None, Trust.NEVER, []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:  # noqa: B027
        pass

    @abstractmethod
    def copy(self, name: str, value: Tensor) -> Tensor:
        """Of a value of the draws, as the model needs it."""

    def is_trained(self, name: str, value: Tensor) -> bool:
        """Whether the model may ask for a gradient by it."""
        return value.is_floating_point()

    @abstractmethod
    def one(self, values: Values, inputs: object, transform: Transform = unchanged) -> Any: ...

    def is_worth_taping(self, stacked: Values, draws: int) -> bool:
        return draws >= _FEWEST_TAPED

    def try_tape(self, shared: Values, stacked: Values, inputs: object) -> None:
        """Set `together`."""
        self.together = 0
        with contextlib.suppress(Exception):  # the plain way shows the error
            tape, trust = self._tape(shared, stacked, inputs)
            if tape is not None and trust:
                self.together = draws_at_once(tape.made + sum(value[0].numel() for value in stacked.values()))

    def _tape(self, shared: Values, stacked: Values, inputs: object) -> tuple[ForwardTape | None, Trust]:
        """It serves until the inputs or the shared values change."""
        sources = [inputs, *shared.values()]
        if list(map(id, sources)) != list(map(id, self._taped[2])):
            first = {name: value[0].clone() for name, value in stacked.items()}
            tape = self._recorded(shared, first, inputs)[1]
            trust = Trust.NEVER if tape is None or tape.is_seen else self._trust_in(tape, shared, stacked, inputs)
            self._taped = tape, trust, sources
        return self._taped[:2]

    def _recorded(self, shared: Values, drawn: Values, inputs: object) -> tuple[Any, ForwardTape | None]:
        return record(lambda: self.one(shared | drawn, inputs), drawn)

    def _trust_in(self, tape: ForwardTape, shared: Values, stacked: Values, inputs: object) -> Trust:
        if (key := (tape.signature, *stacked)) not in self._trusted:
            # Not a later draw, which a rejected step leaves equal to the first.
            other = {name: value[0] * 1.25 + 0.01 for name, value in stacked.items()}
            self._trusted[key] = tape.trust(other, self._recorded(shared, other, inputs)[0])
        return self._trusted[key]

    def many(self, shared: Values, stacked: Values, inputs: object) -> Any:
        """With an axis of draws in `stacked`, and in each tensor of the output."""
        tape, trust = self._tape(shared, stacked, inputs)
        count = len(next(iter(stacked.values())))
        if tape is not None and trust is Trust.TOGETHER and count > 1:
            return tape.replay_many(stacked)
        each = ({name: value[index] for name, value in stacked.items()} for index in range(count))
        outputs = [tape.replay(drawn) if tape and trust else self.one(shared | drawn, inputs) for drawn in each]
        return tree_map(lambda *leaves: torch.stack(leaves), *outputs)

    def transformed(self, outputs: object, count: int, transform: Transform) -> list[object] | None:
        """Each of the outputs of `many`. None if the transform needs the values of its draw too."""
        return [transform(each) for each in _unstacked(outputs, count)]


class FunctionRunner(Runner):
    """For `function(values, inputs)`. The values go to the device of `inputs`, or stay on the CPU."""

    def __init__(self, function: Callable[[Values, Any], object], inputs: object) -> None:
        super().__init__()
        leaves = tree_leaves(dict(inputs) if isinstance(inputs, Mapping) else inputs)
        self._function = function
        self._place = next((leaf.device for leaf in leaves if isinstance(leaf, Tensor)), "cpu")

    def copy(self, name: str, value: Tensor) -> Tensor:
        return value.to(self._place, copy=True)

    def one(self, values: Values, inputs: object, transform: Transform = unchanged) -> Any:
        return transform(self._function(values, inputs))


def _unstacked(output: object, count: int) -> Iterator[Any]:
    leaves, structure = tree_flatten(output)
    return (tree_unflatten([leaf[index] for leaf in leaves], structure) for index in range(count))
