"""A closure and a set of parameters, seen as one energy over flat positions of shape (chains, size)."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import prior_terms
from ..common.distributed import Ranks
from ..common.group import Group
from ..common.precision import exact, widest
from ..priors import Lp, Normal, Prior, learned_energy, learned_variance, learns_scale, mean_of, needs_start, power_law
from . import lp_map
from .leapfrog import Point


class _Term(NamedTuple):
    """A prior on one parameter, or on several if it is a power law."""

    columns: slice
    prior: Prior
    shape: tuple[int, ...]
    dtype: torch.dtype
    start: Tensor | None

    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The energy of each chain, and the force."""
        values = weights[:, self.columns]
        if (law := power_law(self.prior)) is not None:
            values = values if self.start is None else values - self.start.reshape(values.shape)
            return law.energies(exact(values)).sum(1), law.force(values)
        values = values.reshape(self.shape).to(self.dtype)
        start = None if self.start is None else self.start.reshape(self.shape)
        energies, forces = (term(self.prior, values, start) for term in (prior_terms.energies, prior_terms.forces))
        return exact(energies), forces.reshape(len(values), -1)


class _LearnedTerm(NamedTuple):
    """`Normal("learned")` on one parameter. Each tensor is flat, with a row for each chain or for all."""

    columns: slice
    mean: Tensor | float
    # The scale is that of the values which may move.
    free: Tensor
    # It is multiplied in, so that the temperature acts on the likelihood alone.
    temperature: float

    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        offsets, count = (weights[:, self.columns] - self.mean) * self.free, exact(self.free).sum(1)
        squares = exact(offsets).square().sum(1)
        stiffness = (self.temperature / learned_variance(squares, count)).to(offsets.dtype).to(offsets.device)
        return self.temperature * learned_energy(squares, count), offsets * stiffness[:, None]


class Potential:
    """`num_data * loss + prior energy`. Under a reparametrised `Lp` prior the position is the normal `u`, not `w`.

    `starts` holds the first weights of the parameters whose prior is centred on them.
    """

    def __init__(
        self, groups: list[Group], closure: Callable[[], object], ranks: Ranks, starts: Mapping[Tensor, Tensor]
    ) -> None:
        self._closure, self._ranks = closure, ranks
        self._chains, self._num_data = groups[0].get("chains"), groups[0].get("num_data", 1.0)
        self.temperature, self.rows = groups[0]["temperature"], self._chains or 1
        self.parameters: list[Tensor] = []
        self.groups: list[tuple[slice, Group]] = []
        self.size = 0
        masks: list[Tensor | None] = []
        for group in groups:
            moving = _moving(group)
            start, self.size = self.size, self.size + sum(p.numel() // self.rows for p in moving)
            self.parameters += moving
            masks += [group["mask"]] * len(moving)
            if moving:
                self.groups.append((slice(start, self.size), group))
        if not self.parameters:
            raise ValueError("no parameter requires a gradient, so there is nothing to sample")
        if len({p.device for p in self.parameters}) > 1:
            raise ValueError("a sampler with an accept decision needs all its parameters on one device")
        self._sizes = [p.numel() // self.rows for p in self.parameters]
        self._dtype = functools.reduce(torch.promote_types, (p.dtype for p in self.parameters))
        self._mapped: list[tuple[slice, Lp]] = []
        self._terms: list[_Term | _LearnedTerm] = []
        for columns, group in self.groups:
            self._add_prior(columns, group, starts)
        self.loss_dtype = torch.float64
        # Which values may move, and all values as they were.
        self._free: tuple[Tensor, Tensor] | None = None
        if any(mask is not None for mask in masks):
            pairs = zip(self.parameters, masks, strict=True)
            free = [torch.ones_like(p) if mask is None else mask.to(p).expand(p.shape) for p, mask in pairs]
            self._free = self._flatten(free).bool(), self.read().detach()

    def _add_prior(self, columns: slice, group: Group, starts: Mapping[Tensor, Tensor]) -> None:
        if (prior := group.get("prior")) is None:
            return
        is_law = power_law(prior) is not None
        if is_law and isinstance(prior, Lp) and group["reparametrize"] and prior.strength and self.temperature:
            if prior.p < lp_map.SMALLEST_P:
                raise ValueError(f"reparametrize=True needs p of at least {lp_map.SMALLEST_P}, got {prior.p}")
            self._mapped.append((columns, prior))
        elif is_law and not needs_start(prior):
            self._terms.append(_Term(columns, prior, (), self._dtype, None))
        else:
            first = columns.start
            for p in _moving(group):
                own = slice(first, first := first + p.numel() // self.rows)
                start = starts[p].to(p) if needs_start(prior) else None
                shape = p.shape if self._chains else torch.Size((1, *p.shape))
                if isinstance(prior, Normal) and learns_scale(prior):
                    self._terms.append(self._learned_term(own, prior, p.detach().view(shape), start, group["mask"]))
                else:
                    self._terms.append(_Term(own, prior, shape, p.dtype, start))

    def _learned_term(
        self, columns: slice, prior: Normal, weights: Tensor, start: Tensor | None, mask: Tensor | None
    ) -> _LearnedTerm:
        mean = prior.mean if start is None else start.reshape(self.rows, -1)
        if isinstance(prior.mean, Tensor):
            mean = mean_of(prior, weights, weights.shape[1:]).reshape(1, -1)
        assert not isinstance(mean, str)
        free = torch.ones_like(weights) if mask is None else mask.to(weights).expand(weights.shape)
        return _LearnedTerm(columns, mean, free.reshape(self.rows, -1), self.temperature)

    def _flatten(self, tensors: list[Tensor]) -> Tensor:
        return torch.cat([tensor.reshape(self.rows, -1) for tensor in tensors], dim=1).to(self._dtype)

    def read(self) -> Tensor:
        return self._flatten(self.parameters)

    def _pinned(self, weights: Tensor) -> Tensor:
        """The `Lp` map rounds, and warm-up moves whole chains, but a masked value must stay to the bit."""
        return weights if self._free is None else torch.where(self._free[0], weights, self._free[1])

    def write(self, weights: Tensor) -> None:
        parts = self._pinned(weights).split(self._sizes, dim=1)
        torch._foreach_copy_(self.parameters, [w.reshape(p.shape) for w, p in zip(parts, self.parameters, strict=True)])

    def moving(self) -> Tensor | None:
        """After an evaluation: 0 for the values that are masked or unused, 1 for the rest; None if that is all."""
        if self._free is None and all(p.grad is not None for p in self.parameters):
            return None
        used = self._flatten([torch.full_like(p, p.grad is not None) for p in self.parameters])
        return used if self._free is None else used * self._free[0]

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
        for term in self._terms:
            energies, force = term.evaluate(weights)
            energy = energy + energies
            gradient[:, term.columns] += force
        for (columns, _), slope in zip(self._mapped, slopes, strict=True):
            normals = position[:, columns]
            energy = energy + exact(normals).square().sum(1) * (self.temperature / 2)
            gradient[:, columns] = gradient[:, columns] * slope + self.temperature * normals
        if self._free is not None:
            gradient = gradient.where(self._free[0], 0)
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
        loss = exact(loss.detach()).to(device if widest(device) is torch.float64 else "cpu", copy=True)
        # Each rank's loss is its own, and all ranks must make one decision.
        return self._ranks.mean(loss.reshape(self.rows))


def _moving(group: Group) -> list[Tensor]:
    return [p for p in group["params"] if p.requires_grad and p.numel()]
