"""The part of a model's call that follows from the sampled weights, recorded so that other draws repeat only that."""

import contextlib
import enum
import functools
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import TreeSpec, tree_flatten, tree_leaves, tree_map, tree_unflatten

Values = dict[str, Tensor]
# Draws run together while their activations stay in the cache.
_MOST_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 2**21, 4, 256
# What these give is the same for every draw.
_DESCRIBES = frozenset(
    {"__get__", "__hash__", "__len__", "dim", "element_size", "is_complex", "is_contiguous", "is_floating_point"}
    | {"ndimension", "nelement", "numel", "size", "stride"}
)


def draws_at_once(values_of_one: int) -> int:
    count = min(_MOST_VALUES // max(values_of_one, 1), _MOST_DRAWS)
    return count if count >= _FEWEST_DRAWS else 1


class Trust(enum.IntEnum):
    """How a tape may stand in for its model."""

    NEVER, ONE_BY_ONE, TOGETHER = range(3)


@dataclass(frozen=True)
class _Placeholder:
    """The place of a tensor during a replay."""

    number: int


class _Step(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: list[int]
    # The slots that no later step reads.
    spent: list[int]


@dataclass
class ForwardTape:
    """`features` are what it reads of the frozen part's work. `made` counts the values that one replay makes."""

    weights: dict[str, int]
    feature_slots: list[int]
    features: list[Tensor]
    steps: list[_Step]
    outputs: list[Any]
    structure: TreeSpec
    made: int
    results: list[weakref.ref[Tensor]]

    @property
    def is_seen(self) -> bool:
        """Once the call's output is dropped: whether a hook or a cache has kept something that a replay would not."""
        return any(result() is not None for result in self.results)

    @property
    def signature(self) -> tuple[object, ...]:
        """Equal for two calls that took the same path through the model."""
        return tuple(step.function for step in self.steps)

    def replay(self, values: Mapping[str, Tensor], features: list[Tensor] | None = None) -> Any:
        """The model's output under these weights."""
        slots = self.first_slots(values, features)
        for _ in self.calls(slots):
            pass
        return tree_unflatten([_filled(slots, part) for part in self.outputs], self.structure)

    def first_slots(self, values: Mapping[str, Tensor], features: list[Tensor] | None = None) -> dict[int, Tensor]:
        slots = {slot: values[name] for name, slot in self.weights.items()}
        slots.update(zip(self.feature_slots, self.features if features is None else features, strict=True))
        return slots

    def calls(self, slots: dict[int, Tensor]) -> Iterator[tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]]:
        """Replays into `slots`. It gives each function with its arguments, and calls it when asked for the next."""
        filled = functools.partial(_filled, slots)
        for step in self.steps:
            args, kwargs = _mapped(filled, step.args), _mapped(filled, step.kwargs)
            yield step.function, args, kwargs
            slots.update(zip(step.results, _tensors_in(step.function(*args, **kwargs)), strict=True))
            for slot in step.spent:
                del slots[slot]

    def replay_many(self, stacked: Values) -> Any:
        """With an axis of draws in each weight, and in each tensor of the output."""
        return torch.vmap(self.replay)(stacked)

    def trust(self, values: Values, expected: object) -> Trust:
        """From a trial. `expected` is what the model itself gives under `values`, which are not the recorded weights.

        That finds what a recording cannot see, such as compiled code and random numbers. It should come from `record`
        too, under which some layers take another path.
        """
        found = Trust.NEVER
        with contextlib.suppress(Exception), warnings.catch_warnings(action="error"):  # vmap has no error class
            for _ in range(2):  # a replay that writes to a feature spoils the next
                _assert_alike(self.replay(values), expected)
            found = Trust.ONE_BY_ONE
            many = self.replay_many({name: value[None] for name, value in values.items()})
            _assert_alike(tree_map(lambda leaf: leaf[0], many), expected, slack=100)
            found = Trust.TOGETHER
        return found


def _filled(slots: dict[int, Tensor], part: Any) -> Any:
    return slots[part.number] if isinstance(part, _Placeholder) else part


def _assert_alike(found: object, expected: object, slack: float = 4) -> None:
    for one, other in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        if isinstance(other, Tensor) and other.is_floating_point() and other.numel():
            size = other.detach().nan_to_num(0, 0, 0).abs().max().item()
            tolerance = min(slack * torch.finfo(other.dtype).eps, 0.03) * size
            torch.testing.assert_close(one, other, rtol=0, atol=tolerance)
        else:
            torch.testing.assert_close(one, other)


def record(call: Callable[[], Any], weights: Mapping[str, Tensor]) -> tuple[Any, ForwardTape | None]:
    """The output of `call`, which uses `weights`; and its tape, unless other weights might take other steps."""
    versions = _versions(weights.values())
    with _Listener(weights) as recorder:
        output = call()
    return output, recorder.tape(output) if versions == _versions(weights.values()) else None


def _versions(tensors: Iterable[Tensor]) -> list[int]:
    return [0 if tensor.is_inference() else tensor._version for tensor in tensors]


def _mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """As `tree_map`, at a fraction of its cost."""
    if type(value) in (tuple, list):
        return type(value)([_mapped(function, part) for part in value])
    if type(value) is dict:
        return {key: _mapped(function, part) for key, part in value.items()}
    return function(value)


def _tensors_in(result: object) -> list[Tensor]:
    if isinstance(result, tuple | list):
        return [tensor for part in result for tensor in _tensors_in(part)]
    return [result] if isinstance(result, Tensor) else []


def _modes() -> tuple[bool, ...]:
    return torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), torch.is_autocast_enabled("cuda")


class _Listener(TorchFunctionMode):
    """It sees only its own thread's calls. A tensor is `drawn` if it follows from the weights."""

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        super().__init__()
        # By id. The references are weak, so that a recording holds no more memory than a plain call.
        self._drawn: dict[int, tuple[weakref.ref[Tensor], int]] = {}
        self._copied: dict[int, tuple[weakref.ref[Tensor], int]] = {}
        self._features: dict[int, Tensor] = {}
        self._steps: list[_Step] = []
        self._last_reads: dict[int, int] = {}
        self._slots = self._made = 0
        self._modes, self._is_spoilt = _modes(), False
        self._weights = {name: self._new_slot(self._drawn, tensor) for name, tensor in weights.items()}

    def _new_slot(self, table: dict[int, tuple[weakref.ref[Tensor], int]], tensor: Tensor) -> int:
        self._slots += 1
        table[id(tensor)] = weakref.ref(tensor), self._slots
        return self._slots

    def _reads_drawn(self, parts: Iterable[object]) -> bool:
        for part in parts:
            if (entry := self._drawn.get(id(part))) is not None and entry[0]() is part:
                return True
            if type(part) in (tuple, list) and self._reads_drawn(part):  # type: ignore[arg-type]
                return True
        return False

    def __torch_function__(self, function: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        if not self._is_spoilt and (self._reads_drawn(args) or (kwargs and self._reads_drawn(kwargs.values()))):
            self._note(function, args, kwargs, result)
        return result

    def _note(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: object) -> None:
        name, tensors = getattr(function, "__name__", ""), _tensors_in(result)
        writes = name == "__setitem__" or name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
        writes = writes or bool(kwargs.get("inplace"))
        if not tensors and name in _DESCRIBES:
            return
        if not writes and args and result is args[0]:  # such as dropout, or a cast to the same dtype
            return
        is_for_python = not tensors and name != "__setitem__"
        writes_unseen = (writes and not self._reads_drawn(args[:1])) or "out" in kwargs
        is_data = getattr(function, "__self__", None) is Tensor.data  # a write to that would not show
        if is_for_python or writes_unseen or is_data or _modes() != self._modes:
            self._is_spoilt = True
            return
        args, kwargs = _mapped(self._slot_of, args), _mapped(self._slot_of, kwargs)
        self._steps.append(_Step(function, args, kwargs, [self._new_slot(self._drawn, t) for t in tensors], []))
        self._made += sum(tensor.numel() for tensor in tensors)

    def _slot_of(self, part: object) -> object:
        if not isinstance(part, Tensor):
            return part
        if self._reads_drawn([part]):
            # An index or a mask may give each draw's tensors other shapes.
            self._is_spoilt |= not part.is_floating_point()
            self._last_reads[slot := self._drawn[id(part)][1]] = len(self._steps)
            return _Placeholder(slot)
        if isinstance(part, nn.Parameter):
            return part
        if (entry := self._copied.get(id(part))) is None or entry[0]() is not part:
            # A copy, since the model may write to it later, and a view would keep the whole of its base.
            self._features[self._new_slot(self._copied, part)] = part.detach().clone()
        return _Placeholder(self._copied[id(part)][1])

    def tape(self, output: object) -> ForwardTape | None:
        leaves, structure = tree_flatten(output)
        outputs = list(map(self._slot_of, leaves))
        if self._is_spoilt or not all(isinstance(leaf, Tensor) for leaf in leaves):
            return None
        for slot, index in self._last_reads.items():
            if index < len(self._steps):
                self._steps[index].spent.append(slot)
        slots, features = list(self._features), list(self._features.values())
        results = [tensor for tensor, slot in self._drawn.values() if slot > len(self._weights)]
        return ForwardTape(self._weights, slots, features, self._steps, outputs, structure, self._made, results)
