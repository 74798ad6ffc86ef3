"""The formats of a sampler's groups.

`torch.distributed.checkpoint` loads only into the keys that a fresh sampler writes, and fails on any that a checkpoint
lacks. So a sampler writes the earliest format that can hold its groups, and later formats add no key of their own.

- Format 2 is format 1 with more options.
- Format 3 adds `directions` and the learned scale of a prior. `shapes` becomes a pair, with `directions` as its second.
- Format 4 is for a state that holds what comes and goes in QHMC's warm-up. `shapes` becomes a pair of the groups' own
  format and what that has as `shapes`.
"""

from collections.abc import Collection, Mapping
from typing import Any

from ..common.checks import readable_format, same
from ..priors import learns_scale

FORMAT = 4
Saved = dict[str, Any]
# The options that format 1 lacks, with the values that it means: of all samplers, and of the minibatch ones.
_OF_ALL = {"mask": None}
_OF_MINIBATCH = _OF_ALL | {
    "warmup": 0,
    "noise_share": 0.2,
    "chains": None,
    "warmed": 0,
    "warm_lr": 0.0,
    "warm_tau": 0.0,
}
_UNUSED_DIRECTIONS = 64


def _later_options(options: Collection[str]) -> Mapping[str, object]:
    return _OF_MINIBATCH if "fused" in options else _OF_ALL


def _earlier_directions(options: Mapping[str, object]) -> int:
    """A warm-up learned a diagonal mass, and without one the option is unused."""
    return 0 if options["warmup"] else _UNUSED_DIRECTIONS


def complete(options: Saved) -> None:
    """Those of a pickle."""
    options.update({name: value for name, value in _later_options(options).items() if name not in options})
    if "fused" in options:
        options.setdefault("directions", _earlier_directions(options))


def earliest_format(groups: list[Saved]) -> int:
    has_directions = any(each["directions"] != _earlier_directions(each) for each in groups if "directions" in each)
    if has_directions or any(learns_scale(each.get("prior")) for each in groups):
        return 3
    return 1 if all(same(each[name], value) for each in groups for name, value in _later_options(each).items()) else 2


def to_format(saved: Saved, version: int) -> None:
    """In place. `saved` has `shapes`."""
    directions = saved.pop("directions", None)
    saved.update(format=version, shapes=(saved["shapes"], directions) if version == 3 else saved["shapes"])
    for name in _later_options(saved) if version == 1 else ():
        del saved[name]


def raise_to_format_4(groups: list[Saved]) -> None:
    for saved in groups:
        saved.update(format=4, shapes=(saved["format"], saved["shapes"]))


def from_format(saved: Saved, options: set[str]) -> None:
    """In place. `options` are those of the sampler that reads it."""
    later = _later_options(options)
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
    directions = _earlier_directions(saved) if "directions" in options else None
    if version == 3:
        saved["shapes"], directions = saved["shapes"]
    if "directions" in options:
        saved["directions"] = directions
