"""What a minibatch sampler keeps for each parameter."""

from collections.abc import Mapping
from typing import TypeAlias, TypedDict, cast

import torch
from torch import Tensor

from ..common import memory
from ..common.checks import restored
from ..common.distributed import is_sharded, local
from ..common.group import Group
from ..common.precision import widest, working
from ..priors import needs_start
from . import masses
from .basis.matrices import BasisState, checked_copy
from .phases import phase_of
from .rule import Numbers

# One of a tensor's `Numbers`. For one chain on the CPU it is a float. Otherwise it is a tensor of shape () or
# (chains,), which a step makes a view of its table, so that it need not wait for the device.
Number: TypeAlias = float | Tensor
# The numbers that a state holds: of all but SGLD, and with a warm-up.
THERMOSTAT_NUMBERS = ("thermostat", "kinetic")
WARMUP_NUMBERS = ("gain", "allowance", "heat", "load", "work", "length")
# How old the running mean of the squared gradient counts as when the descent ends.
_AGE_AFTER_DESCENT = 200
PHASE_TENSORS = ("momentum", "squares", "gradient_mean", "growth", "last_gradient")


class TensorState(TypedDict, total=False):
    """A dict, since torch, its checkpoint tools and the frameworks all look into it."""

    started: bool
    # The float32 copy of half-precision weights.
    master: Tensor
    # The first weights, under a prior that is centred on them.
    centre: Tensor

    # All but SGLD. A descent has no momentum.
    momentum: Tensor
    # The last step's. It is a tensor under a diagonal mass. With chains, a float leaves out their masses.
    step_size: float | Tensor
    thermostat: Number
    kinetic: Number

    # With a warm-up: its length, and the step from which `squares` counts.
    warmup: int
    joined: int
    took_learned_step: bool
    # The running mean of the squared gradient.
    squares: Tensor
    # The descent's: the running mean of the gradient, and the log of the growth of each value's lr.
    gradient_mean: Tensor
    growth: Tensor
    # The tuning's.
    last_gradient: Tensor
    gain: Number
    allowance: Number
    heat: Number
    load: Number
    work: Number
    length: Number
    # Held by the first tensor of a block. The phase's tensors of all its members are then in that basis, and
    # only laid out like the weights.
    basis: BasisState


States = Mapping[Tensor, TensorState]


def is_on_host(weights: Tensor, group: Group) -> bool:
    """Whether its results can be read without a wait. Triton's interpreter treats the CPU as an accelerator."""
    return weights.is_cpu and group["fused"] != "triton"


def holds_floats(weights: Tensor, group: Group) -> bool:
    """Whether each `Number` of its state is a float."""
    return is_on_host(weights, group) and not group["chains"]


def _blank(parameter: Tensor) -> Tensor:
    dtype = working(parameter.dtype)
    return torch.empty_like(parameter, dtype=dtype) if is_sharded(parameter) else memory.blank_like(parameter, dtype)


def _first_numbers(names: tuple[str, ...], parameter: Tensor, group: Group) -> TensorState:
    numbers = {name: Numbers._field_defaults[name] for name in names}
    if not holds_floats(parameter, group):
        shape, device = (group["chains"],) if group["chains"] else (), parameter.device
        numbers = {name: torch.full(shape, n, device=device, dtype=widest(device)) for name, n in numbers.items()}
    return cast(TensorState, numbers)


@torch.inference_mode(False)
@torch.no_grad()
def new(parameter: Tensor, group: Group) -> TensorState:
    state: TensorState = {"started": False}
    if working(parameter.dtype) is not parameter.dtype:
        state["master"] = _blank(parameter).copy_(parameter)
    if needs_start(group["prior"]):
        state["centre"] = _blank(parameter).copy_(parameter)
    if "momentum" in group:
        state["step_size"] = _blank(parameter).zero_() if masses.is_diagonal(group["mass"]) else 0.0
        state.update(_first_numbers(THERMOSTAT_NUMBERS, parameter, group))
    if group["warmup"]:
        state.update({"warmup": group["warmup"], "joined": group["step"], "took_learned_step": False})
        state.update(_first_numbers(WARMUP_NUMBERS, parameter, group))
    state.update(cast(TensorState, {name: _blank(parameter).zero_() for name in phase_of(group).tensors(group)}))
    return state


@torch.no_grad()
def enter_phase(states: list[TensorState], group: Group) -> None:
    """Once a step has ended a phase. The next one gets the memory that the last one leaves."""
    wanted, reused = phase_of(group).tensors(group), list[Tensor]()
    for state in states:
        if "gradient_mean" in state:
            state["joined"] = max(state["joined"], group["step"] - _AGE_AFTER_DESCENT)
        held = cast(dict[str, Tensor], state)
        spare = [held.pop(name) for name in PHASE_TENSORS if name in state and name not in wanted]
        entered = {name: spare.pop() for name in wanted if name not in state}
        held.update(entered)
        reused += map(local, entered.values())
    if reused:
        torch._foreach_zero_(reused)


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
    state = cast(TensorState, restored(blank, found))
    if "basis" in found:
        state["basis"] = checked_copy(cast(BasisState, found["basis"]), group)
    return state


def restarted(parameter: Tensor, group: Group, state: TensorState) -> TensorState:
    """For a warm-up that begins anew."""
    return refill(parameter, group, {key: value for key, value in state.items() if key != "warmup"})


def without_views(state: Mapping[str, object]) -> dict[str, object]:
    """With numbers and a basis of its own. A view would be stored with all that it is a view of."""
    names = (*THERMOSTAT_NUMBERS, *WARMUP_NUMBERS, "basis")
    return {key: _cloned(value) if key in names else value for key, value in state.items()}


def _cloned(value: object) -> object:
    if isinstance(value, dict):
        return {key: _cloned(entry) for key, entry in value.items()}
    return value.clone() if isinstance(value, Tensor) else value


def tensors(state: TensorState) -> dict[str, Tensor]:
    """The entries that have the parameter's shape."""
    keys = ("master", "centre", "step_size", *PHASE_TENSORS)
    return {key: entry for key, entry in state.items() if key in keys and isinstance(entry, Tensor)}


def _suits(state: TensorState, parameter: Tensor) -> bool:
    """False once the parameter has been moved, cast or laid out anew."""
    weights, dtype = local(parameter), working(parameter.dtype)
    if ("master" in state) != (dtype is not parameter.dtype):
        return False
    permuted = not memory.is_wrapper(weights) and not weights.is_contiguous() and memory.has_no_gaps(weights)
    for held in map(local, tensors(state).values()):
        if held.device != weights.device or held.dtype is not dtype:
            return False
        if permuted and held.stride() != weights.stride():
            return False
        if weights.is_contiguous() and not held.is_contiguous():
            return False
    return True


def fitted(state: TensorState | None, parameter: Tensor, group: Group) -> TensorState:
    """`state` if it can serve the next step as it is, else a new one that carries it on."""
    if not state or not state["started"]:  # the weights may have been loaded since a step at lr 0
        return new(parameter, group)
    if state.get("warmup", group["warmup"]) != group["warmup"]:
        raise ValueError(
            f"warmup was {state['warmup']} when it began, and is now {group['warmup']}; build a new sampler"
        )
    lacks_centre = needs_start(group["prior"]) and "centre" not in state
    lacks_warmup = group["warmup"] and "warmup" not in state
    if lacks_centre or lacks_warmup or not _suits(state, parameter):
        state = refill(parameter, group, state)
    if "mass" in group and masses.is_diagonal(group["mass"]) and not isinstance(state["step_size"], Tensor):
        with torch.inference_mode(False), torch.no_grad():
            state = {**state, "step_size": _blank(parameter).fill_(state["step_size"])}
    return state
