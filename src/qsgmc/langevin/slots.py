"""The memory that a step moves for one parameter, and the gradient that it moves along."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..common import memory, prior_terms
from ..common.distributed import is_sharded, local, local_part, whole
from ..common.group import Group
from ..common.precision import widest, working
from ..priors import Normal, learns_scale, mean_of, needs_start, power_law
from .state import Number, TensorState, tensors

T = TypeVar("T")
# torch takes tensors in rounds of at most this many values, or one by one. So no temporary grows with the model.
ROUND_SIZE = 2**24
# Names the parameter with this number.
Describe = Callable[[int], str]


class Slot(NamedTuple):
    """A parameter that takes part in a step."""

    # Its place among all of the sampler's.
    number: int
    parameter: Tensor
    group: Group
    state: TensorState

    # This rank's part of it, and of what goes with it. All have one shape, and `TensorState` describes them.
    weights: Tensor
    momentum: Tensor | None = None
    master: Tensor | None = None
    centre: Tensor | None = None
    squares: Tensor | None = None
    gradient_mean: Tensor | None = None
    growth: Tensor | None = None
    last_gradient: Tensor | None = None
    step_size: Tensor | None = None
    # False where the weights stay as they are, and the momentum is 0.
    mask: Tensor | None = None

    # How many of its values move on all ranks, for each chain. It is at least 1, since it divides.
    moving: Number = 1.0
    # As in `Settings`.
    in_basis: bool = False


def in_rounds(items: Sequence[T], size: Callable[[T], int] = lambda slot: slot.parameter.numel()) -> Iterator[list[T]]:  # type: ignore[attr-defined]
    filling: list[T] = []
    room = ROUND_SIZE
    for item in items:
        if filling and size(item) > room:
            yield filling
            filling, room = [], ROUND_SIZE
        filling.append(item)
        room -= size(item)
    if filling:
        yield filling


def check_memory(number: int, parameter: Tensor, state: TensorState, describe: Describe) -> None:
    weights, held = local(parameter), tensors(state).values()
    if any(tensor.shape != parameter.shape for tensor in held):
        raise ValueError(f"{describe(number)} has changed shape; build a new sampler, as after prune()")
    if any(memory.is_freed(local(tensor)) for tensor in (parameter, *held)):
        raise ValueError(f"the memory of {describe(number)} or of its state has been freed")
    if memory.is_wrapper(weights):
        try:
            memory.blank_like(weights, weights.dtype).copy_(weights)
        except Exception as error:  # a subclass raises whatever it likes
            kind = type(weights).__name__
            raise TypeError(f"{describe(number)} is a {kind}, whose values copy_ cannot read") from error
    elif any(size > 1 and not stride for size, stride in zip(weights.shape, weights.stride(), strict=True)):
        raise ValueError(f"values of {describe(number)} share memory, as after expand(); use a clone")


def make_slot(number: int, parameter: Tensor, group: Group, state: TensorState) -> Slot:
    weights, chains, mask = local(parameter), group["chains"], group["mask"]
    moving: Number = float(parameter.numel() // (chains or 1))
    if mask is not None:
        all_of_it = whole(mask).expand(parameter.shape)
        mask = memory.blank_like(weights, torch.bool).copy_(local_part(all_of_it, parameter))
        if chains:
            moving = mask.reshape(chains, -1).sum(1).clamp_min(1).to(widest(mask.device))
        else:
            moving = float(all_of_it.sum())
    held = {key: local(tensor) for key, tensor in tensors(state).items()}
    if not needs_start(group["prior"]):
        held.pop("centre", None)
    if (prior := with_array_mean(group)) is not None:
        blank, shape = memory.blank_like(weights, working(weights.dtype)), parameter.shape
        held["centre"] = blank.copy_(local_part(mean_of(prior, blank, shape[bool(chains) :]).expand(shape), parameter))
    return Slot(number, parameter, group, state, weights, mask=mask, moving=moving, in_basis=False, **held)


def with_array_mean(group: Group) -> Normal | None:
    """A learned prior whose mean a slot must hold as its `centre`."""
    prior = group["prior"]
    return prior if isinstance(prior, Normal) and learns_scale(prior) and isinstance(prior.mean, Tensor) else None


def needs_force(group: Group) -> bool:
    """Whether the prior is not just a few numbers, so that its force is a tensor of its own."""
    prior = group["prior"]
    return prior is not None and power_law(prior) is None and not learns_scale(prior)


@torch.no_grad()
def gradient_of(slot: Slot) -> Tensor | None:
    """This rank's part, with the force of any prior that is not a few numbers. None stands for zeros."""
    parameter, gradient = slot.parameter, slot.parameter.grad
    if gradient is not None and is_sharded(gradient) and is_sharded(parameter):
        gradient = gradient.redistribute(placements=parameter.placements).to_local()
    if not needs_force(slot.group):
        return gradient
    force = _force_on(slot) / slot.group["num_data"]
    return force if gradient is None else force.add_(gradient)


def _force_on(slot: Slot) -> Tensor:
    parameter, state, prior = slot.parameter, slot.state, slot.group["prior"]
    assert prior is not None
    weights = parameter.detach().to(working(parameter.dtype))
    if "master" in state:
        weights = exact_weights(weights, state["master"], parameter.dtype)
    shape = parameter.shape if slot.group["chains"] else (1, *parameter.shape)
    starts = None if slot.centre is None else whole(state["centre"]).view(shape)
    force = prior_terms.forces(prior, whole(weights).view(shape), starts).view(parameter.shape)
    force = local_part(force, parameter).to(weights.dtype)
    return force if slot.mask is None else force.where(slot.mask, 0)


def exact_weights(weights: Tensor, master: Tensor, dtype: torch.dtype, in_place: bool = False) -> Tensor:
    """The master copy of weights of `dtype`, but where the user has written to them and left it out of date."""
    return torch.where(master.to(dtype) == weights, master, weights, out=master if in_place else None)
