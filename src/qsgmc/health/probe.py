"""Measures minibatch noise for 100 steps on end: on a few values of each tensor, and in the worst direction.

A thermostat sees only a tensor's mean, which hides one loud row among many quiet ones. And it looks healthy under
shuffled epochs. The change of a gradient from step to step shows both.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.group import Group
from ..common.precision import widest, working
from ..langevin import masses, phases, rule, warmup
from ..langevin.backends.base import Gradients, ToAxes
from ..langevin.rule import Numbers
from ..langevin.slots import Slot
from ..langevin.state import WARMUP_NUMBERS, Number
from .direction import DirectionSearch

# Watched in each tensor: values spaced evenly, and the largest gradients of either sign at each of the first steps.
_SPACED, _SEARCH_STEPS = 32, 8
# A step through a tensor that is unlikely to keep to one column.
_STRIDE = 1_000_003
# The worst direction is sought among about this many values, with some from the start of each tensor.
_SEARCHED, _LEAST_SEARCHED = 2**19, 16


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

    def record(self, gradient: Tensor) -> None:
        if self._searches:
            self.places = torch.cat([self.places, torch.stack([gradient.argmax(), gradient.argmin()])])
            self._searches -= 1
        else:
            self.gradients.append(gradient.take(self.places))


class Probe:
    """`size` is the number of values of all parameters. Each step calls `observe` for each backend, then `end_step`."""

    def __init__(self, search: DirectionSearch, size: int) -> None:
        self._search, self._share = search, min(_SEARCHED / max(size, 1), 1.0)
        self._watches: dict[int, _Watch] = {}
        self._kicks: list[Tensor] = []
        # For the tensors that move on the axes. So few steps hardly change them.
        self._scales: dict[tuple[object, ...], Tensor] = {}

    @torch.no_grad()
    def observe(self, slots: list[Slot], gradients: Gradients, to_axes: ToAxes | None) -> None:
        """`gradients` are those that a backend has checked."""
        watched, searched = [], []
        for index, slot in enumerate(slots):
            if not _is_sampling(slot):
                continue
            watch, gradient = self._watches.get(slot.number), gradients[index]
            if watch is None or watch.slot.state is not slot.state:
                watch = self._watches[slot.number] = _Watch(slot)
            if gradient is None:
                gradient = watch.places.new_zeros((), dtype=slot.weights.dtype).expand(slot.weights.shape)
            watch.record(gradient)
            watched.append(slot)
            if to_axes is None:
                start = self._start_of(gradient, slot)
                # A gradient that was made on demand must not be kept.
                searched.append(start if isinstance(gradients, list) else start.clone())
        if watched and to_axes is None:
            self._kicks.append(torch.cat(searched, 1).float().mul_(self._scale(watched)))
        elif watched and to_axes is not None:
            # A renewal changes the basis, but a kick that is turned back to the axes stays the same.
            kicks = to_axes([_kick(slot, gradient) for slot, gradient in zip(slots, gradients, strict=True)])  # type: ignore[arg-type]
            pairs = zip(kicks, slots, strict=True)
            self._kicks.append(torch.cat([self._start_of(*pair) for pair in pairs if _is_sampling(pair[1])], 1).float())

    def _start_of(self, values: Tensor, slot: Slot) -> Tensor:
        """The first values of each chain."""
        by_chain = _by_chain(values, slot)
        return by_chain[:, : max(int(by_chain.shape[1] * self._share), _LEAST_SEARCHED)]

    def _scale(self, slots: list[Slot]) -> Tensor:
        key = (slots[0].weights.device, *(slot.number for slot in slots))
        if key not in self._scales:
            heats = [_heat_of_noise(slot, lambda values, slot=slot: self._start_of(values, slot)) for slot in slots]  # type: ignore[misc]
            self._scales[key] = torch.cat(heats, 1).sqrt().float()
        return self._scales[key]

    @torch.no_grad()
    def end_step(self) -> None:
        kicks, self._kicks = self._kicks, []
        if kicks:
            self._search.record(kicks[0] if len(kicks) == 1 else torch.cat([k.to(kicks[0].device) for k in kicks], 1))

    @torch.no_grad()
    def read(self) -> list[Reading]:
        """Waits for the device, once."""
        watches = [watch for watch in self._watches.values() if len(watch.gradients) > 50 and len(watch.places)]
        watches = [watch for watch in watches if _is_sampling(watch.slot) and watch.slot.group["lr"]]
        if not watches:
            return []
        heats = [_heat(watch) for watch in watches]
        heats = [torch.stack([heat[: w.spaced].mean(), heat.max()]) for w, heat in zip(watches, heats, strict=True)]
        found = torch.stack([heat.to(heats[0].device) for heat in heats]).tolist()
        return [Reading(w.slot.number, w.slot.group, *numbers) for w, numbers in zip(watches, found, strict=True)]


def _is_sampling(slot: Slot) -> bool:
    return bool(slot.group["temperature"]) and warmup.is_over(slot.group)


def _by_chain(values: Tensor, slot: Slot) -> Tensor:
    chains = slot.group["chains"] or 1
    return values.reshape(chains, values.numel() // chains)


def _kick(slot: Slot, gradient: Tensor) -> Tensor:
    if not _is_sampling(slot):
        return torch.zeros_like(gradient)
    return _heat_of_noise(slot, lambda values: _by_chain(values, slot)).sqrt_().view(gradient.shape).mul_(gradient)


def _heat(watch: _Watch) -> Tensor:
    """For each place."""
    slot, places = watch.slot, watch.places
    variance = torch.stack(watch.gradients).to(widest(places.device)).diff(dim=0).square().mean(0) / 2
    return variance * _heat_of_noise(slot, lambda values: values.take(places))


def _heat_of_noise(slot: Slot, select: Callable[[Tensor], Tensor]) -> Tensor:
    """`h**2 / (2 * a * tau)` at the typical mass, for the values that `select` takes from a tensor like the weights.

    It is the heat that a unit of a gradient's variance brings, over the injected heat.
    """
    unit = phases.phase_of(slot.group).settings(slot.group, feels_prior=True, is_first=False, starts_path=False)
    shape, dtype = slot.weights.shape, working(slot.weights.dtype)
    if slot.squares is None:
        heat = select(torch.ones((), dtype=dtype, device=slot.weights.device).expand(shape)).clone()
    else:
        reach, floor, friction = rule.learned_step(unit, Numbers(**{n: slot.state.get(n) for n in WARMUP_NUMBERS}))
        floor, scale = (_for_values(number, slot, select) for number in (floor, reach / friction))
        heat = scale / (select(slot.squares) + floor)
    if slot.mask is not None:
        heat *= select(slot.mask)
    if unit.overdamped:
        return heat.mul_(unit.kick / (2 * unit.tau))
    if slot.step_size is not None:  # a diagonal mass, for whose typical value the last one must do
        step_size = select(slot.step_size)
    else:
        typical = masses.typical(slot.group["mass"])
        step_size = unit.step_size * (typical if isinstance(typical, float) else 1.0) ** -0.5
    return heat.mul_(step_size * (unit.step_size / (2 * unit.tau * unit.friction)))


def _for_values(number: Number, slot: Slot, select: Callable[[Tensor], Tensor]) -> Number:
    """One of the `Numbers`, so that it broadcasts to what `select` takes."""
    if not isinstance(number, Tensor):
        return float(number)
    number, shape = number.to(working(slot.weights.dtype)), slot.weights.shape
    return select(number.view(-1, *[1] * (len(shape) - 1)).expand(shape)) if number.ndim else number
