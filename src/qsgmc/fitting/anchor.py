"""Control variates, which take out the noise that a batch has at some fixed weights too.

The gradient is `g(weights, batch) - g(anchor, batch) + g(anchor, all rows)`. Its mean is the true one wherever the
anchor lies. Near the anchor its noise does not grow with the number of rows, so the steps need not shrink.
"""

import itertools

import torch
from torch import Tensor

from ..common.precision import working
from .energy import Energy
from .examples import Examples, Minibatch

# With fewer observations for each weight, a chain strays too far from any anchor for it to be worth a try.
_OBSERVATIONS_FOR_A_WEIGHT = 50
# A batch has so many rows, or more where an epoch would have over so many batches.
_BATCH_SIZE, _MOST_BATCHES = 256, 4000
# The batches on which the two kinds of noise are compared.
_COMPARED = 16


def may_pay(energy: Energy) -> bool:
    size = sum(each.numel() for each in energy.sampled.values())
    is_unfit = not energy.examples.repeats or energy.examples.batches == 1
    return (
        not energy.ranks.any([is_unfit], energy.device)[0] and energy.observations >= _OBSERVATIONS_FOR_A_WEIGHT * size
    )


class Anchor:
    """`examples` gives its batches. `state` is empty until it is placed, and then holds its weights and gradients."""

    def __init__(self, energy: Energy) -> None:
        self._energy = energy
        self.examples: Examples = energy.examples.in_batches_of(max(_BATCH_SIZE, energy.survey.rows // _MOST_BATCHES))
        self.state: dict[str, list[Tensor]] = {}

    def place(self) -> None:
        """At the present weights. It takes a pass over the data."""
        energy, whole = self._energy, self._energy.examples
        weights = [each.detach().clone() for each in energy.sampled.values()]
        total = [torch.zeros_like(each, dtype=working(each.dtype)) for each in weights]
        for piece in whole.epoch(0):
            torch._foreach_add_(total, energy.gradients(piece, 1))
        self.state = {"weights": weights, "gradients": total}

    def gradients(self, piece: Minibatch) -> list[Tensor]:
        here = self._energy.gradients(piece, self.examples.batches)
        if not self.state:
            return here
        terms = zip(here, self._at_anchor(piece), self.state["gradients"], strict=True)
        return [total.to(mine.device) + (mine - theirs) for mine, theirs, total in terms]

    def _at_anchor(self, piece: Minibatch) -> list[Tensor]:
        tensors = [each.detach() for each in self._energy.sampled.values()]
        present = [each.clone() for each in tensors]
        try:
            torch._foreach_copy_(tensors, self.state["weights"])
            return self._energy.gradients(piece, self.examples.batches)
        finally:
            torch._foreach_copy_(tensors, present)

    def pays(self) -> bool:
        """Whether it lowers the noise at the present weights by more than it costs. All ranks get the same answer."""
        if not self.state:
            return True
        energy, plain, differences = self._energy, [], []
        for piece in itertools.islice(self.examples.stream(0, 0), _COMPARED):
            plain.append(_flat(energy.gradients(piece, self.examples.batches)))
            differences.append(plain[-1] - _flat(self._at_anchor(piece)))
        left, noise = (torch.stack(each).var(0) for each in (differences, plain))
        share = energy.mean((left / noise)[noise > 0].mean().nan_to_num(0)).item()
        # A step takes two gradients, and without an anchor it may have a larger batch in the same time.
        return 2 * share * self.examples.batches < energy.examples.batches


def _flat(gradients: list[Tensor]) -> Tensor:
    return torch.cat([each.flatten().cpu().double() for each in gradients])
