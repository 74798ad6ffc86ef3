"""Pyro models, beside known answers and Pyro's own NUTS."""

import functools
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from helpers import assert_matches, assert_same, python
from pyro.infer import MCMC, NUTS, Predictive
from pyro.infer.mcmc.util import initialize_model
from torch.distributions import constraints

import qsgmc
from qsgmc.draws.diagnostics import diagnose

pytestmark = pytest.mark.filterwarnings("error:log_prob")
sample = functools.partial(qsgmc.integrations.pyro.sample, seed=0, progress=False)
SHORT = {"warmup": 0, "draws": 3, "chains": 2}
SIGMA, EFFECTS = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18]), torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
COUNTS = torch.tensor([0] * 7 + [1] * 2 + [2] * 11)
ROWS = torch.randn(30, 3, generator=torch.Generator().manual_seed(0)) @ (torch.eye(3) + 0.5).tril().T


def schools(sigma, effects=None):
    mu, tau = pyro.sample("mu", dist.Normal(0, 5)), pyro.sample("tau", dist.HalfCauchy(5))
    with pyro.plate("schools", 8):
        theta = pyro.deterministic("theta", mu + tau * pyro.sample("eta", dist.Normal(0, 1)))
        pyro.sample("y", dist.Normal(theta, sigma), obs=effects)


def shares(counts):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
    with pyro.plate("data", len(counts)):
        pyro.sample("y", dist.Categorical(weights), obs=counts)


def correlations(rows):
    factor = pyro.sample("factor", dist.LKJCholesky(3, 2.0))
    scales = pyro.sample("scales", dist.HalfNormal(torch.full((3,), 2.0)).to_event(1))
    with pyro.plate("data", len(rows)):
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), scale_tril=scales[:, None] * factor), obs=rows)


MODELS = {"hierarchy": (schools, SIGMA, EFFECTS), "simplex": (shares, COUNTS), "cholesky": (correlations, ROWS)}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_draws_are_those_of_pyros_nuts(name):
    model, *arguments = MODELS[name]
    ours, chain = sample(model, *arguments), MCMC(NUTS(model), 300, 100, disable_progbar=True)
    chain.run(*arguments)
    theirs = chain.get_samples(group_by_chain=True)
    assert set(ours) == set(theirs)
    for site, values in theirs.items():
        sides = [each.flatten(0, 1).reshape(each.shape[:2].numel(), -1) for each in (ours[site], values)]
        error = sides[0].std(0) * torch.tensor(1 / diagnose(ours[site]).ess_bulk + 1 / diagnose(values).ess_bulk).sqrt()
        assert ((sides[0].mean(0) - sides[1].mean(0)).abs() <= 4.5 * error).all(), site


@pytest.mark.parametrize("name", MODELS)
def test_lp_is_pyros_own_log_density(name):
    model, *arguments = MODELS[name]
    draws, (_, energy, transforms, _) = sample(model, *arguments, **SHORT), initialize_model(model, arguments)
    known = [-energy({site: transforms[site](draws[site][chain, 2]) for site in draws}) for chain in range(2)]
    torch.testing.assert_close(draws.stats["lp"][:, 2].float(), torch.stack(known), rtol=1e-4, atol=1e-3)


def test_a_simplex_has_its_conjugate_posterior():
    assert_matches(sample(shares, COUNTS, chains=16, warmup=100, draws=200)["weights"][..., 2].mean(1), 12 / 23)


def test_predictive_takes_the_draws():
    draws = sample(functools.partial(schools, effects=EFFECTS), SIGMA, **SHORT)
    flat = {name: values.flatten(0, 1) for name, values in draws.items()}
    for parallel in (False, True):
        found = Predictive(schools, flat, parallel=parallel)(SIGMA)
        assert found["y"].shape[0] == 6
        torch.testing.assert_close(found["theta"].view(6, 8), flat["mu"][:, None] + flat["tau"][:, None] * flat["eta"])


def test_a_support_that_rests_on_another_site_moves_with_it():
    def model():
        pyro.sample("x", dist.Uniform(0, pyro.sample("top", dist.Gamma(2.0, 1.0))))

    draws = sample(model, chains=16, warmup=100, draws=300, derived=lambda v: {"rest": v["top"] - v["x"]})
    for name, mean in (("top", 2), ("x", 1), ("rest", 1)):
        assert_matches(draws[name].mean(1), mean)
    assert Predictive(model, {name: values[0] for name, values in draws.items()}, return_sites=["x"])()["x"].max() > 2


def test_each_value_under_a_moving_support_has_a_jacobian_of_its_own():
    def model():
        top = pyro.sample("top", dist.Gamma(2.0, 1.0))
        with pyro.plate("values", 3):
            pyro.sample("x", dist.Uniform(0, top))

    draws = sample(model, **SHORT)
    top, free = draws["top"], draws["x_unconstrained"]
    logistic = (free.sigmoid() * (-free).sigmoid()).log().sum(2)
    torch.testing.assert_close(draws.stats["lp"].float(), 2 * top.log() - top + logistic, rtol=1e-4, atol=1e-3)


def test_factors_masks_scales_and_improper_priors_count():
    def model():
        x = pyro.sample("x", dist.ImproperUniform(constraints.real, (), ()))
        pyro.factor("pull", -(x**2) / 2)
        with pyro.plate("data", 2), pyro.poutine.scale(scale=3), pyro.poutine.mask(mask=torch.tensor([True, False])):
            pyro.sample("y", dist.Normal(x, 1), obs=torch.tensor([2.0, 100.0]))

    draws = sample(model, chains=16, warmup=100, draws=200)["x"]
    assert_matches(draws.mean(1), 1.5)
    assert_matches((draws - 1.5).square().mean(1), 0.25)


def test_a_seed_repeats_a_start_is_taken_and_a_run_resumes():
    run, state = functools.partial(sample, schools, SIGMA.double(), EFFECTS.double(), warmup=0), torch.get_rng_state()
    whole = run(draws=5, chains=3, init={"mu": 40})
    assert torch.equal(state, torch.get_rng_state()) and (whole["mu"] > 35).all()
    assert_same(run(draws=2, resume=run(draws=3, chains=3, init={"mu": 40})), whole)


def subsampled():
    x = pyro.sample("x", dist.Normal(0, 1))
    with pyro.plate("data", 8, subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(x, 1), obs=EFFECTS[rows])


def branching():
    if pyro.sample("x", dist.Normal(0, 1)) > 0.51:
        pyro.sample("z", dist.Normal(0, 1))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: pyro.sample("z", dist.Bernoulli(0.5)), {}, "'z' is discrete"),
        (subsampled, {}, "'data' takes a subsample"),
        (branching, {"init": {"x": 0.5}, "draws": 19}, "'z' comes and goes"),
        (lambda: None, {}, "no latent site"),
        (lambda: [pyro.sample("x", dist.Normal(0, 1)) for _ in range(2)], {}, "two sites called 'x'"),
        (lambda: shares(COUNTS + 1), {}, "none of 50 starts.*Expected value"),
        (lambda: shares(COUNTS), {"init": {"w": 1}}, r"init names \['w'\]"),
        (lambda: shares(COUNTS), {"constraints": {}}, "takes no constraints"),
    ],
)
def test_what_cannot_be_sampled_is_named(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message), warnings.catch_warnings(action="ignore"):
        sample(model, **SHORT | options)


@pytest.mark.slow
def test_pyro_is_no_requirement():
    code = "import sys; sys.modules['pyro'] = None; import qsgmc\ntry: qsgmc.integrations.pyro\n"
    assert "pip install pyro-ppl" in python("-c", code + "except ImportError as error: print(error)")
