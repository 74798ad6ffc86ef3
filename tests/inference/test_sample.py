"""`sample()`, and the warm-up behind it."""

import math

import pytest
import torch
from helpers import assert_matches, run_paths
from torch import distributions
from torch.distributions import constraints

import qsgmc
from benchmarks.problems import POSTERIORS, Bridge, ess_and_rhat, posterior
from qsgmc import QHMC, SamplerWarning
from qsgmc.priors import Lp, Normal

DOUBLE = {"dtype": torch.float64}


def sample(log_prob, init, **options):
    return qsgmc.sample(
        log_prob, init, **{"draws": 200, "warmup": 150, "chains": 32, "seed": 0, "progress": False, **options}
    )


def assert_standard(white):
    """Draws of shape (chain, draw, value) are standard normal, within the error that their ESS allows."""
    table = qsgmc.Samples({"x": white, "squares": white.square()}).summary()
    expected = torch.tensor([0.0, 1.0]).repeat_interleave(white.shape[2]).numpy()
    assert (abs(table["mean"] - expected) < 4.5 * table["sd"] / table["ess_bulk"] ** 0.5).all()
    assert table["ess_bulk"].min() > 0.05 * white.shape[:2].numel()


@pytest.mark.parametrize("chains", [1, 4, 64])
def test_warmup_on_wild_scales_and_correlations_far_away(chains):
    scales = torch.logspace(-3, 2, 6, **DOUBLE)
    covariance = (0.9999 + 0.0001 * torch.eye(6, **DOUBLE)) * scales.outer(scales)
    mean, whiten = 5000 * scales * torch.tensor([1, -1] * 3), torch.linalg.inv(torch.linalg.cholesky(covariance))
    draws = sample(lambda v: -(whiten @ (v["x"] - mean)).square().sum() / 2, {"x": 0 * mean}, chains=chains, warmup=500)
    assert_standard((draws["x"] - mean) @ whiten.T)


@pytest.mark.parametrize("chains", [4, 64])
def test_warmup_on_an_unscaled_regression_with_unknown_noise(chains):
    x = torch.randn(2000, 4, **DOUBLE)
    x[:, 1] = x[:, 0] + 0.014 * x[:, 1]
    x = x * torch.tensor([1e3, 1e3, 1e-2, 1e-9]) + torch.tensor([0, 0, 0, 1])
    y = x @ torch.tensor([0.5, -0.2, 300, 2000], **DOUBLE) + 0.01 * torch.randn(2000, **DOUBLE)
    root, best = torch.linalg.qr(x).R, torch.linalg.lstsq(x, y[:, None]).solution[:, 0]
    least = (y - x @ best).square().sum()

    def log_prob(v):
        return -(least + (root @ (v["b"] - best)).square().sum()) / (2 * v["s"] ** 2) - 2000 * v["s"].log()

    init = {"b": 0 * best, "s": torch.ones((), **DOUBLE)}
    draws = sample(log_prob, init, constraints={"s": constraints.positive}, chains=chains, warmup=500)
    assert_standard((draws["b"] - best) @ root.T / draws["s"][..., None])


def test_a_large_model_gets_a_diagonal_preconditioner_that_then_freezes(device):
    scales = torch.logspace(-2, 2, 300, device=device)
    x = torch.zeros(8, 300, device=device, requires_grad=True)
    sampler = QHMC([x], warmup=200, chains=8)
    collector = qsgmc.SampleCollector(sampler, {"x": x})
    run_paths(sampler, x, lambda x: (x / scales - 30).square().sum(1) / 2, 300)
    assert max(v.numel() for v in sampler.state[x].values() if isinstance(v, torch.Tensor)) == x.numel()
    draws, stats = collector.samples["x"], collector.samples.stats
    assert draws.shape[1] == 100 and len(stats["step_size"].unique()) == len(stats["n_steps"].unique()) == 1
    assert_matches((draws / scales.cpu() - 30).square().mean((0, 1)), 1)
    assert 0.55 < stats["acceptance_rate"].mean() < 0.85


def two_modes(width, depth=0.0):
    return lambda v: torch.logaddexp(
        -((v["x"] - 5) / 0.1).square().sum() / 2, -((v["x"] + 5) / width).square().sum() / 2 - depth
    )


@pytest.mark.parametrize("width", [0.1, 0.3])
def test_true_modes_are_kept_and_reported(width):
    with pytest.warns(SamplerWarning, match="chains disagree"):
        draws = sample(two_modes(width), [{"x": torch.tensor([x])} for x in (5.0, 5.0, -5.0, -5.0)], chains=4)
    assert draws["x"].mean((1, 2)).round().tolist() == [5, 5, -5, -5]


def test_a_chain_in_a_trap_is_moved_and_reported():
    with pytest.warns(SamplerWarning, match=r"moved chains \[3\]"):
        draws = sample(two_modes(0.1, depth=200), [{"x": torch.tensor([x])} for x in (5.0, 5.0, 5.0, -5.0)], chains=4)
    assert_standard((draws["x"] - 5) / 0.1)


@pytest.mark.filterwarnings("ignore:1 of 6400 paths diverged")  # as in about one run in twenty
def test_constraints_priors_and_jacobians():
    weights = torch.tensor([2.0, 3, 5])

    def log_prob(v):
        terms = distributions.Gamma(3.0, 2.0).log_prob(v["rate"]) + distributions.Beta(2.0, 6.0).log_prob(v["share"])
        return terms + distributions.Dirichlet(weights).log_prob(v["mix"])

    init = {"rate": 1, "share": 0.5, "mix": torch.ones(3) / 3, "half": 1.0, "spike": torch.zeros(2)}
    bounds = {
        "rate": constraints.positive,
        "share": constraints.unit_interval,
        "mix": constraints.simplex,
        "half": constraints.positive,
    }
    draws = sample(log_prob, init, constraints=bounds, priors={"half": Normal(2), "spike": Lp(4)})
    for values, expected in [
        (draws["rate"], 1.5),
        (draws["share"], 0.25),
        (draws["mix"][..., 2], 0.5),
        (draws["half"], 2 * math.sqrt(2 / math.pi)),
        (draws["spike"][..., 0].abs().sqrt(), 0.5),
    ]:
        assert_matches(values.mean(1), expected)


def test_falls_back_to_a_loop_where_vmap_cannot_go():
    def branching(v):
        return -(v["x"] ** 2) / 2 if v["x"] > 0 else -v["x"].square() / 2

    options = {"chains": 2, "warmup": 0, "draws": 15}
    torch.testing.assert_close(
        sample(branching, {"x": 0.1}, **options)["x"], sample(lambda v: -(v["x"] ** 2) / 2, {"x": 0.1}, **options)["x"]
    )


def test_a_distribution_that_rejects_a_value_rejects_only_that_path():
    with pytest.warns(SamplerWarning, match="diverged.*constraints="):
        draws = sample(
            lambda v: distributions.Gamma(3.0, 2.0).log_prob(v["x"]), {"x": 1.0}, chains=8, warmup=60, draws=150
        )
    assert_matches(draws["x"].mean(1), 1.5)


def test_warns_when_nothing_is_accepted():
    with pytest.warns(SamplerWarning) as caught:
        sample(lambda v: -1e12 * v["x"] ** 2, {"x": 0.0}, warmup=0, draws=20)
    assert any("accepted nearly nothing" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": [{"x": 1.0}]}, "1 starting points"),
        ({"init": torch.ones(2)}, "init must be"),
        ({"init": {"x": torch.ones(2)}}, "one number"),
        ({"init": {"x": math.nan}}, "not finite"),
        ({"priors": {"y": Normal()}}, r"priors names \['y'\]"),
        ({"constraints": {"x": constraints.less_than(0)}}, "inside its constraint"),
        ({"constraints": {"x": constraints.boolean}}, "no bijection"),
        ({"draws": 0}, "draws"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(lambda v: -(v["x"] ** 2), **{"init": {"x": 1.0}, **options})


def test_progress_and_arviz(capsys):
    draws = sample(lambda v: -v["x"].square().sum() / 2, {"x": torch.zeros(2, 2)}, chains=4, progress=True)
    assert "350/350" in capsys.readouterr().err
    data = draws.to_arviz()
    assert data.posterior["x"].shape == (4, 200, 2, 2)
    assert {"acceptance_rate", "diverging", "energy", "n_steps"} <= set(data.sample_stats.data_vars)
    assert list(draws.summary().columns) == ["mean", "sd", "5%", "95%", "ess_bulk", "ess_tail", "r_hat"]


@pytest.mark.filterwarnings("ignore:.*paths diverged")  # eight schools has a few under NUTS too
@pytest.mark.parametrize("name", POSTERIORS)
def test_matches_stan(name, data):
    model = posterior(data("posteriordb"), name)
    columns = model.columns(model.sample(chains=16, draws=500, seed=0))
    assert max(model.errors(columns)) < 0.1
    assert ess_and_rhat(columns)[1] < 1.02


def test_bridge_regression():
    bridge = Bridge()
    draws = sample(
        lambda v: -bridge.loss(v["w"]), {"w": torch.zeros(10, **DOUBLE)}, priors={"w": Lp(10)}, warmup=300, draws=400
    )
    for column, expected in ((2, 0.311), (3, 0.066), (8, 0.282)):
        assert_matches(draws["w"][..., column].mean(1), expected)
