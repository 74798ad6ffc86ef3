"""The plan of a step: which tensors move, in which batches, on which backends. It is kept until one of them changes."""

import functools
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from ..common import memory
from ..common.distributed import Shards, local, local_part, whole
from ..common.group import Group
from ..common.precision import widest
from ..priors import needs_start, spares
from . import masses, warmup
from . import state as tensor_state
from .backends.base import Backend, DrivenBackend, Slot
from .backends.resident import Gate, ResidentBackend
from .backends.torch_ops import TorchBackend
from .batch import Batch
from .choice import Choice
from .descent import DescentBatch
from .diagonal import DiagonalBatch
from .fleet import Fleet
from .members import Member, Members, OnDemand, needs_force
from .rows import Entry, Row
from .state import States, TensorState
from .warmup import Stage

_NO_STATE: TensorState = {}
# Beyond this many values, the torch path works out a prior's forces twice, rather than hold them all.
_MOST_FORCES = 2**24


def _stays(group: Group) -> bool:
    """Whether a tensor that has moved goes on without a gradient. To skip it would skip its prior and its noise."""
    return bool(group["temperature"] or group["warmup"])


def _signature(groups: list[Group], states: States, started: set[int]) -> list[object]:
    """All that a plan rests on. Users may change any of it between steps. The plan keeps what is named by id alive."""
    found: list[object] = [
        [
            (id(s), id(s.get("momentum")), id(s.get("master")), id(s.get("centre")), id(s.get("squares")))
            for s in states.values()
        ]
    ]
    for group in groups:
        mask, prior, stays = group["mask"], group["prior"], started if _stays(group) else ()
        found += (
            (id(group), group["lr"] > 0, group["fused"], "mass" in group and masses.is_diagonal(group["mass"])),
            (
                prior is not None and (type(prior), needs_start(prior), needs_force(group)),
                group["chains"],
                group["warmup"],
                group["warmup"] and warmup.stage(group),
            ),
            mask is not None and (id(mask), mask.is_inference() or mask._version),
            [
                (
                    id(p),
                    p.grad is None and not (id(p) in stays and p.requires_grad),
                    p.requires_grad,
                    p.shape,
                    p.stride(),
                    p.dtype,
                )
                for p in group["params"]
            ],
        )
    return found


@torch.no_grad()
def _shard(tensor: Tensor) -> Tensor:
    """Outside `no_grad`, every call would give a new view."""
    return local(tensor)


def _tensor(row: Row) -> Tensor:
    return row if isinstance(row, Tensor) else torch.tensor(row, dtype=torch.float64, device="cpu")


class Plan:
    """Making one changes nothing: the states that it needs anew wait in `new_states`."""

    def __init__(self, groups: list[Group], states: States, describe: Callable[[int], str], choice: Choice) -> None:
        self._started = {id(parameter) for parameter, state in states.items() if state.get("started")}
        self._signature, self._describe = _signature(groups, states, self._started), describe
        self._alive = [(group, dict(group), list(group["params"])) for group in groups], list(states.values())
        self.new_states: dict[Tensor, TensorState] = {}
        self.driven: list[Batch] = []
        self._choice = choice
        self._resident: dict[tuple[type[ResidentBackend], torch.device, torch.dtype, Shards], list[Members]] = {}
        # Tensors with different histories go in different batches, and one step later belong together.
        self._lasts = True
        first = 0
        for group in groups:
            members = [self._member(n, p, group, states.get(p)) for n, p in enumerate(group["params"], first)]
            if group["lr"] > 0:
                self._sort(group, [member for member in members if member])
            first += len(members)
        self._fleets = [Fleet(batches, key[0]) for key, batches in self._resident.items()]
        self.batches: list[Members] = [*self.driven, *(batch for fleet in self._fleets for batch in fleet.batches)]
        # The devices whose faults are not known at once.
        self.gated = {batch.device for batch in self.driven if not batch.on_cpu} | {f.device for f in self._fleets}
        # Shards would make their calls to each other at different times.
        forced = [
            b
            for b in self.driven
            if isinstance(b.backend, TorchBackend) and needs_force(b.group) and b.shards.mesh is None
        ]
        self._on_demand = forced if sum(p.numel() for b in forced for p in b.parameters) > _MOST_FORCES else []
        self._sharded: dict[tuple[Shards, torch.device], list[int]] = {}
        for index, batch in enumerate(self.driven):
            if batch.shards.dims:
                self._sharded.setdefault((batch.shards, batch.device), []).append(index)

    def holds(self, groups: list[Group], states: States) -> bool:
        if self.new_states or not self._lasts or _signature(groups, states, self._started) != self._signature:
            return False
        for batch in self.batches:
            if batch.shards.mesh is not None and any(_shard(m.parameter) is not m.slot.weights for m in batch.members):
                return False
        for driven in self.driven:
            if not driven.backend.is_current():
                return False
        return not self._fleets or all(fleet.is_current() for fleet in self._fleets)

    @torch.no_grad()
    def _member(self, number: int, parameter: Tensor, group: Group, state: TensorState | None) -> Member | None:
        """None for a parameter that takes no part. At lr 0 every trainable one gets its state."""
        stays = parameter.requires_grad and (not group["lr"] or (_stays(group) and id(parameter) in self._started))
        if (parameter.grad is None and not stays) or not parameter.numel():
            return None
        self._check_memory(number, parameter, tensor_state.tensors(state or _NO_STATE))
        weights, chains, mask = local(parameter), group["chains"], group["mask"]
        here: Entry = float(weights.numel() // (chains or 1))
        everywhere: Entry = float(parameter.numel() // (chains or 1))
        if mask is not None:
            all_of_it = whole(mask).expand(parameter.shape)
            if not (everywhere := float(all_of_it.sum())) and group["lr"]:
                return None
            mask = memory.blank_like(weights, torch.bool).copy_(local_part(all_of_it, parameter))
            here = mask.reshape(chains, -1).sum(1).to(widest(mask.device)) if chains else float(mask.sum())
            everywhere = here.clamp_min(1) if isinstance(here, Tensor) else everywhere
        if (fitted := tensor_state.fitted(state, parameter, group)) is not state:
            self.new_states[parameter] = fitted
        held = [fitted.get("momentum"), fitted.get("master"), fitted["centre"] if needs_start(group["prior"]) else None]
        held += [fitted.get("squares"), fitted.get("spare")]
        momentum, master, centre, squares, spare = (None if tensor is None else local(tensor) for tensor in held)
        return Member(
            parameter, fitted, Slot(number, weights, momentum, master, centre, mask, squares, spare, here), everywhere
        )

    def _check_memory(self, number: int, parameter: Tensor, held: list[Tensor]) -> None:
        weights = local(parameter)
        if any(tensor.shape != parameter.shape for tensor in held):
            raise ValueError(f"{self._describe(number)} has changed shape; build a new sampler, as after prune()")
        if any(memory.is_freed(local(tensor)) for tensor in (parameter, *held)):
            raise ValueError(f"the memory of {self._describe(number)} or of its state has been freed")
        if memory.is_wrapper(weights):
            try:
                memory.blank_like(weights, weights.dtype).copy_(weights)
            except Exception as error:  # a subclass raises whatever it likes
                kind = type(weights).__name__
                raise TypeError(f"{self._describe(number)} is a {kind}, whose values copy_ cannot read") from error
        elif any(size > 1 and not stride for size, stride in zip(weights.shape, weights.stride(), strict=True)):
            raise ValueError(f"values of {self._describe(number)} share memory, as after expand(); use a clone")

    def _sort(self, group: Group, members: list[Member]) -> None:
        batches: dict[tuple[object, ...], list[Member]] = {}
        kinds: dict[tuple[object, ...], tuple[type[Batch], type[Backend]]] = {}
        histories, descends = set(), warmup.stage(group) is Stage.DESCENT
        # On an accelerator the small tensors go side by side, so that they can share their launches.
        for member in sorted(members, key=lambda member: 0 if member.slot.weights.is_cpu else member.parameter.numel()):
            slot, last = member.slot, member.state.get("step_size")
            diagonal = isinstance(last, Tensor) or ("mass" in group and masses.is_diagonal(group["mass"]))
            backend = self._choice.backend(slot, group, diagonal, self._describe)
            state = member.state
            histories.add(
                history := (state["started"], state.get("primed"), Tensor if isinstance(last, Tensor) else last)
            )
            where = (slot.weights.device, slot.weights.dtype, Shards.of(member.parameter))
            if descends and not issubclass(backend, ResidentBackend):
                backend = TorchBackend
            spared = spares(group["prior"], member.parameter, group["chains"])
            key: tuple[object, ...] = (*where, backend, state["joined"] if descends else history, spared)
            batches.setdefault(key, []).append(member)
            kinds[key] = DescentBatch if descends else DiagonalBatch if diagonal else Batch, backend
            self._lasts &= len(histories) == 1 and not (diagonal and not masses.is_diagonal(group["mass"]))
        for key, (kind, backend) in kinds.items():
            if issubclass(backend, DrivenBackend):
                self.driven.append(kind(group, batches[key], backend))
            elif issubclass(backend, ResidentBackend):
                batch = Members(group, batches[key])
                dtype = batch.members[0].slot.weights.dtype
                self._resident.setdefault((backend, batch.device, dtype, batch.shards), []).append(batch)

    def gradients(self) -> list[Sequence[Tensor]]:
        """For each batch."""
        if not self._on_demand:
            return [batch.gradients() for batch in self.batches]
        # The pieces of a tensor follow one another, so its force is from before the first of them moves.
        make = functools.lru_cache(1)(Members.gradient)
        return [OnDemand(batch, make) if batch in self._on_demand else batch.gradients() for batch in self.batches]

    def faults(self, gradients: list[Sequence[Tensor]]) -> list[Row]:
        """For each driven batch and member, a positive number if its gradient is not finite on some shard, else 0."""
        rest = iter(gradients)
        found = [batch.backend.check(next(rest)) for batch in self.driven]
        for fleet in self._fleets:
            fleet.locate([next(rest) for _ in fleet.batches])
        return [faults for (faults,) in self._over_shards([[row] for row in found])] if self._sharded else found

    def move(self, gradients: list[Sequence[Tensor]], seed: int, step: int, gates: Mapping[torch.device, Gate]) -> None:
        """Take the step. On an accelerator, its gate says whether it may."""
        for fleet in self._fleets:
            fleet.check(seed, step, gates[fleet.device])
        for fleet in self._fleets:
            fleet.move(step, gates[fleet.device])
        healthy = [None if b.on_cpu else gates[b.device].entry[0] == 0 for b in self.driven]
        sums = [b.move(g, seed, step, may) for b, g, may in zip(self.driven, gradients, healthy, strict=False)]
        for batch, totals, may in zip(self.driven, self._over_shards(sums), healthy, strict=True):
            if totals:
                batch.settle(totals, may)

    def _over_shards(self, results: list[list[Row]]) -> list[list[Row]]:
        """Sum each batch's rows of numbers over its shards, in one all-reduce for all batches that are cut alike."""
        for (shards, _), indices in self._sharded.items():
            if rows := [_tensor(row) for index in indices for row in results[index]]:
                totals = iter(shards.sum(torch.cat(rows)).split([len(row) for row in rows]))
                for index in indices:
                    results[index] = [
                        next(totals).tolist() if isinstance(r, list) else next(totals) for r in results[index]
                    ]
        return results
