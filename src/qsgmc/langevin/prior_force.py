"""What the priors do in a step beyond the backends: their force before a rotation, and what a learned scale needs."""

import functools
from collections.abc import Callable, Sequence
from operator import attrgetter

import torch
from torch import Tensor

from ..common import memory
from ..priors import PowerLaw, learned_variance, learns_scale
from . import warmup
from .backends.base import Backend, Gradients
from .basis.kronecker import Round
from .faults import FaultLog
from .phases import prior_variance
from .rule import Settings
from .slots import Slot, gradient_of, in_rounds, needs_force
from .table import Table
from .weights import Weights

# Beyond this many values, a user's prior's forces are worked out twice where a backend allows it, rather than all held.
_MOST_FORCES = 2**24
# The steps of the tuning after which the cap on the step takes up a learned scale anew.
_FOLLOWS_SCALE_EVERY = 40
# The steps between weight decays. A larger weight is pulled only as hard as this one, or it would be held back.
_DECAY_EVERY, _MOST_DECAYED = 4, 2.0
_GRADIENT = attrgetter("grad")


def _offsets(weights: Weights, table: Table, out: list[Tensor] | None = None) -> list[Tensor]:
    return weights.offsets([table.unit_of(slot).prior_mean for slot in weights.slots], out)


def _variances(weights: Weights, offsets: list[Tensor]) -> Tensor:
    return learned_variance(weights.squares(offsets), weights.moving)


class PriorForce:
    """Of the built-in priors on the weights of a round."""

    @torch.inference_mode(False)
    def __init__(self, round: Round, weights: Weights, table: Table) -> None:
        self._round, self._weights, self._table = round, weights, table
        # The learned variances, as (slot, chain); and for each part, a view of them that broadcasts to it.
        self._variances = torch.ones_like(weights.moving)
        parts = [part for stack in round.stacks for part in stack.parts]
        pairs = zip(self._variances.split(list(map(len, parts))), parts, strict=True)
        self._by_part = [each.view((*each.shape, *[1] * part.ndim)[: part.ndim]) for each, part in pairs]

    def add_to(self, gradients: list[Tensor | None], settings: list[Settings]) -> None:
        """The sum goes into the round's buffers. `gradients` already hold the force of a user's prior."""
        buffers = self._round.buffers
        if any(unit.prior_scale for unit in settings):
            self._turn_into_force(_offsets(self._weights, self._table, buffers), settings)
        else:
            self._round.memory.zero_()
        present = {place: self._dense(each) for place, each in enumerate(gradients) if each is not None}
        if present:
            torch._foreach_add_([buffers[place] for place in present], list(present.values()))

    def _turn_into_force(self, offsets: list[Tensor], settings: list[Settings]) -> None:
        if any(unit.learns_scale for unit in settings):
            self._variances.copy_(_variances(self._weights, offsets))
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

    def _dense(self, gradient: Tensor) -> Tensor:
        dtype, is_strided = self._weights.dtype, gradient.layout is torch.strided
        if type(gradient) is Tensor and gradient.dtype is dtype and is_strided:
            return gradient
        return memory.plain(gradient if is_strided else gradient.to_dense(), dtype)


class Scales:
    """The widths of the priors. The slots of each of `blocks` share one, since their basis mixes them."""

    def __init__(self, slots: list[Slot], blocks: Sequence[Sequence[Slot]], table: Table) -> None:
        self._blocks, self._table = blocks, table
        self._groups = list({id(slot.group): slot.group for slot in slots}.values())
        self.warms_up = any(map(warmup.is_running, self._groups))
        learned = [slot for slot in slots if learns_scale(slot.group["prior"])]
        self.learned = list(map(Weights, in_rounds(learned)))
        # As is usual with AdamW, vectors are spared.
        matrices = [slot for slot in learned if slot.parameter.ndim - bool(slot.group["chains"]) > 1]
        by_group = ([slot for slot in matrices if slot.group is group] for group in self._groups if self.warms_up)
        self._decayed = [Weights(some) for of_group in by_group for some in in_rounds(of_group)]

    @torch.no_grad()
    def find_precisions(self) -> None:
        """For a backend that adds a learned prior's force itself."""
        for weights in self.learned:
            if any(self._table.unit_of(slot).prior_scale for slot in weights.slots):
                variances = _variances(weights, _offsets(weights, self._table))
                self._table.put("precision", weights.slots, variances.reciprocal_())

    @torch.no_grad()
    def decay(self, faults: FaultLog, step: int) -> None:
        """What stands in for a learned prior in the descent."""
        for weights in () if step % _DECAY_EVERY else self._decayed:
            if decay := self._table.unit_of(weights.slots[0]).weight_decay:
                pulls = torch._foreach_clamp_max(_offsets(weights, self._table), _MOST_DECAYED)
                torch._foreach_clamp_min_(pulls, -_MOST_DECAYED)
                if faults.healthy is not None:
                    torch._foreach_mul_(pulls, faults.healthy.to(weights.dtype))
                weights.add(pulls, -min(_DECAY_EVERY * decay, 1.0))

    @torch.no_grad()
    def update_caps(self, step: int) -> None:
        """Only in the warm-up, since a step that follows the weights is not exact."""
        is_due = not (step + 1) % _FOLLOWS_SCALE_EVERY
        if not is_due and not any(map(warmup.ends_descent, self._groups)):
            return
        for block in self._blocks:
            group, is_learned = block[0].group, learns_scale(block[0].group["prior"])
            follows = is_due and is_learned and self._table.unit_of(block[0]).tunes
            if follows or (warmup.ends_descent(group) and prior_variance(group) is None):
                weights = Weights(block)
                offsets, moving = _offsets(weights, self._table), weights.moving
                squares = _variances(weights, offsets) * moving if is_learned else weights.squares(offsets)
                length = (squares.sum(0) / moving.sum(0)).sqrt().clamp_min(0 if is_learned else 1)
                self._table.put("length", block, length.expand(len(block), -1))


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


def gradient_source(slots: list[Slot], backend: Backend) -> Callable[[], Gradients]:
    """What gives their gradients, with the force of any prior that is not a few numbers."""
    forced_values = sum(slot.parameter.numel() for slot in slots if needs_force(slot.group))
    if backend.shards.mesh is None:  # shards would make their calls to each other at different times
        if backend.reads_in_order and forced_values > _MOST_FORCES and not backend.slots[0].in_basis:
            return lambda: _OnDemand(slots)
        if not forced_values:
            parameters = [slot.parameter for slot in slots]
            return lambda: list(map(_GRADIENT, parameters))
    return lambda: list(map(gradient_of, slots))
