"""A closure and a set of parameters, seen as one energy over flat positions of shape (chains, size)."""

import functools
import math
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
from .checks import is_outside_support
from .transition import Place, chosen


class Point(NamedTuple):
    """A `Place`, the same point as the model sees it, and the closure's loss there."""

    place: Place
    weights: Tensor
    loss: Tensor


class PriorTerm(NamedTuple):
    """A prior on one parameter, or on several if it is a power law."""

    columns: slice
    prior: Prior
    shape: tuple[int, ...]
    # It has the dtype and the device in which the prior works.
    like: Tensor
    start: Tensor | None

    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The energy of each chain, and the force."""
        values = weights[:, self.columns]
        if (law := power_law(self.prior)) is not None:
            values = values if self.start is None else values - self.start.reshape(values.shape).to(values)
            return law.energies(exact(values)).sum(1), law.force(values)
        values = values.reshape(self.shape).to(self.like)
        start = None if self.start is None else self.start.reshape(self.shape)
        energies, forces = (term(self.prior, values, start) for term in (prior_terms.energies, prior_terms.forces))
        return exact(energies), forces.reshape(len(values), -1).to(weights.device)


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

    `starts` holds the first weights of the parameters whose prior is centred on them. A `Point` is on the device
    `host`, which is the CPU if the parameters' own has no float64.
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
        self._terms: list[PriorTerm | _LearnedTerm] = []
        for columns, group in self.groups:
            self._add_prior(columns, group, starts)
        self.spikes = lp_map.Spikes(self._mapped, self.temperature)
        self._device = self.parameters[0].device
        self.host = self._device if widest(self._device) is torch.float64 else torch.device("cpu")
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
            self._mapped.append((columns, prior))
        elif is_law and not needs_start(prior):
            self._terms.append(PriorTerm(columns, prior, (), self.parameters[0], None))
        else:
            first = columns.start
            for p in _moving(group):
                own = slice(first, first := first + p.numel() // self.rows)
                start = starts[p].to(p) if needs_start(prior) else None
                shape = p.shape if self._chains else torch.Size((1, *p.shape))
                if isinstance(prior, Normal) and learns_scale(prior):
                    self._terms.append(self._learned_term(own, prior, p.detach().view(shape), start, group["mask"]))
                else:
                    self._terms.append(PriorTerm(own, prior, shape, p, start))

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

    def write(self, weights: Tensor) -> None:
        weights = weights.to(self._device)
        if self._free is not None:  # the `Lp` map rounds, and warm-up moves chains, but a masked value stays to the bit
            weights = weights.where(*self._free)
        parts = weights.split(self._sizes, dim=1)
        torch._foreach_copy_(self.parameters, [w.reshape(p.shape) for w, p in zip(parts, self.parameters, strict=True)])

    def moving(self) -> Tensor | None:
        """After an evaluation: 0 for the values that are masked or unused, 1 for the rest; None if that is all."""
        if self._free is None and all(p.grad is not None for p in self.parameters):
            return None
        used = self._flatten([torch.full_like(p, p.grad is not None) for p in self.parameters])
        return (used if self._free is None else used * self._free[0]).to(self.host)

    def here(self) -> Point:
        """The point at which the parameters stand."""
        weights = self.read()
        position = self.spikes.position(weights)
        return self._evaluate(position, weights, self.spikes.weights(position)[1])

    def at(self, position: Tensor) -> Point:
        """Move the parameters to `position`, and evaluate there."""
        position = position.to(self._device)
        weights, slopes = self.spikes.weights(position)
        self.write(weights)
        return self._evaluate(position, weights, slopes)

    def at_some(self, position: Tensor, wanted: Tensor, start: Point) -> Point:
        """For the `wanted` chains, while the others wait at `start`. The energy is infinite outside the support."""
        try:
            return self.at(chosen(wanted, position, start.place.position))
        except Exception as error:
            if not is_outside_support(error):
                raise
        if (count := int(wanted.sum())) <= 1:
            return start._replace(place=start.place._replace(energy=start.place.energy + math.inf))
        # One chain astray must not stop the others. Halving finds it in a few calls.
        half = wanted.cumsum(0) <= count // 2
        return chosen(half, self.at_some(position, wanted & half, start), self.at_some(position, wanted & ~half, start))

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
        energy = self.spikes.add_to(energy, gradient, position, slopes)
        if self._free is not None:
            gradient = gradient.where(self._free[0], 0)
        return Point(Place(position.to(self.host), energy, gradient.to(self.host)), weights.to(self.host), loss)

    def _call(self) -> Tensor:
        for parameter in self.parameters:
            parameter.grad = None
        # Inside one autocast block, cached casts of the weights would hide the move.
        torch.clear_autocast_cache()
        with torch.enable_grad():
            loss = self._closure()
        if isinstance(loss, int | float):
            loss = torch.tensor(loss, dtype=torch.float64, device="cpu")
        if not isinstance(loss, Tensor):
            raise TypeError(f"the closure must return the loss, got {loss!r}")
        if loss.numel() != self.rows or (self.rows > 1 and loss.ndim > 1):
            wanted = f"one loss for each chain, shape ({self._chains},)" if self._chains else "a single loss"
            raise ValueError(f"the closure must return {wanted}, got shape {tuple(loss.shape)}")
        self.loss_dtype = loss.dtype
        loss = exact(loss.detach()).to(self.host, copy=True)
        # Each rank's loss is its own, and all ranks must make one decision.
        return self._ranks.mean(loss.reshape(self.rows))


def _moving(group: Group) -> list[Tensor]:
    return [p for p in group["params"] if p.requires_grad and p.numel()]
