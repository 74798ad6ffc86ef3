"""`sample_smc`, beside evidences and weights that are known."""

import functools
import math
import warnings

import pytest
import torch
from helpers import assert_same
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch.distributions import (
    Bernoulli,
    Categorical,
    Dirichlet,
    Gamma,
    HalfCauchy,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    Uniform,
    Wishart,
    constraints,
)

import qsgmc
from benchmarks import evidence, problems
from benchmarks.evidence_targets import TARGETS
from qsgmc import SamplerWarning
from qsgmc.inference.smc import weights

pytestmark = pytest.mark.filterwarnings("error:log_prob")
smc = functools.partial(qsgmc.sample_smc, seed=0, progress=False)
STANDARD = {"x": Normal(0.0, 1.0)}


def log_evidence(samples):
    return samples.stats["log_evidence"][:, 0].mean().item()


def observed_at_two(values):
    return Normal(values["x"], 0.3).log_prob(torch.tensor(2.0))


@pytest.mark.parametrize("compile", [True, False])
def test_a_normal_mean_has_its_posterior_and_its_evidence(compile):
    samples = smc(observed_at_two, STANDARD, compile=compile)
    assert samples["x"].shape == samples.stats["log_evidence"].shape == (4, 1000)
    assert log_evidence(samples) == pytest.approx(stats.norm(0, 1.09**0.5).logpdf(2), abs=0.07)
    assert samples["x"].mean().item() == pytest.approx(2 / 1.09, abs=0.02)
    assert samples["x"].var().item() == pytest.approx(0.09 / 1.09, rel=0.08)


@pytest.mark.parametrize(
    "name",
    [
        "unlike modes",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("Rosenbrock", "ridge", "regression", "double well", "two Gaussians")
        ),
    ],
)
def test_the_evidence_and_the_weights_of_known_targets(name):
    known = TARGETS[name]
    samples = evidence.ours(known, seed=0)
    assert log_evidence(samples) == pytest.approx(known.log_evidence, abs=0.1)
    assert known.weight_error(samples["x"].flatten(0, 1).numpy()) < 0.03


@pytest.mark.slow
def test_many_wells():
    """In 32 dimensions no particle jumps, so the weights rest on resampling alone."""
    samples = evidence.ours(TARGETS["many wells"], seed=0)
    each = samples.stats["log_evidence"][:, 0]
    assert abs(each.mean() - 164.6957) < 3.2 * each.std() / 2 < 0.4
    assert (samples["x"][..., :16] > 0).double().mean().item() == pytest.approx(0.8443, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("name", evidence.REAL_PRIORS)
def test_the_moments_of_real_posteriors(name, data):
    model = problems.posterior(data("posteriordb"), name)
    assert max(model.errors(model.columns(evidence.on_posterior(model)))) < 0.1


@pytest.mark.slow
def test_the_evidence_is_unbiased_and_its_error_bar_covers_it():
    """Many small populations at once. One's estimate of the evidence itself is unbiased, and its log a little low."""
    with warnings.catch_warnings(action="ignore"):
        samples = evidence.ours(known := TARGETS["unlike modes"], seed=0, chains=200, draws=250)
    errors = samples.stats["log_evidence"][:, 0] - known.log_evidence
    assert abs(errors.exp().mean() - 1) < 4 * errors.exp().std() / 200**0.5
    runs = errors.view(50, 4)
    assert (runs.mean(1).abs() < stats.t(3).ppf(0.975) * runs.std(1) / 2).double().mean() > 0.84


def test_the_constants_of_constrained_priors_are_right():
    counts, rows = torch.tensor([7.0, 2, 11]), torch.tensor([[1.0, 0.5], [-0.3, 0.8], [0.6, 0.9]], dtype=torch.float64)
    priors = {
        "p": Dirichlet(torch.ones(3)),
        "rate": Gamma(2.0, 1.0),
        "precision": Wishart(torch.tensor(4.0).double(), torch.eye(2).double()),
    }

    def log_likelihood(v):
        precision = v["precision"]
        determinant = precision[0, 0] * precision[1, 1] - precision[0, 1] ** 2
        return (
            (counts * v["p"].log()).sum()
            + 5 * v["rate"].log()
            - 2 * v["rate"]
            + 1.5 * determinant.log()
            - (rows @ precision * rows).sum() / 2
        )

    exact = special.gammaln([8, 3, 12]).sum() - special.gammaln(23) + math.log(2) + special.gammaln(7) - 7 * math.log(3)
    exact += special.multigammaln(3.5, 2) - special.multigammaln(2, 2) + 3 * math.log(2)
    exact -= 3.5 * (torch.eye(2) + rows.T @ rows).logdet().item()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "log_prob|Singular sample")
        samples = smc(log_likelihood, priors)
    assert log_evidence(samples) == pytest.approx(exact, abs=0.1)
    assert samples["p"].mean((0, 1)).tolist() == pytest.approx([8 / 23, 3 / 23, 12 / 23], abs=0.01)


def test_a_likelihood_may_rule_out_most_of_the_prior():
    samples = smc(lambda v: torch.where(v["x"] > 1, 0.0, -math.inf), STANDARD)
    assert log_evidence(samples) == pytest.approx(stats.norm.logsf(1), abs=0.12)
    assert samples["x"].min() > 1 and samples["x"].mean().item() == pytest.approx(1.525, abs=0.04)


def test_mixed_priors_and_data_in_float64():
    mixture = MixtureSameFamily(Categorical(torch.tensor([0.25, 0.75])), Normal(torch.tensor([-4.0, 4.0]), 0.5))
    priors, ones = {"x": mixture, "w": MultivariateNormal(torch.zeros(2), torch.eye(2))}, torch.ones(2).double()
    samples = smc(lambda v: -((v["w"] @ ones) ** 2), priors, derived=lambda v: {"side": v["x"] > 0})
    assert samples["w"].dtype is torch.float64 and samples["side"].double().mean().item() == pytest.approx(
        0.75, abs=0.03
    )
    assert log_evidence(samples) == pytest.approx(-math.log(5) / 2, abs=0.05)


def test_a_seed_repeats_and_arviz_and_a_folder_take_the_result(tmp_path, capsys):
    state, samples = torch.get_rng_state(), smc(observed_at_two, STANDARD, draws=501, progress=True)
    assert "tempering" in capsys.readouterr().err and torch.equal(state, torch.get_rng_state())
    assert_same(smc(observed_at_two, STANDARD, draws=501), samples)
    samples.save(tmp_path)
    assert_same(qsgmc.Samples.load(tmp_path).stats, samples.stats)
    assert samples.to_arviz().sample_stats["log_evidence"].shape == (4, 501)


@pytest.mark.slow
def test_too_few_particles_are_named_and_more_cure_it():
    known = TARGETS["Rosenbrock"]
    with pytest.warns(SamplerWarning) as caught:
        evidence.ours(known, seed=0, draws=20)
    said = " ".join(str(each.message) for each in caught)
    assert "descends from only" in said and "populations disagree" in said and "Raise draws" in said
    evidence.ours(known, seed=0, draws=500)


def test_a_trace_that_has_gone_stale_is_dropped(monkeypatch):
    begun = []
    monkeypatch.setattr("qsgmc.inference.smc.verdict.check_prior_draws", lambda *_: begun.append(None))

    def drifting(values):
        return observed_at_two(values) - float(bool(begun))

    with pytest.warns(UserWarning, match="disagrees with its trace"):
        samples = smc(drifting, STANDARD, compile=True)
    assert log_evidence(samples) == pytest.approx(stats.norm(0, 1.09**0.5).logpdf(2) - 1, abs=0.07)


class Flat(torch.distributions.Distribution):
    support, arg_constraints = constraints.real, {}


@pytest.mark.parametrize(
    ("log_likelihood", "priors", "message"),
    [
        (observed_at_two, {"x": Bernoulli(0.5)}, "'x' is discrete"),
        (observed_at_two, {"x": Flat()}, "'x' is improper"),
        (observed_at_two, {"x": qsgmc.priors.Normal()}, "torch.distributions"),
        (lambda v: (v["x"] + 2.5).log(), STANDARD, r"is nan at \{'x': -[23]\."),
        (lambda v: v["x"] + math.inf, STANDARD, "is inf at"),
        (lambda v: Normal(v["x"], 1).log_prob(torch.tensor(math.nan)), STANDARD, "no draw.*Expected value"),
        (lambda v: v["x"] - math.inf, {"x": Uniform(0.0, 1.0)}, "no draw of the prior"),
        (lambda v: v["x"] * torch.ones(3), {"x": HalfCauchy(1.0)}, r"shape \(3,\); sum"),
        (lambda v: (v["x"] * torch.tensor([1, math.nan])).nansum(), STANDARD, r"gradient for \['x'\]"),
    ],
)
def test_what_has_no_evidence_is_named(log_likelihood, priors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smc(log_likelihood, priors, draws=200, compile=False)


@given(st.lists(st.floats(-30, 0) | st.just(-math.inf), min_size=2, max_size=20), st.integers(0, 99))
def test_each_particle_gets_its_share_of_copies_within_its_population(logs, seed):
    log_weights = torch.tensor([[*logs, 0.0], [0.0, *logs]], dtype=torch.float64)
    chosen = weights.resampled(log_weights, torch.Generator().manual_seed(seed))
    copies = chosen.bincount(minlength=log_weights.numel()).view(2, -1)
    assert ((copies - log_weights.softmax(1) * copies.shape[1]).abs() < 1 + 1e-9).all()
    assert not copies[log_weights.isneginf()].any()
