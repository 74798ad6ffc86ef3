"""The minibatch samplers tune themselves."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from helpers import MINIBATCH, assert_matches, assert_same
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader

import qsgmc
from benchmarks.exact import Regression, embedding, run
from qsgmc import QSGNHT, SGHMC, SGLD, SamplerWarning
from qsgmc.langevin.backends.torch_ops.normals import Normals
from qsgmc.mass import LogNormal
from qsgmc.priors import Lp, Normal


@pytest.fixture(scope="module")
def regression():
    return Regression(rows=8192)


@pytest.mark.parametrize("order", ["shuffled", "independent", "fixed", "full"])
@pytest.mark.slow
def test_an_unscaled_regression_from_a_cold_start(order, regression):
    draws, stats = regression.sample(order, 64, 3000, lr=0.01, warmup=1200)
    assert draws.square().mean().item() == pytest.approx(1, abs=0.15)
    assert_matches(draws.mean(1), 0)
    assert stats["noise_share"].mean() < 0.02 if order == "full" else 0.1 < stats["noise_share"].mean() < 0.25


@pytest.mark.parametrize("kind", [SGHMC, SGLD])
@pytest.mark.slow
def test_without_a_thermostat_too(kind, regression):
    draws, _ = regression.sample("independent", 512, 4000, lr=0.01, warmup=1200, kind=kind)
    assert draws.square().mean().item() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_common_row_among_rare_ones():
    draws = embedding("shuffled", 100, 3000, lr=0.01, warmup=1000)
    assert draws[..., 0].square().mean().item() == pytest.approx(1, abs=0.15)
    assert draws[..., 1:].square().mean().item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("lr", [1e-3, 1e-2])
def test_a_short_descent_leaves_no_trace_of_the_cold_start_in_the_mass(lr):
    """Or the tuning makes up for a mass that is too heavy, and the share grows once that has worn off."""
    x = torch.full((200,), 0.1, requires_grad=True)
    sampler = QSGNHT([x], lr, num_data=1000, warmup=600)
    steps(sampler, 300, lambda p: 100 * p.detach() + 0.1 * torch.randn(200))
    assert sampler.state[x]["squares"].mean().item() == pytest.approx(0.1**2, rel=0.5)


@pytest.mark.slow
def test_the_swap_in_an_unchanged_loop():
    """A shuffled DataLoader, a real layer, and sixty unscaled columns."""
    x = torch.randn(2048, 60) * torch.logspace(-1, 1.5, 60)
    y = x @ torch.randn(60) + torch.randn(2048)
    model, loader = nn.Linear(60, 1, bias=False), DataLoader(range(2048), 128, shuffle=True)
    sampler = QSGNHT(model.parameters(), 0.01, num_data=2048, prior=Normal(10), warmup=2000)
    collector = qsgmc.SampleCollector(sampler, model, thin=10)
    for _ in range(250):
        for rows in loader:
            sampler.zero_grad()
            (F.mse_loss(model(x[rows])[:, 0], y[rows]) / 2).backward()
            sampler.step()
    precision = x.double().T @ x.double() + torch.eye(60) / 100
    draws = collector.samples["weight"][0, :, 0]
    white = (draws - torch.linalg.solve(precision, (x.T @ y).double())) @ torch.linalg.cholesky(precision)
    assert len(draws) == 200 and white.square().mean().item() == pytest.approx(1, abs=0.15)
    assert collector.samples.stats["noise_share"].mean().item() == pytest.approx(0.2, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [QSGNHT, SGLD])
@pytest.mark.parametrize("sd", [1e-3, 1.0])
def test_a_start_at_the_exact_mode_under_a_vague_prior(kind, sd):
    options = {"lr": 0.01, "num_data": 1, "prior": Normal(1e3), "warmup": 1000}
    draws, _ = run(lambda x: x / sd**2, torch.zeros(1, 1000), 2500, kind, **options)
    assert (draws / sd).square().mean().item() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("stiffest", [1, 1000])
def test_long_steps_on_full_batches_are_not_biased(stiffest):
    """Under a diagonal mass, so that one direction can be far stiffer than each value shows."""
    rotation = torch.linalg.qr(torch.randn(50, 50))[0]
    stiffness = torch.ones(50).index_fill_(0, torch.tensor(0), stiffest)
    options = {"lr": 0.01, "num_data": 1, "prior": Normal(1e3), "warmup": 1200, "directions": 0}
    draws, stats = run(lambda x: (x @ rotation * stiffness) @ rotation.T, torch.randn(128, 50), 6000, **options)
    variances = (draws[:, 200:] @ rotation).square().mean((0, 1)) * stiffness
    assert variances[0].item() == pytest.approx(1, abs=0.15) and variances.mean().item() == pytest.approx(1, abs=0.1)
    assert stats["peak_noise_share"].max() < 0.05


def test_the_tuning_tells_noise_from_curvature():
    def tuned(sd):
        x = torch.randn(500, requires_grad=True)
        sampler = QSGNHT([x], 0.01, num_data=1, prior=Normal(1e3), warmup=1200, directions=0)
        steps(sampler, 1201, lambda p: p.detach() + sd * torch.randn(500))
        before = x.detach().clone()
        steps(sampler, 1, lambda p: p.detach())
        return sampler.stats["noise_share"].item(), (x - before).std().item()

    (quiet_share, long_step), (loud_share, _) = tuned(0), tuned(3)
    # On a unit normal, curvature allows steps whose mean fourth power is 0.012. They differ between the values.
    assert quiet_share < 0.01 and 0.6 < long_step / 0.012**0.25 < 1
    assert loud_share == pytest.approx(0.2, abs=0.03)


def test_the_descent_forgets_a_huge_first_gradient(path):
    x = torch.zeros(20, device=path[0], requires_grad=True)
    sampler = QSGNHT([x], 0.01, num_data=1000, warmup=1000, fused=path[1])
    steps(sampler, 3, lambda p: torch.full_like(p, 1e10))
    steps(sampler, 60, lambda p: p.detach() - 5)
    assert sampler.state[x]["squares"].sum() < 1000 and x.min() > 0


def noisy(scales):
    return lambda x: (x / scales + 3 * torch.randn_like(x)) / scales / 100


@pytest.mark.parametrize(
    "options", [{"fused": False}, {"mass": LogNormal(0, 0.2, diagonal=True)}], ids=["torch", "diagonal"]
)
@pytest.mark.slow
def test_the_torch_path_tunes_too(options):
    scales = torch.logspace(-2, 0, 300)
    draws, stats = run(
        noisy(scales), torch.ones(2, 300), 1900, lr=0.02, num_data=100, prior=Normal(30), warmup=700, **options
    )
    # The thermostat is still settling in the first steps after so short a warm-up.
    assert (draws[:, 80:] / scales).square().mean().item() == pytest.approx(1, abs=0.1)
    assert 0.1 < stats["noise_share"].min() <= stats["noise_share"].max() < 0.25


@pytest.mark.parametrize("share", [0.05, 0.5])
@pytest.mark.slow
def test_noise_share_is_the_share_of_the_heat(share):
    """The thermostat, which knows nothing of it, must find that much to remove."""
    _, stats = run(
        lambda x: x / 1000 + torch.randn_like(x) / 10,
        torch.zeros(1, 3000),
        4500,
        lr=0.003,
        num_data=1000,
        prior=Normal(30),
        warmup=2000,
        noise_share=share,
    )
    assert stats["noise_share"].item() == pytest.approx(share, rel=0.1)
    assert 1 - 0.01 / stats["friction"].item() == pytest.approx(share, abs=0.06)


def steps(sampler, count, gradient=lambda p: p.detach().sin() + 0.1):
    for _ in range(count):
        for p in (p for group in sampler.param_groups for p in group["params"]):
            p.grad = gradient(p)
        sampler.step()


@given(
    kind=st.sampled_from(MINIBATCH),
    chains=st.sampled_from([None, 3]),
    fused=st.sampled_from([None, False]),
    dtype=st.sampled_from([torch.float32, torch.bfloat16]),
    stop=st.integers(0, 14),
)
def test_it_resumes_bit_for_bit_from_any_step(kind, chains, fused, dtype, stop):
    def build(seed):
        params = [torch.linspace(-1, 1, 3 * n).view(3, n).to(dtype).requires_grad_() for n in (1, 5)]
        return params, kind(params, 0.1, num_data=9, prior=Lp(1), warmup=12, chains=chains, fused=fused, seed=seed)

    (params, sampler), (others, other) = build(0), build(1)
    steps(sampler, stop)
    other.load_state_dict(sampler.state_dict())
    torch._foreach_copy_([p.detach() for p in others], [p.detach() for p in params])
    steps(sampler, 18 - stop), steps(other, 18 - stop)
    assert_same((params, sampler.state_dict(), sampler.stats), (others, other.state_dict(), other.stats))


@pytest.mark.parametrize("kind", [QSGNHT, SGLD])
@pytest.mark.parametrize("chains", [None, 2])
def test_the_kernel_and_the_torch_path_agree_given_one_noise(kind, chains, monkeypatch):
    """Each step's normals are read off SGLD, whose kernel has the same stream."""

    def normals(step):
        x = torch.zeros(2, 700, requires_grad=True)
        x.grad, probe = torch.zeros_like(x), SGLD([x], 0.5, num_data=1, seed=0, chains=chains)
        probe.param_groups[0]["step"] = step
        probe.step()
        return x.detach().flatten()

    def final(fused):
        x = torch.linspace(-2, 2, 1400).view(2, 700).requires_grad_()
        group = {"params": x, "mask": torch.arange(1400).view(2, 700) % 7 > 0}
        sampler = kind([group], 0.1, num_data=9, prior=Normal(2, "start"), warmup=20, chains=chains, fused=True, seed=0)
        steps(sampler, 11)  # past the first momentum, which has a stream of its own
        sampler.param_groups[0]["fused"] = fused
        steps(sampler, 14)
        return x, dict(sampler.state[x])

    monkeypatch.setattr(Normals, "take", lambda self, count, dtype: normals(self._step))
    torch.testing.assert_close(final(False), final(True), rtol=1e-3, atol=1e-4)


def test_the_learned_step_follows_its_equations():
    """docs/equations.md, at temperature 0, where `s` rests and there is no noise."""
    x = torch.linspace(-2, 2, 50).requires_grad_()
    sampler = qsgmc.SGNHT([x], 0.1, num_data=9, prior=Normal(2), warmup=400, directions=0)
    steps(sampler, 401, lambda p: p.detach() + torch.randn(50))
    state, group = copy.deepcopy(sampler.state[x]), sampler.param_groups[0]
    a = 8 / 400 * min(max(1 / state["gain"], 0.3), 1)
    c = 2 * a / 9 * 0.25 * state["gain"] * state["allowance"]
    u = (state["squares"] / c + 1 / (4 * a**2 * 9 * 2**2)).rsqrt()
    start = x.detach().clone()
    group.update(temperature=0, lr=0.025)
    steps(sampler, 1)
    v1 = state["momentum"] - (1 + 0.5) / 2 * u * (start.sin() + 0.1 + start / 4 / 9)
    torch.testing.assert_close(x.detach(), start + 0.5 * u / 2 * (v1 + math.exp(-a) * v1))
    assert sampler.stats["friction"].item() == pytest.approx(a)


def test_it_starts_as_adam_does():
    ours, theirs = (torch.linspace(-1, 1, 9).requires_grad_() for _ in range(2))
    adam = torch.optim.Adam([theirs], 0.05)
    steps(QSGNHT([ours], 0.05, num_data=9, temperature=0, warmup=200), 300), steps(adam, 300)
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0.05)


@pytest.mark.parametrize("kind", MINIBATCH)
def test_warmup_gives_no_draws_waits_at_temperature_zero_and_leaves_two_tensors(kind):
    x = torch.zeros(7, requires_grad=True)
    sampler = kind([x], 0.01, num_data=9, temperature=0, warmup=200)
    collector = qsgmc.SampleCollector(sampler, {"x": x})
    steps(sampler, 250)
    sampler.param_groups[0]["temperature"] = 1
    steps(sampler, 200 - sampler.param_groups[0]["warmed"])
    assert collector.samples["x"].shape[1] == 0
    steps(sampler, 3)
    assert collector.samples["x"].shape[1] == 3
    assert sum(isinstance(value, torch.Tensor) for value in sampler.state[x].values()) == (1 if kind is SGLD else 2)


@pytest.mark.slow
@pytest.mark.parametrize("first_gradient", [30, 130, 330])
def test_a_parameter_may_join_at_any_stage(first_gradient):
    x, late = torch.zeros(3, requires_grad=True), torch.zeros(2000, requires_grad=True)
    sampler = QSGNHT([x, late], 0.01, num_data=1, prior=Normal(), warmup=200)
    for step in range(1200):
        x.grad, late.grad = x.detach().clone(), 3 * late.detach() if step >= first_gradient else None
        sampler.step()
    assert late.square().mean().item() == pytest.approx(0.25, rel=0.15)


def test_a_warmup_may_begin_in_mid_run_but_not_change():
    x = torch.zeros(2000, requires_grad=True)
    sampler = QSGNHT([x], 0.01, num_data=1, prior=Normal())
    steps(sampler, 5, torch.zeros_like)
    sampler.param_groups[0]["warmup"] = 300
    steps(sampler, 600, torch.zeros_like)
    assert x.square().mean().item() == pytest.approx(1, rel=0.15)
    sampler.param_groups[0]["warmup"] = 900
    with pytest.raises(ValueError, match="warmup was 300"):
        steps(sampler, 1)


def test_a_schedule_scales_the_learned_step_down_but_not_up():
    def moved(lr):
        x = torch.zeros(50, requires_grad=True)
        sampler = QSGNHT([x], 0.01, num_data=1, prior=Normal(), warmup=200, seed=0)
        steps(sampler, 201, torch.zeros_like)
        sampler.param_groups[0]["lr"], start = lr, x.detach().clone()
        steps(sampler, 1, torch.zeros_like)
        return (x - start).norm().item()

    assert moved(1e-4) == pytest.approx(moved(0.01) / 10, rel=0.1) and moved(1.0) == moved(0.01)


def test_a_steady_gradient_gets_further_than_lr_would_take_it():
    x = torch.zeros(5, requires_grad=True)
    steps(QSGNHT([x], 0.001, num_data=1000, warmup=2000), 2000, lambda p: p.detach() - 5)
    assert (x - 5).abs().max() < 4 / math.sqrt(1000)


def test_a_short_warmup_says_so():
    with pytest.warns(SamplerWarning, match="warmup=20 is too short"):
        steps(QSGNHT([torch.zeros(2, requires_grad=True)], num_data=1, warmup=20), 20)


@pytest.mark.parametrize(("kind", "directions"), [(QSGNHT, 64), (QSGNHT, 0), (SGLD, 0)])
def test_a_warmup_that_ends_on_the_way_down_says_so(kind, directions):
    x = torch.zeros(5, requires_grad=True)
    with pytest.warns(SamplerWarning, match="still falling fast along parameter 0"):
        sampler = kind([x], num_data=1000, warmup=300, directions=directions)
        steps(sampler, 300, lambda p: p.detach() - 50 + torch.randn(5))


def test_sorted_batches_are_not_sampled_in_silence(regression):
    with pytest.warns(SamplerWarning, match="shuffle"):
        regression.sample("sorted", 2, 1210, lr=0.01, warmup=1200)


def test_a_huge_gradient_does_not_poison_the_learned_mass(path):
    x = torch.zeros(4, device=path[0], requires_grad=True)
    sampler = QSGNHT([x], num_data=1, prior=Normal(), warmup=200, fused=path[1])
    for gradient in (0.0, 1e30, 0.0):
        steps(sampler, 201 if not gradient else 1, lambda p, gradient=gradient: torch.full_like(p, gradient))
    assert x.abs().max() < 10


@pytest.mark.filterwarnings("ignore:This posterior needs a prior")
def test_the_clip_follows_a_temperature_that_is_raised_after_the_warmup():
    """A free particle, so that the learned mass has no larger gradients to catch up with."""
    x = torch.zeros(2000, requires_grad=True)
    sampler = SGHMC([x], 0.01, num_data=1, warmup=200)
    steps(sampler, 200, torch.zeros_like)
    sampler.param_groups[0]["temperature"] = 400
    steps(sampler, 300, torch.zeros_like)
    assert_matches(sampler.state[x]["momentum"].square(), 400)
