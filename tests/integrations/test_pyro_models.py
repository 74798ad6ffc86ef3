"""Pyro models as people write them, beside sums by brute force and other known answers."""

import functools
import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from helpers import assert_matches
from pyro.infer import config_enumerate
from pyro.infer.mcmc.util import initialize_model
from pyro.nn import PyroModule, PyroSample
from scipy import stats
from torch.distributions import constraints

import qsgmc

sample = functools.partial(qsgmc.integrations.pyro.sample, seed=0, progress=False)
smc = functools.partial(qsgmc.integrations.pyro.sample_smc, seed=0, progress=False)
SHORT, MANY = {"warmup": 0, "draws": 3, "chains": 2}, {"chains": 16, "warmup": 100, "draws": 200}
POINTS = torch.tensor([-2.1, -1.7, -2.4, 1.9, 2.2, 2.6])
PARALLEL = {"enumerate": "parallel"}


def mixture(points):
    with pyro.plate("components", 2):
        means = pyro.sample("means", dist.Normal(0.0, 3.0))
    with pyro.plate("data", len(points)):
        z = pyro.sample("z", dist.Categorical(torch.tensor([0.3, 0.7])), infer=PARALLEL)
        pyro.sample("y", dist.Normal(means[z], 0.5), obs=points)


@config_enumerate
def markov_chain(points):
    moves, state = pyro.sample("moves", dist.Dirichlet(torch.ones(2, 2)).to_event(1)), 0
    for time in pyro.markov(range(len(points))):
        state = pyro.sample(f"state_{time}", dist.Categorical(moves[state]))
        pyro.sample(f"y_{time}", dist.Normal(4.0 * state - 2, 1.0), obs=points[time])


@config_enumerate
def nested(points):
    """Discrete sites outside the plates, in one, and in two. A continuous one depends on the first."""
    is_wide = pyro.sample("is_wide", dist.Bernoulli(0.3))
    shift = pyro.sample("shift", dist.Normal(0.0, 1 + is_wide))
    with pyro.plate("groups", 3):
        sign = pyro.sample("sign", dist.Bernoulli(0.4 + 0.2 * is_wide))
        with pyro.plate("members", 2):
            is_odd = pyro.sample("is_odd", dist.Bernoulli(0.1))
            pyro.sample("y", dist.Normal(shift + sign, 1 + 3 * is_odd), obs=points.view(2, 3))


@pytest.mark.parametrize("model", [mixture, markov_chain, nested])
@pytest.mark.filterwarnings("error:log_prob")
def test_marked_sites_are_summed_out_as_in_pyros_nuts(model):
    draws, (_, energy, transforms, _) = sample(model, POINTS, **SHORT), initialize_model(model, (POINTS,))
    known = [-energy({site: transforms[site](draws[site][chain, 2]) for site in transforms}) for chain in range(2)]
    assert set(draws) == set(transforms)
    torch.testing.assert_close(draws.stats["lp"][:, 2].float(), torch.stack(known), rtol=1e-4, atol=1e-3)


@pytest.mark.filterwarnings("error:log_prob")
def test_smc_weighs_the_two_orders_of_a_mixture():
    total = low_first = 0.0
    for each in itertools.product((0, 1), repeat=6):
        z = torch.tensor(each)
        covariance = 0.25 * torch.eye(6) + 9.0 * (z[:, None] == z)
        chance = (
            0.7 ** z.sum().item() * 0.3 ** (6 - z.sum().item()) * stats.multivariate_normal(cov=covariance).pdf(POINTS)
        )
        total, low_first = total + chance, low_first + chance * (not z[0])
    draws = smc(mixture, POINTS)
    assert draws.stats["log_evidence"].mean().item() == pytest.approx(math.log(total), abs=0.1)
    assert (draws["means"][..., 0] < 0).double().mean().item() == pytest.approx(low_first / total, abs=0.03)


@pytest.mark.parametrize("prior", [dist.LKJCholesky, dist.LKJ])
def test_smc_starts_from_true_draws_of_correlations(prior):
    """The evidence is the determinant's mean under a flat prior, which is a product of the means of Betas."""

    def model():
        matrix = pyro.sample("matrix", prior(5, 1.0))
        factor = torch.linalg.cholesky_ex(matrix).L if prior is dist.LKJ else matrix
        pyro.factor("determinant", 2 * factor.diagonal().log().sum())

    exact = math.prod(stats.beta(1 + (4 - row) / 2, row / 2).mean() for row in range(1, 5))
    assert smc(model).stats["log_evidence"].mean().item() == pytest.approx(math.log(exact), abs=0.1)


@pytest.mark.slow
def test_smc_takes_priors_that_depend_on_one_another_and_on_a_discrete_site():
    def model():
        is_wide = pyro.sample("is_wide", dist.Bernoulli(0.3), infer=PARALLEL)
        centre = pyro.sample("centre", dist.Normal(0.0, 1 + 2 * is_wide))
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(centre, 1.0)), 1.0), obs=torch.tensor(4.0))
        pyro.sample("part", dist.Uniform(0.0, centre.exp()))

    draws, exact = smc(model), 0.7 * stats.norm(0, 3**0.5).pdf(4) + 0.3 * stats.norm(0, 11**0.5).pdf(4)
    assert draws.stats["log_evidence"].mean().item() == pytest.approx(math.log(exact), abs=0.06)
    assert (draws["part"] / draws["centre"].exp()).mean().item() == pytest.approx(0.5, abs=0.025)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.ImproperUniform(constraints.real, (), ()), "improper"),
        (dist.Normal(0.0, 1.0).mask(False), "improper"),
        (dist.Poisson(1.0), "is discrete.*enumerate"),
    ],
)
def test_smc_names_a_prior_that_it_cannot_start_from(prior, message):
    with pytest.raises(ValueError, match=message):
        smc(lambda: pyro.sample("x", prior))


@pytest.mark.filterwarnings("ignore:log_prob")
@pytest.mark.slow
def test_matrices_keep_their_shapes():
    def model():
        pyro.sample("wishart", dist.Wishart(torch.tensor(5.0), torch.eye(2)))
        factor = pyro.sample("factor", dist.ImproperUniform(constraints.lower_cholesky, (), (3, 3)))
        pyro.factor("pull", -factor.square().sum() / 2)

    draws = sample(model, **MANY)
    assert draws["factor"].shape[2:] == (3, 3)
    assert_matches((draws["wishart"] - 5 * torch.eye(2)).mean(1), 0)


@pytest.mark.filterwarnings("ignore:log_prob")
@pytest.mark.parametrize(
    "top",
    [lambda a: torch.where(a > 2, 4.0, 1.0), pytest.param(lambda a: 4.0 if a > 2 else 1.0, marks=pytest.mark.slow)],
)
def test_a_bound_that_jumps_with_another_site_moves(top):
    def model():
        pyro.sample("x", dist.Uniform(0.0, top(pyro.sample("a", dist.Normal(1.0, 1.0)))))

    assert_matches((sample(model, **MANY)["a"] > 2).double().mean(1), stats.norm.sf(1))


@pytest.mark.parametrize("is_given", [True, False])
def test_an_improper_site_takes_the_dtype_of_the_data(is_given):
    def model(x=torch.eye(2).double()):  # noqa: B008
        w = pyro.sample("w", dist.ImproperUniform(constraints.real, (), (2,)))
        pyro.sample("y", dist.Normal(x @ w, 1.0).to_event(1), obs=x[0])

    assert sample(model, *[torch.eye(2).double()] * is_given, **SHORT)["w"].dtype is torch.float64


def test_a_latent_mixture():
    def model():
        parts = dist.Gamma(torch.tensor([2.0, 6.0]), 1.0)
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.5, 0.5])), parts))

    assert_matches(sample(model, **MANY)["x"].mean(1), 4)


@pytest.mark.parametrize("run", [functools.partial(sample, **MANY), functools.partial(smc, chains=16, draws=500)])
def test_a_partly_observed_site(run):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 3):
            pyro.sample(
                "y", dist.Normal(mean, 1.0), obs=torch.tensor([3.0, 99, 3]), obs_mask=torch.tensor([True, False, True])
            )

    draws = run(model)
    assert_matches(draws["mean"].mean(1), 2)
    assert_matches((draws["y_unobserved"][..., 1] - 2).square().mean(1), 4 / 3)


@pytest.mark.slow
def test_predict_takes_a_module_whose_weights_are_sites():
    class Regression(PyroModule):
        def __init__(self):
            super().__init__()
            self.linear = PyroModule[torch.nn.Linear](2, 1)
            self.linear.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))

        def forward(self, x, y=None):
            mean, sd = self.linear(x)[:, 0], pyro.sample("sd", dist.HalfNormal(1.0))
            with pyro.plate("data", len(x)):
                pyro.sample("y", dist.Normal(mean, sd), obs=y)
            return mean

    model, x = Regression(), torch.randn(6, 2)
    draws = sample(model, x, POINTS)
    expected = draws["linear.weight"].flatten(0, 2) @ x.T + model.linear.bias
    torch.testing.assert_close(qsgmc.predict(model, draws, x)[0], expected.mean(0))
    with pytest.raises(ValueError, match=r"lack 'linear\.weight'"):
        qsgmc.predict(model, {"sd": draws["sd"]}, x)
