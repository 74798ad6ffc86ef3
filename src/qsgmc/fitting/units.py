"""A fresh network's outputs start near 0, and move by about 1. So it learns its targets in standard units."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.checks import warn
from .energy import Energy, rms
from .layers import Layer
from .likelihoods import NOISE, Function

# A noise of so many times the targets' own sd shows that the model has not even learned their mean.
_MOST_NOISE = 1.5
# Errors under this share of it show that the model has learned more.
_BETTER = 0.95
# Fresh layers give outputs of this size only from inputs that are far too large.
_MOST_OUTPUT = 30.0


class TargetUnits(NamedTuple):
    """The mean and the sd have the shape of the noise. The layer with these tensors makes the outputs."""

    mean: Tensor
    sd: Tensor
    weight: str
    bias: str

    def outputs(self, standard: Tensor) -> Tensor:
        return self.mean + self.sd * standard

    def folded(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The layer's tensors, with any leading axes, at which the model itself gives those `outputs`."""
        weight, bias = values[self.weight], values[self.bias]
        mean, sd = self.mean.to(bias.device), self.sd.to(bias.device)
        return {self.weight: (weight * sd[..., None]).to(weight.dtype), self.bias: (mean + sd * bias).to(bias.dtype)}


@torch.no_grad()
def _moments(energy: Energy) -> tuple[Tensor, Tensor]:
    """The mean and the sd of the probe's targets, in the shape of the noise."""
    targets = [piece.targets.reshape(piece.outputs.shape) for piece in energy.probe]
    rows = torch.cat([each if each.ndim == 2 else each.flatten() for each in targets]).cpu().double()
    mean = energy.mean(rows.mean(0))
    return mean, energy.mean((rows - mean).square().mean(0)).sqrt()


def _beats_the_mean(energy: Energy) -> bool:
    """Such a regression has its units already, though it may be too small to be told from a fresh one."""
    return energy.log_noise is not None and bool(
        (energy.residual_sd(energy.probe).cpu() < _moments(energy)[1] * _BETTER).any()
    )


@torch.no_grad()
def _makes_outputs(energy: Energy, trial: TargetUnits) -> bool:
    expected = trial.outputs(energy.probe[0].outputs)
    for name, values in trial.folded(energy.start).items():
        energy.weights[name].copy_(values)
    found = energy.probe[0].outputs
    for name in (trial.weight, trial.bias):
        energy.weights[name].copy_(energy.start[name])
    return not energy.ranks.any([not torch.allclose(found, expected, rtol=0.02, atol=0.02)], energy.device)[0]


def target_units(energy: Energy, layers: list[Layer]) -> TargetUnits | None:
    """Those of a regression whose outputs come straight from a fresh, sampled layer with a bias."""
    if energy.log_noise is None or _beats_the_mean(energy):
        return None
    mean, sd = (each.to(energy.log_noise) for each in _moments(energy))
    # Far from 0, and other for each column, so that no activation or reordering passes for none.
    shifts = -10 - torch.arange(mean.numel(), device=mean.device).view(mean.shape)
    for layer in reversed(layers):
        shapes = [energy.start[name].shape for name in layer.names]
        if not layer.is_fresh or len(shapes) != 2 or len(shapes[0]) < 2 or len(shapes[1]) != 1:
            continue
        fits = not mean.ndim or (len(shapes[0]) == 2 and shapes[0][:1] == shapes[1] == mean.shape)
        if fits and _makes_outputs(energy, TargetUnits(shifts.to(mean), torch.full_like(sd, 2), *layer.names)):
            return TargetUnits(mean, sd.where(sd > 0, 1), *layer.names)
    return None


@torch.no_grad()
def warn_of_raw_inputs(energy: Energy) -> None:
    """For an untrained model."""
    if isinstance(energy.likelihood, Function) or _beats_the_mean(energy):
        return
    if (size := rms([energy.probe[0].outputs.nan_to_num(0, 0, 0)])) > _MOST_OUTPUT:
        warn(
            f"This model seems untrained, and its first outputs are as large as {size:,.0f}. It may then learn little. "
            "Standardise each input to a mean of 0 and an sd of 1."
        )


def warn_if_off_scale(energy: Energy, samples: Mapping[str, Tensor]) -> None:
    if energy.log_noise is None:
        return
    noise, sd = samples[NOISE].cpu().double().mean((0, 1)), _moments(energy)[1]
    if (ratio := (noise / sd).nan_to_num(0, 0).max().item()) > _MOST_NOISE:
        warn(
            f"fit's errors are {ratio:.3g} times the sd of the targets, so their mean would predict better. "
            "Standardise the inputs and the targets, or train the model first."
        )
