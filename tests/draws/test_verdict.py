"""`predict` says when a run is too short for the outputs that it returns, and only then."""

import re

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import qsgmc
from benchmarks import verdicts
from qsgmc import SamplerWarning


def wandering(chains, draws, size, correlation):
    """A stationary AR(1) chain, of which each draw is worth `(1 - correlation) / (1 + correlation)`."""
    found = torch.randn(chains, draws, size)
    for draw in range(1, draws):
        found[:, draw] = correlation * found[:, draw - 1] + (1 - correlation**2) ** 0.5 * found[:, draw]
    return found


def predicted(draws, function=qsgmc.predict, inputs=None):
    """The outputs are the draws themselves."""
    size = draws.shape[2]
    model = nn.Linear(1, size, bias=False)
    return function(model, {"weight": draws[..., None]}, torch.ones(1, 1) if inputs is None else inputs)


@pytest.mark.parametrize("function", [qsgmc.predict, qsgmc.predict_draws])
@pytest.mark.parametrize("inputs", [None, DataLoader(torch.ones(6, 1), 4)], ids=["tensor", "loader"])
def test_a_slow_chain_is_told_how_long_to_run_and_then_passes(function, inputs):
    draws = wandering(1, 3000, 30, 0.98)
    with pytest.warns(SamplerWarning, match=r"about \d independent draws") as caught:
        predicted(draws[:, :300], function, inputs)
    (message,) = (str(each.message) for each in caught)
    longer = int(re.search(r"at least (\d+) times as long", message)[1])
    assert longer <= 10
    predicted(draws[:, : 300 * longer], function, inputs)


def test_chains_that_keep_apart():
    with pytest.warns(SamplerWarning, match="32 chains disagree.*times as long"):
        predicted(torch.randn(32, 50, 5) + 2 * torch.randn(32, 1, 5))


@pytest.mark.parametrize("ends", [(0, 1), (1, 0)], ids=["up", "down"])
@pytest.mark.parametrize("what", ["means", "spread"])
def test_many_chains_that_all_still_drift(what, ends):
    ramp, draws = torch.linspace(*ends, 100)[:, None], torch.randn(64, 100, 5)
    with pytest.warns(SamplerWarning, match=f"halves of the run disagree about the {what}"):
        predicted(draws + 1.5 * ramp if what == "means" else draws * (0.3 + ramp))


def test_twenty_independent_draws_of_very_many_outputs_pass():
    predicted(torch.randn(1, 20, 100_000))


def test_outputs_that_hardly_vary_or_are_not_finite_do_not_decide():
    stuck, lively = wandering(1, 100, 90, 0.999), torch.randn(1, 100, 10)
    predicted(torch.cat([1e-4 * stuck, lively, torch.ones(1, 100, 9), torch.full((1, 100, 1), torch.nan)], 2))
    with pytest.warns(SamplerWarning):
        predicted(torch.cat([stuck, 1e-4 * lively], 2))


@pytest.mark.parametrize("draws", [1, 19])
def test_a_run_with_too_few_draws_to_judge_does_not_pass(draws):
    with pytest.warns(SamplerWarning, match=f"With {draws} draws.*too short to be judged.*thin less"):
        predicted(torch.randn(1, draws, 5))


@pytest.mark.parametrize("jitter", [0, 1e-7])
def test_a_chain_that_does_not_move_does_not_pass(jitter):
    with pytest.warns(SamplerWarning, match="does not move"):
        predicted(1 + jitter * torch.randn(2, 50, 3))


def test_outputs_may_be_constant_if_the_chain_moves():
    predicted(torch.randn(2, 50, 3), inputs=torch.zeros(1, 1))


def test_it_takes_whole_numbers_and_leaves_the_global_generator_alone():
    draws, model = wandering(1, 40, 700, 0.999), nn.Linear(1, 700, bias=False)
    before = torch.get_rng_state()
    with pytest.warns(SamplerWarning):
        qsgmc.predict(model, {"weight": draws[..., None]}, torch.ones(1), transform=lambda out: (100 * out).long())
    assert torch.equal(torch.get_rng_state(), before)


def test_both_error_rates_are_small():
    draws = torch.cat([wandering(16, 400, 10, correlation) for correlation in (0.5, 0.97, 0.995)])
    rates = verdicts.error_rates(verdicts.Known(draws, lambda w: w, torch.zeros(10), torch.ones(10)), [40, 400])
    for name in ("wrong runs that pass", "right runs that warn"):
        mistakes, runs = map(int, rates[name].split(" of "))
        assert runs > 20 and mistakes < 0.1 * runs


def test_a_run_that_has_passed_is_not_judged_again_at_each_request():
    draws = torch.cat([torch.randn(1, 300, 29), wandering(1, 300, 1, 0.999) / 100], 2)
    model, samples = nn.Linear(30, 1, bias=False), {"weight": draws[:, :, None]}
    qsgmc.predict(model, samples, torch.eye(30))
    qsgmc.predict(model, samples, slow_row := torch.eye(30)[-1:])
    other_run = {"weight": samples["weight"].clone()}
    with pytest.warns(SamplerWarning) as caught:
        for _ in range(3):
            qsgmc.predict(model, other_run, slow_row)
    assert len(caught) == 1
