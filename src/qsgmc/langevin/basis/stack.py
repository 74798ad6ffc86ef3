"""Blocks of one form, which share their products: into the basis, back out of it, and when it is renewed."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from ...common.distributed import Ranks
from ...priors import learns_scale
from .. import rule, warmup
from ..rule import Numbers, Settings
from .blocks import Block, turn_states
from .matrices import Basis, BasisState, Matrices, stacked
from .parts import Part
from .sides import Side

# The ages at which a new basis is renewed, before the regular renewals.
_FIRST_RENEWALS = (1, 3, 8, 20)
# The steps between renewals. After the descent they grow by as many again in every `_SLOWING` steps.
_INTERVAL, _SLOWING = 40, 800
# After the descent, a gradient holds the weights' present offset from their mean. A basis that learned that offset as a
# loud direction would give it a short step, and trap it. So a side then stops learning if it is this many times as long
# as the other, since few vectors hide the offset badly. Other sides remember this much longer than `squares` does.
_THIN, _LONGER_MEMORY = 32, 4
# At this gain, about half of a gradient's variance is minibatch noise.
_FAINT_NOISE_GAIN = 2.0
# The most steps between the gradients that a side learns from.
_LONGEST_STRIDE = 4
# Gradients are cut to this size, so that no sum of their squares overflows.
_LARGEST_GRADIENT = 1e12


class Stack:
    """Making one changes nothing."""

    def __init__(self, blocks: list[Block], ranks: Ranks) -> None:
        first = blocks[0]
        self._blocks, self._ranks, self.group = blocks, ranks, first.slots[0].group
        self.parts = [Part(slots) for slots in zip(*(block.slots for block in blocks), strict=True)]
        parameters = [[slot.parameter for slot in block.slots] for block in blocks]
        self._matrices = Matrices(parameters, self.group["chains"], first.is_vector)
        self._basis, self._turns = self._matrices.axes(first.directions), bool(first.directions)
        self._first_state, self._is_in_states = first.slots[0].state, False
        self._began = self._first_state["basis"]["began"] if "basis" in self._first_state else self.group["step"]
        for index, block in enumerate(blocks):
            if "basis" in block.slots[0].state:
                self._basis.fill_block(index, self._matrices.chains, block.slots[0].state["basis"])

    def _put_in_states(self) -> None:
        """As views, which keep up by themselves."""
        for index, block in enumerate(self._blocks):
            head = {"members": block.members, "is_vector": block.is_vector, "directions": block.directions}
            views = self._basis.of_block(index, self._matrices.chains)
            block.slots[0].state["basis"] = cast(BasisState, {**head, "began": self._began, **views})
        self._is_in_states = True

    def gradients_in_basis(
        self, gradients: Sequence[Sequence[Tensor | None]], settings: Settings, step: int, healthy: Tensor | None
    ) -> list[Tensor]:
        """For each part, with the prior's force. `healthy` is None on the host, and false for a step to skip."""
        for part in self.parts:
            part.read_weights()
        pairs = zip(self.parts, gradients, strict=True)
        totals = [part.with_prior(mine, bool(settings.descends)) for part, mine in pairs]
        if not self._turns:
            return totals
        if not self._is_in_states:
            self._put_in_states()
        array = self._matrices.join(totals).clamp_(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)
        array = self._basis.rotate(array if healthy is None else array.masked_fill_(~healthy, 0))
        self._learn(array, settings, step, healthy)
        return [part.contiguous() for part in self._matrices.split(array)]

    def _learning(self, settings: Settings) -> list[tuple[Side, int]]:
        """The sides that learn at this stage, each with its axis of the array."""
        found, lengths = [], (self._matrices.rows, self._matrices.columns)
        for side, axis, length, across in zip(self._basis, (1, 2), lengths, reversed(lengths), strict=True):
            if side is not None and (settings.descends or (settings.tau and length <= _THIN * across)):
                found.append((side, axis))
        return found

    def _learn(self, array: Tensor, settings: Settings, step: int, healthy: Tensor | None) -> None:
        age = step + 1 - self._began
        due = [(side, axis) for side, axis in self._learning(settings) if not age % _stride(side, array, axis, age)]
        if not due:
            return
        _, rate = rule.running_rates(settings, Numbers(joined=self._first_state["joined"]), step)
        if settings.descends:
            # Or the way downhill would become one vector of the basis.
            array = array - self._running_mean()
        else:
            rate /= _LONGER_MEMORY
        for side, axis in due:
            share = min(max(rate, 1 / age) * _stride(side, array, axis, age), 1.0)
            side.learn(array.transpose(axis, 2), share if healthy is None else healthy.to(array.dtype) * share)

    def _running_mean(self) -> Tensor:
        """Of the gradients, in a descent."""
        means = [[s.warmup_buffer if s.momentum is None else s.momentum for s in part.slots] for part in self.parts]
        return self._matrices.join(list(map(stacked, means)))  # type: ignore[arg-type]

    def on_axes(self, parts: list[Tensor], speeds_up: bool = False) -> list[Tensor]:
        """From the basis."""
        if not self._turns:
            return parts
        array = self._matrices.join(parts)
        if speeds_up and self._basis.columns is not None:
            array.mul_(self._basis.columns.speedup)
        return self._matrices.split(self._basis.unrotate(array))

    def add_moves(self, settings: Settings, healthy: Tensor | None) -> None:
        """Those that the backend has left in the parts' buffers."""
        decay = settings.descends * learns_scale(self.group["prior"]) * settings.lr * warmup.WEIGHT_DECAY
        on_axes = self.on_axes([part.moves for part in self.parts], self._speeds_up(settings))
        for part, moves in zip(self.parts, on_axes, strict=True):
            if decay and part.is_weight:
                moves.add_(part.offsets() if healthy is None else part.offsets() * healthy, alpha=-decay)
            part.add(moves)

    def lengths(self) -> Tensor:
        """The `length` of the rule, as (blocks, chains). The basis mixes a block's tensors, so they share one."""
        for part in self.parts:
            part.read_weights()
        squares = stacked([part.variances() * part.moving for part in self.parts]).sum(0)
        lengths = (squares / sum(part.moving for part in self.parts)).sqrt()
        return lengths if learns_scale(self.group["prior"]) else lengths.clamp_min(1)

    def is_due(self, settings: Settings, step: int) -> bool:
        """Whether a renewal follows this step."""
        age = step + 1 - self._began
        slowed = 0 if settings.descends else (step - self._first_state.get("joined", step)) // _SLOWING
        return age in _FIRST_RENEWALS or age % (_INTERVAL * (1 + slowed)) == 0 or bool(settings.ends_descent)

    def renew(self, settings: Settings, step: int) -> None:
        """This waits for the device."""
        learning = {axis: side for side, axis in self._learning(settings)}
        if not learning:
            return
        old = Basis(learning.get(1), learning.get(2))
        new = Basis(*(None if side is None else side.renewed(step) for side in old))
        if self._matrices.rows == 1 and not settings.descends:
            self._keep_where_noise_is_faint(old, new)
        # Rounding can flip an eigenvector, and replicas would then part ways.
        self._ranks.copy_first(new.tensors())
        turn_states(
            [[slot.state for slot in block.slots] for block in self._blocks], self.group, self._matrices, old, new
        )
        for held, renewed in zip(old.tensors(), new.tensors(), strict=True):
            held.copy_(renewed)
        if self._speeds_up(settings):
            squares = self._matrices.join([stacked([slot.squares for slot in part.slots]) for part in self.parts])  # type: ignore[misc]
            columns, axes = self._basis.columns, self._matrices.axes(self._blocks[0].directions).columns
            assert columns is not None and axes is not None
            columns.find_speedup(squares, axes)

    def _keep_where_noise_is_faint(self, old: Basis, new: Basis) -> None:
        """There a single row's gradient is mostly its offset, however short the row is. A high gain shows that."""
        device, chains = self.parts[0].moves.device, self._matrices.chains
        gains = [
            [torch.as_tensor(s.state["gain"]).to(device).expand(chains) for s in part.slots] for part in self.parts
        ]
        is_faint = stacked([torch.cat(of_part) for of_part in gains]).amin(0) > _FAINT_NOISE_GAIN
        for held, renewed in zip(old.tensors(), new.tensors(), strict=True):
            torch.where(is_faint.view(-1, *[1] * (held.ndim - 1)), held, renewed, out=renewed)

    def _speeds_up(self, settings: Settings) -> bool:
        """One direction can hold all of a vector's way downhill, and would get only one value's `lr` for it."""
        return bool(settings.descends) and self._matrices.rows == 1 and self._turns


def _stride(side: Side, array: Tensor, axis: int, age: int) -> int:
    """A side that gets many vectors from each gradient can leave some gradients out."""
    vectors, directions = array.shape[3 - axis], side.moment.shape[2]
    return min(max(8 * vectors // directions, 1), _LONGEST_STRIDE) if age > _INTERVAL else 1


def stack_key(block: Block) -> tuple[object, ...]:
    """Blocks that agree in this may share a stack."""
    first = block.slots[0]
    forms = [(s.parameter.shape, s.weights.stride(), s.weights.dtype, type(s.weights)) for s in block.slots]
    placements = [getattr(slot.parameter, "placements", None) for slot in block.slots]
    ages = first.state.get("joined"), first.state["basis"]["began"] if "basis" in first.state else None
    return id(first.group), block.is_vector, block.directions, *forms, *placements, *ages
