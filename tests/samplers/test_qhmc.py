import math

import pytest
import torch
from helpers import Job, assert_matches, closure_of, run_paths
from scipy import stats
from torch import nn

from qsgmc import HMC, QHMC, PaperQSGNHT, SampleCollector, SamplerWarning
from qsgmc.common import noise
from qsgmc.mass import Fixed, LogNormal, Mixture
from qsgmc.priors import Lp, Normal

DENSE = torch.tensor([[2.0, 0.9], [0.9, 0.6]])
LAWS = {
    "scalar": Fixed(0.5),
    "diagonal": Fixed([0.3, 2.0]),
    "dense": Fixed(DENSE),
    "S": LogNormal(0, 1),
    "D": LogNormal([-0.5, 0.5], [1.0, 0.5], diagonal=True),
    "M": Mixture([DENSE, 0.2, [1.0, 3.0]], [2, 1, 1]),
}


def gaussian(x):
    return x.square().sum(-1) / 2


def chains(count, size=1, value=0.0, device="cpu"):
    return torch.full((count, size), value, device=device, requires_grad=True)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    ("p", "lr", "burn_in"), [(2, 0.3, 40), (1, 0.4, 80), pytest.param(0.5, 1.0, 500, marks=pytest.mark.slow)]
)
def test_exact_under_every_mass_law(law, p, lr, burn_in, device):
    x = chains(1000, 2, 0.5, device)
    sampler = QHMC([x], lr, mass=LAWS[law], chains=1000, path_length=4 if p < 1 else 3)
    draws = run_paths(sampler, x, lambda x: x.abs().pow(p).sum(1), burn_in + 30)[burn_in:]
    for column in range(2):
        assert_matches(draws[..., column].abs().pow(p).mean(0), 1 / p)
        assert stats.kstest(draws[-1, :, column], stats.gennorm(p).cdf).pvalue > 1e-4
    assert_matches(draws.prod(2).sign().mean(0), 0)


@pytest.mark.parametrize("temperature", [0.25, 4])
@pytest.mark.parametrize("mass", [0.1, 1, 10])
def test_temperature_is_the_variance(temperature, mass, device):
    x = chains(2000, device=device)
    sampler = HMC([x], 0.3 * mass**0.5, mass=mass, temperature=temperature, chains=2000)
    assert_matches(run_paths(sampler, x, gaussian, 30)[10:].square().mean(0), temperature)


@pytest.mark.parametrize("reparametrize", [True, False])
def test_priors_temperature_and_num_data_together(reparametrize, device):
    a, b = chains(2000, device=device), chains(2000, device=device)
    groups = [{"params": a, "prior": Lp(3.0)}, {"params": b, "prior": Normal(0.5), "lr": 0.1}]
    sampler = QHMC(groups, 0.3, num_data=4, temperature=2, chains=2000, reparametrize=reparametrize)
    run_paths(sampler, a, lambda a: gaussian(a - 1) + gaussian(b - 1), 120)
    grid = torch.linspace(-8, 8, 200_001, dtype=torch.float64)
    density = (-(2 * (grid - 1) ** 2 + 3 * grid.abs().sqrt()) / 2).softmax(0)
    assert_matches(a, (density @ grid).item())
    assert_matches(a.square(), (density @ grid**2).item())
    assert_matches((b - 0.5).square(), 0.25)


@pytest.mark.parametrize("p", [0.1, 0.5, 1])
def test_lp_prior_alone_is_exact_and_mixes_at_once(p):
    x = torch.zeros(2000, 2, dtype=torch.float64, requires_grad=True)
    sampler = QHMC([x], 0.3, prior=Lp(20, p), temperature=0.5, chains=2000)
    draws = run_paths(sampler, x, lambda x: 0 * x.sum(1), 20)[-1]
    assert stats.kstest(40 * draws.abs().flatten() ** p, stats.gamma(1 / p).cdf).pvalue > 1e-4


def test_it_is_algorithm_2():
    """The paper's steps in its own variables, on the sampler's random numbers."""
    x = torch.tensor([0.3, -1.2], dtype=torch.float64, requires_grad=True)
    sampler, mine, accepted = (
        QHMC([x], 0.4, mass=LogNormal(0.1, 0.7), reparametrize=False, seed=3),
        x.detach().clone(),
        0,
    )

    def energy(x):
        return x.pow(4).sum() + x.prod()

    for path in range(40):
        like = {"generator": noise.generator(x.device, (3, noise.PATH), path), "dtype": torch.float64}
        mass, _ = 10 ** (0.1 + 0.7 * torch.randn(1, **like)), torch.rand(1, **like)
        q0 = mass.sqrt() * torch.randn(2, **like)
        q, new = q0 - 0.2 * torch.func.grad(energy)(mine), mine
        for i in range(5):
            new = new + 0.4 * q / mass
            q = q - (0.4 if i < 4 else 0.2) * torch.func.grad(energy)(new)
        if torch.rand(1, **like) < (energy(mine) + (q0 @ q0 - q @ q) / (2 * mass) - energy(new)).exp():
            mine, accepted = new, accepted + 1
        assert sampler.step(closure_of(energy, x)).item() == pytest.approx(energy(mine).item())
        torch.testing.assert_close(x.detach(), mine)
    assert 5 < accepted < 35


@pytest.mark.slow
def test_rejections_repeat_the_draw_exactly():
    x = torch.ones(1, requires_grad=True)
    sampler = HMC([x], 1.8, path_length=3)
    collector = SampleCollector(sampler, {"x": x})
    run_paths(sampler, x, gaussian, 1000)
    draws, rates = collector.samples["x"].flatten(), collector.samples.stats["acceptance_rate"].flatten()
    repeats = draws[1:] == draws[:-1]
    assert len(draws) == 1000 and repeats.sum() > 100
    assert_matches(repeats.double() - (1 - rates[1:]), 0)


def test_warns_when_nothing_is_accepted():
    x = torch.ones(1, requires_grad=True)
    sampler = HMC([x], 10)
    with pytest.warns(SamplerWarning, match="Nearly nothing is accepted.*lower lr"):
        run_paths(sampler, x, gaussian, 100)
    assert sampler.stats["diverging"] and sampler.stats["n_steps"] == 5 and x == 1


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, torch.linalg.LinAlgError])
def test_an_error_in_mid_path_leaves_the_weights_at_its_start(error):
    x, calls = torch.tensor([0.3, 1e-9], requires_grad=True), []
    sampler, start = QHMC([x], prior=Lp(1)), x.detach().clone()

    def failing(x):
        calls.append(x.detach().clone())
        if len(calls) == 3:
            raise error("no")
        return gaussian(x)

    if error is torch.linalg.LinAlgError:
        run_paths(sampler, x, failing, 1)
        assert sampler.stats["acceptance_rate"] == 0
    else:
        with pytest.raises(error):
            run_paths(sampler, x, failing, 1)
    assert torch.equal(x, start) and not torch.equal(calls[2], start)


@pytest.mark.parametrize("outside", [math.inf, math.nan])
def test_leaving_the_support_is_a_rejection(outside, device):
    def half_normal(x):
        assert x.isfinite().all()
        return torch.where(x[:, 0] > 0, gaussian(x), outside)

    x = chains(2000, value=1.0, device=device)
    assert_matches(run_paths(QHMC([x], 0.2, chains=2000), x, half_normal, 90)[60:].mean(0), math.sqrt(2 / math.pi))
    x.detach()[3] = -1
    with pytest.raises(ValueError, match=r"starting energy of chains \[3\].*not finite"):
        run_paths(QHMC([x], chains=2000), x, half_normal, 1)


def test_temperature_zero_only_goes_downhill():
    x = torch.randn(50, 3).mul(3).requires_grad_()
    draws = run_paths(QHMC([x], 0.5, temperature=0, chains=50, prior=Lp(0.1), warmup=10), x, gaussian, 30)
    energies = gaussian(draws) + 0.1 * draws.abs().sqrt().sum(-1)
    assert (energies.diff(dim=0) <= 1e-6).all() and energies[-1].max() < 0.1


def test_chains_and_seeds_have_unrelated_noise():
    def moves(seed, between=lambda: None):
        x = chains(4, 20_000)
        sampler = QHMC([x], chains=4, seed=seed)
        between()
        return run_paths(sampler, x, lambda x: 0 * x.sum(1), 2).diff(dim=0, prepend=torch.zeros(1, 4, 20_000))

    streams = torch.cat([moves(0), moves(1)]).flatten(0, 1)
    assert (streams.corrcoef() - torch.eye(16)).abs().max() < 4.5 / math.sqrt(20_000)
    assert streams.std(1).log().std() > 0.2  # each has its own mass
    assert torch.equal(moves(0), moves(0, lambda: torch.randn(5)))


def test_module_with_any_closure_and_unused_parameters():
    clearing, keeping = Job("QHMC"), Job("QHMC")
    keeping.sampler.zero_grad = lambda: None
    assert torch.equal(clearing.run(5).model[0].weight, keeping.run(5).model[0].weight)
    x, unused, frozen = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True), torch.ones(2)
    run_paths(QHMC([frozen, unused, x], warmup=60), x, gaussian, 70)
    assert unused.tolist() == frozen.tolist() == [1, 1] and (x != 1).all()


def test_follows_a_target_and_weights_that_change_between_steps():
    x = chains(1000)
    sampler = HMC([x], 0.3, chains=1000)
    run_paths(sampler, x, gaussian, 2)
    x.detach().fill_(100)
    assert_matches(run_paths(sampler, x, lambda x: gaussian(x - 100) + 50, 1), 100)
    assert sampler.stats["acceptance_rate"].min() > 0.8


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda x: QHMC([x]).step(), "needs a closure"),
        (lambda x: QHMC([x]).step(lambda: None), "must return the loss"),
        (lambda x: QHMC([x]).step(lambda: x.sum()), "backward"),
        (lambda x: QHMC([x]).step(closure_of(gaussian, x)), r"single loss, got shape \(4,\)"),
        (lambda x: QHMC([x], chains=4).step(closure_of(torch.sum, x)), "one loss for each chain"),
        (
            lambda x: QHMC([x]).step(closure_of(lambda x: (x - math.nan).square().nansum(), x)),
            "gradient of parameter 0",
        ),
        (lambda x: QHMC([x], chains=3), "leading axis"),
        (lambda x: QHMC([x], chains=4, mass=DENSE.expand(2, 2, 2)), "mass must be"),
        (lambda x: QHMC([x], mass=DENSE), "8 values"),
        (lambda x: QHMC([x.detach().bfloat16().requires_grad_()]), "float32 or float64"),
        (lambda x: QHMC([{"params": x}, {"params": chains(1), "temperature": 2}]), "one temperature"),
        (lambda x: HMC([x], mass=LogNormal()), "fixed mass"),
    ],
)
def test_misuse_gets_a_clear_error(act, message):
    x = chains(4, 2)
    with pytest.raises((TypeError, ValueError), match=message):
        act(x)
    assert not x.any()


def test_refuses_grad_scaler():
    job, scaler = Job("QHMC"), torch.amp.GradScaler("cpu")
    scaler.scale(job.model(job.inputs).mean()).backward()
    with pytest.raises(RuntimeError, match="GradScaler"):
        scaler.step(job.sampler, job.closure)
    assert job.run(1).sampler.param_groups[0]["step"] == 1


def test_sees_its_moves_inside_one_autocast_block():
    model, losses = nn.Linear(3, 1), []

    def closure():
        losses.append(model(torch.ones(3)).float().square().sum())
        losses[-1].backward()
        return losses[-1]

    with torch.autocast("cpu"):
        HMC(model.parameters(), 0.1).step(closure)
    assert len({loss.item() for loss in losses}) == 6


@pytest.mark.parametrize(
    ("energy", "message"),
    [(lambda x: gaussian(nn.functional.dropout(x)), "two different losses"), (lambda x: gaussian(x) + 1e7, "float64")],
)
def test_warns_of_a_loss_that_it_cannot_decide_on(energy, message):
    x = torch.linspace(1, 2, 20).requires_grad_()
    with pytest.warns(SamplerWarning, match=message):
        run_paths(QHMC([x]), x, energy, 1)


@pytest.mark.parametrize(("mass", "low", "high"), [(0.1, 2.0, 10.0), (1.0, 0.85, 1.15), (10.0, 0.1, 0.5)])
@pytest.mark.slow
def test_algorithm_3_is_biased_unless_the_mass_is_one(mass, low, high, recwarn):
    """Its thermostat pulls toward a variance of 1 / mass, and each new momentum toward 1."""
    x = torch.randn(10).requires_grad_()
    sampler = PaperQSGNHT([x], 0.1 * min(mass, 1) ** 0.5, mass=mass, metropolis=False)
    assert low < run_paths(sampler, x, gaussian, 1500)[300:].square().mean() < high
    assert any("biased" in str(warning.message) for warning in recwarn) == (mass != 1)


def test_an_error_over_one_chains_value_rejects_only_that_chain():
    def energy(x):
        return -torch.distributions.Exponential(2.0).log_prob(x[:, 0])

    x = torch.empty(40, 1).exponential_(2).requires_grad_()
    draws = run_paths(QHMC([x], 0.1, mass=1.0, path_length=2, chains=40), x, energy, 20)
    assert draws.min() > 0 and (draws.diff(dim=0) != 0).double().mean() > 0.5


def test_a_chain_at_rest_in_a_trap_is_moved_with_a_warning():
    def energy(x):
        return -torch.logaddexp(-gaussian(x - 20), -gaussian(x + 20) - 100)

    x = torch.tensor([[20.0], [20.0], [-20.0]], requires_grad=True)
    with pytest.warns(SamplerWarning, match=r"moved chains \[2\]"):
        assert (run_paths(QHMC([x], chains=3, warmup=60), x, energy, 20)[-1] > 10).all()
