"""Masses, priors and schedules."""

import math

import pytest
import torch
from helpers import assert_matches, python
from hypothesis import given
from hypothesis import strategies as st

import qsgmc
from qsgmc.langevin.masses import draw_on_host
from qsgmc.mass import Fixed, LogNormal, Mixture
from qsgmc.priors import Lp, Normal
from qsgmc.samplers.options import decode, encode
from qsgmc.schedules import Cyclical


def test_import_is_quiet_and_light():
    extras = "{'numba', 'arviz', 'matplotlib', 'torchvision', 'pandas'}"
    state = "(torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist())"
    code = f"import sys, torch; before = {state}; import qsgmc; assert before == {state}"
    code += f"; assert not {extras} & set(sys.modules)"
    assert python("-c", code) == ""


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Fixed(0), "mass must be"),
        (lambda: Fixed([1, -1]), "diagonal mass"),
        (lambda: Fixed([[1, 2], [2, 1]]), "positive definite"),
        (lambda: Fixed([[2, 1], [0, 2]]), "symmetric"),
        (lambda: Fixed("heavy"), "number"),
        (lambda: Fixed(math.nan), "finite"),
        (lambda: LogNormal(sigma=-1), "sigma"),
        (lambda: LogNormal(mu=[0, 1]), "diagonal=True"),
        (lambda: LogNormal([0, 1], [1, 1, 1], diagonal=True), "one size"),
        (lambda: Mixture([]), "at least one"),
        (lambda: Mixture([1, 2], [1]), "weights"),
        (lambda: Mixture([1, 2], [0, 0]), "weights"),
        (lambda: Normal(0), "std"),
        (lambda: Lp(-1), "strength"),
        (lambda: Lp(1, p=2.5), "p must be"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    "value",
    [Fixed(torch.eye(2)), LogNormal([0, 1], 2, 0.1, True), Mixture([1, [1, 2]], [1, 3]), Normal(2), Lp(3, 1, 0)],
)
def test_values_survive_a_checkpoint(value):
    assert decode(encode(value)) == value
    assert value != Fixed(7.0)


def test_host_draws_follow_their_laws():
    def draws(law):
        return torch.tensor([draw_on_host(law, 1, path) for path in range(5000)])

    exponents = draws(LogNormal(1.0, 0.5)).log10()
    assert_matches(exponents, 1.0)
    assert_matches((exponents - 1).square(), 0.25)
    assert_matches(draws(LogNormal(0, 1, floor=1)) == 1, 0.5)
    assert_matches(draws(Mixture([1, 2, 5], [1, 3, 0])), 1.75)


def test_lp_force_is_finite_at_zero():
    force = Lp(1).force(torch.tensor([0, 1e-12, -0.25, 4]))
    torch.testing.assert_close(force, torch.tensor([0, 50, -1, 0.25]), rtol=1e-3, atol=0)
    assert Lp(1, smoothing=0).force(torch.zeros(1)) == 0


@given(st.floats(0.1, 2), st.floats(0.01, 100), st.floats(0.01, 10), st.sampled_from([-1, 1]))
def test_force_is_the_slope_of_the_energy(p, strength, size, sign):
    w = torch.tensor([sign * size], dtype=torch.float64, requires_grad=True)
    for prior in (Lp(strength, p, smoothing=0), Normal(strength)):
        torch.testing.assert_close(prior.force(w), torch.autograd.grad(prior.energy(w), w)[0])


def cyclical():
    x = torch.zeros(3, requires_grad=True)
    x.grad = torch.ones(3)
    sampler = qsgmc.QSGNHT([x], 0.1, num_data=1, temperature=2.0)
    return sampler, Cyclical(sampler, 10, exploration=0.6), qsgmc.SampleCollector(sampler, {"x": x})


def test_cyclical_explores_cold_and_records_the_rest():
    sampler, schedule, collector = cyclical()
    for step in range(20):
        group = sampler.param_groups[0]
        assert group["lr"] == pytest.approx(0.05 * (1 + math.cos(math.pi * (step % 10) / 10)))
        assert group["temperature"] == (0 if step % 10 < 6 else 2)
        sampler.step()
        schedule.step()
    assert collector.samples["x"].shape == (1, 8, 3)


@pytest.mark.parametrize("stop", [3, 8])
def test_cyclical_resumes(stop):
    sampler, schedule, _ = cyclical()
    for _ in range(stop):
        sampler.step()
        schedule.step()
    other, other_schedule, _ = cyclical()
    other_schedule.load_state_dict(schedule.state_dict())
    for _ in range(12):
        for key in ("lr", "temperature", "exploring"):
            assert other.param_groups[0][key] == sampler.param_groups[0][key]
        for each in (sampler, schedule, other, other_schedule):
            each.step()
