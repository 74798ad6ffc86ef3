import functools
import math
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
import torch
from torch import nn

import qsgmc
from qsgmc.langevin.backends.triton_gpu import TritonBackend
from qsgmc.mass import LogNormal, Mixture
from qsgmc.native import threefry
from qsgmc.priors import Lp, Normal, Prior

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
MINIBATCH = [qsgmc.QSGNHT, qsgmc.SGNHT, qsgmc.SGHMC, qsgmc.SGLD]
ENV = {**os.environ, "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"}


def python(*args, **options):
    """Run a new interpreter, and fail with its output if it does."""
    done = subprocess.run(
        [sys.executable, *map(str, args)], capture_output=True, text=True, env=ENV, timeout=500, **options
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-5000:]
    return done.stdout


def assert_matches(values, expected):
    """The mean of independent `values` is within four Monte Carlo standard errors of `expected`."""
    values = values.detach().cpu().double().flatten()
    error = values.std().item() / math.sqrt(len(values))
    assert abs(values.mean().item() - expected) <= 4 * error, f"{values.mean():.5f} +- {error:.5f}, not {expected}"


def assert_same(first, second):
    """Nested states are equal bit for bit."""
    assert type(first) is type(second)
    if isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)
    elif isinstance(first, qsgmc.Samples):
        assert_same((dict(first), first.stats), (dict(second), second.stats))
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_same(first[key], second[key])
    elif isinstance(first, list | tuple):
        for a, b in zip(first, second, strict=True):
            assert_same(a, b)
    else:
        assert first == second


@numba.njit
def _fill(out, first, stream, step, key):
    for block in range(len(out)):
        threefry.fill_normals(out[block], threefry.BLOCK, first + block, stream, step, key, (0, 0, 0))


def kernel_normals(size, seed=0, tensor=0, step=0, stream=0, shard=0, first=0):
    """The CPU kernel's, from value `first` on."""
    key = tuple(map(np.uint32, (seed, 0, tensor, shard)))
    out = np.zeros((-(-size // threefry.BLOCK), threefry.BLOCK), np.float32)
    _fill(out, first // threefry.BLOCK, stream, step, key)
    return torch.from_numpy(out).flatten()[:size]


def as_a_gpu(monkeypatch):
    """The interpreter stands in for a GPU that no sampler has used. There is no CPU kernel there."""
    monkeypatch.setattr("qsgmc.langevin.backends.numba_cpu.NumbaBackend.fused", ())
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))
    monkeypatch.setattr(TritonBackend, "_is_gpu", staticmethod(lambda _: True))
    monkeypatch.setattr(TritonBackend, "_try", classmethod(functools.cache(TritonBackend._try.__wrapped__)))


def sample(log_prob, init, **options):
    defaults = {"draws": 400, "warmup": 150, "chains": 16, "seed": 0, "progress": False}
    return qsgmc.sample(log_prob, init, **defaults | options)


def closure_of(energy, x):
    def closure():
        losses = energy(x)
        losses.sum().backward()
        return losses

    return closure


def run_paths(sampler, x, energy, paths):
    """Positions as (path, ...)."""
    closure, positions = closure_of(energy, x), []
    for _ in range(paths):
        sampler.step(closure)
        positions.append(x.detach().cpu().clone())
    return torch.stack(positions)


def mean_squares(sampler, x, burn_in, steps, gradient=lambda x: x.clone()):
    """Each coordinate's `x**2`, averaged over time."""
    total = torch.zeros_like(x)
    with torch.no_grad():
        for step in range(burn_in + steps):
            x.grad = gradient(x)
            sampler.step()
            if step >= burn_in:
                total.addcmul_(x, x)
    return total / steps


SETUPS = {
    "QSGNHT": lambda p: qsgmc.QSGNHT(p, 0.01, num_data=32, prior=Lp(1.0), refresh=0.5),
    "QSGNHT-reference": lambda p: qsgmc.QSGNHT(p, 0.01, num_data=32, mass=Mixture([0.5, 2.0]), fused=False),
    "QSGNHT-diagonal": lambda p: qsgmc.QSGNHT(p, 0.01, num_data=32, mass=LogNormal(torch.zeros(21), diagonal=True)),
    "QSGNHT-bf16": lambda p: qsgmc.QSGNHT(p, 0.01, num_data=32),
    "SGNHT": lambda p: qsgmc.SGNHT(p, 0.01, num_data=32),
    "SGHMC": lambda p: qsgmc.SGHMC(p, 0.01, num_data=32, prior=Normal()),
    "SGLD": lambda p: qsgmc.SGLD(p, 0.01, num_data=32),
    "QHMC": lambda p: qsgmc.QHMC(p, num_data=32, prior=Lp(1.0), warmup=60, path_length=2),
    "QHMC-learning": lambda p: qsgmc.QHMC(p, num_data=1, prior=Normal(), warmup=30),
    "HMC": lambda p: qsgmc.HMC(p, num_data=32, mass=torch.eye(21) + 0.1, path_length=2),
    "PaperQSGNHT": lambda p: qsgmc.PaperQSGNHT(p, mass=1.0, path_length=2),
}


@dataclass(frozen=True)
class StudentT(Prior):
    degrees: float
    scale: float = 1.0

    def energy(self, weights):
        return (self.degrees + 1) / 2 * (weights / self.scale).square().div(self.degrees).log1p().sum()


def with_mask(params):
    first, *rest = params
    return [{"params": first, "mask": torch.arange(12).view(4, 3) % 5 > 0}, {"params": rest, "prior": StudentT(4)}]


# What format 1 could not hold.
LATER_SETUPS = {
    "QSGNHT-mask": lambda p: qsgmc.QSGNHT(with_mask(p), 0.01, num_data=32, prior=Normal(0.1, "start")),
    "SGLD-mask-bf16": lambda p: qsgmc.SGLD(with_mask(p), 0.01, num_data=32, prior=Normal(0.1, "start")),
    "QSGNHT-warmup": lambda p: qsgmc.QSGNHT(p, 0.01, num_data=32, prior=Normal(), warmup=24),
    "SGLD-warmup-bf16": lambda p: qsgmc.SGLD(with_mask(p), 0.01, num_data=32, warmup=10, noise_share=0.1),
    "QHMC-mask": lambda p: qsgmc.QHMC(with_mask(p), prior=Normal(0.1, "start"), warmup=20, path_length=2),
    "HMC-start": lambda p: qsgmc.HMC(p, prior=Normal(0.1, "start"), path_length=2),
}
# What format 2 could not hold. With one direction, the first layer has a whole side and the second a wide one.
BASIS_SETUPS = {
    "QSGNHT-basis": lambda p: qsgmc.QSGNHT(p, 0.01, num_data=32, prior=Normal("learned"), warmup=24, directions=1),
    "SGLD-vector-bf16": lambda p: qsgmc.SGLD(p, 0.01, num_data=32, prior=Normal("learned", "start"), warmup=10),
    "QHMC-learned-scale": lambda p: qsgmc.QHMC(p, prior=Normal("learned"), warmup=20, path_length=2),
}
ALL_SETUPS = SETUPS | LATER_SETUPS | BASIS_SETUPS


class Job:
    """A small regression network, its sampler and its collector."""

    def __init__(self, setup="QSGNHT", seed=0, **collector):
        torch.manual_seed(seed)
        dtype = torch.bfloat16 if "bf16" in setup else torch.float32
        self.model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).to(dtype)
        self.inputs = torch.linspace(-1, 1, 96).view(3, 32).T.mul(7).sin().to(dtype)
        self.sampler = ALL_SETUPS[setup](self.model.parameters())
        self.collector = qsgmc.SampleCollector(self.sampler, self.model, **{"burn_in": 4, "thin": 3, **collector})

    def closure(self):
        self.sampler.zero_grad()
        loss = (self.model(self.inputs)[:, 0] - self.inputs.prod(1)).square().mean()
        loss.backward()
        return loss

    def run(self, steps):
        for _ in range(steps):
            self.sampler.step(self.closure)
        return self

    def state(self):
        return {name: getattr(self, name).state_dict() for name in ("model", "sampler", "collector")}

    def load(self, state):
        for name, part in state.items():
            getattr(self, name).load_state_dict(part)
        return self
