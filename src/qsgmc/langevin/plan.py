"""The course of a step: which tensors move, on which backends, and in what order. It is kept until they change."""

import functools
from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.distributed import Ranks, Shards, local, whole
from ..common.group import Group
from . import masses
from . import state as tensor_state
from .backends.base import Backend, Gradients, Workload
from .backends.choice import BackendChoice
from .basis.backend import BasisBackend, make_rounds
from .basis.blocks import Block, dissolved, find_blocks
from .faults import FaultLog, MakeError
from .slots import Describe, Slot, check_memory, gradient_of, make_slot, needs_force
from .snapshot import Snapshot
from .state import States, TensorState, is_on_host
from .table import Table, feels_prior, history

# Beyond this many values, a prior's forces are worked out twice where a backend allows it, rather than all held.
_MOST_FORCES = 2**24
_GRADIENT = attrgetter("grad")

# By device, and whether its results can be read without a wait.
FaultLogs = dict[tuple[torch.device, bool], FaultLog]


class _Placement(NamedTuple):
    """Tensors share a backend if they agree in this, and one kind of backend takes them."""

    device: torch.device
    dtype: torch.dtype
    is_on_host: bool
    shards: Shards

    @classmethod
    def of(cls, slot: Slot) -> "_Placement":
        weights = slot.weights
        return cls(weights.device, weights.dtype, is_on_host(weights, slot.group), Shards.of(slot.parameter))


class Plan:
    """Making one changes nothing: the states that it needs anew wait in `new_states`."""

    def __init__(
        self,
        snapshot: Snapshot,
        states: States,
        choice: BackendChoice,
        logs: FaultLogs,
        ranks: Ranks,
        describe: Describe,
    ) -> None:
        self._snapshot, self._choice, self._logs = snapshot, choice, logs
        self.new_states: dict[Tensor, TensorState] = {}
        slots, blocks = self._make_blocks(states, describe)
        # Those whose first step this is, if others have gone before them.
        has_begun = any(state.get("started") for state in states.values())
        self.newcomers = [slot for slot in slots if has_begun and not slot.state["started"]]

        self.tables: list[Table] = []
        self.backends: list[Backend] = []
        in_blocks = {slot.number for block in blocks for slot in block.slots}
        on_axes = defaultdict(list)
        for slot in slots:
            if slot.number not in in_blocks:
                on_axes[choice.pick(slot, describe), _Placement.of(slot)].append(slot)
        for (kind, _), mine in on_axes.items():
            self.backends.append(kind(self._workload(mine)))
        for round in make_rounds(blocks, ranks, _round_place):
            # The last kind in line takes anything.
            kind = max((choice.pick(slot, describe) for slot in round.stand_ins), key=attrgetter("priority"))
            work = self._workload(round.stand_ins)
            self.backends.append(BasisBackend(work, kind(work), round))
        self._parts = list(zip(self.tables, self.backends, map(_gradient_source, self.backends), strict=True))

        logs_in_use = dict.fromkeys(backend.faults for backend in self.backends)
        self._host_logs = [log for log in logs_in_use if log.is_on_host]
        self.device_logs = [log for log in logs_in_use if not log.is_on_host]
        self._sharded_logs = dict.fromkeys((b.shards, b.faults) for b in self.backends if b.shards.dims)
        self._sharded_slots = [slot for slot in slots if slot.weights is not slot.parameter]
        self._lasts = not self.new_states and _sorts_alike_next_step(slots)

    def _workload(self, slots: list[Slot]) -> Workload:
        """With a new table."""
        device, _, on_host, shards = _Placement.of(slots[0])
        if (device, on_host) not in self._logs:
            self._logs[device, on_host] = FaultLog(device, on_host)
        cohorts = _cohorts(slots)
        self.tables.append(table := Table(cohorts))
        faults = self._logs[device, on_host]
        return Workload(cohorts, table.settings, table.numbers, faults, shards, self._choice.ruled_out)

    def _make_blocks(self, states: States, describe: Describe) -> tuple[list[Slot], list[Block]]:
        """All slots, and the blocks that some of them form."""
        slots, present = self._make_slots(states, describe), ChainMap(self.new_states, dict(states))
        blocks = list(find_blocks(slots))
        if on_axes := dissolved(slots, blocks, present):
            self.new_states.update(on_axes)
            slots = self._make_slots(present, describe)
            blocks = list(find_blocks(slots))
        return slots, blocks

    @torch.no_grad()
    def _make_slots(self, states: States, describe: Describe) -> list[Slot]:
        slots = []
        for number, (parameter, group) in enumerate(self._snapshot.members):
            if not self._snapshot.take_part[number] or not parameter.numel():
                continue
            state = states.get(parameter)
            check_memory(number, parameter, state or {}, describe)
            if group["lr"] and group["mask"] is not None and not whole(group["mask"]).any():
                continue
            fitted = tensor_state.fitted(state, parameter, group)
            if fitted is not state:
                self.new_states[parameter] = fitted
            if group["lr"]:
                slots.append(make_slot(number, parameter, group, fitted))
        return slots

    def holds(self, groups: list[Group], states: States, options_version: int) -> bool:
        if not (self._lasts and self._snapshot.matches(groups, states, options_version)):
            return False
        if self._sharded_slots:
            with torch.no_grad():  # outside it, every call would give a new view
                if any(local(slot.parameter) is not slot.weights for slot in self._sharded_slots):
                    return False
        for backend in self.backends:  # noqa: SIM110
            if not backend.is_current():
                return False
        return True

    def mirrors(self, states: States) -> bool:
        """Whether the tables hold the numbers of `states`."""
        return not self.new_states and self._snapshot.has_states(states)

    def check(self, seed: int, step: int, error: MakeError) -> dict[Backend, Gradients]:
        """The first half of a step, which changes no state. Returns each backend's gradients."""
        gradients = {}
        try:
            for table, backend, find_gradients in self._parts:
                gradients[backend] = find_gradients()
                table.write_settings(seed, step, self._snapshot.version)
                backend.check(gradients[backend], seed, step)
            for shards, log in self._sharded_logs:
                shards.reduce(log.mark, largest=True)
            for log in self._host_logs:
                log.raise_at_once(step + 1, error)
        except BaseException:
            for log in (*self._host_logs, *self.device_logs):  # or the next step would answer for this one
                log.mark.zero_()
            raise
        return gradients

    def move(self, gradients: dict[Backend, Gradients], states: States, seed: int, step: int) -> None:
        """The second half. `states` has taken in the `new_states`."""
        for table, backend, _ in self._parts:
            backend.move(gradients[backend], seed, step)
            table.record_step(step)
        self._snapshot.note_states(states)


def _round_place(slot: Slot) -> object:
    """What the choice of a backend rests on."""
    return _Placement.of(slot), slot.group["fused"], slot.step_size is None


def _cohorts(slots: Iterable[Slot]) -> list[list[Slot]]:
    found = defaultdict(list)
    for slot in slots:
        found[id(slot.group), feels_prior(slot), history(slot)].append(slot)

    def size(slot: Slot) -> int:
        """On an accelerator the small tensors go side by side, so that they can share their launches."""
        return 0 if slot.weights.is_cpu else slot.parameter.numel()

    return [sorted(cohort, key=size) for cohort in found.values()]


def _sorts_alike_next_step(slots: list[Slot]) -> bool:
    """One step on, a group's tensors have one history, and a scalar mass has left them one step size."""
    histories = {(id(slot.group), history(slot)) for slot in slots}
    groups = {id(slot.group) for slot in slots}
    diagonal = [slot for slot in slots if slot.step_size is not None]
    return len(histories) == len(groups) and all(masses.is_diagonal(slot.group["mass"]) for slot in diagonal)


class _OnDemand(Sequence[Tensor | None]):
    """Gradients that are made when they are asked for. Only the last is held."""

    def __init__(self, slots: list[Slot]) -> None:
        self._count = len(slots)
        # The pieces of a tensor follow one another, so its force is from before the first of them moves.
        self._make: Callable[[int], Tensor | None] = functools.lru_cache(1)(lambda index: gradient_of(slots[index]))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Tensor | None:  # type: ignore[override]
        return self._make(index)


def _gradient_source(backend: Backend) -> Callable[[], Gradients]:
    slots = backend.slots
    forced_values = sum(slot.parameter.numel() for slot in slots if needs_force(slot.group))
    if backend.shards.mesh is None:  # shards would make their calls to each other at different times
        if backend.reads_in_order and forced_values > _MOST_FORCES:
            return lambda: _OnDemand(slots)
        if not forced_values:
            parameters = [slot.parameter for slot in slots]
            return lambda: list(map(_GRADIENT, parameters))
    return lambda: list(map(gradient_of, slots))
