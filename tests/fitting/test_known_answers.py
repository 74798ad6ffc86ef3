"""Under a user's prior, `fit` gives the true posterior."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import qsgmc
from benchmarks import many_rows
from qsgmc.fitting.anchor import Anchor
from qsgmc.priors import Normal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:fit had no validation")]


def correlated(rows, columns=6):
    """With an offset, and with scales from 0.1 to 3."""
    mixing = torch.linalg.qr(torch.randn(columns, columns)).Q * torch.logspace(-1, 0.5, columns)
    return torch.randn(rows, columns) @ mixing.T + 1


def with_ones(inputs):
    return F.pad(inputs.double(), (0, 1), value=1)


def assert_exact(posterior, mean, covariance):
    """The bounds are four standard errors of 100 independent draws: of 0.1 sd in a mean, and 14% in a variance."""
    draws = torch.cat([posterior.samples["weight"][0, :, 0], posterior.samples["bias"][0]], 1).double()
    variances, directions = torch.linalg.eigh(covariance)
    white = (draws - mean) @ directions / variances.sqrt()
    assert white.mean(0).abs().max() < 0.4 and white.var(0).log().abs().max() < 0.56
    assert abs(white.var(0).mean() - 1) < 0.22


@pytest.mark.parametrize(("size", "std"), [(1, 0.3), (30, 100.0)], ids=["a strong prior", "far from the start"])
def test_linear_regression_with_an_unknown_noise(size, std):
    inputs = correlated(500)
    targets = inputs @ torch.randn(6) * size + 0.5 * torch.randn(500)
    loader = DataLoader(TensorDataset(inputs, targets), 32, shuffle=True, drop_last=True)
    posterior = qsgmc.fit(nn.Linear(6, 1), loader, "regression", prior=Normal(std), draws=300, progress=False)
    # By quadrature over the noise's sd, whose prior is flat in its log.
    x, y, sds = with_ones(inputs), targets.double(), torch.logspace(-0.6, 0, 200, dtype=torch.float64)
    precisions = x.T @ x / sds[:, None, None] ** 2 + torch.eye(7) / std**2
    means = torch.linalg.solve(precisions, x.T @ y / sds[:, None] ** 2)
    misfit = (y - means @ x.T).square().sum(1) / sds**2 + means.square().sum(1) / std**2
    weights = (-500 * sds.log() - precisions.logdet() / 2 - misfit / 2).softmax(0)
    covariance = torch.einsum("s,sij->ij", weights, precisions.inverse()) + means.T.cov(correction=0, aweights=weights)
    assert_exact(posterior, weights @ means, covariance)
    assert posterior.samples["noise_sd"].mean().item() == pytest.approx((weights @ sds).item(), rel=0.015)


def test_it_warns_if_the_predictions_have_mixed_but_the_weights_have_not():
    """No prediction depends on the gap between the weights of two columns that are all but equal."""
    inputs = torch.randn(500, 1) + 1e-4 * torch.randn(500, 2)
    data = inputs, inputs.sum(1) + torch.randn(500)
    with pytest.warns(qsgmc.SamplerWarning, match="independent ones"):
        qsgmc.fit(nn.Linear(2, 1), data, "regression", prior=Normal(10), draws=300, max_steps=7200, progress=False)


@pytest.mark.parametrize("likelihood", ["classification", "function"])
def test_logistic_regression(likelihood):
    inputs = correlated(400)
    labels = torch.bernoulli(((inputs - 1) @ torch.randn(6)).sigmoid())

    def each_nll(logits, labels):
        return F.binary_cross_entropy_with_logits(logits[:, 0], labels, reduction="none")

    chosen = each_nll if likelihood == "function" else likelihood
    posterior = qsgmc.fit(nn.Linear(6, 1), (inputs, labels), chosen, prior=Normal(2), draws=300, progress=False)
    # By importance sampling, from a widened normal at the mode.
    x, y, mode = with_ones(inputs), labels.double(), torch.zeros(7, dtype=torch.float64)
    for _ in range(20):
        chances = (x @ mode).sigmoid()
        hessian = (x.T * chances * (1 - chances)) @ x + torch.eye(7) / 4
        mode = mode - hessian.inverse() @ (x.T @ (chances - y) + mode / 4)
    proposal = torch.distributions.MultivariateNormal(mode, precision_matrix=hessian / 1.5)
    points = proposal.sample((40_000,))
    logits = points @ x.T
    weights = (
        (y * logits - F.softplus(logits)).sum(1) - points.square().sum(1) / 8 - proposal.log_prob(points)
    ).softmax(0)
    assert_exact(posterior, weights @ points, points.T.cov(correction=0, aweights=weights))


def test_the_default_gives_a_regression_honest_intervals_in_any_units():
    def rows(count):
        inputs = torch.randn(count, 3)
        return inputs, inputs[:, :2] * torch.tensor([300, 1]) + torch.randn(count, 2) * torch.tensor([20, 0.1])

    (inputs, targets), model = rows(2000), nn.Linear(3, 2)
    mean, std, *_ = qsgmc.fit(model, rows(400), "regression", validation=rows(200), draws=10, progress=False)(inputs)
    assert ((mean - targets).abs() < 1.645 * std).float().mean(0).tolist() == pytest.approx([0.9, 0.9], abs=0.05)
    assert std.mean(0).tolist() == pytest.approx([20, 0.1], rel=0.2)


def test_many_rows_take_few_passes():
    found = many_rows.ours(many_rows.Problem(400_000, columns=8), 300)
    assert found["worst mean, sds"] < 0.4 and found["least variance"] > 0.55 and found["most variance"] < 1.7
    assert found["steps"] <= 20_000 and not found["warned"]


def test_an_anchor_that_does_not_pay_is_dropped(monkeypatch):
    """A gradient that jumps with the weights is as noisy beside any anchor."""
    placed, place = [], Anchor.place
    monkeypatch.setattr(Anchor, "place", lambda self: placed.append(place(self)))
    inputs, model = torch.randn(4000, 1), nn.Linear(1, 1, bias=False)
    nn.init.zeros_(model.weight)

    def each_nll(outputs, targets):
        errors = outputs[:, 0] - targets
        return errors.square() / 2 + 2e-4 * (1e4 * errors).sin()

    posterior = qsgmc.fit(model, (inputs, torch.randn(4000)), each_nll, prior=Normal(), progress=False)
    # With an anchor, the sampler would have been allowed a share of 0.5.
    assert len(placed) == 2 and posterior.samples.stats["noise_share"].mean() < 0.35
