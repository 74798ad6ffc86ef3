"""Tensors that take a step together: the rule's coefficients go to their backend, and its sums come back."""

from operator import truediv
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _prior_terms as prior_terms
from .._distributed import Shards, is_sharded, local_part, whole
from .._group import Group
from .._precision import working
from ..mass import Mass
from ..priors import PowerLaw, Prior, power_law
from . import masses, rule
from .backends.base import Backend, Key, Row, Slot, as_row, each_slot
from .state import TensorState


class Member(NamedTuple):
    parameter: Tensor
    state: TensorState
    slot: Slot
    # How many of its values move, on all ranks.
    moving: int


class Batch:
    """Members with one group, backend, device, dtype, sharding and last step size, under a scalar mass or none."""

    def __init__(self, group: Group, members: list[Member], backend: type[Backend]) -> None:
        self.group, self.members = group, members
        self.backend = backend([member.slot for member in members])
        self.shards = Shards.of(members[0].parameter)
        self._shard = self.shards.number
        self.device, self.on_cpu = members[0].slot.weights.device, members[0].slot.weights.is_cpu
        self._states = [member.state for member in members]
        self._parameters = [member.parameter for member in members]
        self._counts = self._row([float(member.moving) for member in members])
        self._ones = self._thermostats = self._row([1.0] * len(members))
        # The law, the seed and the path of the last draw of the mass; then that mass, and the typical one.
        self._drawn: tuple[Mass | None, int, int, float, float] = (None, 0, 0, 1.0, 1.0)

    def _row(self, values: list[float | Tensor]) -> Row:
        return as_row(values, self.members[0].slot.weights)

    def gradients(self) -> list[Tensor]:
        """This rank's gradients, with the force of any prior that is not a few numbers."""
        prior = self.group["prior"]
        gradients: list[Tensor] = [parameter.grad for parameter in self._parameters]  # type: ignore[misc]
        if self.shards.mesh is not None:
            gradients = [_local_gradient(g, p) for g, p in zip(gradients, self._parameters, strict=True)]
        if prior is None or power_law(prior) is not None:
            return gradients
        return [self._with_force(g, prior, m) for g, m in zip(gradients, self.members, strict=True)]

    @torch.no_grad()
    def _with_force(self, gradient: Tensor, prior: Prior, member: Member) -> Tensor:
        parameter, state = member.parameter, member.state
        weights = parameter.detach().to(working(parameter.dtype))
        if "master" in state:
            weights = torch.where(state["master"].to(parameter.dtype) == parameter, state["master"], weights)
        starts = None if member.slot.centre is None else whole(state["centre"])[None]
        force = local_part(prior_terms.forces(prior, whole(weights)[None], starts)[0], parameter)
        if member.slot.mask is not None:
            force = force.where(member.slot.mask, 0)
        return (force.to(weights.dtype) / self.group["num_data"]).add_(gradient)

    def _prior(self) -> PowerLaw | None:
        law = power_law(self.group["prior"])
        return law and PowerLaw(law.scale / self.group["num_data"], *law[1:])

    def move(self, gradients: list[Tensor], seed: int, step: int, healthy: Tensor | None) -> list[Row]:
        """Take the step, unless `healthy` is false. Returns this rank's sums for `settle`; SGLD has none."""
        group, key = self.group, Key(seed, self._shard, step)
        if "momentum" not in group:
            self.backend.apply(gradients, rule.overdamped_pace(group), self._ones, self._prior(), key, healthy)
            for state in self._states:
                state["started"] = True
            return []
        on = rule.has_thermostat(group)
        self._thermostats = self._row([state["thermostat"] for state in self._states]) if on else self._ones
        return self._move_with_momentum(gradients, key, healthy)

    def _move_with_momentum(self, gradients: list[Tensor], key: Key, healthy: Tensor | None) -> list[Row]:
        group, first = self.group, self._states[0]
        pace = rule.pace(group, key.step, *self._scalar_mass(key), first["step_size"] if first["started"] else None)
        sums = self.backend.apply(gradients, pace, self._thermostats, self._prior(), key, healthy)
        for state in self._states:
            state["step_size"] = pace.step_size
        return sums

    def _scalar_mass(self, key: Key) -> tuple[float, float]:
        """The mass of this path, and the typical one."""
        law, path, drawn = self.group["mass"], key.step // self.group["path_length"], self._drawn
        if drawn[0] is not law or drawn[1] != key.seed or drawn[2] != path:
            mass, typical = masses.draw_on_host(law, key.seed, path), masses.typical(law)
            drawn = self._drawn = (law, key.seed, path, float(mass), float(typical))
        return drawn[3:]

    def settle(self, sums: list[Row], healthy: Tensor | None) -> None:
        """Keep the next thermostat, from the sums of `move` over all shards."""
        kinetic, thermostats = each_slot(truediv, sums[0], self._counts), self._thermostats
        if rule.has_thermostat(self.group):
            thermostats = each_slot(rule.thermostat_update(self.group), thermostats, sums[1], self._counts)
        if healthy is not None:
            kinetic = kinetic.where(healthy, self._row([state["kinetic"] for state in self._states]))
            thermostats = torch.where(healthy, thermostats, self._thermostats)  # type: ignore[arg-type]
        for state, mean, thermostat in zip(self._states, kinetic, thermostats, strict=True):
            state["started"], state["kinetic"], state["thermostat"] = True, mean, thermostat


@torch.no_grad()
def _local_gradient(gradient: Tensor, parameter: Tensor) -> Tensor:
    assert is_sharded(gradient) and is_sharded(parameter)
    return gradient.redistribute(placements=parameter.placements).to_local()
