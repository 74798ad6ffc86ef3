"""A traced function beside torch's own run of it, on other inputs than it was traced on."""

import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as D

from qsgmc.tracing import rules
from qsgmc.tracing.program import Program, Trace
from qsgmc.tracing.tape import Untraceable

A = torch.linspace(-1, 2, 12, dtype=torch.float64).view(3, 4).sin()
INDEX = torch.tensor([2, 0, 2, 1, 2])


def traced(function, lanes=4, slope=True):
    """The function of one chain, with the gradient of a weighted sum of its results."""

    def whole(_, x):
        x = x.detach().requires_grad_()
        y = function(x[0]).double().reshape(1, -1)
        if not slope or not y.requires_grad:
            return [y]
        return [y, torch.autograd.grad((y * torch.arange(y.numel()).cos()).sum(), x)[0]]

    trace = Trace(whole, [torch.rand(1, 3, 4, dtype=torch.float64) + 0.1])
    program = Program(trace, lanes)
    program.left_to_torch = trace.left_to_torch
    return program, lambda xs: [
        torch.cat(parts).detach() for parts in zip(*(whole(None, x[None]) for x in xs), strict=True)
    ]


def square(x):
    return x @ x.T + torch.eye(3)


def writes(x):
    out = torch.ones(5, 4, dtype=x.dtype)
    view = out[1:]
    out[2], out[4, 1:3], out[0, 0] = x[0], x[1, :2].exp(), x[2, 2]
    view.T[0].add_(x[1]), view[2].zero_(), out[3, 0].fill_(x[0, 0])
    out[INDEX[:2], 3] = x[2, :2]
    return out.mul_(2).unsqueeze_(0)


UNARY = (
    "exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc lgamma"
)
UNARY += " sqrt rsqrt abs floor ceil trunc neg reciprocal sign sgn relu sigmoid logit digamma"
UNARY += " isnan isinf isfinite logical_not"
BINARY = "add sub rsub mul div pow atan2 fmod maximum minimum lt le gt ge eq ne logaddexp xlogy logical_and logical_or"
ELEMENTWISE = {
    **{name: getattr(torch, name) for name in UNARY.split()},
    **{name: lambda x, name=name: getattr(torch, name)(x[:, :1], x[1]) for name in BINARY.split()},
    "powers": lambda x: torch.stack(
        [x**p for p in (0, 1, 2, 3, 4, -1, -2, 1.7)] + [2**x, x.abs() ** 0.5, x.abs() ** -0.5]
    ),
    "numbers": lambda x: torch.stack([x.add(A, alpha=2), x.sub(A, alpha=3), 1 - x, x.xlogy(2), torch.xlogy(0, x)]),
    "clamps": lambda x: torch.stack([x.clamp(0, 1), x.clamp_min(A), x.clamp_max(0.3), x.clamp(max=A)]),
    "soft": lambda x: torch.stack(
        [F.softplus(x), F.softplus(x, 2, 1), F.logsigmoid(x), torch.special.xlog1py(x[0], x)]
    ),
    "normal tails": lambda x: torch.special.log_ndtr(torch.stack([x, 20 * x])),
    "places": lambda x: torch.cat([*x.detach().max(0), *x.detach().min(1)]),
    "choices": lambda x: torch.where((x > 0) & ~(x > 1) | (x < -1), x, 2.0).masked_fill(x == 0, 3).nan_to_num(4, 5, 6),
    "extremes": lambda x: torch.cat(
        [x.amax(0), x.amin(1), x.max()[None], x.min()[None], x.logsumexp(0), x.any(0), x.all(1)]
    ),
}
FUNCTIONS = {
    "fused": lambda x: torch.stack([A.addcmul(x, x, value=2), A.addcdiv(x, x + 3), x.lerp(A, 0.3), x.lerp(A, x)]),
    "sums": lambda x: torch.cat([x.sum(0), x.mean(-1), x.prod(1), x.sum()[None], x.mean()[None], x[:0].sum(0)]),
    "norms": lambda x: torch.cat([x.norm(dim=0), x.norm(1, 1), x[0, 0].sum(0)[None], x[:, :3].trace()[None]]),
    "running": lambda x: torch.stack([x.cumsum(0), x.cumprod(1), x.softmax(0), x.log_softmax(-1)]),
    "losses": lambda x: sum(
        f(x, A.abs(), reduction=r).sum()
        for f in (F.mse_loss, F.binary_cross_entropy_with_logits)
        for r in ("none", "mean", "sum")
    ),
    "products": lambda x: torch.cat(
        [(x @ A.T)[0], A @ x[0], (x[0] @ x[1])[None], F.linear(A, x, x[:, 0])[1], x[0].addmv(x.T, x[:, 0], beta=2)]
    ),
    "batched": lambda x: (
        torch.baddbmm(x[:, :2, None], x.view(3, 2, 2), x.view(3, 2, 2), alpha=2) + x[0].outer(x[1]).sum()
    ),
    "cholesky": lambda x: (
        torch.linalg.cholesky(torch.stack([square(x), square(x * 2)])) + torch.linalg.cholesky(square(x), upper=True)
    ),
    "solves": lambda x: sum(
        torch.linalg.solve_triangular(square(x), x[:, :3], upper=u, left=s, unitriangular=t)
        for u in (True, False)
        for s in (True, False)
        for t in (True, False)
    ),
    "moves": lambda x: torch.cat(
        [x.flip(0).roll(1, 1).tril(), A, x.repeat(2, 1).triu(1), x[0].diag_embed(), F.pad(x[:, 1:3], (1, 1), value=7.0)]
    ),
    "indices": lambda x: torch.cat(
        [x[INDEX], x.index_select(0, INDEX), x.gather(0, INDEX[None, :4]), x[A > 0][None, :4], x[:, INDEX[:4]]]
    ),
    "sums at indices": lambda x: (
        A.index_add(0, INDEX[:3], x, alpha=2)
        + x.scatter_add(0, INDEX[None, :4], x[:1])
        + x.scatter(1, INDEX[:3, None], 5.0)
    ),
    "a table": lambda x: A[(x * 1.4).long()] * x[..., None],
    "varying places": lambda x: (
        x.gather(1, (x[:2, :3] > 0).long()).detach() * (x * 1).index_put_([x > 0], A[0, 0])[:2, 1:]
    ),
    "classes": lambda x: sum(
        F.cross_entropy(x, INDEX[:3], reduction=r, ignore_index=i) for r in ("none", "mean", "sum") for i in (0, -100)
    ),
    "spreads": lambda x: x.var(0) + x.std() + x.std(0, correction=0),
    "factored": lambda x: sum(
        x.cholesky_solve(torch.linalg.cholesky(square(x), upper=u), upper=u) for u in (True, False)
    ),
    "convolutions": lambda x: (
        F.conv1d(x[None], x[:2].view(2, 1, 4)[..., :3].expand(2, 3, 3) * A[:, :3], x[0, :2], 2, 3, 2).sum(1)
        + F.conv2d(x.view(2, 1, 2, 3), x[:, :2].view(1, 1, 3, 2), padding=(1, 0)).square().sum()
    ),
    "layer norms": lambda x: F.layer_norm(x, [4], x[0], x[1]) + F.layer_norm(x[None], [3, 4]),
    "writes": writes,
    "float32": lambda x: (x > 0).float() * x + (x > 0).sum() + ((x > 0) + (x > 1)),
}
LEFT_TO_TORCH = {
    "sort": lambda x: x.sort(1).values * x.max(0).values,
    "inverse": lambda x: torch.linalg.inv(square(x)) + square(x).logdet(),
    "in place": lambda x: (x * 1).erfinv_().nan_to_num(0, 0, 0).detach() + x.div(0.3, rounding_mode="floor"),
}


@pytest.mark.parametrize("name", ELEMENTWISE | FUNCTIONS | LEFT_TO_TORCH)
def test_values_and_gradients_are_torchs(name):
    program, known = traced((ELEMENTWISE | FUNCTIONS | LEFT_TO_TORCH)[name], lanes=4 + 4 * (len(name) % 2))
    x = torch.rand(11, 3, 4, dtype=torch.float64) * 4 - 2
    torch.testing.assert_close(program(x), known(x), equal_nan=True, rtol=1e-9, atol=1e-11)
    assert bool(program.left_to_torch) == (name in (*LEFT_TO_TORCH, "digamma", "fmod"))  # their slopes


@pytest.mark.parametrize("name", ELEMENTWISE)
def test_extreme_values_are_torchs(name):
    program, known = traced(ELEMENTWISE[name], slope=False)
    edges = torch.tensor([0, 1, -1, 800, -800, 1e-300, math.inf, -math.inf, math.nan], dtype=torch.float64)
    x = edges[torch.randint(len(edges), (40, 3, 4))]
    torch.testing.assert_close(program(x), known(x), equal_nan=True, rtol=1e-9, atol=1e-11)


def test_every_rule_is_tried(monkeypatch):
    unused = set(rules.RULES) - {"_is_all_true", "_is_any_true"}
    for name, rule in list(rules.RULES.items()):
        monkeypatch.setitem(rules.RULES, name, lambda *a, n=name, r=rule, **k: (unused.discard(n), r(*a, **k))[1])
    for function in (ELEMENTWISE | FUNCTIONS).values():
        traced(function)
    assert not unused


STEPS = [
    *(lambda x: x.T, lambda x: x[1:] if len(x) > 1 else x, lambda x: x.flip(1), lambda x: torch.cat([x, x * 2])),
    *(
        lambda x: x + x.sum(0),
        lambda x: x.tanh() @ x.T,
        lambda x: x.reshape(1, -1)[:, :5],
        lambda x: x[:1].expand(3, -1),
    ),
    *(lambda x: x.clone().mul_(0.5), lambda x: x * (x > 0.5), lambda x: x.cumsum(1), lambda x: x * 0 + 1),
]


@given(st.lists(st.sampled_from(STEPS), max_size=6), st.integers(1, 9))
def test_any_chain_of_operations_is_torchs(steps, chains):
    def function(x):
        for step in steps:
            x = step(x)
        return x

    program, known = traced(function)
    x = torch.randn(chains, 3, 4, dtype=torch.float64)
    torch.testing.assert_close(program(x), known(x))


def swallows(x):
    try:
        return x * x.sum().item()
    except Exception:
        return x


@pytest.mark.parametrize(
    ("function", "why"),
    [
        (lambda x: x if x[0, 0] < 9 else -x, "branches"),
        (lambda x: x * x.tolist()[0][0], "reads"),
        (lambda x: x * x.detach().numpy().sum(), "reads"),
        (lambda x: x * math.exp(x.detach()[0, 0]), "reads"),
        (lambda x: x * torch.tensor([x.detach()[0, 0]]), "reads"),
        (lambda x: x * torch.equal(x, A), "reads"),
        (swallows, "reads"),
        (lambda x: x[x > 0.5], "shape depends"),
        (lambda x: x + torch.randn(()), "random"),
        (lambda x: torch.fft.fft(x).abs(), "complex"),
        (lambda x: x.detach().view(torch.int64) + 1, "dtype"),
        (lambda x: x.sum() * torch.ones(200, 200) @ torch.ones(200, 200), "too many"),
    ],
)
def test_what_a_trace_would_freeze_is_refused(function, why):
    with pytest.raises(Untraceable, match=why):
        traced(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: D.Normal(0.0, x[0]).log_prob(x[1]),
        lambda x: D.Gamma(x[0].exp(), 1.0).log_prob(x[1]),
        lambda x: D.MultivariateNormal(x[0, :3], square(x) * x[2, 0]).log_prob(A[:, 0]),
        lambda x: torch.linalg.cholesky(square(x) * x[2, 0]),
    ],
)
def test_a_chain_is_invalid_where_torch_would_raise(function):
    def raises(x):
        try:
            return function(x) is None
        except (ValueError, torch.linalg.LinAlgError):
            return True

    def valid(tracer, x):
        function(x[0])
        return [tracer.validity()]

    x = torch.rand(30, 3, 4, dtype=torch.float64) - 0.2
    expected = [not raises(each) for each in x]
    assert Program(Trace(valid, [x[:1].abs()]), 8)(x)[0].tolist() == expected and 0 < sum(expected) < 30
