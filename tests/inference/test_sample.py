"""`sample()`, and the warm-up behind it."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_matches, run_paths, sample
from torch import distributions
from torch.distributions import constraints

import qsgmc
from benchmarks.problems import POSTERIORS, Bridge
from benchmarks.targets import TARGETS
from qsgmc import QHMC, SamplerWarning
from qsgmc.priors import Lp, Normal

DOUBLE = {"dtype": torch.float64}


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
    draws = sample(
        lambda v: -(whiten @ (v["x"] - mean)).square().sum() / 2, {"x": 0 * mean}, chains=chains, warmup=500, draws=600
    )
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
    draws = sample(log_prob, init, constraints={"s": constraints.positive}, chains=chains, warmup=500, draws=600)
    assert_standard((draws["b"] - best) @ root.T / draws["s"][..., None])


@pytest.mark.slow
def test_a_large_model_gets_a_diagonal_preconditioner_that_then_freezes(device):
    scales = torch.logspace(-2, 2, 300, device=device)
    x = torch.zeros(8, 300, device=device, requires_grad=True)
    sampler = QHMC([x], warmup=200, chains=8)
    collector = qsgmc.SampleCollector(sampler, {"x": x})
    run_paths(sampler, x, lambda x: (x / scales - 30).square().sum(1) / 2, 300)
    assert max(v.numel() for v in sampler.state[x].values() if isinstance(v, torch.Tensor)) == x.numel()
    draws, stats = collector.samples["x"], collector.samples.stats
    assert draws.shape[1] == 100 and len(stats["step_size"].unique()) == 1
    assert stats["n_steps"].median() == sampler.state[x]["steps"]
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


@pytest.mark.parametrize("depth", [30, 200])
def test_a_chain_in_a_trap_that_holds_nothing_is_moved(depth):
    starts = [{"x": torch.tensor([x])} for x in (5.0, 5.0, 5.0, -5.0)]
    assert_standard((sample(two_modes(0.1, depth), starts, chains=4, draws=600)["x"] - 5) / 0.1)


def test_a_wide_mode_of_high_energy_is_no_trap():
    """In ten dimensions, a width of 20 times makes up for 30 nats."""
    starts = [{"x": torch.full((10,), x)} for x in (5.0, -5.0)]
    with pytest.warns(SamplerWarning, match="chains disagree"):
        draws = sample(two_modes(2.0, 30), starts, chains=2, warmup=500)
    assert draws["x"].mean((1, 2)).sign().tolist() == [1, -1]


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


@pytest.mark.parametrize("compile", [True, False])
def test_a_distribution_that_rejects_a_value_rejects_only_that_path(compile):
    with pytest.warns(SamplerWarning, match="diverged.*constraints="):
        # Its formula is finite below 0 too, so only torch's check of the value keeps the chain out.
        law, options = (
            distributions.Exponential(2.0),
            {"warmup": 60 * compile, "draws": 19, "mass": 0.1, "compile": compile},
        )
        draws = sample(lambda v: law.log_prob(v["x"]), {"x": 0.5}, chains=64 if compile else 8, **options)
    assert draws["x"].min() >= 0
    assert_matches(draws["x"].mean(1), 0.5)


@pytest.mark.filterwarnings("ignore:log_prob runs in a slow loop", "ignore:.*leaving the support")
@pytest.mark.parametrize("compile", [True, False])
def test_bounds_of_a_uniform_that_cross_are_a_rejection(compile):
    def log_prob(v):
        law = distributions.Uniform(v["low"], v["high"])
        return -(law.low**2 + law.high**2) / 2

    options = {"warmup": 60 * compile, "draws": 19, "mass": 0.1, "chains": 64 if compile else 8, "compile": compile}
    draws = sample(log_prob, {"low": -0.5, "high": 0.5}, **options)
    assert (draws["low"] < draws["high"]).all()
    assert_matches(draws["high"].mean(1), math.pi**-0.5)  # the larger of two normals


def test_the_edge_of_a_support_does_not_push_the_paths_to_their_cap():
    with pytest.warns(SamplerWarning, match="leaving the support"):
        draws = sample(lambda v: torch.where(v["x"] > 0, -(v["x"] ** 2) / 2, -math.inf), {"x": 1.0})
    assert_matches(draws["x"].mean(1), math.sqrt(2 / math.pi))
    assert draws._state["tuning/steps"] < 256


@pytest.mark.parametrize("compile", [True, False])
def test_lp_is_the_log_density_with_priors_and_jacobians(compile):
    model = {"constraints": {"s": constraints.positive}, "priors": {"x": Normal(2)}, "compile": compile}
    draws = sample(lambda v: -((v["x"] - 1) ** 2) - v["s"], {"x": 0.0, "s": 1.0}, warmup=0, draws=9, chains=2, **model)
    x, s = draws["x"], draws["s"]
    torch.testing.assert_close(draws.stats["lp"].float(), -((x - 1) ** 2) - s - x**2 / 8 + s.log())


def test_warns_when_nothing_is_accepted():
    with pytest.warns(SamplerWarning) as caught:
        sample(lambda v: -1e30 * v["x"] ** 2, {"x": 0.0}, warmup=0, draws=20, chains=2)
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
        ({"compile": "yes"}, "compile must be"),
        ({"target_accept": 1}, "target_accept"),
        ({"resume": "folder"}, "resume must be"),
        ({"mass": torch.ones(3)}, "1 free values"),
        ({"init": {"x": torch.ones((), dtype=torch.half)}}, "float32 or float64"),
        ({"derived": lambda v: v["x"]}, "derived must return a dict"),
        ({"derived": lambda v: v}, r"\['x'\], but variables have those names"),
        ({"constraints": {"x": distributions.AbsTransform()}}, "must be bijective"),
        ({"constraints": {"x": "positive"}}, "must be a constraint"),
        ({"constraints": {"x": qsgmc.constraints.ordered}}, "does not suit"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(lambda v: -(v["x"] ** 2), **{"init": {"x": 1.0}, **options})


def test_progress_and_arviz(capsys):
    draws = sample(lambda v: -v["x"].square().sum() / 2, {"x": torch.zeros(2, 2)}, chains=4, draws=600, progress=True)
    assert "750/750" in capsys.readouterr().err
    data = draws.to_arviz()
    assert data.posterior["x"].shape == (4, 600, 2, 2)
    assert {"acceptance_rate", "diverging", "energy", "lp", "n_steps"} <= set(data.sample_stats.data_vars)
    assert list(draws.summary().columns) == ["mean", "sd", "5%", "95%", "ess_bulk", "ess_tail", "r_hat"]


@pytest.mark.parametrize("name", [*POSTERIORS, "gp_pois_regr", "hmm_example", "lotka_volterra", "one_comp_mm_elim_abs"])
@pytest.mark.slow
def test_matches_stan_at_the_defaults_with_no_warning(name, data):
    target = TARGETS[name](data("posteriordb"))
    draws = target.columns(target.sample(seed=0)).reshape(4000, -1)
    assert abs((draws.mean(0) - target.reference.mean(0)) / target.reference.std(0)).max() < 0.15
    low, high = np.quantile(target.reference, [0.01, 0.99], axis=0)
    assert (draws < low).mean(0).min() > 0.002 < (draws > high).mean(0).min()


def test_python_numbers_take_the_models_precision():
    observed = 1e7 + torch.randn(100, **DOUBLE)
    for init, term in (({"x": 1e7}, lambda x: x), ({"x": [10**7]}, lambda x: observed[:1].sign() @ x)):
        draws = sample(lambda v, term=term: -(observed - term(v["x"])).square().sum() / 2, init)["x"]
        assert draws.dtype is torch.float64
        assert_matches((draws - observed.mean()).square().mean(1), 0.01)
    assert sample(lambda v: -(v["x"] ** 2), {"x": 1}, warmup=0, draws=1)["x"].dtype is torch.float32


@pytest.mark.parametrize(
    "term",
    [
        lambda x: torch.tensor(np.square(x.detach().numpy())),
        torch.no_grad()(lambda x: x**2),
        torch.inference_mode()(lambda x: torch.ones(()) * x.item() ** 2),
    ],
)
def test_a_missing_gradient_is_named(term):
    with pytest.raises(ValueError, match=r"depends on \['b'\], but gives no gradient"):
        sample(lambda v: -(v["a"] ** 2) - term(v["b"]), {"a": 1.0, "b": 0.0, "unused": 0.0})


def test_a_call_inside_inference_mode_is_an_ordinary_one():
    def run():
        return sample(lambda v: -v["x"].square().sum(), {"x": torch.ones(2)}, warmup=20, draws=5)["x"]

    with torch.inference_mode():
        found = run()
    assert torch.equal(found, run())


def test_a_gradient_that_is_nan_is_named():
    observed = torch.tensor([1.0, math.nan])
    with pytest.raises(ValueError, match=r"gradient for \['b'\] is not finite \(NaN"):
        sample(lambda v: -(v["a"] ** 2) - (observed - v["b"]).square().nansum(), {"a": 1.0, "b": 0.0})


@pytest.mark.filterwarnings("ignore:log_prob is not compiled", "ignore:.*leaving the support")
@pytest.mark.parametrize("name", ["NanError", "NotPSDError"])
def test_gpytorchs_errors_are_rejections(name):
    error, raised = type(name, (RuntimeError,), {"__module__": "linear_operator.utils.errors"}), []

    def energy(x):
        if x.abs().max() > 0.1:
            raised.append(x)
            raise error
        return x.square().sum(-1)

    assert (
        sample(lambda v: -energy(v["x"]), {"x": [0.0]}, chains=2, warmup=0, draws=3)["x"].abs().max() <= 0.1 and raised
    )
    raised.clear()
    x = torch.zeros(1, requires_grad=True)
    assert run_paths(QHMC([x]), x, energy, 9).abs().max() <= 0.1 and raised


def test_bridge_regression():
    bridge = Bridge()
    draws = sample(
        lambda v: -bridge.loss(v["w"]), {"w": torch.zeros(10, **DOUBLE)}, priors={"w": Lp(10)}, warmup=300, draws=400
    )
    for column, expected in ((2, 0.311), (3, 0.066), (8, 0.282)):
        assert_matches(draws["w"][..., column].mean(1), expected)
