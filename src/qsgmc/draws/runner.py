"""Runs a model or a function under the values of one draw, or of many at once."""

import contextlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from ..common.work_count import WorkCount
from .tape import Values, draws_at_once

Transform = Callable[..., object]


def unchanged(output: object) -> object:
    return output


class Runner(ABC):
    """A context manager. Values go by their plain names, and must be copies that the model may write to."""

    # Where the inputs go. None leaves them where they are.
    device: torch.device | None = None
    # How many draws run together, once that has been tried.
    together: int | None = None
    # Whether `many` repeats only what follows from the draws, and so pays even for one.
    replays = False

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

    def many(self, shared: Values, stacked: Values, inputs: object) -> Any:
        """With an axis of draws in `stacked`, and in each tensor of the output."""
        return torch.vmap(lambda values: self.one(shared | values, inputs))(stacked)

    def transformed(self, outputs: object, count: int, transform: Transform) -> list[object] | None:
        """Each of the outputs of `many`. None if the transform needs the values of its draw too."""
        return [transform(each) for each in _unstacked(outputs, count)]

    def _shows_each_call(self) -> bool:
        """Whether anything but its output is left of the last call, which would then be of many draws."""
        return False

    def try_replay(self, shared: Values, stacked: Values, inputs: object) -> None:  # noqa: B027
        """Set `replays` and `together`, if a trial shows that it can."""

    def one_at_a_time(self) -> None:
        self.together, self.replays = 1, False

    def try_together(self, shared: Values, stacked: Values, inputs: object) -> None:
        """Set `together`, from a trial on the first of these draws."""
        self.together = 1
        if self._shows_each_call():
            return
        with contextlib.suppress(Exception), warnings.catch_warnings(action="error"):  # vmap has no error class
            with WorkCount() as work:
                expected = self.one(shared | {name: value[0].clone() for name, value in stacked.items()}, inputs)
            count = draws_at_once(work.made + sum(value[0].numel() for value in stacked.values()))
            if count > 1 and not self._shows_each_call():
                found = self.many(shared, {name: value[:1].clone() for name, value in stacked.items()}, inputs)
                torch.testing.assert_close(
                    [leaf[0] for leaf in tree_leaves(found)], tree_leaves(expected), rtol=1e-3, atol=1e-4
                )
                self.together = count


class FunctionRunner(Runner):
    """For `function(values, inputs)`. The values go to the device of `inputs`, or stay on the CPU."""

    def __init__(self, function: Callable[[Values, Any], object], inputs: object) -> None:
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
