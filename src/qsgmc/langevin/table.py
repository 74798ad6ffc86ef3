"""The two tables that drive a backend: the settings that the host works out, and the numbers that the backend keeps."""

import functools
import operator
import sys
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..common.precision import widest
from ..priors import spares
from . import masses, warmup
from .phases import phase_of, random_parts, under_mass
from .rule import MASS_SETTINGS, Numbers, Settings
from .slots import Slot
from .state import THERMOSTAT_NUMBERS, WARMUP_NUMBERS, Number, holds_floats


def history(slot: Slot) -> tuple[bool, float | None]:
    """Whether its next step is a first one, and the size of its last. That is None under a diagonal mass."""
    state = slot.state
    is_first = not state.get("took_learned_step", state["started"])
    if slot.step_size is not None:
        return is_first, None
    return is_first, cast(float, state.get("step_size", 0.0))


def feels_prior(slot: Slot) -> bool:
    return not spares(slot.group["prior"], slot.parameter, slot.group["chains"])


class Cohort:
    """Tensors that share their settings, since they have one group and one history, and all or none feel the prior."""

    def __init__(self, slots: list[Slot], rows: np.ndarray) -> None:
        """`rows` is its part of the table of settings, with a row for each chain."""
        self._states = [slot.state for slot in slots]
        self._group, self._rows, self._feels_prior = slots[0].group, rows, feels_prior(slots[0])
        self._is_first, self._last_step_size = history(slots[0])
        self._in_basis = slots[0].in_basis
        self._step_size = self._last_step_size
        # The settings at a unit mass, and what they were worked out for.
        self.unit = Settings()
        self._key: tuple[int, bool, bool] | None = None
        # The steps that `rows` is right for, while the seed and the options stay as they are.
        self.steady_steps = range(0)

    def write_settings(self, seed: int, step: int, options_version: int) -> None:
        group = self._group
        path, phase = divmod(step, group.get("path_length", 1))
        refreshes = not phase and group.get("refresh", 0) > 0
        if self._key != (options_version, self._is_first, refreshes):
            self._key = options_version, self._is_first, refreshes
            self.unit = phase_of(group).settings(group, self._feels_prior, self._is_first, refreshes)
            self.unit = self.unit._replace(in_basis=1.0) if self._in_basis else self.unit
            self._rows[:] = self.unit
        if self.unit.descends or self.unit.overdamped:
            self.steady_steps = range(0 if self._is_first else sys.maxsize)
            return
        self._follow_mass(seed, step, path)
        is_steady = phase > 0 and not self._is_first and self._step_size == self._last_step_size
        self.steady_steps = range(step, step - phase + group["path_length"]) if is_steady else range(0)

    def _follow_mass(self, seed: int, step: int, path: int) -> None:
        law, chains, last = self._group["mass"], self._group["chains"], self._last_step_size
        if last is None and masses.is_diagonal(law):
            return
        mass = masses.draw(law, seed, path, chains)
        self._step_size = self.unit.step_size if chains else self.unit.step_size * float(mass) ** -0.5
        if last is None:  # the values' last steps differ, so the backend applies the mass to each
            return
        typical, last_mass = masses.typical(law), mass
        if chains or self.unit.learned:
            last_mass = masses.draw(law, seed, max(step - 1, 0) // self._group["path_length"], chains)
        last = last * last_mass**-0.5 if chains else last
        found = *under_mass(self.unit, mass, typical, last), *random_parts(self.unit, (last_mass, mass), typical, last)
        if isinstance(mass, np.ndarray):
            self._rows[:, :MASS_SETTINGS] = np.array(found).T
        else:
            self._rows[:, :MASS_SETTINGS] = found

    def record_step(self) -> None:
        """Keep the part of the states that lives on the host."""
        changes: dict[str, object] = {"started": True}
        if not self.unit.descends:
            if self.unit.learned:
                changes["took_learned_step"] = True
            if self._step_size != self._last_step_size:
                changes["step_size"] = self._step_size
            self._is_first, self._last_step_size = False, self._step_size
        for state in self._states:
            state.update(changes)  # type: ignore[typeddict-item]


class Table:
    """For the tensors of one backend. Making one changes nothing.

    `settings` is a float64 array of shape (cohorts, chains, `Settings`). `numbers` is a tensor on the weights' device,
    of shape (tensors * chains, `Numbers`).
    """

    def __init__(self, cohorts: list[list[Slot]]) -> None:
        self.slots = [slot for cohort in cohorts for slot in cohort]
        first = self.slots[0]
        self._chains = first.group["chains"]
        self.settings = np.zeros((len(cohorts), self._chains or 1, len(Settings._fields)))
        self._cohorts = [Cohort(slots, rows) for slots, rows in zip(cohorts, self.settings, strict=True)]
        self._cohort_of = {s.number: each for each, slots in zip(self._cohorts, cohorts, strict=True) for s in slots}
        self._place_of = {slot.number: place for place, slot in enumerate(self.slots)}
        self._unsteady = self._cohorts
        self._written_for: tuple[int, int] | None = None
        by_tensor = self._numbers_in_states()
        self.numbers = by_tensor.view(-1, len(Numbers._fields))
        self._by_slot = dict(
            zip(Numbers._fields, by_tensor.view(len(self.slots), -1, len(Numbers._fields)).unbind(2), strict=True)
        )
        self._holds_floats = holds_floats(first.weights, first.group)
        self._columns = self._columns_of_states(by_tensor)

    @torch.inference_mode(False)
    def _numbers_in_states(self) -> Tensor:
        device, shape = self.slots[0].weights.device, (self._chains,) if self._chains else ()
        # A number is made on the device, since a copy would wait.
        full = functools.cache(lambda value: torch.full(shape, value, device=device, dtype=widest(device)))
        columns = []
        for name, default in Numbers._field_defaults.items():
            entries = (slot.moving if name == "moving" else slot.state.get(name, default) for slot in self.slots)
            columns.append(torch.stack([entry if isinstance(entry, Tensor) else full(entry) for entry in entries]))
        return torch.stack([column.to(widest(device)) for column in columns], -1)

    def _columns_of_states(self, by_tensor: Tensor) -> list[tuple[str, list[dict[str, Number]], Tensor | np.ndarray]]:
        """For each number that some states must be given: its name, those states, and its column."""
        names: tuple[str, ...] = THERMOSTAT_NUMBERS
        if not self._holds_floats or any(warmup.is_running(slot.group) for slot in self.slots):
            names += WARMUP_NUMBERS
        found = []
        for name in names:
            if any(name in slot.state for slot in self.slots):
                states = [cast(dict[str, Number], slot.state) if name in slot.state else {} for slot in self.slots]
                column = by_tensor[..., Numbers._fields.index(name)]
                found.append((name, states, column.numpy() if self._holds_floats else column))
        return found

    def write_settings(self, seed: int, step: int, options_version: int) -> None:
        if (seed, options_version) == self._written_for:
            self._unsteady = [cohort for cohort in self._cohorts if step not in cohort.steady_steps]
        else:
            self._written_for, self._unsteady = (seed, options_version), self._cohorts
        for cohort in self._unsteady:
            cohort.write_settings(seed, step, options_version)

    def unit_of(self, slot: Slot) -> Settings:
        """Its settings at a unit mass, once they are written."""
        return self._cohort_of[slot.number].unit

    def put(self, name: str, slots: Sequence[Slot], values: Tensor) -> None:
        """Set one of the `Numbers` of some slots. `values` is (slot, chain)."""
        column, first = self._by_slot[name], self._place_of[slots[0].number]
        if all(map(operator.is_, slots, self.slots[first:])) and first + len(slots) <= len(self.slots):
            column[first : first + len(slots)] = values
        else:
            for slot, value in zip(slots, values, strict=True):
                column[self._place_of[slot.number]] = value

    def record_step(self) -> None:
        """Bring the states up to date."""
        for cohort in self._unsteady:
            cohort.record_step()
        for name, states, column in self._columns:
            entries = column.unbind() if isinstance(column, Tensor) else column.tolist()
            for state, entry in zip(states, entries, strict=True):
                state[name] = entry
        if not self._holds_floats:  # views keep up by themselves
            self._columns = []
