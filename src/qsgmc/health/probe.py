"""Measures minibatch noise on a few values of each tensor, now and then, for 100 steps on end.

A thermostat sees only a tensor's mean, which hides one loud row among many quiet ones. And it looks healthy under
shuffled epochs. The change of a gradient from step to step shows both.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.group import Group
from ..common.precision import widest
from ..langevin import masses, rule, settings, warmup
from ..langevin.backends.base import Gradients
from ..langevin.rule import Numbers
from ..langevin.slots import Slot
from ..langevin.state import WARMUP_NUMBERS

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
    def __init__(self, slot: Slot) -> None:
        self.slot, size = slot, slot.weights.numel()
        self._searches = _SEARCH_STEPS if size > _SPACED + 2 * _SEARCH_STEPS else 0
        self.spaced = _SPACED if self._searches else size
        self.places = torch.arange(self.spaced, device=slot.weights.device)
        if self._searches:
            self.places = self.places * _STRIDE % size
        self.gradients: list[Tensor] = []

    def record(self, gradient: Tensor | None) -> None:
        if gradient is None:
            gradient = self.places.new_zeros((), dtype=self.slot.weights.dtype).expand(self.slot.weights.shape)
        if self._searches:
            self.places = torch.cat([self.places, torch.stack([gradient.argmax(), gradient.argmin()])])
            self._searches -= 1
        else:
            self.gradients.append(gradient.take(self.places))


class Probe:
    def __init__(self) -> None:
        self._watches: dict[int, _Watch] = {}

    @torch.no_grad()
    def record(self, slots: list[Slot], gradients: Gradients) -> None:
        """`gradients` are those that a backend has checked."""
        for index, slot in enumerate(slots):
            if slot.group["temperature"] and warmup.is_over(slot.group):
                watch = self._watches.get(slot.number)
                if watch is None or watch.slot.state is not slot.state:
                    watch = self._watches[slot.number] = _Watch(slot)
                watch.record(gradients[index])

    @torch.no_grad()
    def read(self) -> list[Reading]:
        """Waits for the device, once."""
        watches = [watch for watch in self._watches.values() if len(watch.gradients) > 50 and len(watch.places)]
        watches = [watch for watch in watches if watch.slot.group["temperature"] and watch.slot.group["lr"]]
        if not watches:
            return []
        heats = [_heat(watch) for watch in watches]
        heats = [torch.stack([heat[: w.spaced].mean(), heat.max()]) for w, heat in zip(watches, heats, strict=True)]
        found = torch.stack([heat.to(heats[0].device) for heat in heats]).tolist()
        return [Reading(w.slot.number, w.slot.group, *numbers) for w, numbers in zip(watches, found, strict=True)]


def _heat(watch: _Watch) -> Tensor:
    """`h**2 * variance / (2 * a * tau)` for each place, at the typical mass."""
    slot, places = watch.slot, watch.places
    unit = settings.at_unit_mass(slot.group, feels_prior=True, is_first=False, starts_path=False)
    variance = torch.stack(watch.gradients).to(widest(places.device)).diff(dim=0).square().mean(0) / 2
    heat = variance / (2 * unit.tau)
    if slot.mask is not None:
        heat = heat * slot.mask.take(places)
    if slot.squares is not None:
        chain = places // (slot.weights.numel() // (slot.group["chains"] or 1))
        entries = {name: slot.state.get(name) for name in WARMUP_NUMBERS}
        numbers = {
            name: each.reshape(-1)[chain] if isinstance(each, Tensor) else each for name, each in entries.items()
        }
        reach, floor, friction = rule.learned_step(unit, Numbers(**numbers))
        heat = heat * reach / ((slot.squares.take(places) + floor) * friction)
    if unit.overdamped:
        return heat * unit.kick
    typical = masses.typical(slot.group["mass"])
    if slot.step_size is not None:  # a diagonal mass, for whose typical value the last one must do
        step_size = slot.step_size.take(places)
    else:
        step_size = unit.step_size * (typical if isinstance(typical, float) else 1.0) ** -0.5
    return heat * step_size * (unit.step_size / unit.friction)
