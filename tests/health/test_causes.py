"""Ordinary inputs come out right, or get a warning that names the cause. Its cure then gives the right answer."""

import re

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import qsgmc
from benchmarks import ordinary
from benchmarks.ordinary import CASES, loop, regression
from qsgmc import QSGNHT, SamplerWarning
from qsgmc.priors import Normal


def assert_names(pattern, said):
    assert said and re.search(pattern, said[0]), said


def assert_right(outcome):
    assert outcome.is_right and not outcome.said, (outcome.white.mean(0), outcome.white.std(0), outcome.said)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a plain regression", "full batches", "columns near 2,000", "weights near 600"])
def test_right_without_a_warning(name):
    assert_right(CASES[name]())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_counts_on_a_raw_age_from_any_start(seed):
    torch.manual_seed(seed)
    assert_right(ordinary.counts())


@pytest.mark.slow
def test_two_vectors_on_nearly_equal_inputs():
    white, said = ordinary.two_vectors()
    loose, stiff = white.std(0).chunk(2)
    assert not said and [loose.mean(), stiff.mean()] == pytest.approx([1, 1], abs=0.15)


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("a clipped norm", "size, 1, .*clipped.*clip_grad_norm_"),
        ("clipped values", "clipped.*clip_grad_value_"),
        ("dropout", "dropout, in 0.*rate to 0"),
        ("a summed loss", "mean over 1 rows.*Divide a summed loss"),
        ("a last batch of one row", "every 11 .*last batch.*drop_last"),
        ("a hierarchy", r"parameter 1 .*collapsed.*scale \* z"),
    ],
)
def test_a_fault_is_named_early(name, pattern):
    """The cure of the first four is the plain regression."""
    assert_names(pattern, CASES[name](steps=1500).said)


@pytest.mark.parametrize("warmup", [250, 300])
@pytest.mark.parametrize(("narrowing", "pattern"), [(1, "still falling"), (1e5, "have collapsed")])
def test_a_collapse_is_not_told_to_warm_up_for_longer(narrowing, pattern, warmup):
    """`far` is still falling as the warm-up ends. The well of `values` narrows in the descent, as a funnel does."""
    values, far = nn.Parameter(torch.randn(40) / 10), nn.Parameter(torch.zeros(5))
    sampler = QSGNHT([{"params": [values], "lr": 0.01}, {"params": [far]}], num_data=1000, warmup=warmup)
    with pytest.warns(SamplerWarning) as said:
        for step in range(warmup):
            values.grad = 0.1 * narrowing ** min(step / 100, 1) * values.detach()
            far.grad = far.detach() - 5000 + torch.randn(5)
            sampler.step()
    assert len(said) == 1 and pattern in str(said[0].message)


@pytest.mark.slow
def test_the_cures_of_a_short_batch_and_of_a_collapse():
    assert_right(regression(rows=2001, drop_last=True))
    assert_right(ordinary.hierarchy(is_centred=False))


@pytest.mark.slow
def test_a_huge_column_is_named_and_then_standardised():
    assert_names("Standardise", CASES["an income near 50,000"](steps=1100).said)
    assert_right(ordinary.rare_class(unit=2e4, steps=12_000))


@pytest.mark.slow
@pytest.mark.parametrize("thin", [10, 300])
def test_too_many_rows_for_a_short_run(thin):
    assert_names("independent draws|too short to be judged", CASES["300,000 rows"](thin=thin).said)


def test_a_bounded_gradient_is_not_taken_for_a_clipped_one():
    x = torch.zeros(4, requires_grad=True)
    sampler = QSGNHT([x], 0.001, num_data=1)
    for _ in range(300):
        x.grad = x.detach().sign()
        sampler.step()


def decayed(schedule):
    x = torch.zeros(3, requires_grad=True)
    scheduler = schedule(sampler := QSGNHT([x], 0.01, num_data=1))
    for _ in range(1000):
        x.grad = x.detach().clone()
        sampler.step()
        scheduler.step()


@pytest.mark.parametrize(
    "schedule",
    [
        lambda sampler: torch.optim.lr_scheduler.CosineAnnealingLR(sampler, 1000),
        lambda sampler: torch.optim.lr_scheduler.LinearLR(sampler, 1.0, 0.0, 1000),
    ],
    ids=["cosine", "linear"],
)
def test_a_scheduler_that_decays_is_named(schedule):
    with pytest.warns(SamplerWarning, match="scheduler.*Keep lr constant"):
        decayed(schedule)


def test_cycles_and_one_cut_of_the_lr_pass():
    decayed(lambda sampler: qsgmc.schedules.Cyclical(sampler, 1000, exploration=0))
    decayed(lambda sampler: torch.optim.lr_scheduler.MultiStepLR(sampler, [300], 0.1))


def test_dropout_in_eval_mode_passes_and_a_layers_own_rate_does_not():
    def draw(model):
        sampler = QSGNHT(model.parameters(), num_data=1)
        with qsgmc.SampleCollector(sampler, model):
            sum(each.sum() for each in model.parameters()).backward()
            sampler.step()

    draw(nn.Sequential(nn.Linear(2, 2), nn.Dropout()).eval())
    with pytest.warns(SamplerWarning, match="dropout"):
        draw(nn.LSTM(2, 2, 2, dropout=0.2))


def classifier(model=None, reduction="mean", spread=1.0, **options):
    """Ten classes, of 30 rows each. Returns the warnings."""
    labels = torch.arange(300) % 10
    x = 3 * torch.eye(20)[labels] + spread * torch.randn(300, 20, generator=torch.Generator().manual_seed(1))
    model = model or nn.Linear(20, 10)

    def loss(rows):
        return F.cross_entropy(model(x[rows]), labels[rows], reduction=reduction)

    return loop(model, x, loss, **{"batch": 60, "steps": 1600, "warmup": 600} | options)[1]


def network():
    return nn.Sequential(nn.Linear(20, 16), nn.Tanh(), nn.Linear(16, 10))


@pytest.mark.parametrize("spread", [0.1, 0.8])
def test_classes_that_can_be_separated_need_a_prior(spread):
    assert_names("needs a prior", classifier(spread=spread, prior=None))
    assert not classifier(spread=spread, prior=Normal(), steps=3000)


def test_a_network_with_a_summed_cross_entropy():
    assert_names(
        "Divide a summed loss", classifier(network(), "sum", spread=2.0, prior=Normal(), steps=300, warmup=200, thin=1)
    )


def test_a_trained_model_that_gets_worse_is_told_of_fit():
    model = network()
    assert not [words for words in classifier(model, prior=Normal()) if "worse" in words]
    assert_names("worse than when this run began.*qsgmc.fit", classifier(model, prior=Normal(0.05), steps=620))


def test_a_scale_that_still_drifts_does_not_pass():
    def run(warmup):
        x, truth = torch.zeros(4000, requires_grad=True), 3 * torch.randn(4000)
        seen = torch.arange(4000) < 40
        sampler = QSGNHT([x], 0.03, num_data=1, prior=Normal("learned"), warmup=warmup, directions=0)
        for _ in range(warmup + 600):
            x.grad = 40 * (x.detach() - truth) * seen
            sampler.step()
        return x.std().item()

    with pytest.warns(SamplerWarning, match="learned scale of parameter 0.*still drifting.*such as 2000"):
        run(200)
    assert run(2000) == pytest.approx(3, rel=0.2)
