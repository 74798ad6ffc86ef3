"""A sampler's groups in a checkpoint.

Format 2 is format 1 with more options. `torch.distributed.checkpoint` loads only into the keys that a fresh sampler
writes, and fails on any that the checkpoint lacks. So a sampler that uses none of those options writes format 1.

Format 3 adds `directions` and the learned scale of a prior. A sampler at its defaults must still load format 2 through
that tool, so format 3 has no new key: `shapes` becomes a pair, whose second half is `directions`.
"""

from collections.abc import Mapping
from typing import cast

from ..common.checks import readable_format, same
from ..common.group import Group
from ..priors import learns_scale
from .options import DIRECTIONS
from .stored_values import adopt, decode, encode

FORMAT = 4
Saved = dict[str, object]
_VALUES = ("mass", "prior", "mask")


def _shapes(group: Group) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(p.shape) for p in group["params"])


def earlier_directions(options: Mapping[str, object]) -> int:
    """What a state from before that option means. A warm-up learned a diagonal mass, and without one it is unused."""
    return 0 if options["warmup"] else DIRECTIONS


def _needs_format_3(group: Saved) -> bool:
    has_directions = "directions" in group and group["directions"] != earlier_directions(group)
    return has_directions or learns_scale(group.get("prior"))  # type: ignore[arg-type]


def _earliest_format(packed: list[Saved], later: Mapping[str, object]) -> int:
    """That can hold these groups."""
    if any(map(_needs_format_3, packed)):
        return 3
    has_defaults = all(same(saved[name], value) for saved in packed for name, value in later.items())
    return 1 if has_defaults else 2


def write_groups(packed: list[Saved], groups: list[Group], sampler: str, later: Mapping[str, object]) -> None:
    """Turn torch's copies of `groups` into plain data. `later` holds the defaults of the options since format 1."""
    version = _earliest_format(packed, later)
    for saved, group in zip(packed, groups, strict=True):
        saved.update({name: encode(saved[name]) for name in _VALUES if name in saved})
        directions = saved.pop("directions", None)
        shapes = (_shapes(group), directions) if version == 3 else _shapes(group)
        saved.update(format=version, sampler=sampler, shapes=shapes)
        for name in later if version == 1 else ():
            del saved[name]


def raise_to_format_4(packed: list[Saved]) -> None:
    """For a state that needs it. The groups keep the keys of their own format, which a fresh sampler writes too."""
    for saved in packed:
        saved.update(format=4, shapes=(saved["format"], saved["shapes"]))


def read_groups(
    state_dict: object, groups: list[Group], sampler: str, options: set[str], later: Mapping[str, object]
) -> list[Saved]:
    """The groups of `state_dict`, if they are of this sampler and model."""
    if not isinstance(state_dict, dict) or "state" not in state_dict or not state_dict.get("param_groups"):
        raise ValueError("this is not an optimizer's state_dict: it needs 'state' and 'param_groups'")
    found = [dict(group) for group in state_dict["param_groups"]]
    for saved in found:
        writer = saved.pop("sampler", "an optimizer that is not a qsgmc sampler")
        if writer != sampler:
            raise ValueError(f"this state is from {writer}, and cannot be loaded into {sampler}")
        readable_format("this sampler state", version := saved.pop("format", None), FORMAT)
        if version == 4:
            version, saved["shapes"] = saved["shapes"]
        if version == 1:
            saved.update(later)
        # torch adds "differentiable" to the defaults of any optimizer that it copies or loads.
        if missing := {"params", "shapes", *options} - {"differentiable", "directions", *saved}:
            if missing <= set(later):
                raise ValueError(
                    f"this state lacks {sorted(missing)}. torch.distributed.checkpoint drops them unless the sampler "
                    "that it loads into is built with the same options as the one that was saved"
                )
            raise ValueError(f"this state is damaged: a parameter group lacks {sorted(missing)}")
        directions = earlier_directions(saved) if "directions" in options else None
        if version == 3:
            saved["shapes"], directions = saved["shapes"]
        if "directions" in options:
            saved["directions"] = directions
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
