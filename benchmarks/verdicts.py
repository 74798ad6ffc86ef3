"""How often the warnings of `predict` are wrong, on runs whose right answer is known."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import qsgmc

# The root-mean-square errors over the outputs, of a mean in sds and of an sd as a share. A run is wrong if either is
# above the first of these, and right if both are below the second.
WRONG, RIGHT = (0.5, 1 / 3), (0.25, 0.15)


class Known(NamedTuple):
    # As (chain, draw, value).
    draws: Tensor
    # The outputs under one draw, or under any number of them; and the outputs' exact means and sds.
    outputs: Callable[[Tensor], Tensor]
    mean: Tensor
    sd: Tensor


class _Model(nn.Module):
    def __init__(self, known: Known) -> None:
        super().__init__()
        self.w, self._outputs = nn.Parameter(known.draws[0, 0].clone()), known.outputs

    def forward(self) -> Tensor:
        return self._outputs(self.w)


def _outcomes(known: Known, chains: int, draws: int) -> Iterator[tuple[bool, bool, bool]]:
    """For each run of so many chains and draws: whether it is wrong, whether it is right, and whether it warns."""
    model = _Model(known)
    for run in known.draws[:, :draws].split(chains):
        with warnings.catch_warnings(record=True, action="always") as caught:
            mean, sd = qsgmc.predict(model, {"w": run}, ())
        errors = [gap.square().mean().sqrt() for gap in ((mean - known.mean) / known.sd, sd / known.sd - 1)]
        is_wrong = any(error > most for error, most in zip(errors, WRONG, strict=True))
        is_right = all(error < most for error, most in zip(errors, RIGHT, strict=True))
        yield is_wrong, is_right, any(each.category is qsgmc.SamplerWarning for each in caught)


def error_rates(known: Known, lengths: list[int]) -> dict[str, Any]:
    """Over runs of one chain and of four, which are the first draws of those given."""
    found = [outcome for chains in (1, 4) for draws in lengths for outcome in _outcomes(known, chains, draws)]
    of_wrong, of_right = ([outcome[2] for outcome in found if outcome[kind]] for kind in (0, 1))
    return {
        "wrong runs that pass": f"{of_wrong.count(False)} of {len(of_wrong)}",
        "right runs that warn": f"{of_right.count(True)} of {len(of_right)}",
        "runs between": len(found) - len(of_wrong) - len(of_right),
    }


def linear(draws: Tensor, inputs: Tensor, mean: Tensor, covariance: Tensor) -> Known:
    """The predictions of a linear model at `inputs`."""
    sd = torch.einsum("ij,jk,ik->i", inputs, covariance, inputs).sqrt()
    return Known(draws.to(inputs.dtype), lambda w: w @ inputs.T, inputs @ mean, sd)
