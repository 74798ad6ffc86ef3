"""Tensors of one parameter group that take a minibatch step together, on the fused or the reference path."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _noise as noise
from .._distributed import Shards, is_sharded, local, local_part
from .._precision import widest
from ..samplers.base import State
from ..samplers.options import Group
from . import masses
from . import rule as langevin
from .backends import numba_cpu as fused


def flatten(tensors: list[Tensor]) -> Tensor:
    """One vector, which may share memory with a lone tensor."""
    return tensors[0].reshape(-1) if len(tensors) == 1 else torch.cat([tensor.reshape(-1) for tensor in tensors])


def _scatter(flat: Tensor, tensors: list[Tensor]) -> None:
    parts = flat.split([tensor.numel() for tensor in tensors])
    torch._foreach_copy_(tensors, [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)])


class Batch:
    """Tensors with the same options, device, dtype, sharding and last step size."""

    def __init__(self, group: Group, shards: Shards) -> None:
        self.group, self.shards = group, shards
        self.indices: list[int] = []
        self.parameters: list[Tensor] = []
        self.states: list[State] = []
        # This rank's parts.
        self.weights: list[Tensor] = []
        self.gradients: list[Tensor] = []
        self.size = 0

    @property
    def tau(self) -> float:
        return self.group["temperature"] / self.group["num_data"]

    def faults(self) -> Any:
        """For each tensor, a positive number if its gradient is not finite on some shard, else 0."""
        raise NotImplementedError

    def step(self, seed: int, step: int, healthy: Tensor | None, cache: dict[Any, Any]) -> None:
        """Move the tensors, unless `healthy` is false. `step` counts the steps before this one."""
        raise NotImplementedError

    def _local(self, key: str) -> list[Tensor]:
        tensors = [state[key] for state in self.states]
        return [local(tensor) for tensor in tensors] if self.shards.mesh is not None else tensors

    def _coefficients(self, step: int, mass: Any, typical: Any, previous: Any) -> langevin.Coefficients:
        group = self.group
        refresh = group["refresh"] if step % group["path_length"] == 0 else 0.0
        previous = previous if self.states[0]["started"] else None
        return langevin.coefficients(group["lr"], group["momentum"], self.tau, mass, typical, previous, refresh)

    def _scalar_coefficients(self, seed: int, step: int) -> langevin.Coefficients:
        mass, typical = masses.scalar_and_typical(self.group["mass"], seed, step // self.group["path_length"])
        return self._coefficients(step, mass, typical, self.states[0]["step_size"])

    @property
    def _thermostat_is_on(self) -> bool:
        return "thermostat_mass" in self.group and self.tau > 0


class FusedBatch(Batch):
    """float32 CPU tensors under a scalar mass."""

    def faults(self) -> np.ndarray:
        self.gradients = [fused.laid_out_like(g, x) for g, x in zip(self.gradients, self.weights, strict=True)]
        momenta = self._local("momentum") if "momentum" in self.group else []
        self._tensors = fused.Tensors(self.weights, momenta, self.gradients, self.indices)
        return self._over_shards(self._tensors.faults())

    def _over_shards(self, values: np.ndarray) -> np.ndarray:
        return self.shards.sum_(torch.from_numpy(values)).numpy() if self.shards.dims else values

    def step(self, seed: int, step: int, healthy: Tensor | None, cache: dict[Any, Any]) -> None:
        group, thermostat_is_on = self.group, self._thermostat_is_on
        if "momentum" in group:
            c = self._scalar_coefficients(seed, step)
        else:
            c = langevin.Coefficients(0.0, 0.0, 0.0, group["lr"], 0.0, 0.0, self.tau)
        thermostats = [float(state["thermostat"]) if thermostat_is_on else 1.0 for state in self.states]
        sums = self._tensors.step(thermostats, c, group["prior"], group["num_data"], seed, self.shards.number, step)
        if "momentum" not in group:
            return
        low, high = langevin.thermostat_bounds(group["momentum"])
        totals = self._over_shards(sums).tolist()
        for state, parameter, thermostat, total in zip(self.states, self.parameters, thermostats, totals, strict=True):
            kinetic = total / parameter.numel()
            if thermostat_is_on:
                thermostat += langevin.thermostat_change((kinetic,), c, group["thermostat_mass"])
                thermostat = min(max(thermostat, low), high)
            state.update(started=True, step_size=c.step_size, thermostat=thermostat, kinetic=kinetic)


class ReferenceBatch(Batch):
    """Any device, dtype and mass, in batched torch operations that never wait for the device."""

    @torch.no_grad()
    def faults(self) -> Tensor:
        # A shard may be empty, and an empty tensor has no maximum.
        gradients = [g if g.numel() else g.new_zeros(1) for g in self.gradients]
        largest = torch.stack(torch._foreach_norm(gradients, torch.inf))
        return self.shards.sum_((~largest.isfinite()).float())

    @torch.no_grad()
    def step(self, seed: int, step: int, healthy: Tensor | None, cache: dict[Any, Any]) -> None:
        group = self.group
        weights = flatten(self.weights)
        has_master = "master" in self.states[0]
        if has_master:
            # Where the user has written to the weights, the master copy is out of date.
            master = flatten(self._local("master"))
            weights = torch.where(master.to(weights.dtype) == weights, master, weights)
        gradient = flatten(self.gradients).to(weights.dtype)
        if group["prior"] is not None:
            gradient = gradient.add(group["prior"].force(weights), alpha=1 / group["num_data"])
        stream = (seed, noise.STEP, self.indices[0], self.shards.number)
        generator = noise.generator(weights.device, stream, step) if self.tau else None

        def normals(wanted: float) -> Tensor | None:
            if not wanted:
                return None
            return torch.randn(weights.shape, generator=generator, device=weights.device, dtype=weights.dtype)

        if "momentum" in group:
            c = self._any_coefficients(seed, step, weights, cache)
            move = self._momentum_step(c, gradient, normals(self.tau), normals(c.fresh), healthy, cache)
        else:
            move = langevin.overdamped_move(gradient, group["lr"], self.tau, normals(self.tau))
        moved = _masked(healthy, move.add_(weights), weights)
        if has_master:
            _scatter(moved, self._local("master"))
        _scatter(moved.to(self.weights[0].dtype), self.weights)

    def _any_coefficients(self, seed: int, step: int, like: Tensor, cache: dict[Any, Any]) -> langevin.Coefficients:
        law, previous = self.group["mass"], self.states[0]["step_size"]
        if isinstance(previous, Tensor):
            previous = flatten(self._local("step_size"))
        elif not masses.is_diagonal(law):
            return self._scalar_coefficients(seed, step)

        # The law's vectors go to the device once, and are dropped with the law.
        key = ("vectors", like.device, like.dtype, *self.indices)
        if key not in cache or cache[key][0] is not law:
            cache[key] = (law, {})
        vectors = cache[key][1]

        def select(value: float | Tensor) -> float | Tensor:
            if isinstance(value, Tensor) and value not in vectors:
                vectors[value] = self._select(value, like)
            return vectors.get(value, value)

        path, stream = step // self.group["path_length"], (self.indices[0], self.shards.number)
        mass = masses.draw_diagonal(law, seed, path, stream, like, select)
        return self._coefficients(step, mass, masses.typical(law, select), previous)

    def _select(self, vector: Tensor, like: Tensor) -> Tensor:
        members = self.group["params"]
        parts = dict(zip(members, vector.split([p.numel() for p in members]), strict=True))
        mine = flatten([local_part(parts[p].view(p.shape).to(like.dtype), p) for p in self.parameters])
        return mine.to(like.device, non_blocking=True)

    def _momentum_step(
        self,
        c: langevin.Coefficients,
        gradient: Tensor,
        normals: Tensor | None,
        fresh_normals: Tensor | None,
        healthy: Tensor | None,
        cache: dict[Any, Any],
    ) -> Tensor:
        device, momenta = gradient.device, self._local("momentum")
        wide: dict[str, Any] = {"device": device, "dtype": widest(device)}
        before = self._numbers("thermostat", wide) if self._thermostat_is_on else torch.ones(len(momenta), **wide)
        momentum, sizes = flatten(momenta), [x.numel() for x in self.weights]
        move, new_momentum, sums = langevin.step(momentum, gradient, before, sizes, c, normals, fresh_normals)
        _scatter(_masked(healthy, new_momentum, momentum), momenta)

        counts = tuple(parameter.numel() for parameter in self.parameters)
        if (key := ("counts", device, counts)) not in cache:
            cache[key] = torch.stack([torch.full((), count, **wide) for count in counts])
        means = self.shards.sum_(sums) / cache[key]
        thermostats = before
        if self._thermostat_is_on:
            thermostats = before + langevin.thermostat_change(means, c, self.group["thermostat_mass"])
            thermostats = thermostats.clamp(*langevin.thermostat_bounds(self.group["momentum"]))
        thermostats = _masked(healthy, thermostats, before)
        kinetic = means[0] if healthy is None else torch.where(healthy, means[0], self._numbers("kinetic", wide))
        for name, values in (("thermostat", thermostats), ("kinetic", kinetic)):
            for state, value in zip(self.states, values.tolist() if values.is_cpu else values.unbind(), strict=True):
                state[name] = value
        self._keep_step_size(c.step_size)
        return move

    def _numbers(self, key: str, wide: dict[str, Any]) -> Tensor:
        values = [state[key] for state in self.states]
        return torch.stack([v.to(**wide) if isinstance(v, Tensor) else torch.full((), v, **wide) for v in values])

    def _keep_step_size(self, step_size: float | Tensor) -> None:
        for state in self.states:
            state["started"] = True
            if isinstance(step_size, float):
                state["step_size"] = step_size
            elif isinstance(state["step_size"], float):
                state["step_size"] = torch.empty_like(state["momentum"])
        if isinstance(step_size, Tensor):
            _scatter(step_size, self._local("step_size"))


def _masked(healthy: Tensor | None, new: Tensor, old: Tensor) -> Tensor:
    return new if healthy is None else torch.where(healthy, new, old)


# The reference path holds a few copies of a batch at once, so a large model goes in several.
_MAX_REFERENCE_SIZE = 2**24
_WHOLE = Shards()


def sort_into_batches(group: Group, first_index: int, states: list[State | None]) -> list[Batch]:
    """Batch the group's parameters that have a state in `states`."""
    may_fuse = group["fused"] is not False and not ("mass" in group and masses.is_diagonal(group["mass"]))
    batches: list[Batch] = []
    open_batches: dict[Any, Batch] = {}
    for index, (parameter, state) in enumerate(zip(group["params"], states, strict=True), first_index):
        if state is None:
            continue
        weights, gradient, shards = parameter, parameter.grad, _WHOLE
        if is_sharded(parameter):
            with torch.no_grad():
                weights, shards = parameter.to_local(), Shards.of(parameter)
                gradient = gradient.redistribute(placements=parameter.placements).to_local()
        if gradient.layout is not torch.strided:
            gradient = gradient.to_dense()
        previous = state.get("step_size", 0.0)
        if type(previous) is not float:
            previous = None
        on_kernel = may_fuse and previous is not None and fused.applies(weights)
        if group["fused"] and not on_kernel:
            raise ValueError(
                "fused=True needs float32 CPU weights without gaps in memory, and a scalar mass; "
                f"parameter {index} is {weights.dtype} on {weights.device}. fused=None picks the path that applies"
            )
        key = (on_kernel or (weights.device, weights.dtype), shards, previous, state.get("started"))
        batch = open_batches.get(key)
        if batch is None or (not on_kernel and batch.size >= _MAX_REFERENCE_SIZE):
            batch = open_batches[key] = (FusedBatch if on_kernel else ReferenceBatch)(group, shards)
            batches.append(batch)
        batch.indices.append(index)
        batch.parameters.append(parameter)
        batch.states.append(state)
        batch.weights.append(weights)
        batch.gradients.append(gradient)
        batch.size += parameter.numel()
    return batches
