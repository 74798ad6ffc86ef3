"""The three numbers that calibrate a posterior's predictions, fitted on validation data."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from .likelihoods import Drawn

# The sd of a normal prior on each number, the temperature's in its log. It matters only with few rows.
_PRIOR_SD = 1.0
# As (log temperature, alpha, beta): the draws as they are, and next to temperature scaling.
_STARTS = (0.0, 1.0, 1.0), (0.0, 0.1, 0.0)


class Calibration(NamedTuple):
    """`alpha` scales the spread of the draws' outputs, and `beta` the way from the model's own to their mean."""

    temperature: Any = 1.0
    alpha: Any = 1.0
    beta: Any = 1.0

    @property
    def needs_mean(self) -> bool:
        return self.alpha != self.beta

    def drawn(self, centre: Any, mean: Any, raw: Any, noise: Tensor | None) -> Drawn:
        def blend(centre: Tensor, mean: Tensor, raw: Tensor) -> Tensor:
            offset = (1 - self.beta) * centre + (self.beta - self.alpha) * mean
            # A class that the model rules out has a logit of minus infinity.
            return torch.where(centre.isfinite(), offset + self.alpha * raw, centre)

        return Drawn(raw, tree_map(blend, centre, mean, raw), noise, self.temperature)


class Held(NamedTuple):
    """Of one batch of validation data: the model's own outputs, those of all draws, and their likelihood."""

    centre: Any
    draws: Any
    nll: Callable[[Drawn], Tensor]


def best_calibration(batches: list[Held], noise: Tensor | None, total: Callable[[Tensor], Tensor]) -> Calibration:
    """That of the lowest NLL. `total` sums over the ranks, which then agree."""
    batches = [Held(tree_map(_finite, centre), tree_map(_finite, draws), nll) for centre, draws, nll in batches]
    means = [tree_map(lambda draws: draws.mean(0), batch.draws) for batch in batches]
    usual = torch.tensor(_STARTS[0], dtype=torch.float64, device="cpu")

    def loss_at(numbers: Tensor) -> Tensor:
        """For each observation. It sets the gradient too, a batch at a time."""
        point, sums = numbers.detach().requires_grad_(), numbers.new_zeros(5)
        for batch, mean in zip(batches, means, strict=True):
            log_temperature, alpha, beta = point.float()  # not every device has float64
            nll = batch.nll(
                Calibration(log_temperature.exp(), alpha, beta).drawn(batch.centre, mean, batch.draws, noise)
            )
            loss = (math.log(len(nll)) - (-nll).logsumexp(0)).sum()
            sums += torch.cat([torch.autograd.grad(loss, point)[0], sums.new_tensor([loss.item(), nll.shape[1]])])
        sums, offsets = total(sums), (numbers.detach() - usual) / _PRIOR_SD
        if not sums.isfinite().all():  # outside what a user's function allows, so the search must turn back
            numbers.grad = offsets
            return sums.new_tensor(1e30)
        numbers.grad = (sums[:3] + offsets / _PRIOR_SD) / sums[4]
        return (sums[3] + offsets.square().sum() / 2) / sums[4]

    with torch.enable_grad():
        found = [_minimum(loss_at, usual.new_tensor(start)) for start in _STARTS]
    _, (log_temperature, alpha, beta) = min(found)
    return Calibration(math.exp(log_temperature), abs(alpha), beta)


def _finite(outputs: Tensor) -> Tensor:
    """Minus infinity would give the temperature a gradient of NaN."""
    return outputs.nan_to_num(math.nan, neginf=-1e4)


def _minimum(loss_at: Callable[[Tensor], Tensor], start: Tensor) -> tuple[float, list[float]]:
    """The best point that the search meets, and its loss."""
    numbers, met = start.clone().requires_grad_(), []

    def closure() -> Tensor:
        loss = loss_at(numbers)
        met.append((loss.item(), numbers.tolist()))
        return loss

    options = {"tolerance_grad": 1e-4, "tolerance_change": 1e-6, "line_search_fn": "strong_wolfe"}
    torch.optim.LBFGS([numbers], max_iter=30, **options).step(closure)  # type: ignore[arg-type]
    return min(met)
