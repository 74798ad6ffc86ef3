"""A sampler's groups in a checkpoint."""

from typing import cast

from ..common.checks import same
from ..common.group import Group
from ..compat import sampler_groups
from .stored_values import adopt, decode, encode

Saved = dict[str, object]
_VALUES = ("mass", "prior", "mask")


def _shapes(group: Group) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(p.shape) for p in group["params"])


def write_groups(packed: list[Saved], groups: list[Group], sampler: str) -> None:
    """Turn torch's copies of `groups` into plain data."""
    version = sampler_groups.earliest_format(packed)
    for saved, group in zip(packed, groups, strict=True):
        saved.update({name: encode(saved[name]) for name in _VALUES if name in saved})
        saved.update(sampler=sampler, shapes=_shapes(group))
        sampler_groups.to_format(saved, version)


def read_groups(state_dict: object, groups: list[Group], sampler: str, options: set[str]) -> list[Saved]:
    """The groups of `state_dict`, if they are of this sampler and model."""
    if not isinstance(state_dict, dict) or "state" not in state_dict or not state_dict.get("param_groups"):
        raise ValueError("this is not an optimizer's state_dict: it needs 'state' and 'param_groups'")
    found = [dict(group) for group in state_dict["param_groups"]]
    for saved in found:
        writer = saved.pop("sampler", "an optimizer that is not a qsgmc sampler")
        if writer != sampler:
            raise ValueError(f"this state is from {writer}, and cannot be loaded into {sampler}")
        sampler_groups.from_format(saved, options)
    theirs = [[tuple(shape) for shape in saved.pop("shapes")] for saved in found]
    if theirs != (ours := [list(_shapes(group)) for group in groups]):
        raise ValueError(f"this state is for another model: {_first_difference(theirs, ours)}")
    for saved, group in zip(found, groups, strict=True):
        saved.update({name: decode(saved[name], group.get(name)) for name in _VALUES if name in saved})
    return found


def _first_difference(theirs: list[list[tuple[int, ...]]], ours: list[list[tuple[int, ...]]]) -> str:
    if len(theirs) != len(ours):
        return f"it has {len(theirs)} parameter groups, and this sampler {len(ours)}"
    group, (saved, present) = next(
        (n, pair) for n, pair in enumerate(zip(theirs, ours, strict=True)) if pair[0] != pair[1]
    )
    if len(saved) != len(present):
        return f"its group {group} has {len(saved)} parameters, and this sampler's {len(present)}"
    index = next(n for n, shape in enumerate(saved) if shape != present[n])
    return f"parameter {index} of its group {group} has shape {saved[index]}, and this sampler's {present[index]}"


def keep_users_objects(loaded: list[Group], earlier: list[Group]) -> None:
    """After a load, put back the priors and masks that the user may go on to change."""
    for name in ("prior", "mask"):
        values = [(cast(Saved, new).get(name), old.get(name)) for new, old in zip(loaded, earlier, strict=True)]
        for group, (value, present) in zip(loaded, values, strict=True):
            # Groups that share one object now, but were saved with different ones, each need their own.
            agreed = all(same(encode(other), encode(value)) for other, held in values if held is present)
            if agreed and adopt(present, value):
                cast(Saved, group)[name] = present
