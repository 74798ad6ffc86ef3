"""Retries under heavier masses keep the target, and reach what one step size cannot."""

import io
import math

import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers import assert_matches, assert_same, run_paths, sample
from scipy import stats
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

from benchmarks.targets import TARGETS, autoregression
from qsgmc import QHMC
from qsgmc.hamiltonian.metric import Metric
from qsgmc.hamiltonian.transition import Launch, Place, Rules, transition
from qsgmc.mass import LogNormal


def funnel(v):
    return -(v["v"] ** 2) / 18 - v["x"].square().sum() / v["v"].exp() / 2 - v["v"]


def test_exact_draws_stay_exact_where_most_paths_are_retried():
    v = 3 * torch.randn(6000, dtype=torch.float64)
    starts = [{"v": each, "x": x} for each, x in zip(v, torch.randn(6000, 2) * (v / 2).exp()[:, None], strict=True)]
    draws = sample(funnel, starts, chains=6000, warmup=0, draws=12, mass=LogNormal(-3.2, 0.2))
    assert (draws.stats["n_steps"] > 5).double().mean() > 0.3
    v, x = draws["v"][:, -1], draws["x"][:, -1]
    assert (v != draws["v"][:, 0])[v < -4].double().mean() > 0.9
    assert stats.kstest(v / 3, "norm").pvalue > 1e-4
    assert_matches(v < -3, stats.norm.cdf(-1))
    assert_matches(x.square() / v.exp()[:, None], 1)


def test_the_tails_of_a_banana_are_reached():
    y = TARGETS["banana"](None).sample(chains=16, seed=0)["y"]
    assert_matches(y.square().mean(1), 1)
    assert_matches((y.abs() > 2.5).double().mean(1), 2 * stats.norm.sf(2.5))


def test_a_higher_target_takes_smaller_steps():
    bold, cautious = (
        sample(lambda v: -v["x"].square().sum(), {"x": torch.ones(5)}, warmup=300, target_accept=target).stats
        for target in (0.7, 0.95)
    )
    assert cautious["step_size"].mean() < bold["step_size"].mean() / 1.5
    assert 0.62 < bold["acceptance_rate"].mean() < 0.8 and 0.92 < cautious["acceptance_rate"].mean() < 0.98


@pytest.mark.slow
def test_a_few_wide_directions_among_many_values_cost_few_steps():
    wide = torch.linalg.qr(torch.randn(250, 3, dtype=torch.float64)).Q

    def log_prob(v):
        return (0.999 * (v["x"] @ wide).square().sum() - v["x"].square().sum()) / 2

    draws = sample(log_prob, {"x": 0 * wide[:, 0]}, chains=8, warmup=200)
    assert_matches((draws["x"] @ wide).square().mean(1), 1000)
    assert draws.stats["n_steps"].double().mean() < 25  # a diagonal mass needs about 100
    assert max(tensor.numel() for tensor in draws._state.values()) <= 64 * 250


@pytest.mark.parametrize("size", [1, 2])
def test_the_benchmarks_autoregression_has_unit_variance(size):
    assert_matches(autoregression(None, size).sample(chains=16, warmup=100, seed=0)["x"].square().mean((1, 2)), 1)


def move_on_a_parabola(position, momentum, step_size, retries, wall=math.inf):
    """One transition of one-step paths on `x**2 / 2`, which takes any proposal."""

    def evaluate(x, *_):
        return (x.square() / 2).where(x.abs() < wall, math.inf).sum(1), x

    x, p = (torch.tensor([[value]], dtype=torch.float64) for value in (position, momentum))
    zero = torch.zeros(1, dtype=torch.float64)
    launch, metric = Launch(p, zero, zero + retries), Metric(step_size + 0 * x, zero)
    return transition(evaluate, Place(x, *evaluate(x)), launch, metric, Rules(1, 5.0, math.inf, 1.0))


def test_a_path_breaks_down_whichever_way_it_is_run():
    """One leapfrog step of size 1 joins these two points, and their total energies differ by 9.4."""
    for position, momentum in ((10.0, 0.0), (5.0, 7.5)):
        outcome = move_on_a_parabola(position, momentum, 1.0, retries=0)
        assert outcome.acceptance.item() == 0 and outcome.place.position.item() == position


def test_a_retry_stands_if_the_first_path_leaves_the_support_from_both_of_its_ends():
    x, p, h = 0.0, 1.0, 4 / 3
    for _ in range(3):
        p -= h / 2 * x
        x += h * p
        p -= h / 2 * x
    for start, end in (((0.0, 1.0), x), ((x, -p), 0.0)):
        assert move_on_a_parabola(*start, 4.0, retries=1, wall=2).place.position.item() == pytest.approx(end, abs=1e-9)


def test_no_retry_is_longer_than_the_longest_path():
    def evaluate(x, _):
        return 100 * (x.abs() > 0.5).sum(1).double(), 0 * x

    x, zero = torch.zeros(1, 1, dtype=torch.float64), torch.zeros(1, dtype=torch.float64)
    launch, metric = Launch(x + 1, zero + 1, zero + 8), Metric(x + 0.007, zero)
    outcome = transition(evaluate, Place(x, *evaluate(x, None)), launch, metric, Rules(200, 5.0, math.inf, 1.0))
    # The first two paths meet the ridge at their steps 72 and 215. The third stops short of it.
    assert outcome.steps.item() == 72 + 215 + 256 and not outcome.broke


def funnel_energy(x):
    return x[:, 0] ** 2 / 18 + (x[:, 1:].square() / x[:, :1].exp() + x[:, :1]).sum(1) / 2


@pytest.mark.slow
def test_qhmc_with_a_warmup_reaches_the_neck_of_a_funnel():
    x = torch.zeros(200, 3, dtype=torch.float64, requires_grad=True)
    v = run_paths(QHMC([x], warmup=60, chains=200, path_length=10), x, funnel_energy, 260)[160:, :, 0]
    assert_matches((v < -4).double().mean(0), stats.norm.cdf(-4 / 3))


@pytest.mark.parametrize("temperature", [1, 4])
def test_qhmcs_retries_keep_exact_draws_and_return_their_losses(temperature):
    v = 3 * torch.randn(3000, 1, dtype=torch.float64)
    x = torch.cat([v, torch.randn(3000, 2) * (v / 2).exp()], 1).requires_grad_()
    options = {"warmup": 1, "path_length": 2, "num_data": temperature, "temperature": temperature}
    sampler = QHMC([x], 1.0 / temperature**0.5, chains=3000, mass=1.0, **options)
    start = run_paths(sampler, x, funnel_energy, 4)[0]
    loss = sampler.step(lambda: ((energy := funnel_energy(x)).sum().backward(), energy)[1])
    assert torch.equal(loss, funnel_energy(x)) and (sampler.stats["n_steps"] > 2).double().mean() > 0.2
    assert (x[:, 0] != start[:, 0])[start[:, 0] < -4].double().mean() > 0.8
    assert_matches(x[:, 0] < -3, stats.norm.cdf(-1))
    assert_matches(x[:, 1:].square() / x[:, :1].exp(), 1)


WIDE = torch.linalg.qr(torch.randn(250, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)).Q


def two_wide_directions(x):
    return (x.square().sum(1) - 0.995 * (x @ WIDE).square().sum(1)) / 2


def wide_job():
    model = torch.nn.Linear(250, 8, bias=False, dtype=torch.float64)
    return model, QHMC(model.parameters(), warmup=100, chains=8, seed=0)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.slow
def test_qhmc_learns_a_low_rank_mass_and_resumes_with_it(tmp_path):
    model, sampler = wide_job()
    run_paths(sampler, model.weight, two_wide_directions, 72)
    dcp.save({"sampler": get_optimizer_state_dict(model, sampler)}, checkpoint_id=tmp_path)
    torch.save(sampler.state_dict(), file := io.BytesIO())
    weights, draws = model.state_dict()["weight"].clone(), run_paths(sampler, model.weight, two_wide_directions, 128)
    assert_matches((draws[28:] @ WIDE).square().mean(0), 200)
    assert sampler.state[model.weight]["steps"] < 20  # a diagonal mass needs about 50

    for is_distributed in (False, True):
        model, sampler = wide_job()
        if is_distributed:
            dcp.load(state := {"sampler": get_optimizer_state_dict(model, sampler)}, checkpoint_id=tmp_path)
            set_optimizer_state_dict(model, sampler, state["sampler"])
        else:
            sampler.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        model.load_state_dict({"weight": weights})
        assert_same(run_paths(sampler, model.weight, two_wide_directions, 20), draws[:20])
