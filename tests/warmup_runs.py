"""Short warm-ups along gradients that are fixed in advance, so that rounding is not magnified."""

import torch

import qsgmc
from qsgmc.mass import LogNormal
from qsgmc.priors import Lp, Normal

WARMUP, LENGTH = 12, 16
# Before any step; in the descent and at its end; in the tuning, without and with the thermostat; at its end; after it.
STOPS = (0, 3, 6, 7, 10, 12, 14)
SETUPS = {
    "QSGNHT": (qsgmc.QSGNHT, torch.float32, {"prior": Normal(2.0, "start"), "refresh": 0.3}),
    "SGHMC-chains": (qsgmc.SGHMC, torch.float32, {"chains": 2}),
    "QSGNHT-chains": (qsgmc.QSGNHT, torch.float32, {"chains": 2, "prior": Lp(1.0, 1.5)}),
    "SGLD": (qsgmc.SGLD, torch.float32, {"prior": Normal()}),
    "SGLD-bf16": (qsgmc.SGLD, torch.bfloat16, {}),
    "SGNHT-float64": (qsgmc.SGNHT, torch.float64, {"prior": Normal()}),
    "QSGNHT-diagonal": (qsgmc.QSGNHT, torch.float32, {"mass": LogNormal(0.0, 0.2, diagonal=True)}),
    # Its state has the form of an accelerator's.
    "QSGNHT-triton": (qsgmc.QSGNHT, torch.float32, {"prior": Normal(), "fused": "triton"}),
}


def build(setup):
    kind, dtype, options = SETUPS[setup]
    params = [torch.linspace(-2, 3, 2 * n).view(2, n).to(dtype).requires_grad_() for n in (5, 1)]
    return kind(params, 0.05, num_data=9, warmup=WARMUP, seed=7, **options)


def weights(sampler):
    return [p.detach() for p in sampler.param_groups[0]["params"]]


def run_to(sampler, stop):
    group = sampler.param_groups[0]
    while group["step"] < stop:
        for p in group["params"]:
            wave = torch.arange(p.numel()).mul(1.7).add(group["step"] ** 2).sin()
            p.grad = wave.mul(32).round().div(32).add(0.25).view(p.shape).to(p.dtype)
        sampler.step()
    return sampler


# With two directions, the weight and its bias have a whole side and a wide one.
GAUSSIAN_SETUPS = {"QSGNHT": (qsgmc.QSGNHT, Normal("learned")), "SGLD": (qsgmc.SGLD, Normal(3.0))}
# In the descent, at its end, in the tuning, and after the warm-up.
GAUSSIAN_STOPS = (50, 100, 150, 230)


def on_gaussian(setup):
    kind, prior = GAUSSIAN_SETUPS[setup]
    params = [torch.zeros(shape, requires_grad=True) for shape in ((8, 15), (8,))]
    return kind(params, 0.05, num_data=100, prior=prior, warmup=200, directions=2, seed=7)


def draws_to(sampler, stop):
    """As (step, value), less their exact means. The likelihood gives each a variance of `1 / num_data`."""
    group, draws = sampler.param_groups[0], []
    means = [torch.arange(p.numel()).square().sin().view(p.shape) for p in group["params"]]
    while group["step"] < stop:
        offsets = [each - mean for each, mean in zip(weights(sampler), means, strict=True)]
        for p, offset in zip(group["params"], offsets, strict=True):
            p.grad = (offset + torch.randn(p.shape) / 2).to(p.dtype)
        sampler.step()
        draws.append(torch.cat([each.flatten() for each in offsets]))
    return torch.stack(draws).double()
