"""The course of a step: which tensors move, on which backends, and in what order. It is kept until they change."""

from collections import ChainMap, defaultdict
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.distributed import Ranks, Shards, local, whole
from ..common.group import Group
from . import masses
from . import state as tensor_state
from .backends.base import Backend, Gradients, Observer, Workload
from .backends.choice import BackendChoice
from .basis.blocks import Block, dissolved, find_blocks
from .basis.kronecker import make_rounds
from .faults import FaultLog, MakeError
from .pipeline import InBasis, Pipeline
from .slots import Describe, Slot, check_memory, make_slot
from .snapshot import Snapshot
from .state import States, TensorState, is_on_host
from .table import Table, feels_prior, history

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

        self.pipelines: list[Pipeline] = []
        in_blocks = {slot.number for block in blocks for slot in block.slots}
        on_axes = defaultdict(list)
        for slot in slots:
            if slot.number not in in_blocks:
                on_axes[choice.pick(slot, describe), _Placement.of(slot)].append(slot)
        for (kind, _), mine in on_axes.items():
            backend, table = self._backend(kind, mine)
            self.pipelines.append(Pipeline(backend.slots, [[slot] for slot in mine], backend, table))
        for round in make_rounds(blocks, ranks, _round_place):
            # The last kind in line takes anything.
            kind = max((choice.pick(slot, describe) for slot in round.in_basis), key=attrgetter("priority"))
            self.pipelines.append(InBasis(round, *self._backend(kind, round.in_basis)))
        self.backends = [pipeline.backend for pipeline in self.pipelines]

        logs_in_use = dict.fromkeys(backend.faults for backend in self.backends)
        self._host_logs = [log for log in logs_in_use if log.is_on_host]
        self.device_logs = [log for log in logs_in_use if not log.is_on_host]
        self._sharded_logs = dict.fromkeys((b.shards, b.faults) for b in self.backends if b.shards.dims)
        self._sharded_slots = [slot for slot in slots if slot.weights is not slot.parameter]
        self._lasts = not self.new_states and _sorts_alike_next_step(slots)

    def _backend(self, kind: type[Backend], slots: list[Slot]) -> tuple[Backend, Table]:
        device, _, on_host, shards = _Placement.of(slots[0])
        if (device, on_host) not in self._logs:
            self._logs[device, on_host] = FaultLog(device, on_host)
        cohorts = _cohorts(slots)
        table, faults = Table(cohorts), self._logs[device, on_host]
        return kind(Workload(cohorts, table.settings, table.numbers, faults, shards, self._choice.ruled_out)), table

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
        for pipeline in self.pipelines:  # noqa: SIM110
            if not pipeline.is_current():
                return False
        return True

    def mirrors(self, states: States) -> bool:
        """Whether the tables hold the numbers of `states`."""
        return not self.new_states and self._snapshot.has_states(states)

    def check(self, seed: int, step: int, error: MakeError) -> list[Gradients]:
        """The first half of a step, which changes no state. Returns each pipeline's gradients."""
        try:
            gradients = [pipeline.check(seed, step, self._snapshot.version) for pipeline in self.pipelines]
            for shards, log in self._sharded_logs:
                shards.reduce(log.mark, largest=True)
            for log in self._host_logs:
                log.raise_at_once(step + 1, error)
        except BaseException:
            for log in (*self._host_logs, *self.device_logs):  # or the next step would answer for this one
                log.mark.zero_()
            raise
        return gradients

    def move(self, gradients: list[Gradients], states: States, seed: int, step: int, observer: Observer | None) -> None:
        """The second half. `states` has taken in the `new_states`."""
        for pipeline, its_gradients in zip(self.pipelines, gradients, strict=True):
            pipeline.move(its_gradients, seed, step, observer)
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
