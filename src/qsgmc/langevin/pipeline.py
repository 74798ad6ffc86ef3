"""The step, for the tensors that share one backend:

    force = prior.add_force(gradients)
    move = phase.move(basis.rotate(force))
    weights += basis.unrotate(move)

`InBasis` runs these lines. Without a basis, one call of the backend stands for all three. A backend runs `rule.py`,
under the settings of the present phase.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from operator import attrgetter

import torch
from torch import Tensor

from ..common import memory
from ..priors import PowerLaw, learned_variance, learns_scale
from . import warmup
from .backends.base import Backend, Gradients, Observer
from .basis.kronecker import Round
from .phases import prior_variance
from .rule import Settings
from .slots import Slot, gradient_of, in_rounds, needs_force
from .table import Table
from .weights import Weights

# Beyond this many values, a user's prior's forces are worked out twice where a backend allows it, rather than all held.
_MOST_FORCES = 2**24
# The steps of the tuning after which the cap on the step takes up a learned scale anew.
_FOLLOWS_SCALE_EVERY = 40
_GRADIENT = attrgetter("grad")


class Pipeline:
    """On the axes. `check` changes no state, so that a bad gradient anywhere can still stop the whole step."""

    def __init__(self, slots: list[Slot], backend: Backend, table: Table) -> None:
        """`slots` are those of the real weights, in the order of the backend's."""
        self.backend, self.table, self._slots = backend, table, slots
        self._find_gradients = _gradient_source(slots, backend)
        self._groups = list({id(slot.group): slot.group for slot in slots}.values())
        self._warms_up = any(map(warmup.is_running, self._groups))
        self._learned = [slot for slot in slots if learns_scale(slot.group["prior"])]
        # Those that share one cap.
        self._blocks: list[Sequence[Slot]] = [[slot] for slot in slots]

    @functools.cached_property
    def _scaled(self) -> list[Weights]:
        return list(map(Weights, in_rounds(self._learned)))

    @functools.cached_property
    def _decayed(self) -> list[list[Weights]]:
        """For each group. As is usual with AdamW, vectors are spared."""
        matrices = [slot for slot in self._learned if slot.parameter.ndim - bool(slot.group["chains"]) > 1]
        return [list(map(Weights, in_rounds([s for s in matrices if s.group is group]))) for group in self._groups]

    def is_current(self) -> bool:
        return self.backend.is_current()

    def check(self, seed: int, step: int, options_version: int) -> Gradients:
        gradients = self._find_gradients()
        self.table.write_settings(seed, step, options_version)
        if self._learned:
            self._find_precisions()
        self.backend.check(gradients, seed, step)
        return gradients

    def move(self, gradients: Gradients, seed: int, step: int, observer: Observer | None) -> None:
        if self._warms_up:
            self._decay()
        self._move(gradients, seed, step, observer)
        if self._warms_up:
            self._follow_scales(step)
        self.table.record_step()

    def _move(self, gradients: Gradients, seed: int, step: int, observer: Observer | None) -> None:
        if observer is not None:
            observer(self._slots, gradients, None)
        self.backend.move(gradients, seed, step)

    def _offsets(self, weights: Weights, out: list[Tensor] | None = None) -> list[Tensor]:
        return weights.offsets([self.table.unit_of(slot).prior_mean for slot in weights.slots], out)

    @torch.no_grad()
    def _find_precisions(self) -> None:
        """Of the learned priors, for a backend that adds their force itself."""
        for weights in self._scaled:
            if any(self.table.unit_of(slot).prior_scale for slot in weights.slots):
                variances = learned_variance(weights.squares(self._offsets(weights)), weights.moving)
                self.table.put("precision", weights.slots, variances.reciprocal_())

    @torch.no_grad()
    def _decay(self) -> None:
        for weights in (weights for of_group in self._decayed for weights in of_group):
            if decay := self.table.unit_of(weights.slots[0]).weight_decay:
                offsets, healthy = self._offsets(weights), self.backend.faults.healthy
                weights.add(
                    offsets if healthy is None else torch._foreach_mul(offsets, healthy.to(weights.dtype)), -decay
                )

    @torch.no_grad()
    def _follow_scales(self, step: int) -> None:
        """The cap follows the prior's width only in the warm-up, since a step that follows the weights is not exact."""
        is_due = not (step + 1) % _FOLLOWS_SCALE_EVERY
        if not is_due and not any(map(warmup.ends_descent, self._groups)):
            return
        for block in self._blocks:
            group, is_learned = block[0].group, learns_scale(block[0].group["prior"])
            follows = is_due and is_learned and self.table.unit_of(block[0]).tunes
            if follows or (warmup.ends_descent(group) and prior_variance(group) is None):
                weights = Weights(block)
                squares, moving = weights.squares(self._offsets(weights)), weights.moving
                squares = learned_variance(squares, moving) * moving if is_learned else squares
                length = (squares.sum(0) / moving.sum(0)).sqrt().clamp_min(0 if is_learned else 1)
                self.table.put("length", block, length.expand(len(block), -1))


class InBasis(Pipeline):
    """The backend's slots are the buffers of a `Round`. It finds the force there, and leaves the move in its place."""

    @torch.inference_mode(False)
    def __init__(self, round: Round, backend: Backend, table: Table) -> None:
        real = {slot.number: slot for slot in round.slots}
        super().__init__([real[slot.number] for slot in backend.slots], backend, table)
        self._round, self._weights = round, Weights(round.slots)
        self._blocks = [block.slots for stack in round.stacks for block in stack.blocks]
        places = {slot.number: place for place, slot in enumerate(self._slots)}
        self._places = [places[slot.number] for slot in round.slots]
        self._held = [each for s in self._slots for each in (s.weights, s.master, s.centre) if each is not None]
        self._extents = memory.extents(self._held)
        # The learned priors' variances, as (slot, chain); and for each part, a view of them that broadcasts to it.
        self._variances = torch.ones_like(self._weights.moving)
        parts = [part for stack in round.stacks for part in stack.parts]
        pairs = zip(self._variances.split(list(map(len, parts))), parts, strict=True)
        self._by_part = [each.view((*each.shape, *[1] * part.ndim)[: part.ndim]) for each, part in pairs]

    def is_current(self) -> bool:
        return memory.extents(self._held) == self._extents and super().is_current()

    def check(self, seed: int, step: int, options_version: int) -> Gradients:
        gradients = self._find_gradients()
        self.table.write_settings(seed, step, options_version)
        self.backend.check(list(gradients), seed, step)  # in a list of its own, so that its copies are not kept
        return gradients

    @torch.no_grad()
    def _move(self, gradients: Gradients, seed: int, step: int, observer: Observer | None) -> None:
        round, healthy = self._round, self.backend.faults.healthy
        settings = [self.table.unit_of(stack.blocks[0].slots[0]) for stack in round.stacks]
        with _without_autocast(self.backend.device):
            self._add_force([gradients[place] for place in self._places], settings)
            round.rotate(settings, step, healthy)
            if observer is not None:
                observer(round.in_basis, round.buffers, round.on_axes)
            self.backend.move([None] * len(self._slots), seed, step)
            round.unrotate(settings)
            self._weights.add(round.buffers)
            round.renew(settings, step)

    def _add_force(self, gradients: list[Tensor | None], settings: list[Settings]) -> None:
        """Into the buffers. `gradients` already hold the force of a user's prior."""
        round, weights = self._round, self._weights
        if any(unit.prior_scale for unit in settings):
            self._turn_into_force(self._offsets(weights, round.buffers), settings)
        else:
            round.memory.zero_()
        present = {place: _dense(each, weights.dtype) for place, each in enumerate(gradients) if each is not None}
        if present:
            torch._foreach_add_([round.buffers[place] for place in present], list(present.values()))

    def _turn_into_force(self, offsets: list[Tensor], settings: list[Settings]) -> None:
        if self._learned:
            self._variances.copy_(learned_variance(self._weights.squares(offsets), self._weights.moving))
        variances = iter(self._by_part)
        for stack, unit in zip(self._round.stacks, settings, strict=True):
            law = PowerLaw(unit.prior_scale, unit.prior_p, unit.prior_smoothing)
            for part, variance in zip(stack.parts, variances, strict=False):
                if unit.learns_scale:
                    part.mul_(variance.reciprocal().mul_(law.scale))
                elif law.is_linear:
                    part.mul_(law.scale)
                else:
                    part.copy_(law.force(part))


def _dense(gradient: Tensor, dtype: torch.dtype) -> Tensor:
    if type(gradient) is Tensor and gradient.dtype is dtype and gradient.layout is torch.strided:
        return gradient
    return memory.plain(gradient if gradient.layout is torch.strided else gradient.to_dense(), dtype)


def _without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Half precision would leak the loudest directions into the quietest."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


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


def _gradient_source(slots: list[Slot], backend: Backend) -> Callable[[], Gradients]:
    forced_values = sum(slot.parameter.numel() for slot in slots if needs_force(slot.group))
    if backend.shards.mesh is None:  # shards would make their calls to each other at different times
        if backend.reads_in_order and forced_values > _MOST_FORCES and not backend.slots[0].in_basis:
            return lambda: _OnDemand(slots)
        if not forced_values:
            parameters = [slot.parameter for slot in slots]
            return lambda: list(map(_GRADIENT, parameters))
    return lambda: list(map(gradient_of, slots))
