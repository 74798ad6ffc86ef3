"""What a minibatch sampler keeps for each parameter."""

from collections.abc import Mapping
from typing import TypedDict, cast

import torch
from torch import Tensor

from ..common import memory
from ..common.checks import restored
from ..common.distributed import is_sharded, local
from ..common.group import Group
from ..common.precision import working
from ..priors import needs_start
from . import masses, warmup
from .rows import Entry, Rows
from .warmup import Stage, Tuning


class TensorState(TypedDict, total=False):
    """A dict, since torch, its checkpoint tools and the frameworks all look into it."""

    started: bool
    # The float32 copy of half-precision weights.
    master: Tensor
    # The first weights, under a prior that is centred on them.
    centre: Tensor

    # All but SGLD.
    momentum: Tensor
    # The last step's. It is a tensor under a diagonal mass. With chains, a float leaves out their masses.
    step_size: float | Tensor
    # `r`, and the mean of `k`.
    thermostat: Entry
    kinetic: Entry

    # With a warm-up: its length, the step from which `squares` counts, and whether a learned step has been taken.
    warmup: int
    joined: int
    primed: bool
    # The running mean of the squared gradient.
    squares: Tensor
    # Only until warm-up ends: first a part of the descent, then the last gradient.
    spare: Tensor
    # The fields of `warmup.Tuning`.
    gain: Entry
    allowance: Entry
    heat: Entry
    load: Entry
    work: Entry
    length: Entry


States = Mapping[Tensor, TensorState]


def _blank(parameter: Tensor) -> Tensor:
    dtype = working(parameter.dtype)
    return torch.empty_like(parameter, dtype=dtype) if is_sharded(parameter) else memory.blank_like(parameter, dtype)


def _is_warming(group: Group) -> bool:
    return warmup.stage(group) in (Stage.DESCENT, Stage.TUNING)


@torch.inference_mode(False)
@torch.no_grad()
def new(parameter: Tensor, group: Group) -> TensorState:
    state: TensorState = {"started": False}
    entry = Rows(parameter, group).entry
    if working(parameter.dtype) is not parameter.dtype:
        state["master"] = _blank(parameter).copy_(parameter)
    if needs_start(group["prior"]):
        state["centre"] = _blank(parameter).copy_(parameter)
    if "momentum" in group:
        state["momentum"] = _blank(parameter).zero_()
        state["step_size"] = _blank(parameter).zero_() if masses.is_diagonal(group["mass"]) else 0.0
        state["thermostat"], state["kinetic"] = entry(1.0), entry(0.0)
    if group["warmup"]:
        state["warmup"], state["joined"], state["primed"] = group["warmup"], group["step"], False
        state["squares"] = _blank(parameter).zero_()
        state.update(cast(TensorState, {name: entry(value) for name, value in Tuning()._asdict().items()}))
    if _is_warming(group):
        state["spare"] = _blank(parameter).zero_()
    return state


@torch.inference_mode(False)
@torch.no_grad()
def refill(parameter: Tensor, group: Group, saved: Mapping[str, object]) -> TensorState:
    """A checked copy of `saved` that suits `parameter` as it is now."""
    blank = new(parameter, group)
    if "step_size" in blank:
        blank["step_size"] = _blank(parameter) if isinstance(saved["step_size"], Tensor) else 0.0
    if "centre" in saved:
        blank["centre"] = _blank(parameter)
    found = {key: value for key, value in blank.items() if key in ("master", "centre")} | dict(saved)
    if group["warmup"] and "warmup" not in saved:  # a warm-up that begins in mid-run
        found = {**blank, **{key: found[key] for key in ("started", "master", "centre") if key in found}}
    if isinstance(spare := found.get("spare"), tuple) and "spare" in blank:
        found["spare"] = spare[0]
    return cast(TensorState, restored(blank, found))


def for_checkpoint(state: Mapping[str, object]) -> dict[str, object]:
    """`torch.distributed.checkpoint` loads only the keys of a fresh state, so `spare` must not come and go.

    It takes a tuple as one opaque entry. That cannot hold shards, which get zeros instead.
    """
    if not isinstance(squares := state.get("squares"), Tensor):
        return dict(state)
    if is_sharded(squares):
        return {**state, "spare": state["spare"] if "spare" in state else torch.zeros_like(squares)}
    return {**state, "spare": (state["spare"],) if "spare" in state else ()}


def _suits(state: TensorState, parameter: Tensor) -> bool:
    """False once the parameter has been moved, cast or laid out anew."""
    weights, dtype = local(parameter), working(parameter.dtype)
    if ("master" in state) != (dtype is not parameter.dtype):
        return False
    ordered = not memory.is_wrapper(weights) and not weights.is_contiguous() and memory.has_no_gaps(weights)
    for held in map(local, tensors(state)):
        in_order = held.stride() == weights.stride() if ordered else held.is_contiguous() or not weights.is_contiguous()
        if held.device != weights.device or held.dtype is not dtype or not in_order:
            return False
    return True


def tensors(state: TensorState) -> list[Tensor]:
    """The entries that have the parameter's shape."""
    entries = map(state.get, ("momentum", "master", "centre", "step_size", "squares", "spare"))
    return [entry for entry in entries if isinstance(entry, Tensor)]


def fitted(state: TensorState | None, parameter: Tensor, group: Group) -> TensorState:
    """`state` if it can serve the next step as it is, else a new one that carries it on."""
    if not state or not state["started"]:  # the weights may have been loaded since a step at lr 0
        return new(parameter, group)
    if state.get("warmup", group["warmup"]) != group["warmup"]:
        raise ValueError(
            f"warmup was {state['warmup']} when it began, and is now {group['warmup']}; build a new sampler"
        )
    complete = ("centre" in state or not needs_start(group["prior"])) and ("warmup" in state or not group["warmup"])
    return state if complete and _suits(state, parameter) else refill(parameter, group, state)
