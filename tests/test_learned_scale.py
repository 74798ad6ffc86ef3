"""`Normal("learned")` in every sampler, beside quadrature."""

import math

import pytest
import torch
from helpers import assert_matches, run_paths, sample
from scipy import integrate, stats

import qsgmc
from benchmarks.exact import LearnedScale, wide_scale
from benchmarks.tasks import pixels
from qsgmc import QHMC, QSGNHT, SGHMC
from qsgmc.priors import Normal
from qsgmc.pruning.command import data


def test_its_energy_is_that_of_a_normal_whose_variance_is_summed_out():
    def density(w):
        def joint(variance):
            return stats.norm(0.1, math.sqrt(variance)).pdf(w).prod() * stats.invgamma(1, scale=0.01).pdf(variance)

        return integrate.quad(joint, 0, 100, points=[0.01, 0.1, 1])[0]

    prior, (near, far) = Normal("learned", 0.1), torch.tensor([[0.1, 0.2, 0.0], [1.0, -0.5, 0.3]]).double()
    assert (prior.energy(far) - prior.energy(near)).item() == pytest.approx(
        math.log(density(near) / density(far)), 1e-3
    )
    torch.testing.assert_close(prior.force(far), torch.func.grad(prior.energy)(far))


def test_another_word_is_refused():
    with pytest.raises(TypeError, match='std must be a number, an array or "learned"'):
        Normal("learnt")


def assert_exact(white):
    variances = white.flatten(0, 1).var(0)
    assert (variances - 1).abs().max() < 0.15 and white.mean((0, 1)).abs().max() < 0.15


@pytest.mark.parametrize("options", [{}, {"temperature": 0.25}, {"fused": False}], ids=str)
@pytest.mark.slow
def test_a_minibatch_regression(options):
    assert_exact(LearnedScale().sample(128, 3500, lr=0.01, warmup=1500, **options))


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [1.0, 0.25])
def test_qhmc(temperature):
    problem, w = LearnedScale(columns=6), torch.zeros(64, 6, requires_grad=True)
    sampler = QHMC([w], prior=Normal("learned"), temperature=temperature, warmup=100, chains=64)
    draws = run_paths(sampler, w, lambda w: (w @ problem.x.T - problem.y).square().sum(1) / 2, 220)[100:]
    assert_exact(problem.whitened(draws, temperature))


def test_sample_centred_on_the_start():
    problem, start = LearnedScale(columns=6), torch.full((6,), 3.0)
    samples = sample(
        lambda v: -(problem.x @ (v["w"] - start) - problem.y).square().sum() / 2,
        {"w": start},
        priors={"w": Normal("learned", "start")},
    )
    assert_exact(problem.whitened(samples["w"] - start))


@pytest.mark.parametrize("mean", ["start", torch.tensor([1.0, 2.0, 3.0]), 2.0], ids=["start", "array", "number"])
@pytest.mark.parametrize("chains", [None, 2])
def test_the_force_on_each_tensor_and_chain_leaves_out_masked_values(mean, chains):
    """Read off one step of SGLD beside the same step under a flat prior."""
    start, mask = torch.randn(2, 4, 3), torch.rand(2, 4, 3) > 0.3

    def moved(prior):
        x = start.clone().requires_grad_()
        options = {"num_data": 5, "temperature": 0.5, "chains": chains, "seed": 0}
        sampler = qsgmc.SGLD([{"params": x, "mask": mask}], 0.1, prior=prior, **options)
        x.grad = torch.zeros_like(x)
        sampler.step()
        x.data.copy_(3 * start)
        sampler.step()
        return x.detach()

    offsets = ((3 * start - (start if isinstance(mean, str) else mean)) * mask).view(chains or 1, -1)
    precisions = (mask.view(chains or 1, -1).sum(1, keepdim=True) + 2) / (offsets.square().sum(1, keepdim=True) + 0.02)
    known = -0.1 * 0.5 / 5 * (offsets * precisions).view(start.shape)
    torch.testing.assert_close(moved(Normal("learned", mean)) - moved(None), known)


def test_qhmc_leaves_masked_values_out_of_the_scale():
    """Under the prior alone, one free value has Student's t with two degrees of freedom, and a scale of 0.1."""
    x = torch.zeros(1000, 20, requires_grad=True)
    sampler = QHMC([{"params": x, "mask": torch.arange(20) == 0}], 0.05, prior=Normal("learned"), chains=1000)
    last = run_paths(sampler, x, lambda x: 0 * x.sum(1), 60)[-1, :, 0]
    assert_matches((last.abs() < 0.1 * stats.t(2).ppf(0.75)).float(), 0.5)


@pytest.mark.parametrize("directions", [0, 64])
def test_a_descent_takes_weight_decay_in_its_place_and_spares_the_vectors(directions):
    weight, gains = torch.ones(30, 20, requires_grad=True), torch.ones(20, requires_grad=True)
    sampler = QSGNHT([weight, gains], 0.01, num_data=10, prior=Normal("learned"), warmup=400, directions=directions)
    weight.grad, gains.grad = torch.zeros_like(weight), torch.zeros_like(gains)
    for _ in range(200):
        sampler.step()
    # It follows the square of the lr's schedule, whose mean is 0.05 / 3 + 0.65 + 0.3 / 7.
    torch.testing.assert_close(weight.detach(), torch.full((30, 20), math.exp(-0.1 * 200 * 0.0071)), rtol=1e-3, atol=0)
    assert (gains == 1).all()


@pytest.mark.parametrize("sd", [0.03, 3.0])
@pytest.mark.slow
def test_values_without_data_spread_as_far_as_the_others_of_their_tensor(sd):
    truth, seen = sd * torch.randn(2000), torch.arange(2000) < 1500
    x = torch.zeros(2000, requires_grad=True)
    sampler = SGHMC([x], sd / 30, num_data=1, prior=Normal("learned"), warmup=1000, directions=0)
    for _ in range(3000):
        x.grad = 400 / sd**2 * (x.detach() - truth) * seen
        sampler.step()
    assert x[~seen].std().item() == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("directions", [0, 4])
def test_the_cap_follows_the_scale_until_the_warmup_ends(directions):
    """Under the prior alone the steps are near their cap, so the moves show it."""

    def speed(grown_at):
        torch.manual_seed(0)
        x = torch.randn(40, 50, requires_grad=True)
        sampler = SGHMC([x], 1e-6, num_data=1, prior=Normal("learned"), warmup=400, directions=directions)
        x.grad = torch.zeros_like(x)
        for step in range(420):
            before = x.data.mul_(10 if step == grown_at else 1).clone()
            sampler.step()
        return (x - before).std().item()

    assert speed(210) > 5 * speed(None) > 3 * speed(405)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.03, 2.0])
def test_the_scale_of_a_wide_layer_on_real_pixels_arrives(sd):
    """From a start of 0.03, and 600 steps after the warm-up."""
    x = pixels(data.load("sample", None)[0].images)[:2000, 200:584]
    assert wide_scale(x, sd)[-1] == pytest.approx(1, abs=0.2)
