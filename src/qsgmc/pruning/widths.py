"""The widths that each layer may be cut to."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..common.checks import boolean, integer
from .channels.wiring import WeightAxis, Wiring
from .configs import Knob, lies_in

Axes = tuple[WeightAxis, ...]
_BLOCK_NUMBER = re.compile(r"(?<![^.])\d+(?=\.)")


class Ladder(NamedTuple):
    """`units` are (family, unit). Each family keeps the same number of them, which is one of the rising `counts`."""

    units: np.ndarray
    counts: np.ndarray


class WidthRules(NamedTuple):
    """Under `uniform`, the `knobs` say what the configs of the `hosts` can describe."""

    uniform: bool = False
    multiple_of: int = 1
    hosts: tuple[str, ...] = ()
    knobs: tuple[Knob, ...] = ()

    @classmethod
    def checked(cls, uniform: object, multiple_of: object) -> "WidthRules":
        return cls(boolean("uniform", uniform), integer("multiple_of", multiple_of, 1))


def ladders_of(wiring: Wiring, unit_of: np.ndarray, is_fixed: np.ndarray, rules: WidthRules) -> list[Ladder]:
    along = {axis: unit_of[groups] for axis, groups in wiring.slots.items()}
    along |= {WeightAxis(each.name, 1): unit_of[each.reads] for each in wiring.products if each.blocks > 1}
    knobs = [knob for knob in rules.knobs if _can_turn(knob, along, is_fixed)]
    alike: dict[object, list[list[int]]] = defaultdict(list)
    allowed: dict[object, list[int]] = {}
    for axes, units in _families(along, is_fixed).items():
        channels = min(int((along[axis] == units[0]).sum()) for axis in axes)
        step = rules.multiple_of // math.gcd(rules.multiple_of, channels)
        may_go_whole = all(is_fixed[along[axis]].any() for axis in axes)
        counts = list(range(0 if may_go_whole else step, len(units) + 1, step))
        kind: object = axes
        if rules.uniform and any(lies_in(axis.name, rules.hosts) for axis in axes):
            kind = knob = next((knob for knob in knobs if knob.slots.issuperset(axes)), None)
            counts = [count for count in counts if knob is not None and knob.allows(count, len(units))]
        elif rules.uniform:
            kind = tuple((_BLOCK_NUMBER.sub("", name), axis) for name, axis in axes), len(units)
        alike[kind].append(units)
        allowed[kind] = counts
    return [Ladder(np.array(alike[kind]), np.array(counts)) for kind, counts in allowed.items() if counts]


def _families(along: dict[WeightAxis, np.ndarray], is_fixed: np.ndarray) -> dict[Axes, list[int]]:
    """The free units that lie along the same axes, so that each costs as much as another."""
    axes_of, families = defaultdict(list), defaultdict(list)
    for axis, units in along.items():
        for unit in np.unique(units[~is_fixed[units]]).tolist():
            axes_of[unit].append(axis)
    for unit, axes in axes_of.items():
        families[tuple(axes)].append(unit)
    return families


def _can_turn(knob: Knob, along: dict[WeightAxis, np.ndarray], is_fixed: np.ndarray) -> bool:
    """Whether all that it sets can be cut, and alike."""
    units = [along[axis] for axis in along if axis in knob.slots and not is_fixed[along[axis]].any()]
    return len(units) == len(knob.slots) and len({len(np.unique(each)) for each in units}) == 1
