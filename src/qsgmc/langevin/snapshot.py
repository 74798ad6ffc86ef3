"""All that a plan rests on. Users may change any of it between steps, so every step compares it."""

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter, is_, itemgetter

from torch import Tensor

from ..common.group import Group
from ..mass import shape_of
from ..priors import has_spike, learns_scale, needs_start
from . import masses
from .phases import phase_of
from .slots import needs_force, with_array_mean
from .state import States, TensorState

_PARAMETERS, _FORM = itemgetter("params"), attrgetter("shape", "dtype", "requires_grad")


def _has_noise(group: Group) -> bool:
    """Or will have, after its warm-up."""
    return bool(group["temperature"] or group["warmup"])


def _stays(parameter: Tensor, group: Group, state: TensorState | None) -> bool:
    """Whether it takes part without a gradient. To skip a tensor that has moved would skip its prior and its noise.

    At lr 0, every trainable one gets its state.
    """
    has_moved = bool(state and state["started"])
    return parameter.requires_grad and ((has_moved and _has_noise(group)) or not group["lr"])


def _structure(group: Group) -> tuple[object, ...]:
    """What a plan takes from a group's options. The rest of them are settings."""
    prior, is_diagonal = group["prior"], "mass" in group and masses.is_diagonal(group["mass"])
    return (
        (group["lr"] > 0, group["fused"], group["chains"], is_diagonal, id(group["mask"])),
        (type(prior), needs_start(prior), needs_force(group), learns_scale(prior), has_spike(prior)),
        with_array_mean(group),
        (group["warmup"], phase_of(group), group["directions"], is_diagonal and shape_of(group["mass"])),
    )


def _entries(states: States) -> list[object]:
    return [*states.values(), *chain.from_iterable(map(dict.values, states.values()))]  # type: ignore[arg-type]


def _same_objects(first: Sequence[object], second: Sequence[object]) -> bool:
    return len(first) == len(second) and all(map(is_, first, second))


class Snapshot:
    """`version` is a count that goes up whenever an option of a group has changed.

    The comparisons run over whole lists, since a loop in Python would cost more than a small step does.
    """

    def __init__(self, groups: list[Group], states: States, version: int) -> None:
        self.members = [(parameter, group) for group in groups for parameter in group["params"]]
        self.version = version
        self._groups, self._structures = list(groups), list(map(_structure, groups))
        self._sizes = [len(group["params"]) for group in groups]
        self._parameters = [parameter for parameter, _ in self.members]
        self._forms, self._strides = list(map(_FORM, self._parameters)), list(map(Tensor.stride, self._parameters))
        masks = [group["mask"] for group in groups if group["mask"] is not None]
        self._masks = [(mask, mask._version) for mask in masks if not mask.is_inference()]
        self._held_masks = masks  # since they are known by their ids
        self.take_part = self._find_parts(states)
        self.note_states(states)

    def _find_parts(self, states: States) -> list[bool]:
        """For each member, whether it takes part. Notes those for which that rests on having a gradient."""
        self._have_noise = list(map(_has_noise, self._groups))
        stay = [_stays(parameter, group, states.get(parameter)) for parameter, group in self.members]
        pairs = list(zip(self._parameters, stay, strict=True))
        self._optional = [(parameter, parameter.grad is None) for parameter, stays in pairs if not stays]
        return [stays or parameter.grad is not None for parameter, stays in pairs]

    def note_states(self, states: States) -> None:
        self._entries = _entries(states)

    def has_states(self, states: States) -> bool:
        """Whether no state, and no entry of one, has been replaced since `note_states`."""
        return _same_objects(_entries(states), self._entries)

    def matches(self, groups: list[Group], states: States, version: int) -> bool:
        if not (_same_objects(groups, self._groups) and self.has_states(states)):
            return False
        lists, parameters = list(map(_PARAMETERS, groups)), self._parameters
        if list(map(len, lists)) != self._sizes or not all(map(is_, chain.from_iterable(lists), parameters)):
            return False
        if list(map(_FORM, parameters)) != self._forms or list(map(Tensor.stride, parameters)) != self._strides:
            return False
        if version != self.version:
            if list(map(_structure, groups)) != self._structures:
                return False
            if list(map(_has_noise, groups)) != self._have_noise and self._find_parts(states) != self.take_part:
                return False
            self.version = version
        for parameter, had_none in self._optional:
            if (parameter.grad is None) is not had_none:
                return False
        return not self._masks or all(mask._version == count for mask, count in self._masks)
