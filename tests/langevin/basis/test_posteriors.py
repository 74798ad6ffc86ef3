"""Correlated posteriors with known answers, along their eigenvectors, at the defaults and from a cold start."""

import pytest
import torch
import torch.nn.functional as F
from helpers import MINIBATCH

from benchmarks.exact import LinearLayer, batches, run, six_columns
from benchmarks.tasks import pixels
from qsgmc import SamplerWarning
from qsgmc.mass import LogNormal
from qsgmc.priors import Normal
from qsgmc.pruning.command import data


def images(side):
    """Fashion-MNIST where it is installed, and otherwise the package's own digits."""
    try:
        return pixels(data.load("fashion-mnist", None)[0].images[:10_000], side)
    except FileNotFoundError:
        return pixels(data.load("sample", None)[0].images, side)


def assert_right(problem, **options):
    samples, stats = problem.sample(6000, 128, lr=0.003, warmup=2000, **options)
    draws = problem.whitened(samples)
    variances = draws.var(0).mean(0)
    assert variances.min() > 0.5 and variances.max() < 1.6 and abs(variances.median() - 1) < 0.15
    assert draws.mean(0).square().mean() < 0.2 and stats["peak_noise_share"] < 0.4


@pytest.mark.slow
def test_a_linear_layer_on_real_pixels():
    assert_right(LinearLayer.dense(images(14), 10, 0.5))


@pytest.mark.slow
def test_a_convolution_on_real_pixels():
    assert_right(LinearLayer.convolution(images(14).view(-1, 1, 14, 14), 8, 7, 7, 0.5))


@pytest.mark.slow
def test_a_wide_side_with_few_loud_directions():
    x = 3 * torch.randn(8192, 4) @ torch.randn(4, 60) + torch.randn(8192, 60)
    assert_right(LinearLayer.dense(x, 12, 0.5), directions=6)


@pytest.mark.slow
def test_a_diagonal_mass_on_real_pixels_is_not_wrong_in_silence():
    with pytest.warns(SamplerWarning, match=r"worst direction \(peak_noise_share\).*directions above 0"):
        _, stats = LinearLayer.dense(images(14), 10, 0.5).sample(1500, 128, lr=0.003, warmup=1000, directions=0)
    assert stats["peak_noise_share"] > 0.8 > 0.3 > stats["noise_share"].max()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (MINIBATCH[0], {}),
        *[pytest.param(kind, {}, marks=pytest.mark.slow) for kind in MINIBATCH[1:]],
        pytest.param(MINIBATCH[0], {"mass": LogNormal(0, 0.2, diagonal=True)}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_six_columns_that_are_nearly_one(kind, options):
    x, feed = six_columns(), batches("shuffled", 1024, 64, 64)
    y = x @ torch.randn(6) + torch.randn(1024)

    def gradient(w):
        rows = next(feed)
        return ((w[:, None] @ x[rows].mT - y[rows][:, None]) @ x[rows])[:, 0] / 64

    draws, _ = run(
        gradient, torch.zeros(64, 6), 1920, kind, lr=0.01, num_data=1024, prior=Normal(10), warmup=800, **options
    )
    precision = x.double().T @ x.double() + torch.eye(6) / 100
    precisions, eigenvectors = torch.linalg.eigh(precision)
    white = (draws - torch.linalg.solve(precision, (x.T @ y).double())) @ eigenvectors * precisions.sqrt()
    squares = white.square().mean((0, 1))
    assert squares.min() > 0.7 and squares.max() < 1.4 and abs(squares.median() - 1) < 0.15


@pytest.mark.parametrize("shape", [(1000,), pytest.param((1, 1000), marks=pytest.mark.slow), (40, 25)], ids=str)
def test_the_basis_does_not_trap_the_weights_where_they_happen_to_be(shape):
    """On full batches the gradient is the offset itself. A long side that learned it gave ten times the variance."""
    options = {"lr": 0.01, "num_data": 1000, "prior": Normal(), "warmup": 800}
    draws, _ = run(lambda x: x / 100, torch.zeros(1, *shape), 2000, **options)
    assert 11 * draws[:, 100:].square().mean().item() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_class_weights_as_the_scaling_rule_says():
    """Under a flat prior, the odds of a class are a ratio of two gammas, whose shapes are the weighted counts."""
    labels, weight = (torch.arange(400) < 20).long(), torch.tensor([0.5, 8.0])
    feed = batches("shuffled", 400, 16, 64)

    def gradient(log_odds):
        y = labels[next(feed)]
        logits = F.pad(log_odds.requires_grad_(), (1, 0))[..., None].expand(-1, -1, 16)
        losses = F.cross_entropy(logits, y, weight=weight, reduction="none").mean(1)
        return torch.autograd.grad(losses.sum(), log_odds)[0]

    draws, _ = run(gradient, torch.zeros(64, 1), 3000, lr=0.01, num_data=400, warmup=1000)
    counts = torch.tensor([190.0, 160.0])
    white = (draws - counts.digamma().diff()) / counts.polygamma(1).sum().sqrt()
    assert white.mean().abs() < 0.15 and white.var().item() == pytest.approx(1, abs=0.2)


def test_a_short_row_goes_on_learning_only_in_the_chains_that_have_noise():
    """Without noise it would learn its offset too, which put one column's variance a fifth off."""
    x, sds, bases = torch.ones(2, 5, requires_grad=True), torch.tensor([[0.0], [1.0]]), []
    sampler = MINIBATCH[0]([x], 0.02, num_data=1000, warmup=600, chains=2)
    for _ in range(2):
        for _ in range(600):
            x.grad = x.detach() + sds * torch.randn(2, 5)
            sampler.step()
        bases.append(sampler.state[x]["basis"]["columns"]["vectors"].clone())
    assert list(map(torch.equal, *bases)) == [True, False]
