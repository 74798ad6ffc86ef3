"""A minibatch chain that is wrong says so, and one that is right does not."""

import pytest
import torch
from helpers import MINIBATCH, assert_matches
from torch import nn

import qsgmc
from benchmarks.exact import Regression, embedding, run
from qsgmc import QSGNHT, SGLD, SamplerWarning
from qsgmc.priors import Normal


@pytest.mark.parametrize("kind", MINIBATCH)
def test_shuffled_epochs_at_a_large_lr_warn_once(kind):
    with pytest.warns(SamplerWarning, match="noise_share=0.2.*shuffled epochs.*warmup=.*lower lr") as caught:
        _, stats = Regression(scales=(1.0, 1.0)).sample("shuffled", 8, 700, lr=0.03, kind=kind)
    assert len(caught) == 1 and stats["noise_share"].mean() > 0.3


def test_one_loud_row_warns_though_the_tensor_looks_quiet():
    with pytest.warns(SamplerWarning, match="noise supplies"):
        embedding("independent", 1, 600, lr=0.0015)


def test_a_loud_row_is_found_in_a_large_tensor():
    loudness = torch.full((1, 30_000), 0.01).index_fill_(1, torch.tensor(12_345), 5)
    with pytest.warns(SamplerWarning, match="noise supplies"):
        run(lambda x: x + loudness * torch.randn_like(x), torch.zeros_like(loudness), 500, lr=0.01, num_data=1)


@pytest.mark.parametrize(("sd", "options"), [(2.2, {}), (5.5, {"noise_share": 0.6}), (50, {"temperature": 0})])
def test_noise_within_its_share_does_not_warn(sd, options):
    _, stats = run(
        lambda x: x + sd * torch.randn_like(x), torch.zeros(1, 2000), 900, lr=0.01, num_data=1, mass=1.0, **options
    )
    heat = 0.05 * sd**2  # lr / (1 - momentum) * variance / 2
    expected = heat / (1 + heat) if sd < 50 else torch.nan
    assert stats["noise_share"].item() == pytest.approx(expected, abs=0.05, nan_ok=True)


def test_sgld_reports_its_share():
    _, stats = run(lambda x: x + 5 * torch.randn_like(x), torch.zeros(1, 100), 200, SGLD, lr=0.01, num_data=1)
    assert stats["noise_share"].item() == pytest.approx(0.125 / 1.125, abs=0.02)


def test_noise_that_grows_after_a_warmup_warns():
    x = torch.zeros(100, requires_grad=True)
    sampler = QSGNHT([x], 0.01, num_data=1, warmup=200)
    with pytest.warns(SamplerWarning, match="longer warmup"):
        for step in range(1000):
            x.grad = x.detach() + 1.01 ** max(step - 200, 0) * 3 * torch.randn(100)
            sampler.step()


def test_reduce_lr_on_plateau_warns():
    x = torch.zeros(3, requires_grad=True)
    sampler = QSGNHT([x], 0.05, num_data=1)
    schedule = torch.optim.lr_scheduler.ReduceLROnPlateau(sampler)
    with pytest.warns(SamplerWarning, match="stopped moving.*ReduceLROnPlateau"):
        for _ in range(500):
            x.grad = x.detach().clone()
            sampler.step()
            schedule.step(x.detach().square().sum() / 2)


@pytest.mark.parametrize(
    "options", [{"lr": 0.05}, {"lr": 0.01, "warmup": 1000, "directions": 0}], ids=["by hand", "warm-up"]
)
@pytest.mark.slow
def test_an_expert_that_few_examples_reach(options):
    """10 of 1,000 examples, in batches of 10. Its values are 1,000 such experts, which meet the same batches.

    A learned basis is biased on such a tensor, so the manual advises `directions=0` for it.
    """
    expert, total = torch.zeros(1000, requires_grad=True), 0
    sampler = QSGNHT([expert], num_data=1000, prior=Normal(), **options)
    for step, hits in enumerate((torch.rand(5000, 10) < 0.01).sum(1).tolist()):
        expert.grad = (expert.detach() - 1) * hits / 10 if hits else None
        sampler.step()
        total += torch.stack([expert.mean(), expert.var()]).detach() / 3000 * (step >= 2000)
    assert total[0].item() == pytest.approx(10 / 11, abs=0.02) and total[1].item() == pytest.approx(1 / 11, rel=0.15)


def test_a_missing_gradient_is_skipped_at_temperature_zero_and_when_frozen():
    x = torch.ones(2, requires_grad=True)
    x.grad, sampler = torch.ones(2), QSGNHT([x], num_data=1, temperature=0)
    for change in (lambda: None, lambda: (sampler.param_groups[0].update(temperature=1), x.requires_grad_(False))):
        sampler.step()
        sampler.zero_grad()
        change()
        before = x.detach().clone()
        sampler.step()
        assert torch.equal(x, before)


def test_a_pad_row_is_right_with_a_mask_and_named_without():
    model = nn.Sequential(nn.Embedding(2, 2000, padding_idx=0))
    with pytest.warns(SamplerWarning, match=r"padding_idx row of 0\.weight.*mask"):
        qsgmc.SampleCollector(QSGNHT(model.parameters(), num_data=100), model)
    group = {"params": model[0].weight, "mask": torch.tensor([[False], [True]]).expand(2, 2000)}
    sampler = QSGNHT([group], 0.02, num_data=100, prior=Normal())
    collector = qsgmc.SampleCollector(sampler, model, burn_in=499)
    for _ in range(500):
        sampler.zero_grad()
        (model(torch.tensor([1, 0])).sum(0).square().sum() / 2).backward()
        sampler.step()
    pad, token = collector.samples["0.weight"][0, 0]
    assert not pad.any()
    assert_matches(token.square(), 1 / 101)


def shared_noise(size, sd):
    """All of it falls on one direction, whose variance is `size * sd**2`."""
    return lambda x: x + sd * torch.randn(len(x), 1).expand(-1, size)


@pytest.mark.parametrize("kind", [QSGNHT, SGLD])
def test_noise_that_falls_on_one_direction_warns_though_each_value_is_quiet(kind, path):
    """Each value gets a hundredth of the injected heat from it, and so the direction gets ten times that heat."""
    options = {"lr": 0.002, "mass": 1.0} if kind is QSGNHT else {"lr": 0.02}
    start, gradient = torch.zeros(8, 1000, device=path[0]), shared_noise(1000, 1.0)
    with pytest.warns(SamplerWarning, match="worst direction.*Use warmup=") as caught:
        _, stats = run(lambda x: gradient(x.cpu()).to(x), start, 400, kind, num_data=1, fused=path[1], **options)
    odds = stats["peak_noise_share"] / (1 - stats["peak_noise_share"])
    assert len(caught) == 1 and odds.mean().item() == pytest.approx(10, rel=0.25)


def test_the_worst_direction_spans_tensors_and_groups():
    params = [torch.zeros(50, requires_grad=True) for _ in range(20)]
    sampler = QSGNHT([{"params": p} for p in params], 0.002, num_data=1, mass=1.0)
    assert sampler.stats["peak_noise_share"].isnan()
    for _ in range(200):
        noise = torch.randn(())
        for p in params:
            p.grad = p.detach() + noise
        sampler.step()
    assert 0.8 < sampler.stats["peak_noise_share"] < 0.96


def test_even_noise_on_many_values_has_no_loud_direction():
    """A direction that was scored on the gradients which chose it would read a share near 1."""
    _, stats = run(lambda x: x + 2.2 * torch.randn_like(x), torch.zeros(8, 20_000), 200, lr=0.01, num_data=1, mass=1.0)
    assert stats["peak_noise_share"].mean().item() == pytest.approx(0.2, abs=0.05)


def test_curvature_on_full_batches_is_not_taken_for_noise():
    """The stiffest direction swings round in a dozen steps, and first differences would read a share of 0.8."""
    stiffness = torch.ones(1, 50).index_fill_(1, torch.tensor(0), 250)
    rotation = torch.linalg.qr(torch.randn(50, 50))[0]
    options = {"lr": 0.001, "momentum": 0.995, "mass": 1.0, "noise_share": 0.3}
    _, stats = run(lambda x: (x @ rotation * stiffness) @ rotation.T, torch.zeros(4, 50), 600, num_data=1, **options)
    assert stats["peak_noise_share"].max() < 0.3


@pytest.mark.slow
def test_a_learned_basis_is_watched_too():
    """With one direction, it takes care of only one of many loud ones."""
    loud = torch.randn(8, 1000)
    with pytest.warns(SamplerWarning, match="worst direction.*more directions"):
        run(
            lambda x: x + 10 * torch.randn(1, 8) @ loud,
            torch.zeros(1, 1000),
            1400,
            **{"lr": 0.01, "num_data": 1, "warmup": 1000, "directions": 1},
        )
