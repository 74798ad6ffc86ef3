"""Tensors that take a step together: the rule's coefficients go to their backend, and its sums come back."""

from collections.abc import Sequence
from functools import cached_property, partial
from operator import mul, truediv

import torch
from torch import Tensor

from ..common.group import Group
from . import masses, rule, warmup
from .backends.base import DrivenBackend, Key, Scaling
from .backends.resident import FAULT
from .elementwise import Values
from .learned import LearnedStep
from .members import Member, Members
from .rows import Row, Rows, each
from .rule import Pace
from .warmup import Stage


class Batch(Members):
    """Members with one backend, under a scalar mass or none."""

    def __init__(self, group: Group, members: list[Member], backend: type[DrivenBackend]) -> None:
        super().__init__(group, members)
        weights = members[0].slot.weights
        self._rows = Rows(weights, group)
        self.backend = backend([member.slot for member in members], self._rows)
        self._shard, self.on_cpu = self.shards.number, weights.is_cpu
        self._counts = self._rows.join([member.moving for member in members])
        self._ones = self._thermostats = self._rows.filled(1.0, len(members))
        self._masses = masses.ScalarMasses(self.device, group["chains"])
        self._stage = warmup.stage(group)
        self._learned = LearnedStep(group, self.states, self._rows) if group["warmup"] else None
        self._thermostat_is_on = False
        # What the last pace rested on, the masses that this names by id, and the result.
        self._paced: tuple[tuple[object, ...], tuple[Values, Values], tuple[Pace, float, Row]] | None = None

    @cached_property
    def marks(self) -> Tensor:
        """What a fault in each member puts into a `Gate`. It is made on the device, since a copy would wait."""
        marks = [torch.full((), FAULT - m.slot.number, dtype=torch.int32, device=self.device) for m in self.members]
        return torch.stack(marks)

    def move(self, gradients: Sequence[Tensor], seed: int, step: int, healthy: Tensor | None) -> list[Row]:
        """Take the step, unless `healthy` is false. Returns this rank's sums, if there are any for `settle`."""
        group, key = self.group, Key(seed, self._shard, step)
        scaling = None if self._learned is None else self._learned.scaling()
        if "momentum" not in group:
            sums = self.backend.apply(
                gradients, rule.overdamped_pace(group), self._ones, self.prior(), scaling, key, healthy
            )
            for state in self.states:
                state["started"] = True
            # Its kicks do no work that could be told from the noise.
            return [*sums[:4], self._rows.filled(0.0, len(gradients))] if scaling else []
        on = self._thermostat_is_on = warmup.thermostat_is_on(group)
        self._thermostats = self._rows.join([state["thermostat"] for state in self.states]) if on else self._ones
        return self._move_with_momentum(gradients, scaling, key, healthy)

    def _move_with_momentum(
        self, gradients: Sequence[Tensor], scaling: Scaling | None, key: Key, healthy: Tensor | None
    ) -> list[Row]:
        group, last = self.group, self.last_step_size()
        if scaling or self._rows.chains:
            pace, step_size, rate = self._pace_of_rows(key, last)
        else:
            pace = rule.pace(group, key.step, *self._masses.at(group, key.seed, key.step), last)
            step_size = pace.step_size
        sums = self.backend.apply(gradients, pace, self._thermostats, self.prior(), scaling, key, healthy)
        for state in self.states:
            state["step_size"] = step_size
        if len(sums) > 2:  # the noise's heat goes as 1 / m, and the injected heat as 1 / sqrt(m)
            sums[2], sums[4] = each(mul, sums[2], rate), each(truediv, sums[4], rate)
        return sums

    def _row(self, values: Values) -> Row:
        """From a float, or from a number for each chain."""
        count = len(self.members)
        return torch.cat([values] * count) if isinstance(values, Tensor) else self._rows.filled(values, count)

    def _pace_of_rows(self, key: Key, last: Values) -> tuple[Pace, float, Row]:
        """The pace with rows in it, the step size to keep, and `1 / sqrt(m)`. Within a path they mostly stay."""
        group, chains, learned = self.group, self._rows.chains, self._learned
        (mass, typical), unit = self._masses.at(group, key.seed, key.step), rule.unit_step_size(group)
        earlier = self._masses.at(group, key.seed, max(key.step - 1, 0))[0] if chains else 1.0
        refresh = 0.0 if key.step % group["path_length"] else group["refresh"]
        basis = (id(mass), id(earlier), typical, last, unit, refresh, rule.tau_of(group), rule.unit_friction(group))
        if self._paced is None or basis != self._paced[0]:
            pace = rule.pace(group, key.step, mass, typical, None if last is None else last * earlier**-0.5)
            kick, step_size = (self._row(values) if chains else values for values in (pace.kick, pace.step_size))
            rows = Pace(
                pace.keep, kick, pace.fresh, step_size, self._row(pace.friction), self._row(pace.coupling), pace.tau
            )
            self._paced = basis, (mass, earlier), (rows, unit if chains else pace.step_size, self._row(mass**-0.5))
        pace, step_size, rate = self._paced[2]
        if learned is not None:
            friction, coupling = (each(mul, row, learned.friction) for row in (pace.friction, pace.coupling))
            pace = pace._replace(friction=friction, coupling=coupling)
        return pace, step_size, rate

    def settle(self, sums: list[Row], healthy: Tensor | None) -> None:
        """Keep the next thermostat and tuning, from the sums of `move` over all shards."""
        if "momentum" in self.group:
            self._settle_thermostats(sums[0], sums[1], healthy)
        if (learned := self._learned) is not None:
            if not learned.primed:  # there was no earlier gradient to compare with
                learned.mark_primed()
            elif self._stage is Stage.TUNING and self.group["temperature"]:
                learned.steer(sums[2:], self._counts, healthy)

    def _settle_thermostats(self, totals: Row, pulls: Row, healthy: Tensor | None) -> None:
        rows, kinetic, thermostats = self._rows, each(truediv, totals, self._counts), self._thermostats
        if self._thermostat_is_on:
            update = partial(rule.next_thermostat, self.group["thermostat_mass"], *rule.thermostat_bounds(self.group))
            thermostats = each(update, thermostats, pulls, self._counts)
        if healthy is not None:
            kinetic = kinetic.where(healthy, rows.join([state["kinetic"] for state in self.states]))
            thermostats = torch.where(healthy, thermostats, self._thermostats)  # type: ignore[arg-type]
        for state, mean, thermostat in zip(self.states, rows.split(kinetic), rows.split(thermostats), strict=True):
            state["started"], state["kinetic"], state["thermostat"] = True, mean, thermostat
