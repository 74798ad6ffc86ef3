"""All tensors of one device, dtype and sharding that a resident backend steps together, whatever their groups."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from ..common.group import Group
from ..priors import PowerLaw
from . import masses, rule, warmup
from .backends.base import Key
from .backends.resident import KEPT, Gate, Learning, Order, ResidentBackend, Thermostat
from .members import Members
from .rows import Entry, Rows
from .warmup import Stage

_NO_PRIOR = PowerLaw(0.0, 2.0)


class Fleet:
    def __init__(self, batches: list[Members], backend: type[ResidentBackend]) -> None:
        self.batches, self.device, self._shards = batches, batches[0].device, batches[0].shards
        members = [member for batch in batches for member in batch.members]
        self._states = [cast(dict[str, Entry], member.state) for member in members]
        rows, self._chains = Rows(members[0].slot.weights, batches[0].group), batches[0].group["chains"]
        entries = [[state.get(name, 1.0) for state in self._states] for name in KEPT]
        entries += [[m.slot.moving for m in members], [m.moving for m in members]]
        entries += [[float(state.get("joined", 0)) for state in self._states]]
        with torch.inference_mode(False):
            numbers = torch.stack([cast(Tensor, rows.join(each)) for each in entries])
        self._backend = backend(
            [member.slot for member in members], [len(batch.members) for batch in batches], self._chains or 1, numbers
        )
        # From the first step on, the states hold views of `numbers`.
        self._views = {name: rows.split(row) for name, row in zip(KEPT, numbers, strict=False)}
        self._thermostats = [state.get("thermostat") for state in self._states]
        self._masses = [masses.HostMasses(self._chains) for _ in batches]
        self._steps: list[float | None] = []

    def is_current(self) -> bool:
        """A user may set a thermostat."""
        held = zip(self._states, self._thermostats, strict=True)
        return self._backend.is_current() and all(state.get("thermostat") is entry for state, entry in held)

    def locate(self, gradients: list[Sequence[Tensor]]) -> None:
        found = zip(self.batches, gradients, strict=True)
        self._backend.locate([None if batch.is_missing(g) else g for batch, each in found for g in each])

    def check(self, seed: int, step: int, gate: Gate) -> None:
        orders, self._steps = [], []
        for batch, drawn in zip(self.batches, self._masses, strict=True):
            mine = _orders(batch, drawn, seed, step)
            orders += mine
            # With chains, the step size that is kept leaves out their masses.
            kicks = "momentum" in batch.group and not mine[0].learning.descends
            self._steps.append(
                (rule.unit_step_size(batch.group) if self._chains else mine[0].pace.step_size) if kicks else None
            )
        self._backend.check(orders, Key(seed, self._shards.number, step), gate)
        if self._shards.dims:
            self._shards.reduce_in_place(gate.entry, largest=True)

    def move(self, step: int, gate: Gate) -> None:
        self._backend.move(gate, self._shards.reduce_in_place if self._shards.dims else None)
        if self._views:
            for name, views in self._views.items():
                for state, view in zip(self._states, views, strict=True):
                    if name in state:
                        state[name] = view
            self._views, self._thermostats = {}, [state.get("thermostat") for state in self._states]
        for batch, step_size in zip(self.batches, self._steps, strict=True):
            _note_step(batch, step, step_size)


def _orders(batch: Members, drawn: masses.HostMasses, seed: int, step: int) -> list[Order]:
    """For each chain."""
    group, first, chains = batch.group, batch.states[0], batch.group["chains"]
    order, stage = Order(batch.prior() or _NO_PRIOR), warmup.stage(group)
    if stage is Stage.DESCENT:
        descent = warmup.descent(group, step + 1 - first["joined"])
        return [order._replace(learning=Learning(descends=True), descent=descent)] * (chains or 1)
    if stage is not Stage.OFF:
        warm = group["temperature"] > 0
        learning = Learning(True, warmup.limit(group), warm, steers=warm and stage is Stage.TUNING and first["primed"])
        order = order._replace(learning=learning, basis=warmup.basis(group))
        order = order._replace(steering=warmup.steering(group)) if learning.steers else order
    if "momentum" not in group:
        return [order._replace(pace=rule.overdamped_pace(group))] * (chains or 1)
    order, last = order._replace(thermostat=_thermostat(group)), cast(float | None, batch.last_step_size())
    now, typical = drawn.at(group, seed, step), float(masses.typical(group["mass"]))
    earlier = drawn.at(group, seed, max(step - 1, 0)) if chains else [1.0]
    return [
        order._replace(
            pace=rule.pace(group, step, mass, typical, None if last is None else last * before**-0.5),
            learning=order.learning._replace(rate=mass**-0.5),
        )
        for mass, before in zip(now, earlier, strict=True)
    ]


def _thermostat(group: Group) -> Thermostat:
    if not warmup.thermostat_is_on(group):
        return Thermostat()
    return Thermostat(group["thermostat_mass"], *rule.thermostat_bounds(group))


def _note_step(batch: Members, step: int, step_size: float | None) -> None:
    """The part of the states that lives on the host."""
    group, stage = batch.group, warmup.stage(batch.group)
    for state in batch.states:
        state["started"] = True
        if step_size is not None:
            state["step_size"] = step_size
        if stage is Stage.DESCENT:
            if group["warmed"] + 1 == warmup.descent_steps(group):
                state["joined"] = warmup.joined_after_descent(state["joined"], step)
        elif stage is not Stage.OFF:
            state["primed"] = True
