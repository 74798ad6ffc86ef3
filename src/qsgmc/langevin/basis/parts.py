"""The real weights behind a step in a basis: the prior's force on them, and how a move is added to them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...common import memory
from ...common.distributed import Shards, local_part
from ...common.precision import working
from ...priors import Normal, learned_variance, learns_scale, mean_of, power_law
from .. import warmup
from ..backends.torch_ops.pieces import read_wrapper
from ..slots import Slot, exact_weights
from .matrices import stacked


class Part:
    """The same tensor of each block of a stack. Its arrays have the shape (blocks, ...), and the working dtype."""

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.slots, first = list(slots), slots[0]
        self._group, self._shards, self._dtype = first.group, Shards.of(first.parameter), working(first.weights.dtype)
        self._is_wrapper, self._chains = memory.is_wrapper(first.weights), first.group["chains"] or 1
        self.is_weight = first.parameter.ndim - bool(first.group["chains"]) > 1
        # For each chain. Only a group of one tensor has a mask, so all slots agree.
        self.moving = first.moving
        # The shape in which a number for each block and chain broadcasts to an array.
        self._by_chain = (len(slots), self._chains, *[1] * first.weights.ndim)[: first.weights.ndim + 1]

    def lay_out(self, scratch: Tensor) -> list[Tensor]:
        """A buffer in `scratch` for each slot's move, in the memory order of its state. `moves` holds them all."""
        weights = self.slots[0].weights
        like = torch.empty(weights.shape, device="meta")
        if not self._is_wrapper:
            like = torch.empty_like(torch.empty_strided(weights.shape, weights.stride(), device="meta"))
        self.moves = scratch.as_strided((len(self.slots), *weights.shape), (weights.numel(), *like.stride()))
        return list(self.moves.unbind())

    def read_weights(self) -> None:
        """Once in each step, before the methods below."""
        self._weights = [slot.weights for slot in self.slots]
        if self._is_wrapper:
            self._weights = [read_wrapper(weights, self._dtype) for weights in self._weights]
        if self.slots[0].master is not None:
            half = self.slots[0].weights.dtype
            pairs = zip(self._weights, self.slots, strict=True)
            self._weights = [exact_weights(w, slot.master, half, in_place=True) for w, slot in pairs]  # type: ignore[arg-type]

    def offsets(self) -> Tensor:
        """From the prior's mean, and 0 under a mask. They may be a view of the weights."""
        first, prior, offsets = self.slots[0], self._group["prior"], stacked(self._weights)
        if first.centre is not None:
            offsets = offsets - stacked([slot.centre for slot in self.slots])  # type: ignore[misc]
        elif isinstance(prior, Normal) and isinstance(prior.mean, Tensor):
            shape = first.parameter.shape
            mean = mean_of(prior, offsets, shape[1:] if self._group["chains"] else shape)
            offsets = offsets - local_part(mean.expand(shape), first.parameter)
        elif isinstance(prior, Normal) and isinstance(prior.mean, float) and prior.mean:
            offsets = offsets - prior.mean
        return offsets if first.mask is None else offsets.where(first.mask, 0)

    def _squares(self, values: Tensor) -> Tensor:
        """Over all shards, as (blocks, chains)."""
        if values.ndim > 2 + bool(self._group["chains"]):  # no temporary, and each sum is short enough for float32
            values = torch.linalg.vector_norm(values.flatten(2 + bool(self._group["chains"])), dim=-1)
        return self._shards.reduce(values.square().reshape(len(self.slots), self._chains, -1).sum(2))

    def variances(self) -> Tensor:
        """The learned ones, or else the mean squares of the weights."""
        if learns_scale(self._group["prior"]):
            return learned_variance(self._squares(self.offsets()), self.moving)
        return self._squares(stacked(self._weights)) / self.moving

    def with_prior(self, gradients: Sequence[Tensor | None], descends: bool) -> Tensor:
        """`gradients` already hold the force of a user's prior. The result may be a view of them."""
        group = self._group
        total, prior = stacked(list(map(self._dense, gradients))), group["prior"]
        if learns_scale(prior):
            if descends or not group["temperature"]:
                return total
            offsets = self.offsets()
            # The temperature acts on the likelihood alone, since a colder prior would shrink its scale to 0.
            variances = learned_variance(self._squares(offsets), self.moving).to(self._dtype).view(self._by_chain)
            return total.addcdiv(offsets, variances, value=warmup.tau_of(group))
        law = power_law(prior)
        if law is None or not law.scale:
            return total
        if law.is_linear:
            return total.add(self.offsets(), alpha=law.scale / group["num_data"])
        return total.add(law.force(self.offsets()), alpha=1 / group["num_data"])

    def _dense(self, gradient: Tensor | None) -> Tensor:
        if gradient is None:
            return torch.zeros_like(self.moves[0])
        if memory.is_wrapper(gradient):
            return read_wrapper(gradient, self._dtype)
        is_plain = gradient.dtype is self._dtype and gradient.layout is torch.strided
        return gradient if is_plain else gradient.to_dense().to(self._dtype)

    def add(self, moves: Tensor) -> None:
        # An accelerator takes one launch for them all only if their strides are those of the weights.
        torch._foreach_add_(self._weights, (moves if len(self.slots) == 1 else moves.contiguous()).unbind())
        if self._is_wrapper or self.slots[0].master is not None:
            for slot, weights in zip(self.slots, self._weights, strict=True):
                slot.weights.copy_(weights)
        self._weights = []
