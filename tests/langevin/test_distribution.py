"""The minibatch samplers draw from the right distribution."""

import pytest
import torch
from helpers import MINIBATCH, assert_matches, mean_squares

from qsgmc import QSGNHT, SGHMC, SGLD, SGNHT, SamplerWarning
from qsgmc.mass import Fixed, LogNormal, Mixture
from qsgmc.priors import Lp, Normal

SIZE = 2000
CASES = [
    *[(kind, {"temperature": temperature}) for kind in MINIBATCH for temperature in (0.25, 4.0)],
    *[(kind, {"mass": Fixed(mass)}) for kind in (SGNHT, SGHMC) for mass in (0.1, 10)],
    (QSGNHT, {"refresh": 1.0}),
    (QSGNHT, {"refresh": 0.3, "mass": LogNormal(0.5, 0.5, floor=0.1)}),
    (QSGNHT, {"mass": Mixture([0.1, 1, 10]), "temperature": 0.25}),
    (SGHMC, {"refresh": 1.0, "mass": 0.1}),
]


def variance(kind, device, scale=1.0, burn_in=400, steps=500, gradient=torch.clone, **options):
    """Of a chain on x**2 / 2 that starts `scale` times too wide."""
    temperature = options.get("temperature", 1.0)
    x = (torch.randn(SIZE, device=device) * scale * temperature**0.5).requires_grad_()
    return mean_squares(kind([x], 0.01, num_data=1, **options), x, burn_in, steps, gradient).mean().item() / temperature


@pytest.mark.parametrize(("kind", "options"), CASES, ids=str)
def test_gaussian_variance(kind, options, path):
    assert variance(kind, path[0], scale=0.5, fused=path[1], **options) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    "mass",
    [LogNormal(0, 0.25, diagonal=True), Mixture([torch.linspace(0.2, 5, SIZE), 1.0])],
    ids=["log-normal", "mixture"],
)
def test_diagonal_masses(mass, device):
    assert variance(QSGNHT, device, scale=0.5, mass=mass, refresh=0.2) == pytest.approx(1, abs=0.04)


def test_thermostat_absorbs_gradient_noise(path):
    def noisy(x):
        return x + 5.5 * torch.randn_like(x)

    options = {"fused": path[1], "gradient": noisy, "noise_share": 0.7, "burn_in": 500}
    assert variance(SGHMC, path[0], **options) == pytest.approx(2.5, abs=0.1)
    assert variance(SGNHT, path[0], **options) == pytest.approx(1, abs=0.04)
    assert variance(QSGNHT, path[0], **options) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("kind", MINIBATCH)
@pytest.mark.slow
def test_minibatch_linear_regression_matches_the_closed_form(kind, device):
    inputs = torch.randn(200, 3) @ torch.tensor([[1, 0.5, 0], [0, 1, 0.3], [0, 0, 1.5]])
    targets = inputs @ torch.tensor([1.0, -2, 0.5]) + torch.randn(200)
    precision = inputs.T @ inputs + torch.eye(3) / 0.2**2
    mean = torch.linalg.solve(precision, inputs.T @ targets)
    # Each row is a chain with batches of its own. All start two standard deviations off in every direction.
    w = (
        (mean + 2 * torch.linalg.inv(torch.linalg.cholesky(precision)).sum(0))
        .repeat(400, 1)
        .to(device)
        .requires_grad_()
    )
    # SGLD has nothing to absorb the noise of its batches, which at 40 widens it by a tenth.
    batch = 160 if kind is SGLD else 40
    sampler, draws = kind([w], 0.01 if kind is SGLD else 0.001, num_data=200, prior=Normal(0.2)), []
    for step in range(1000):
        rows = torch.randint(200, (400, batch))
        x = inputs[rows]
        w.grad = (x.mT @ (x @ w.detach().cpu()[..., None] - targets[rows, None]) / batch)[..., 0].to(device)
        sampler.step()
        if step >= 700 and step % 10 == 0:
            draws.append(w.detach().cpu().clone())
    white = (torch.stack(draws) - mean) @ torch.linalg.cholesky(precision)
    for i in range(3):
        assert_matches(white[..., i].mean(0), 0)
        assert_matches(white[..., i].square().mean(0), 1)
        assert_matches((white[..., i] * white[..., i - 1]).mean(0), 0)


@pytest.mark.parametrize("batch", [10, 32])
def test_data_set_size_sets_the_width(batch, path):
    x = torch.ones(SIZE, device=path[0], requires_grad=True)
    sampler = QSGNHT([x], 0.01, num_data=100, prior=Normal(1), fused=path[1])
    for _ in range(200):
        sampler.zero_grad()
        ((x[:, None] - torch.ones(batch, device=x.device)).square().mean(1) / 2).sum().backward()
        sampler.step()
    assert_matches(x, 100 / 101)
    assert_matches((x - 100 / 101).square(), 1 / 101)


@pytest.mark.parametrize("lr", [1e-2, 1e-4])
def test_sgld_noise_scale(lr, path):
    x = torch.zeros(100_000, device=path[0], requires_grad=True)
    x.grad = torch.zeros_like(x)
    SGLD([x], lr, num_data=1, fused=path[1]).step()
    assert_matches(x.square(), 2 * lr)


def test_noise_follows_the_scheduler(path):
    x = torch.zeros(20_000, device=path[0], requires_grad=True)
    sampler = SGLD([x], 0.1, num_data=1, fused=path[1])
    schedule = torch.optim.lr_scheduler.StepLR(sampler, 1, 0.1)
    assert_matches(mean_squares(sampler, x, 60, 100), 1 / 0.95)
    schedule.step()
    assert_matches(mean_squares(sampler, x, 250, 100), 1 / 0.995)


def test_each_group_has_its_own_prior_and_temperature(path):
    params = [torch.zeros(4000, device=path[0], requires_grad=True) for _ in range(4)]
    options = [{"prior": Normal(0.5)}, {}, {"temperature": 3.0, "mass": 2.0}, {"prior": Lp(2, p=1)}]
    groups = [{"params": p, **own} for p, own in zip(params, options, strict=True)]
    sampler = QSGNHT(groups, 0.005, num_data=1, prior=Normal(1), fused=path[1])
    for p in params:
        p.grad = torch.zeros_like(p)
    for _ in range(500):
        sampler.step()
    for p, expected in zip(params, (0.25, 1, 3, 0.5), strict=True):
        assert_matches(p.square(), expected)
    torch.testing.assert_close(
        sampler.stats["kinetic_temperature"], torch.tensor([1, 1, 3, 1.0]).double(), rtol=0.1, atol=0
    )


@pytest.mark.slow
def test_tensors_of_one_value_are_right_too():
    params = [torch.randn(1, requires_grad=True) for _ in range(200)]
    sampler, total = QSGNHT(params, 0.03, num_data=1, prior=Normal()), 0
    for p in params:
        p.grad = torch.zeros(1)
    for _ in range(600):
        sampler.step()
        total += torch.cat(params).detach().square() / 600
    assert_matches(total, 1)


@pytest.mark.filterwarnings("ignore:This posterior needs a prior")
def test_bf16_weights_keep_small_moves(device):
    x = torch.full((4000,), 64.0, dtype=torch.bfloat16, device=device, requires_grad=True)
    x.grad = torch.zeros_like(x)
    sampler = SGLD([x], 0.002, num_data=1)
    for _ in range(500):  # each move is a tenth of the spacing of bf16 here
        sampler.step()
    assert_matches((sampler.state[x]["master"] - 64).square(), 2)
    assert torch.equal(x, sampler.state[x]["master"].bfloat16())
    x.detach().fill_(-8)
    sampler.step()
    assert (x + 8).abs().max() < 1


@pytest.mark.parametrize("options", [{"lr": 0.01, "momentum": 0.01}, {"lr": 1e-5, "mass": 1e-3}])
def test_large_friction_stays_damped(options, path):
    x = torch.full((SIZE,), 3.0, device=path[0], requires_grad=True)
    squares = mean_squares(QSGNHT([x], num_data=1, fused=path[1], **options), x, 800, 100)
    assert squares.mean().item() == pytest.approx(1, abs=0.1)


def test_warns_once_when_gradient_noise_is_too_hot(path):
    with pytest.warns(SamplerWarning, match="lower lr or a larger batch") as caught:
        variance(SGNHT, path[0], burn_in=0, gradient=lambda x: x + 100 * torch.randn_like(x), fused=path[1])
    assert len(caught) == 1


@pytest.mark.parametrize(
    "mass", [Fixed(torch.linspace(0.7, 1.4, SIZE)), LogNormal(0, 0.1, diagonal=True)], ids=["fixed", "random"]
)
@pytest.mark.slow
def test_thermostat_absorbs_gradient_noise_under_a_diagonal_mass(mass, device):
    found = variance(
        QSGNHT, device, mass=mass, burn_in=500, noise_share=0.7, gradient=lambda x: x + 5.5 * torch.randn_like(x)
    )
    assert found == pytest.approx(1, abs=0.04)


def test_every_tensor_has_noise_of_its_own(path):
    """Over groups and dtypes, and within a tensor that is too large to be moved at once."""
    sizes, dtypes = [2**14] * 4 + [2**24 + 2**14], [torch.float32, torch.float32, torch.float64, *[torch.float32] * 2]
    if path[0].type == "mps" or path[1]:
        dtypes[2] = torch.float32
    params = [torch.zeros(n, dtype=t, device=path[0], requires_grad=True) for n, t in zip(sizes, dtypes, strict=True)]
    for p in params:
        p.grad = torch.zeros_like(p)
    SGLD([{"params": params[:1]}, {"params": params[1:]}], 0.5, num_data=1, fused=path[1]).step()
    rows = torch.cat([p.detach().cpu().float() for p in params]).view(-1, 2**14)
    assert (rows.corrcoef() - torch.eye(len(rows))).abs().max() < 6.5 / 2**7
