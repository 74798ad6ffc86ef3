"""Retries under heavier masses keep the target, and reach what one step size cannot."""

import pytest
import torch
from helpers import assert_matches, sample
from scipy import stats

from benchmarks.targets import TARGETS, autoregression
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
