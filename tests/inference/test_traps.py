"""Densities that a trace, or `vmap`, could get wrong in silence."""

import contextlib
import math
import warnings

import pytest
import torch
import torch.nn.functional as F
from helpers import sample
from torch.distributions import Exponential, Normal

from qsgmc.inference.chain import MarkovKernel
from qsgmc.tracing import errors

pytestmark = pytest.mark.filterwarnings("ignore::qsgmc.SamplerWarning")
TABLE, START = torch.tensor([0.0, -0.5]), {"x": torch.tensor([0.3, -0.1, 0.2])}
SHORT = {"chains": 3, "warmup": 0, "draws": 12, "mass": 0.01}


def caught(attempt, error, otherwise):
    def term(x):
        try:
            return attempt(x)
        except error:
            return otherwise + 0 * x[0]

    return term


def suppressed(x):
    with contextlib.suppress(ValueError):
        return Exponential(2.0).log_prob(x[0])
    return 0.1 * x[1]


def log_root(x):
    return torch.linalg.cholesky(x[:1, None]).sum()


def into(x):
    return torch.mul(x.detach(), 3, out=torch.empty(0)).sum()


TERMS = {
    "an index that is caught": caught(lambda x: TABLE[(2 * x.abs()).long()].sum(), IndexError, -math.inf),
    "an index that is survived": caught(lambda x: TABLE.gather(0, (2 * x).long()).sum(), RuntimeError, 0.3),
    "a factor that is survived": caught(log_root, torch.linalg.LinAlgError, 0.3),
    "a factor that rejects": caught(log_root, RuntimeError, -math.inf),
    "a check that is suppressed": suppressed,
    "an error of vmap's that is caught": caught(lambda x: x[0] * x[1].item(), RuntimeError, -1.0),
    "median": lambda x: (x * 1.1).median(),
    "largest": lambda x: -(x * 1.1).norm(math.inf),
    "amax": lambda x: -torch.zeros(2).scatter_reduce(0, torch.tensor([0, 1, 1]), x * 1.1, "amax").sum(),
    "conv1d": lambda x: F.conv1d(x[None, None], TABLE[None, None]).sum(),
    "transposed": lambda x: F.conv_transpose1d(x[None, None], TABLE[None, None]).sum(),
    "layer_norm": lambda x: F.layer_norm(x, [3])[0],
    "Tensor": lambda x: torch.Tensor([x[0] > 0.5]).sum(),
    "asarray": lambda x: torch.asarray([x[0].detach() > 0.5]).sum(),
    "out": into,
    "int8": lambda x: ((x > 0.4).to(torch.int8) * 100 * 2).sum() / 100,
    "a whole power": lambda x: ((x > 0.4).long() + 1).pow(torch.tensor(-1)).sum(),
    "a sum that casts first": lambda x: x.detach().sum(dtype=torch.int64),
    "half": lambda x: (x.detach() + 300).bfloat16().sum().float() / 4,
    "log_softmax": lambda x: (x.detach().clamp_min(0.5) * -1e30).log_softmax(0)[1:].amax(),
}
TRACED = ("an index that is caught", "a factor that rejects", "conv1d", "layer_norm", "log_softmax")


def one_by_one(monkeypatch):
    monkeypatch.setattr("qsgmc.inference.log_density.LogDensity._obstacle_to_vmap", lambda _: "told so")


@pytest.mark.parametrize("name", TERMS)
def test_the_draws_are_those_of_plain_calls(name, monkeypatch):
    def run(compile):
        return sample(lambda v: TERMS[name](v["x"]) - v["x"].square().sum(), START, compile=compile, **SHORT)

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        traced = run(True)
        lines = [str(each.message) for each in said if str(each.message).startswith("log_prob")]
        batched = run(False)
        one_by_one(monkeypatch)
        plain = run(False)
    assert len(lines) <= (name not in TRACED) and "disagrees" not in "".join(lines)
    assert plain["x"].abs().max() > 0.6
    for found in (traced, batched):
        torch.testing.assert_close((found["x"], found.stats["lp"]), (plain["x"], plain.stats["lp"]), atol=1e-3, rtol=0)


def test_an_index_out_of_range_raises_as_in_torch():
    with pytest.raises(IndexError):
        sample(lambda v: TABLE[(2 * v["x"].abs()).long()].sum() - v["x"].square().sum(), START, **SHORT)


@pytest.mark.parametrize(("before", "after"), [(9.0, 0.3), (0.3, 9.0)])
def test_a_bound_that_moves_is_noticed_either_way(before, after, monkeypatch):
    bound, honest = [before], MarkovKernel.advance

    def advance(kernel, state, most):
        bound[0] = after if state.paths >= 30 else bound[0]
        return honest(kernel, state, 1)

    monkeypatch.setattr(MarkovKernel, "advance", advance)
    with pytest.warns(UserWarning, match="disagrees with its trace"):
        draws = sample(
            lambda v: torch.where(v["x"] < bound[0], -(v["x"] ** 2) / 2, -math.inf), {"x": 0.0}, **SHORT | {"draws": 60}
        )
    assert (draws["x"].max() < 0.3) == (after == 0.3)


def test_a_region_that_only_the_trace_rejects_is_noticed(monkeypatch):
    monkeypatch.setattr(errors, "_ERRORS", {})
    with pytest.warns(UserWarning, match="disagrees with its trace"):
        draws = sample(lambda v: TERMS["a factor that is survived"](v["x"]) - v["x"].square().sum(), START, **SHORT)
    assert draws["x"][..., 0].min() < 0


@pytest.mark.filterwarnings("error:log_prob")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_regression_with_many_rows_is_traced(dtype):
    x = torch.randn(20_000, 13, dtype=dtype)
    y, calls = x.sum(1) + torch.randn(20_000, dtype=dtype), []

    def log_prob(v):
        calls.append(None)
        return Normal(x @ v["b"], v["s"].exp()).log_prob(y).sum()

    draws = sample(log_prob, {"b": 0 * x[0], "s": 0 * y[0]}, chains=4, warmup=120, draws=100)["b"].double()
    best = torch.linalg.lstsq(x.double(), y.double()[:, None]).solution[:, 0]
    assert 0.85 < ((draws - best) * 20_000**0.5).square().mean() < 1.15 and len(calls) < 60


@pytest.mark.filterwarnings("ignore:log_prob is not compiled, since it works on too many")
@pytest.mark.parametrize("slots", [5, 100, 300])
def test_no_limit_of_the_trace_is_an_error(slots, monkeypatch):
    def run(compile):
        return sample(lambda v: -v["x"].square().sum(), START, compile=compile, **SHORT)["x"]

    monkeypatch.setattr("qsgmc.tracing.tape.MOST_SLOTS", slots)
    torch.testing.assert_close(run(True), run(False))


def test_one_line_names_the_operation_that_makes_a_run_slow():
    with pytest.warns(UserWarning, match="slowly.*leaves erfinv to torch") as said:
        sample(lambda v: -v["x"].tanh().erfinv().square().sum(), START, **SHORT)
    assert sum(str(each.message).startswith("log_prob") for each in said) == 1


@pytest.mark.parametrize("name", ["chains", "draws"])
def test_more_than_memory_can_hold_is_refused_by_name(name):
    with pytest.raises(ValueError, match=rf"{name}=1000000000000 .*would take .* GB"):
        sample(lambda v: -v["x"].square().sum(), {"x": [0.0, 1.0]}, **{name: 10**12})
