"""Every path against a plain transcription of docs/equations.md, which shares no code with the package."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_matches
from hypothesis import given
from hypothesis import strategies as st

from qsgmc import QSGNHT, SGHMC, SGLD
from qsgmc.mass import Fixed, Mixture
from qsgmc.priors import Lp, Normal

SIZES, STEPS, PATH = (700, 5, 1300), 7, 2
CUTS = np.cumsum(SIZES)[:-1]
PRIORS = {
    None: lambda x: 0,
    Normal(0.3): lambda x: x / 0.09,
    Lp(2, 0.5, 0.01): lambda x: np.sign(x) / np.sqrt(abs(x) + 0.01),
    Lp(2, 1): lambda x: 2 * np.sign(x),
    Lp(2, 1.7, 0): lambda x: 3.4 * np.sign(x) * abs(x) ** 0.7,
}
PATHS = {"fused": (True, torch.float32), "torch": (False, torch.float32), "float64": (None, torch.float64)}


class Chain:
    def __init__(self, kind, path, **options):
        fused, self.dtype = PATHS[path]
        self.params = [torch.linspace(-1, 2, size, dtype=self.dtype).requires_grad_() for size in SIZES]
        self.sampler = kind(self.params, **{"seed": 3, "fused": fused, **options})

    @property
    def x(self):
        return torch.cat(self.params).detach().double().numpy()

    @property
    def v(self):
        return torch.cat([self.sampler.state[p]["momentum"] for p in self.params]).double().numpy()

    def step(self, gradient):
        for p, part in zip(self.params, np.split(gradient, CUTS), strict=True):
            p.grad = torch.tensor(part, dtype=self.dtype)
        self.sampler.step()


def noise_of(path, refresh, **options):
    """The normals of each step and of each redraw, read off a free particle with h = 1 and tau = 1."""
    probe = Chain(SGHMC, path, lr=0.75, momentum=0.5, num_data=1, refresh=refresh, path_length=PATH, **options)
    found, v = [], 0
    for step in range(STEPS):
        x = probe.x
        probe.step(np.zeros(sum(SIZES)))
        share = 1 if step == 0 else refresh * (step % PATH == 0)
        v1 = 2 * (probe.x - x) - probe.v
        found.append(((probe.v - v1 / 2) / math.sqrt(0.75), (v1 - math.sqrt(1 - share) * v) / math.sqrt(share or 1)))
        v = probe.v
    return found


def follow(chain, noise, masses, typical, prior):
    """Step `chain` and the equations side by side, under a changing lr. `masses` gives the mass of the last step."""
    group = chain.sampler.param_groups[0]
    beta, tau = group["momentum"], group["temperature"] / group["num_data"]
    r, v, h_previous, rng = np.ones(len(SIZES)), 0, None, np.random.default_rng(0)
    for step, (z, fresh) in enumerate(noise):
        x, gradient = chain.x, rng.normal(size=sum(SIZES)) * np.repeat([0.1, 2, 6], SIZES)
        group["lr"] = lr = 0.02 * (1 + step % 3)
        chain.step(gradient)
        m = masses(step) * np.ones(sum(SIZES))
        g = gradient + PRIORS[prior](x) / group["num_data"]

        h = np.sqrt(2 * lr / (1 + beta) / m)
        a = -math.log(beta) / np.sqrt(m)
        b = a * np.minimum(np.sqrt(typical / m), 3)
        f = np.maximum(a + (np.repeat(r, SIZES) - 1) * b, -0.5)
        if step == 0:
            v1 = math.sqrt(tau) * fresh - h * g
        else:
            share = group["refresh"] * (step % PATH == 0)
            v1 = math.sqrt(1 - share) * (v - h_previous / 2 * g) + math.sqrt(share * tau) * fresh - h / 2 * g
        v = np.exp(-f) * v1 + np.sqrt(tau * a * (1 - np.exp(-2 * f)) / f) * z
        x = x + h / 2 * (v1 + v)
        k = (v1**2 + v**2) / 2 - (v1**2 - v**2) * np.tanh(f / 2) / 4
        if "thermostat_mass" in group and tau:
            change = np.minimum(b, 1) / group["thermostat_mass"] * (k / tau - 1)
            r = r + [part.mean() for part in np.split(change, CUTS)]
            r = r.clip(-0.5 / -math.log(beta), max(2 / -math.log(beta), 4))
        h_previous = h

        stats = chain.sampler.stats
        np.testing.assert_allclose(chain.x, x, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(chain.v, v, rtol=1e-4, atol=1e-4)
        kinetic = [group["num_data"] * part.mean() for part in np.split(k, CUTS)]
        np.testing.assert_allclose(stats["kinetic_temperature"], kinetic, rtol=1e-3)
        np.testing.assert_allclose(stats["friction"], -r * math.log(beta), rtol=1e-3, atol=1e-5)


OPTIONS = st.fixed_dictionaries(
    {
        "num_data": st.sampled_from([1, 10, 300]),
        "temperature": st.sampled_from([0, 0.5, 3]),
        "momentum": st.sampled_from([0.3, 0.9]),
        "refresh": st.sampled_from([0, 0.4, 1]),
        "prior": st.sampled_from(list(PRIORS)),
    }
)


@pytest.mark.parametrize("path", PATHS)
@given(options=OPTIONS, thermostat_mass=st.sampled_from([0.5, 4]))
def test_a_random_scalar_mass(path, options, thermostat_mass):
    law = Mixture([0.04, 0.5, 20], [1, 1, 1])
    chain, seen = Chain(QSGNHT, path, mass=law, path_length=PATH, thermostat_mass=thermostat_mass, **options), set()

    def masses(_):
        seen.add(mass := chain.sampler.stats["mass"].item())
        return mass

    follow(chain, noise_of(path, options["refresh"]), masses, 0.4 ** (1 / 3), options["prior"])
    assert len(seen) > 1


@pytest.mark.parametrize("path", ["torch", "float64"])
@given(options=OPTIONS)
@pytest.mark.slow
def test_a_random_diagonal_mass(path, options):
    parts = [np.geomspace(0.05, 20, sum(SIZES)), np.geomspace(3, 0.3, sum(SIZES))]
    twin, choices = Chain(QSGNHT, path, num_data=1, mass=Mixture([1, 2]), path_length=PATH), []
    for _ in range(STEPS):
        twin.step(np.zeros(sum(SIZES)))
        choices.append(int(twin.sampler.stats["mass"]) - 1)
    assert set(choices) == {0, 1}
    chain = Chain(QSGNHT, path, mass=Mixture(parts), path_length=PATH, **options)
    noise = noise_of(path, options["refresh"], mass=Fixed(np.ones(sum(SIZES))))
    follow(chain, noise, lambda step: parts[choices[step]], np.sqrt(parts[0] * parts[1]), options["prior"])


@pytest.mark.parametrize("path", PATHS)
def test_sghmc_keeps_its_friction(path):
    chain = Chain(SGHMC, path, num_data=7, mass=3.0, path_length=PATH, prior=Normal(0.3))
    follow(chain, noise_of(path, 0), lambda _: 3.0, 3.0, Normal(0.3))


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("prior", PRIORS, ids=str)
def test_sgld(path, prior):
    probe, chain = Chain(SGLD, path, lr=0.5, num_data=1), Chain(SGLD, path, lr=0.01, num_data=4, temperature=2)
    chain.sampler.param_groups[0]["prior"] = prior
    for gradient in np.random.default_rng(0).normal(size=(3, sum(SIZES))):
        x, start = chain.x, probe.x
        probe.step(0 * gradient)
        chain.step(gradient)
        expected = x - 0.01 * (gradient + PRIORS[prior](x) / 4) + 0.1 * (probe.x - start)
        np.testing.assert_allclose(chain.x, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("path", PATHS)
def test_the_noise_in_these_equations_is_independent_and_standard(path):
    noise = noise_of(path, 1)
    streams = torch.tensor(np.array([z for z, _ in noise] + [fresh for _, fresh in noise[::PATH]]))
    assert_matches(streams, 0)
    assert_matches(streams.square(), 1)
    assert (streams.corrcoef() - torch.eye(len(streams))).abs().max() < 4.5 / math.sqrt(sum(SIZES))
