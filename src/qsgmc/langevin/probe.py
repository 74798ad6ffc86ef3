"""Measures minibatch noise on a few values of each tensor, now and then, for 100 steps on end.

A thermostat sees only a tensor's mean, which hides one loud row among many quiet ones. And it looks healthy under
shuffled epochs. The change of a gradient from step to step shows both.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.distributed import local
from ..common.group import Group
from ..common.precision import widest
from . import masses, rule, warmup
from .members import Member, Members
from .warmup import Tuning

# Watched in each tensor: values spaced evenly, and the largest gradients of either sign at each of the first steps.
_SPACED, _SEARCH_STEPS = 32, 8
# A step through a tensor that is unlikely to keep to one column.
_STRIDE = 1_000_003


class Reading(NamedTuple):
    """The noise's heat over the injected heat, in one tensor."""

    number: int
    group: Group
    mean: float
    loudest: float


class _Watch:
    def __init__(self, group: Group, member: Member, gradient: Tensor) -> None:
        self.group, self.member, size = group, member, gradient.numel()
        self._searches = _SEARCH_STEPS if size > _SPACED + 2 * _SEARCH_STEPS else 0
        self.spaced = _SPACED if self._searches else size
        self.places = torch.arange(self.spaced, device=gradient.device)
        if self._searches:
            self.places = self.places * _STRIDE % size
        self.gradients: list[Tensor] = []

    def record(self, gradient: Tensor) -> None:
        if self._searches:
            self.places = torch.cat([self.places, torch.stack([gradient.argmax(), gradient.argmin()])])
            self._searches -= 1
        else:
            self.gradients.append(gradient.take(self.places))


class Probe:
    def __init__(self) -> None:
        self._watches: dict[int, _Watch] = {}

    @torch.no_grad()
    def record(self, batches: list[Members], gradients: list[Sequence[Tensor]]) -> None:
        for batch, found in zip(batches, gradients, strict=True):
            if not batch.group["temperature"] or not warmup.is_over(batch.group):
                continue
            for member, gradient in zip(batch.members, found, strict=True):
                if (watch := self._watches.get(member.slot.number)) is None or watch.member.state is not member.state:
                    watch = self._watches[member.slot.number] = _Watch(batch.group, member, gradient)
                watch.record(gradient)

    @torch.no_grad()
    def read(self) -> list[Reading]:
        """Waits for the device, once."""
        watches = [watch for watch in self._watches.values() if len(watch.gradients) > 50 and len(watch.places)]
        watches = [watch for watch in watches if watch.group["temperature"] and watch.group["lr"]]
        if not watches:
            return []
        heats = [_heat(watch) for watch in watches]
        heats = [torch.stack([heat[: w.spaced].mean(), heat.max()]) for w, heat in zip(watches, heats, strict=True)]
        found = torch.stack([heat.to(heats[0].device) for heat in heats]).tolist()
        return [Reading(w.member.slot.number, w.group, *numbers) for w, numbers in zip(watches, found, strict=True)]


def _heat(watch: _Watch) -> Tensor:
    """`h**2 * variance / (2 * a * tau)` for each place, at the typical mass."""
    group, state, slot, places = watch.group, watch.member.state, watch.member.slot, watch.places
    heat = torch.stack(watch.gradients).to(widest(places.device)).diff(dim=0).square().mean(0) / (
        4 * rule.tau_of(group)
    )
    if slot.mask is not None:
        heat = heat * slot.mask.take(places)
    if group["warmup"]:
        assert slot.squares is not None
        chain = places // (slot.weights.numel() // (group["chains"] or 1))
        entries = [state[name] for name in Tuning._fields]  # type: ignore[literal-required]
        tuning = Tuning(*(entry.view(-1)[chain] if isinstance(entry, Tensor) else entry for entry in entries))
        reach, floor, friction = warmup.coefficients(warmup.basis(group), tuning)
        heat = heat * reach / ((slot.squares.take(places) + floor) * friction)
    if "momentum" not in group:
        return heat * rule.overdamped_pace(group).kick
    unit, last = rule.unit_step_size(group), state["step_size"]
    if isinstance(last, Tensor):  # a diagonal mass, for whose typical value the last one must do
        return heat * local(last).take(places) * (unit / rule.unit_friction(group))
    typical = masses.typical(group["mass"])
    return heat * (unit**2 / rule.unit_friction(group) / math.sqrt(typical if isinstance(typical, float) else 1.0))
