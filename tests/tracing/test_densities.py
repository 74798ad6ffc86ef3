"""Random densities, and the native loops of long ones, beside torch's values and gradients."""

import math

import mpmath
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from qsgmc.tracing import fusion
from qsgmc.tracing.program import Program, Trace


def data(*shape, like):
    return (torch.arange(math.prod(shape), dtype=torch.float64) * 1.7).sin().view(shape).to(like.dtype)


def places(count, size):
    return (torch.arange(count) * 7 // 3) % size


def joined(x):
    return torch.cat([x[:1], x[1:] - 0.5 * x[:-1]])


# Each takes a vector to one of the same length.
LINKS = {
    **{name: getattr(torch, name) for name in ["tanh", "sin", "sigmoid", "abs", "neg", "relu", "erf", "atan", "asinh"]},
    "exp": lambda x: (x / 4).exp(),
    "expm1": lambda x: (x / 4).expm1(),
    "log": lambda x: (x.abs() + 0.1).log(),
    "log1p": lambda x: x.square().log1p(),
    "root": lambda x: (1 + x * x).sqrt(),
    "power": lambda x: (1 + x.abs()) ** -1.3,
    "lgamma": lambda x: (1.5 + x.tanh()).lgamma(),
    "log_ndtr": lambda x: torch.special.log_ndtr(3 * x.tanh()),
    "softplus": F.softplus,
    "logsigmoid": F.logsigmoid,
    "clamp": lambda x: x.clamp(-0.71, 0.93),
    "where": lambda x: torch.where(x > 0.113, x, 2 * x),
    "data": lambda x: x * data(len(x), like=x) + 0.3,
    "scale": lambda x: x / (2 + x[0].tanh()),
    "centre": lambda x: x - x.mean(),
    "norm": lambda x: x / (1 + x.norm()),
    "differences": joined,
    "flip": lambda x: x + 0.7 * x.flip(0),
    "cumsum": lambda x: x.cumsum(0) / len(x),
    "softmax": lambda x: x.softmax(0) * 3,
    "log_softmax": lambda x: x.log_softmax(0),
    "logsumexp": lambda x: torch.stack([x, -x]).logsumexp(0),
    "gather": lambda x: x[places(len(x), len(x))],
    "groups": lambda x: x.index_add(0, places(len(x), 3), x, alpha=0.1),
    "tall": lambda x: x + data(len(x), 3, like=x) @ x[:3],
    "wide": lambda x: x + (x @ data(len(x), 5, like=x)).tanh().mean(),
    "square": lambda x: data(len(x), len(x), like=x) @ x / len(x),
    "convolution": lambda x: F.conv1d(x[None, None], x[:3].tanh()[None, None], padding=1)[0, 0],
    "in place": lambda x: (x * 1.1).add_(x[1]).index_fill_(0, places(1, 1), 0.5),
    "median": lambda x: x - (x * 1.1).median(),
    "largest": lambda x: x / (1 + (x * 1.1).norm(math.inf)),
}


def with_gradient(density, dtype):
    def function(_, x):
        x = x.detach().requires_grad_()
        value = density(x[0].to(dtype)).double()[None]
        return [value, torch.autograd.grad(value, x)[0]]

    return function


def in_torch(function, points):
    return [torch.cat(parts).detach() for parts in zip(*(function(None, x[None]) for x in points), strict=True)]


@pytest.fixture
def _always_fused(monkeypatch):
    monkeypatch.setattr(fusion, "_LEAST_IN_TAPE", 0)
    monkeypatch.setattr(fusion, "_LEAST_IN_LOOP", 0)


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(list(LINKS)), min_size=1, max_size=5),
    st.sampled_from([5, 32, 45]),
    st.sampled_from([2, 4, 8]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_a_random_density_is_torchs_at_ordinary_and_extreme_points(names, size, lanes, dtype):
    def density(x):
        for name in names:
            x = LINKS[name](x)
        return (x * data(size, like=x)).sum()

    points = torch.randn(9, size, dtype=torch.float64, generator=torch.Generator().manual_seed(size)).to(dtype).double()
    points[3:6] *= torch.tensor([[2.0**-70], [32.0], [2.0**100]])
    points[6:, 1] = torch.tensor([math.inf, -math.inf, math.nan])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fusion, "_LEAST_IN_TAPE", 0)
        found = Program(Trace(with_gradient(density, dtype), [points[:1] / 2]), lanes)(points)
    rounding = torch.finfo(dtype).eps ** 0.5
    torch.testing.assert_close(
        [x[:3] for x in found], in_torch(with_gradient(density, dtype), points[:3]), rtol=rounding, atol=rounding
    )
    # A trace works in float64, so it does not overflow where float32 would.
    values, gradients = in_torch(with_gradient(density, torch.float64), points)
    is_finite = values.isfinite()
    assert torch.equal(found[0].isfinite(), is_finite)
    for point in (point for point in (3, 4, 6, 7, 8) if is_finite[point]):
        torch.testing.assert_close(found[0][point], values[point], rtol=1e-6, atol=1e-6)
    if gradients[4].isfinite().all():
        assert (found[1][4] - gradients[4]).norm() <= 1e-6 * (1 + gradients[4].norm())


@pytest.mark.usefixtures("_always_fused")
@pytest.mark.parametrize("lanes", [2, 4, 8])
def test_loops_over_data_are_torchs_on_any_number_of_threads(lanes):
    rows = 3001

    def density(x):
        logits = data(rows, 27, like=x) @ x[:27] + x[27:][places(rows, 40)]
        return (F.logsigmoid(logits * data(rows, like=x)) / x[0].exp()).sum() - joined(x).square().sum()

    function, points = with_gradient(density, torch.float64), torch.randn(11, 67, dtype=torch.float64)
    trace = Trace(function, [points[:1]])
    assert trace.work()["fused terms"] == 2 * rows * 27 and trace.work()["simple"] < 500
    program, threads = Program(trace, lanes), torch.get_num_threads()
    torch.testing.assert_close(alone := program(points), in_torch(function, points), rtol=1e-10, atol=1e-10)
    try:
        torch.set_num_threads(3)
        torch.testing.assert_close(program(points, in_parallel=True), alone, rtol=0, atol=0)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.usefixtures("_always_fused")
def test_a_loop_divides_as_torch_does():
    edges = torch.tensor([0, 3, -1e-310, 1e-310, 1e308, math.inf, math.nan, 1e-300], dtype=torch.float64)
    points = torch.cat([edges[:, None], edges.repeat(8, 5)], 1)
    (found,) = Program(Trace(lambda _, x: [x[:, 1:] / x[:, :1]], [points[1:2]]), 2)(points)
    torch.testing.assert_close(found, points[:, 1:] / points[:, :1], rtol=1e-14, atol=1e-320, equal_nan=True)


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_the_native_functions_are_good_to_two_last_places(name):
    wide, near = torch.rand(2, 500, dtype=torch.float64)
    x = {
        "exp": torch.cat([wide * 1454.7 - 745, near * 4 - 2]),
        "log": torch.cat([10 ** (wide * 631 - 323), 0.5 + near]),
        "log1p": torch.cat([10 ** (wide * 330 - 30), near * 2 - 1]),
    }[name][:, None]
    (found,) = Program(Trace(lambda _, x: [getattr(x, name)()], [x[:1]]), 4)(x)
    with mpmath.workdps(40):
        known = [getattr(mpmath, name)(value) for value in x.flatten().tolist()]
        assert max(abs(a - b) / math.ulp(b) for a, b in zip(found.flatten().tolist(), known, strict=True)) < 2
