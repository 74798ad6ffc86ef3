"""Parameters that share their options and their history, and their gradients."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import prior_terms
from ..common.distributed import Shards, is_sharded, local_part, whole
from ..common.group import Group
from ..common.precision import working
from ..priors import PowerLaw, Prior, power_law, spares
from .backends.base import Slot
from .rows import Entry
from .state import TensorState


class Member(NamedTuple):
    parameter: Tensor
    state: TensorState
    slot: Slot
    # How many of its values move on all ranks, for each chain. It is at least 1, since it divides.
    moving: Entry


def needs_force(group: Group) -> bool:
    """Whether the prior is not just a few numbers, so that its force is a tensor of its own."""
    return group["prior"] is not None and power_law(group["prior"]) is None


class Members:
    """They have one group, device, dtype, sharding and history, and the prior acts on all of them or on none."""

    def __init__(self, group: Group, members: list[Member]) -> None:
        self.group, self.members, self.device = group, members, members[0].slot.weights.device
        self.shards = Shards.of(members[0].parameter)
        self.states = [member.state for member in members]
        self.parameters = [member.parameter for member in members]
        self._spared = spares(group["prior"], self.parameters[0], group["chains"])

    @cached_property
    def _zero(self) -> Tensor:
        return torch.zeros((), dtype=self.members[0].slot.weights.dtype, device=self.device)

    def is_missing(self, gradient: Tensor) -> bool:
        return gradient._base is self._zero

    def gradients(self) -> list[Tensor]:
        """This rank's gradients, with the force of any prior that is not a few numbers. A missing one is zero."""
        gradients = [p.grad for p in self.parameters]
        if self.shards.mesh is not None or needs_force(self.group) or any(g is None for g in gradients):
            return [self.gradient(index) for index in range(len(gradients))]
        return gradients  # type: ignore[return-value]

    def gradient(self, index: int) -> Tensor:
        member, prior = self.members[index], self.group["prior"]
        if (gradient := member.parameter.grad) is None:
            gradient = self._zero.expand(member.slot.weights.shape)
        elif self.shards.mesh is not None:
            gradient = _local_gradient(gradient, member.parameter)
        return self._with_force(gradient, prior, member) if prior is not None and needs_force(self.group) else gradient

    @torch.no_grad()
    def _with_force(self, gradient: Tensor, prior: Prior, member: Member) -> Tensor:
        parameter, state = member.parameter, member.state
        weights = parameter.detach().to(working(parameter.dtype))
        if "master" in state:
            weights = torch.where(state["master"].to(parameter.dtype) == parameter, state["master"], weights)
        shape = parameter.shape if self.group["chains"] else (1, *parameter.shape)
        starts = None if member.slot.centre is None else whole(state["centre"]).view(shape)
        force = prior_terms.forces(prior, whole(weights).view(shape), starts).view(parameter.shape)
        force = local_part(force, parameter)
        if member.slot.mask is not None:
            force = force.where(member.slot.mask, 0)
        return (force.to(weights.dtype) / self.group["num_data"]).add_(gradient)

    def prior(self) -> PowerLaw | None:
        law = None if self._spared else power_law(self.group["prior"])
        return law and PowerLaw(law.scale / self.group["num_data"], *law[1:])

    def last_step_size(self) -> float | Tensor | None:
        first = self.states[0]
        return first["step_size"] if first.get("primed", first["started"]) else None


class OnDemand(Sequence[Tensor]):
    """The gradients of `members`, each from `make` whenever it is asked for."""

    def __init__(self, members: Members, make: Callable[[Members, int], Tensor]) -> None:
        self._members, self._make = members, make

    def __len__(self) -> int:
        return len(self._members.members)

    def __getitem__(self, index: int) -> Tensor:  # type: ignore[override]
        return self._make(self._members, range(len(self))[index])


@torch.no_grad()
def _local_gradient(gradient: Tensor, parameter: Tensor) -> Tensor:
    assert is_sharded(gradient) and is_sharded(parameter)
    return gradient.redistribute(placements=parameter.placements).to_local()
