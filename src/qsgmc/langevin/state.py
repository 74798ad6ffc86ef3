"""What a minibatch sampler keeps for each parameter."""

from collections.abc import Mapping
from typing import TypedDict, cast

import torch
from torch import Tensor

from .. import _memory as memory
from .._checks import restored
from .._distributed import is_sharded, local
from .._group import Group
from .._precision import widest, working
from ..priors import needs_start
from . import masses


class TensorState(TypedDict, total=False):
    """A dict, since torch, its checkpoint tools and the frameworks all look into it. SGLD has only the first three."""

    started: bool
    # The float32 copy of half-precision weights.
    master: Tensor
    # The first weights, under a prior that is centred on them.
    centre: Tensor
    momentum: Tensor
    # The last step's. A tensor under a diagonal mass.
    step_size: float | Tensor
    # `r` and the mean of `k`. On an accelerator they are tensors, so that no step waits for them.
    thermostat: float | Tensor
    kinetic: float | Tensor


def _blank(parameter: Tensor) -> Tensor:
    dtype = working(parameter.dtype)
    return torch.empty_like(parameter, dtype=dtype) if is_sharded(parameter) else memory.blank_like(parameter, dtype)


@torch.inference_mode(False)
@torch.no_grad()
def new(parameter: Tensor, group: Group) -> TensorState:
    state: TensorState = {"started": False}
    if working(parameter.dtype) is not parameter.dtype:
        state["master"] = _blank(parameter).copy_(parameter)
    if needs_start(group["prior"]):
        state["centre"] = _blank(parameter).copy_(parameter)
    if "momentum" in group:
        state["momentum"] = _blank(parameter).zero_()
        state["step_size"] = _blank(parameter).zero_() if masses.is_diagonal(group["mass"]) else 0.0
        state["thermostat"], state["kinetic"] = _number(1.0, parameter), _number(0.0, parameter)
    return state


def _number(value: float, parameter: Tensor) -> float | Tensor:
    device = parameter.device
    return value if parameter.is_cpu else torch.full((), value, device=device, dtype=widest(device))


@torch.inference_mode(False)
@torch.no_grad()
def refill(parameter: Tensor, group: Group, saved: Mapping[str, object]) -> TensorState:
    """A checked copy of `saved` that suits `parameter` as it is now."""
    blank = new(parameter, group)
    if "step_size" in blank:
        blank["step_size"] = _blank(parameter) if isinstance(saved["step_size"], Tensor) else 0.0
    if "centre" in saved:
        blank["centre"] = _blank(parameter)
    optional = {key: value for key, value in blank.items() if key in ("master", "centre") and key not in saved}
    return cast(TensorState, restored(blank, {**saved, **optional}))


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
    entries = (state.get("momentum"), state.get("master"), state.get("centre"), state.get("step_size"))
    return [entry for entry in entries if isinstance(entry, Tensor)]


def fitted(state: TensorState | None, parameter: Tensor, group: Group) -> TensorState:
    """`state` if it can serve the next step as it is, else a new one that carries it on."""
    if not state or not state["started"]:  # the weights may have been loaded since a step at lr 0
        return new(parameter, group)
    if _suits(state, parameter) and ("centre" in state or not needs_start(group["prior"])):
        return state
    return refill(parameter, group, state)
