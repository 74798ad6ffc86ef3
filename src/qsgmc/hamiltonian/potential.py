"""A closure and a set of parameters, seen as one energy over flat positions of shape (chains, size)."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._distributed import Ranks
from .._precision import exact
from ..priors import Lp
from ..samplers.options import Group
from . import lp_map
from .leapfrog import Point


class Potential:
    """`num_data * loss + prior energy`. Under a reparametrised `Lp` prior the position is the normal `u`, not `w`."""

    def __init__(self, groups: list[Group], closure: Callable[[], Any], ranks: Ranks) -> None:
        self._closure, self._ranks = closure, ranks
        self._chains, self._num_data = groups[0].get("chains"), groups[0].get("num_data", 1.0)
        self.temperature, self.rows = groups[0]["temperature"], self._chains or 1
        self.parameters: list[Tensor] = []
        self.groups: list[tuple[slice, Group]] = []
        self.size = 0
        for group in groups:
            moving = [p for p in group["params"] if p.requires_grad and p.numel()]
            start, self.size = self.size, self.size + sum(p.numel() // self.rows for p in moving)
            self.parameters += moving
            if moving:
                self.groups.append((slice(start, self.size), group))
        if not self.parameters:
            raise ValueError("no parameter requires a gradient, so there is nothing to sample")
        if len({p.device for p in self.parameters}) > 1:
            raise ValueError("a sampler with an accept decision needs all its parameters on one device")
        self._sizes = [p.numel() // self.rows for p in self.parameters]
        self._dtype = functools.reduce(torch.promote_types, (p.dtype for p in self.parameters))
        priors = [
            (columns, group["prior"], self._is_mapped(group)) for columns, group in self.groups if group.get("prior")
        ]
        self._mapped = [(columns, prior) for columns, prior, mapped in priors if mapped]
        self._plain = [(columns, prior) for columns, prior, mapped in priors if not mapped]
        self.loss_dtype = torch.float64

    def _is_mapped(self, group: Group) -> bool:
        prior = group["prior"]
        if not (group["reparametrize"] and isinstance(prior, Lp) and prior.strength > 0 and self.temperature > 0):
            return False
        if prior.p < lp_map.SMALLEST_P:
            raise ValueError(f"reparametrize=True needs p of at least {lp_map.SMALLEST_P}, got {prior.p}")
        return True

    def _flatten(self, tensors: list[Tensor]) -> Tensor:
        return torch.cat([tensor.reshape(self.rows, -1) for tensor in tensors], dim=1).to(self._dtype)

    def read(self) -> Tensor:
        return self._flatten(self.parameters)

    def write(self, weights: Tensor) -> None:
        parts = weights.split(self._sizes, dim=1)
        torch._foreach_copy_(self.parameters, [w.reshape(p.shape) for w, p in zip(parts, self.parameters, strict=True)])

    def used(self) -> Tensor | None:
        """After an evaluation: 1 for the values that the loss depends on and 0 for the rest, or None if it is all."""
        if all(p.grad is not None for p in self.parameters):
            return None
        return self._flatten([torch.full_like(p, p.grad is not None) for p in self.parameters])

    def here(self) -> Point:
        """The point at which the parameters stand."""
        weights = position = self.read()
        slopes = []
        if self._mapped:
            position = weights.clone()
            for columns, prior in self._mapped:
                position[:, columns] = lp_map.to_normals(weights[:, columns], prior, self.temperature)
                slopes.append(lp_map.to_weights(position[:, columns], prior, self.temperature)[1])
        return self._evaluate(position, weights, slopes)

    def at(self, position: Tensor) -> Point:
        """Move the parameters to `position`, and evaluate there."""
        weights, slopes = position.clone() if self._mapped else position, []
        for columns, prior in self._mapped:
            values, slope = lp_map.to_weights(position[:, columns], prior, self.temperature)
            # An overflow stays in the slope, and rejects the path, but must not reach the model.
            weights[:, columns] = values.nan_to_num(0, 0, 0)
            slopes.append(slope + values * 0)
        self.write(weights)
        return self._evaluate(position, weights, slopes)

    def _evaluate(self, position: Tensor, weights: Tensor, slopes: list[Tensor]) -> Point:
        loss = self._call()
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self.parameters]
        energy, gradient = loss, self._flatten(gradients)
        if self._num_data != 1:
            energy, gradient = energy * self._num_data, gradient * self._num_data
        for columns, prior in self._plain:
            energy = energy + prior._energies(exact(weights[:, columns])).sum(1)
            gradient[:, columns] += prior.force(weights[:, columns])
        for (columns, _), slope in zip(self._mapped, slopes, strict=True):
            normals = position[:, columns]
            energy = energy + exact(normals).square().sum(1) * (self.temperature / 2)
            gradient[:, columns] = gradient[:, columns] * slope + self.temperature * normals
        return Point(position, energy, gradient, weights, loss)

    def _call(self) -> Tensor:
        for parameter in self.parameters:
            parameter.grad = None
        # Inside one autocast block, cached casts of the weights would hide the move.
        torch.clear_autocast_cache()
        with torch.enable_grad():
            loss = self._closure()
        device = self.parameters[0].device
        if isinstance(loss, int | float):
            loss = torch.tensor(loss, dtype=torch.float64, device="cpu")
        if not isinstance(loss, Tensor):
            raise TypeError(f"the closure must return the loss, got {loss!r}")
        if loss.numel() != self.rows or (self.rows > 1 and loss.ndim > 1):
            wanted = f"one loss for each chain, shape ({self._chains},)" if self._chains else "a single loss"
            raise ValueError(f"the closure must return {wanted}, got shape {tuple(loss.shape)}")
        self.loss_dtype = loss.dtype
        loss = exact(loss.detach()).to("cpu" if device.type == "mps" else device, copy=True)
        # Each rank's loss is its own, and all ranks must make one decision.
        return self._ranks.mean(loss.reshape(self.rows))
