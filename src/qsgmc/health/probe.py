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
from ..langevin import masses, rule, warmup
from ..langevin.backends.base import Gradients, ToAxes
from ..langevin.elementwise import at_least, at_most
from ..langevin.phases import phase_of
from ..langevin.rule import Numbers
from ..langevin.slots import Slot
from ..langevin.state import WARMUP_NUMBERS
from .direction import DirectionSearch

# Observed in each tensor: values spaced evenly, and the largest gradients of either sign at each of the first steps.
_SPACED, _SEARCH_STEPS = 32, 8
# A step through a tensor that is unlikely to keep to one column.
_STRIDE = 1_000_003
# The fewest steps from which a tensor's noise is read.
_FEWEST_STEPS = 50
# Where noise took up this share of a tuned step, all changes of the gradient count as noise.
_MOSTLY_NOISE = 0.75
# The worst direction is sought among about this many values, with some from the start of each tensor.
_SEARCHED, _LEAST_SEARCHED = 2**19, 16


class Reading(NamedTuple):
    """The noise's heat over the injected heat, in one tensor."""

    number: int
    group: Group
    mean: float
    loudest: float


class _Watch:
    """A unit of a gradient's variance brings `h**2 / (2 * a * tau)` times the injected heat, at the typical mass.

    That is `scale / (squares + floor)` after a warm-up, and otherwise `scale`.
    """

    def __init__(self, slot: Slot, share: float) -> None:
        self.slot, size, self._chains = slot, slot.weights.numel(), slot.group["chains"] or 1
        self._searched = max(int(size // self._chains * share), _LEAST_SEARCHED)
        self._searches = _SEARCH_STEPS if size > _SPACED + 2 * _SEARCH_STEPS else 0
        self._spaced = _SPACED if self._searches else size
        self.places = torch.arange(self._spaced, device=slot.weights.device)
        if self._searches:
            self.places = self.places * _STRIDE % size
        self.gradients: list[Tensor] = []
        self.scale, self.floor = (_for_values(number, slot) for number in _heat_numbers(slot))

    def record(self, gradient: Tensor) -> None:
        if self._searches:
            self.places = torch.cat([self.places, torch.stack([gradient.argmax(), gradient.argmin()])])
            self._searches -= 1
        else:
            self.gradients.append(gradient.take(self.places))

    def start_of(self, values: Tensor) -> Tensor:
        """The values of each chain among which the worst direction is sought."""
        return values.reshape(self._chains, values.numel() // self._chains)[:, : self._searched]

    def heat_of_noise(self, select: Callable[[Tensor], Tensor]) -> Tensor:
        """For the values that `select` takes from a tensor like the weights."""
        slot, heat = self.slot, select(self.scale)
        heat = heat if slot.squares is None else heat / (select(slot.squares) + select(self.floor))
        heat = heat if slot.mask is None else heat * select(slot.mask)
        return heat * select(slot.step_size) if _has_masses_of_its_own(slot) else heat  # type: ignore[arg-type]

    def heats(self) -> Tensor:
        """The mean one, and the loudest."""
        variances = torch.stack(self.gradients).to(widest(self.places.device)).diff(dim=0).square().mean(0) / 2
        heats = variances * self.heat_of_noise(lambda values: values.take(self.places))
        return torch.stack([heats[: self._spaced].mean(), heats.max()])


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
        watches, starts = dict[int, _Watch](), []
        for place in (place for place, slot in enumerate(slots) if _is_sampling(slot)):
            watch = watches[place] = self._watch(slots[place])
            if (gradient := gradients[place]) is None:
                gradient = torch.zeros((), dtype=watch.slot.weights.dtype, device=watch.scale.device).expand_as(
                    watch.scale
                )
            watch.record(gradient)
            if to_axes is None:  # a gradient that was made on demand must not be kept
                starts.append(
                    watch.start_of(gradient) if isinstance(gradients, list) else watch.start_of(gradient).clone()
                )
        if watches and to_axes is None:
            self._kicks.append(torch.cat(starts, 1).float().mul_(self._scale(list(watches.values()))))
        elif watches and to_axes is not None:
            # A renewal changes the basis, but a kick that is turned back to the axes stays the same.
            kicks = dict(zip(watches, _kicks(list(watches.values()), [gradients[p] for p in watches]), strict=True))  # type: ignore[misc]
            on_axes = to_axes([kicks[p] if p in kicks else torch.zeros_like(s.weights) for p, s in enumerate(slots)])
            self._kicks.append(torch.cat([watch.start_of(on_axes[p]) for p, watch in watches.items()], 1).float())

    def _watch(self, slot: Slot) -> _Watch:
        if slot.number not in self._watches or self._watches[slot.number].slot.state is not slot.state:
            self._watches[slot.number] = _Watch(slot, self._share)
        return self._watches[slot.number]

    def _scale(self, watches: list[_Watch]) -> Tensor:
        key = (watches[0].scale.device, *(watch.slot.number for watch in watches))
        if key not in self._scales:
            self._scales[key] = torch.cat([watch.heat_of_noise(watch.start_of) for watch in watches], 1).sqrt().float()
        return self._scales[key]

    @torch.no_grad()
    def end_step(self) -> None:
        kicks, self._kicks = self._kicks, []
        if kicks:
            self._search.record(kicks[0] if len(kicks) == 1 else torch.cat([k.to(kicks[0].device) for k in kicks], 1))

    @torch.no_grad()
    def read(self) -> list[Reading]:
        """Waits for the device, once."""
        watches = [
            each for each in self._watches.values() if len(each.gradients) > _FEWEST_STEPS and each.scale.numel()
        ]
        watches = [watch for watch in watches if _is_sampling(watch.slot) and watch.slot.group["lr"]]
        found = (
            torch.stack([watch.heats().to(watches[0].scale.device) for watch in watches]).tolist() if watches else []
        )
        return [Reading(w.slot.number, w.slot.group, *numbers) for w, numbers in zip(watches, found, strict=True)]


def _is_sampling(slot: Slot) -> bool:
    return bool(slot.group["temperature"]) and warmup.is_over(slot.group)


def _kicks(watches: list[_Watch], gradients: list[Tensor]) -> list[Tensor]:
    """Under a learned step, in units in which a variance is the noise's heat over the injected heat."""
    kicks = torch._foreach_add([watch.slot.squares for watch in watches], [watch.floor for watch in watches])  # type: ignore[misc]
    torch._foreach_div_(kicks, [watch.scale for watch in watches])
    torch._foreach_rsqrt_(kicks)
    torch._foreach_mul_(kicks, gradients)
    return list(kicks)


def _has_masses_of_its_own(slot: Slot) -> bool:
    """Then its last step sizes must do for the typical ones."""
    return slot.step_size is not None and not isinstance(masses.typical(slot.group["mass"]), float)


def _heat_numbers(slot: Slot) -> tuple[float | Tensor, float | Tensor]:
    """The `scale` and the `floor` of its watch, as one number or one for each chain."""
    unit = phase_of(slot.group).settings(slot.group, feels_prior=True, is_first=False, starts_path=False)
    numbers = Numbers(**{name: slot.state[name] for name in WARMUP_NUMBERS if name in slot.state})  # type: ignore[literal-required]
    reach, floor, friction = rule.learned_step(unit, numbers)
    if unit.overdamped:
        return reach / friction * unit.kick / (2 * unit.tau), floor
    if unit.learned:
        # The changes of a gradient show curvature too, and the tuning has told the two apart.
        reach = reach * at_most(numbers.heat / at_least(_MOSTLY_NOISE * unit.aim * numbers.load, 1e-30), 1.0)
    step_size = 1.0 if _has_masses_of_its_own(slot) else unit.step_size * masses.typical(slot.group["mass"]) ** -0.5
    return reach / friction * step_size * unit.step_size / (2 * unit.tau * unit.friction), floor


def _for_values(number: float | Tensor, slot: Slot) -> Tensor:
    """In the shape of the weights, and without memory for each value."""
    weights, dtype = slot.weights, working(slot.weights.dtype)
    if not isinstance(number, Tensor):
        number = torch.full((), float(number), dtype=dtype, device=weights.device)
    return number.to(dtype).view((*number.shape, *[1] * (weights.ndim - number.ndim))).expand(weights.shape)
