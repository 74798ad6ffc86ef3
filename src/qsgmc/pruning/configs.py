"""Which widths the config of a transformers model can hold. It finds out by building the model without any weights."""

import contextlib
import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

_FEED_FORWARD = re.compile(r"\w*(intermediate_size|ffn_dim|mlp_dim|mlp_ratio|d_ff|n_inner|hidden_dim|ffn_hidden_size)")
_HEADS = re.compile(r"num_attention_heads|num_key_value_heads|num_heads|n_heads?")
Shapes = dict[str, torch.Size]


def is_host(module: nn.Module) -> bool:
    """Whether `from_pretrained` builds it from its config."""
    return hasattr(type(module), "save_pretrained") and hasattr(type(module), "config_class")


def hosts_in(model: nn.Module, path: str = "") -> Iterator[str]:
    """The paths of the outermost."""
    if is_host(model):
        yield path
    else:
        for name, child in model.named_children():
            yield from hosts_in(child, f"{path}.{name}".lstrip("."))


def lies_in(name: str, hosts: tuple[str, ...]) -> bool:
    return any(not host or name.startswith(f"{host}.") for host in hosts)


@dataclass(frozen=True, eq=False)
class Knob:
    """Entries of a config that scale together, and the axes of the weights that scale with them."""

    host: str
    # The names that lead from the host's config to the one that has the entries.
    within: tuple[str, ...]
    values: dict[str, float]
    # What would otherwise follow from those.
    pinned: dict[str, int]
    slots: frozenset[tuple[str, int]] = frozenset()
    # Those at which the model can be built, unless any will do that keeps the entries whole.
    shares: frozenset[Fraction] | None = None

    def entries(self, share: Fraction) -> dict[str, float] | None:
        scaled = {key: Fraction(value) * share for key, value in self.values.items()}
        if any(type(self.values[key]) is int and value.denominator > 1 for key, value in scaled.items()):
            return None
        return {key: type(self.values[key])(value) for key, value in scaled.items()} | self.pinned

    def allows(self, count: int, total: int) -> bool:
        share = Fraction(count, total)
        return share == 1 or (self.entries(share) is not None and (self.shares is None or share in self.shares))

    def turn(self, config: Any, share: Fraction) -> None:
        for name in self.within:
            config = getattr(config, name)
        for key, value in (self.entries(share) or {}).items():
            setattr(config, key, value)


def _candidates(host: str, config: Any, within: tuple[str, ...] = ()) -> Iterator[Knob]:
    entries = config.to_dict()
    if "n_inner" in entries:  # None stands for four times the width
        entries["n_inner"] = entries["n_inner"] or 4 * config.hidden_size
    numbers = {key: value for key, value in entries.items() if type(value) in (int, float) and value > 0}
    yield from (Knob(host, within, {key: value}, {}) for key, value in numbers.items() if _FEED_FORWARD.fullmatch(key))
    heads = {key: value for key, value in numbers.items() if _HEADS.fullmatch(key)}
    if heads and type(getattr(config, "hidden_size", None)) is int:
        width = getattr(config, "head_dim", None) or config.hidden_size // max(heads.values())
        fewest = int(min(heads.values()))
        shares = frozenset(Fraction(count, fewest) for count in range(1, fewest))
        yield Knob(host, within, heads, {"head_dim": width}, shares=shares)
    for name in getattr(config, "sub_configs", ()):
        if hasattr(inner := getattr(config, name, None), "to_dict"):
            yield from _candidates(host, inner, (*within, name))


def _shapes(model: nn.Module) -> Shapes:
    return {name: tensor.shape for name, tensor in model.named_parameters()}


def _built(host: Any, turns: dict[Knob, Fraction]) -> Shapes | None:
    """The shapes that `from_pretrained` would expect, or None if it would fail."""
    with contextlib.suppress(Exception), torch.random.fork_rng(devices=[]), torch.device("meta"):
        config = copy.deepcopy(host.config)
        for knob, share in turns.items():
            knob.turn(config, share)
        return _shapes(type(host)(type(config).from_dict(config.to_dict())))
    return None


def own_parametrizations(model: nn.Module) -> set[str]:
    """The paths of those that a host's class sets up itself, such as a weight norm. `from_pretrained` expects them."""
    found: set[str] = set()
    for path in hosts_in(model):
        host = model.get_submodule(path)
        if any(map(parametrize.is_parametrized, host.modules())):
            names = (name for name in _built(host, {}) or () if "parametrizations." in name)
            found |= {f"{path}.{name.rpartition('.')[0]}".lstrip(".") for name in names}
    return found


def _scaled_axes(host: nn.Module, knob: Knob, share: Fraction) -> frozenset[tuple[str, int]]:
    """Empty unless all that changes does so by that share."""
    old, new = _shapes(host), _built(host, {knob: share}) if knob.entries(share) else None
    if new is None or any(len(new.get(name, ())) != len(shape) for name, shape in old.items()):
        return frozenset()
    changed = [(name, axis) for name in old for axis, size in enumerate(old[name]) if new[name][axis] != size]
    if any(new[name][axis] != old[name][axis] * share for name, axis in changed):
        return frozenset()
    return frozenset((f"{knob.host}.{name}".lstrip("."), axis) for name, axis in changed)


def knobs_of(model: nn.Module) -> Iterator[Knob]:
    for path in hosts_in(model):
        host = model.get_submodule(path)
        for knob in _candidates(path, host.config):
            value = next(iter(knob.values.values()))
            any_share = 1 - Fraction(1, value) if type(value) is int else Fraction(1, 2)
            trials = {any_share} if knob.shares is None else knob.shares
            found = {share: _scaled_axes(host, knob, share) for share in trials}
            if shares := frozenset(share for share, slots in found.items() if slots):
                yield replace(knob, slots=found[min(shares)], shares=knob.shares and shares)


def describe(small: nn.Module, whole: nn.Module, knobs: tuple[Knob, ...]) -> None:
    """Make each config in `small` true, if one can be. Any other keeps the old widths, so that loading fails aloud."""
    old, new = _shapes(whole), _shapes(small)
    for path in {knob.host for knob in knobs}:
        host, turns = small.get_submodule(path), {}
        for knob in (knob for knob in knobs if knob.host == path):
            name, axis = min(knob.slots)
            if new[name][axis] != old[name][axis]:
                turns[knob] = Fraction(new[name][axis], old[name][axis])
        if turns and _shapes(host).items() <= (_built(host, turns) or {}).items():
            for knob, share in turns.items():
                knob.turn(host.config, share)
