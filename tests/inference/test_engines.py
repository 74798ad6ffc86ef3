"""Whether `log_prob` is traced, and that this changes nothing but the time."""

import warnings

import pytest
import torch
from helpers import ENV, assert_same, python, sample
from torch.distributions import Gamma, MultivariateNormal, Poisson, constraints

from qsgmc.inference.chain import MarkovKernel
from qsgmc.mass import LogNormal, Mixture
from qsgmc.priors import Lp, Normal

pytestmark = pytest.mark.filterwarnings("error:log_prob")
DOUBLE = {"dtype": torch.float64}
SHORT = {"chains": 3, "warmup": 0, "draws": 6}
GROUPS, COUNTS = torch.tensor([0, 1, 1, 2, 0]), torch.tensor([1.0, 0, 4, 2, 2], **DOUBLE)


def hierarchy(v):
    prior = MultivariateNormal(v["shift"], v["cov"]).log_prob(v["effects"]) + Gamma(v["rate"] + 1, 1.0).log_prob(
        v["rate"]
    )
    return prior + Poisson(v["rate"] * v["effects"][GROUPS].exp()).log_prob(COUNTS).sum() - v["cov"].trace()


@pytest.mark.parametrize("mass", [LogNormal(-2, 0.3, diagonal=True), Mixture([0.01 * (torch.eye(13) + 0.1), 0.1])])
@pytest.mark.slow
def test_a_trace_takes_the_paths_of_the_function(mass):
    def run(compile):
        init = {"effects": torch.zeros(3, **DOUBLE), "cov": torch.eye(3, **DOUBLE), "rate": 1}
        starts = [init | {"shift": torch.full((3,), n / 4, **DOUBLE)} for n in range(3)]
        bounds = {"cov": constraints.positive_definite, "rate": constraints.positive}
        priors = {"effects": Lp(0.5), "shift": Normal(0.5, "start"), "rate": Normal(2)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "log_prob runs in a slow loop")
            found = sample(
                hierarchy, starts, constraints=bounds, priors=priors, mass=mass, compile=compile, **SHORT | {"draws": 3}
            )
        return dict(found), found.stats

    torch.testing.assert_close(found := run(True), run(False), rtol=1e-6, atol=1e-6)
    assert found[1]["acceptance_rate"].mean() > 0.3


def test_a_traced_run_hardly_calls_the_function_and_repeats():
    calls = []

    def log_prob(v):
        calls.append(None)
        out = torch.zeros(2)
        out[0], out[1] = v["x"], v["x"].sort(0).values  # vmap cannot write so, and the trace has no rule for a sort
        return -out.square().sum()

    with pytest.warns(UserWarning, match="leaves scatter, sort to torch"):
        assert_same(*(sample(log_prob, {"x": 1.0}, chains=4, warmup=10, draws=19) for _ in range(2)))
    assert len(calls) < 100


def test_auto_leaves_large_products_to_torch_in_silence():
    calls, inputs = [], torch.randn(400, 400)

    def log_prob(v):
        calls.append(None)
        return -(inputs @ (inputs * v["x"])).square().mean()

    sample(log_prob, {"x": 0.01}, **SHORT)
    assert len(calls) > 5 * SHORT["draws"]


def smooth(v):
    return -(v["x"] ** 2) / 2 - (v["x"] > 0.15) * v["x"]


@pytest.mark.parametrize(
    ("compile", "line"),
    [("auto", "not compiled, since it branches on a value.*slow loop"), (False, "^log_prob runs in a slow loop")],
)
def test_a_branch_is_followed_and_one_line_says_why_it_is_slow(compile, line):
    def branching(v):
        return -(v["x"] ** 2) / 2 - (v["x"] if v["x"] > 0.15 else 0)

    with pytest.warns(UserWarning, match=line) as caught:
        found = sample(branching, {"x": 0.1}, compile=compile, **SHORT)["x"]
    assert len(caught) == 1 and "\n" not in str(caught[0].message) and (found > 0.15).any()
    torch.testing.assert_close(found, sample(smooth, {"x": 0.1}, **SHORT)["x"])


@pytest.mark.filterwarnings("ignore::qsgmc.SamplerWarning")
@pytest.mark.parametrize("paths", [1, 30])
def test_a_trace_that_goes_stale_is_noticed_and_its_draws_are_made_again(paths, monkeypatch):
    centre, honest = [0], MarkovKernel.advance

    def changing(v):
        return -((v["x"] - centre[0]) ** 2)

    def advance(chain, state, most):
        centre[0] = 3 if state.paths >= paths - 1 else centre[0]
        return honest(chain, state, 1)

    monkeypatch.setattr(MarkovKernel, "advance", advance)
    options = SHORT | {"draws": 30}
    with pytest.warns(UserWarning, match="disagrees with its trace"):
        found = sample(changing, {"x": 0.0}, **options)
    expected = sample(changing, {"x": 0.0}, compile=False, **options)
    assert torch.equal(found["x"], expected["x"])
    assert_same(
        sample(changing, {"x": 0.0}, resume=found, **SHORT),
        sample(changing, {"x": 0.0}, resume=expected, compile=False, **SHORT),
    )


@pytest.mark.filterwarnings("ignore:log_prob")
def test_a_density_may_use_autograd_itself():
    def with_slope(v):
        time = torch.ones((), requires_grad=True)
        return -(torch.autograd.grad(v["x"] * time, time, create_graph=True)[0] ** 2)

    expected = sample(lambda v: -(v["x"] ** 2), {"x": 0.1}, **SHORT)["x"]
    torch.testing.assert_close(sample(with_slope, {"x": 0.1}, **SHORT)["x"], expected)


def test_a_broken_compiler_only_costs_time(monkeypatch):
    monkeypatch.setattr("qsgmc.tracing.machine.interpreter", lambda _: 1 / 0)
    with pytest.warns(UserWarning, match="fails to compile .ZeroDivisionError"):
        assert_same(sample(smooth, {"x": 0.1}, **SHORT), sample(smooth, {"x": 0.1}, compile=False, **SHORT))


@pytest.mark.slow
def test_it_needs_no_c_compiler(monkeypatch):
    monkeypatch.setitem(ENV, "PATH", "")
    code = (
        "import qsgmc; print(qsgmc.sample(lambda v: -v['x'] ** 2, {'x': 0.0}, seed=0, compile=True)['x'].sum().item())"
    )
    here = sample(lambda v: -(v["x"] ** 2), {"x": 0.0}, draws=1000, warmup=500, chains=4)["x"].sum().item()
    assert float(python("-W", "error:log_prob", "-c", code)) == here
