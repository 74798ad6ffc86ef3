"""The widths that each layer may be cut to."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .channels.wiring import Wiring
from .configs import Knob, lies_in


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


def ladders_of(wiring: Wiring, unit_of: np.ndarray, is_fixed: np.ndarray, rules: WidthRules) -> list[Ladder]:
    """A family is the units that lie in the same tensors, so that each costs as much as another."""
    sides = {tuple(slot): unit_of[groups] for slot, groups in wiring.slots.items()}
    sides |= {(each.name, -1): unit_of[each.reads] for each in wiring.products if each.blocks > 1}
    places: dict[int, list[tuple[str, int]]] = defaultdict(list)
    for side, units in sides.items():
        for unit in np.unique(units[~is_fixed[units]]).tolist():
            places[unit].append(side)
    families = defaultdict(list)
    for unit, own in places.items():
        families[tuple(own)].append(unit)

    alike, allowed = defaultdict(list), {}
    for own, units in families.items():
        channels = min(int((sides[side] == units[0]).sum()) for side in own)
        step = rules.multiple_of // math.gcd(rules.multiple_of, channels)
        may_go_whole = all(is_fixed[sides[side]].any() for side in own)
        counts = range(0 if may_go_whole else step, len(units) + 1, step)
        key: object = own
        if rules.uniform and any(lies_in(name, rules.hosts) for name, _ in own):
            key = knob = next((knob for knob in rules.knobs if _turns(knob, own, sides, is_fixed)), None)
            if knob is None:
                continue
            counts = [count for count in counts if knob.allows(count, len(units))]
        elif rules.uniform:
            key = tuple((re.sub(r"(?<![^.])\d+(?=\.)", "", name), axis) for name, axis in own), len(units)
        alike[key].append(units)
        allowed[key] = counts
    return [Ladder(np.array(alike[key]), np.array(counts)) for key, counts in allowed.items() if len(counts)]


def _turns(
    knob: Knob, own: tuple[tuple[str, int], ...], sides: dict[tuple[str, int], np.ndarray], is_fixed: np.ndarray
) -> bool:
    """Whether it sets the width of that family, and all else that it sets can be cut alike."""
    units = [sides.get(slot) for slot in knob.slots]
    is_free = all(each is not None and not is_fixed[each].any() for each in units)
    return set(own) <= knob.slots and is_free and len({len(np.unique(each)) for each in units}) == 1
