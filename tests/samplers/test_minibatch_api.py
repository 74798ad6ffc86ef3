"""The minibatch samplers behave as torch optimizers do."""

import copy
import math

import pytest
import torch
from helpers import MINIBATCH, Job, assert_matches, assert_same
from torch import nn
from torch.optim import lr_scheduler

from qsgmc import QSGNHT, SGHMC, SGLD, SGNHT
from qsgmc.mass import Fixed, LogNormal
from qsgmc.priors import Lp, Normal


def run(kind=QSGNHT, steps=12, size=50, between=lambda sampler: None, **options):
    x = torch.ones(size, requires_grad=True)
    sampler = kind([x], **{"lr": 0.01, "num_data": 10, "seed": 0, **options})
    for _ in range(steps):
        x.grad = x.detach().clone()
        sampler.step()
        between(sampler)
    return x.detach()


@pytest.mark.parametrize("fused", [True, False])
def test_sgnht_at_temperature_zero_is_sgd_with_momentum(fused):
    ours, theirs = Job("SGNHT"), Job("SGNHT")
    ours.sampler = SGNHT(ours.model.parameters(), 0.05, num_data=5, momentum=0.8, temperature=0, fused=fused)
    theirs.sampler = torch.optim.SGD(theirs.model.parameters(), 0.05, momentum=0.8)
    torch.testing.assert_close(ours.run(100).model.state_dict(), theirs.run(100).model.state_dict())


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        {"lr": 0.02},
        {"num_data": 11},
        {"momentum": 0.8},
        {"temperature": 2},
        {"prior": Lp(1)},
        {"mass": LogNormal(0, 0.3)},
        {"path_length": 3},
        {"refresh": 0.5},
        {"thermostat_mass": 1},
    ],
    ids=str,
)
def test_every_option_changes_the_run_also_between_steps(change, fused):
    usual = run(fused=fused)
    assert not torch.equal(usual, run(fused=fused, **change))
    assert not torch.equal(usual, run(fused=fused, between=lambda sampler: sampler.param_groups[0].update(change)))


@pytest.mark.parametrize("fused", [True, False])
def test_seeds(fused):
    assert torch.equal(run(fused=fused), run(fused=fused, between=lambda _: torch.randn(3)))
    assert not torch.equal(run(fused=fused), run(fused=fused, between=lambda sampler: sampler.reseed(5)))
    for seed in (1, 2**32):
        a, b = (run(SGLD, 1, 50_000, lr=1, seed=each, fused=fused) for each in (0, seed))
        assert_matches(a * b, 0)
    by_global_seed = [(torch.manual_seed(seed), run(seed=None))[1] for seed in (3, 3, 4)]
    assert torch.equal(*by_global_seed[:2]) and not torch.equal(*by_global_seed[1:])


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (QSGNHT, {"lr": -1}, "lr must be"),
        (QSGNHT, {"momentum": 1}, "momentum must be .* below 1, got 1"),
        (QSGNHT, {"num_data": 0}, "num_data"),
        (QSGNHT, {"temperature": math.nan}, "temperature"),
        (QSGNHT, {"path_length": 2.5}, "path_length"),
        (QSGNHT, {"prior": 1.0}, "prior must be"),
        (QSGNHT, {"seed": -1}, "seed"),
        (QSGNHT, {"process_group": "all"}, "process_group"),
        (QSGNHT, {"mass": Fixed(torch.eye(50))}, "needs QHMC"),
        (QSGNHT, {"mass": Fixed([1, 2])}, "50 values"),
        (QSGNHT, {"mass": LogNormal(diagonal=True), "fused": True}, "fused=True needs"),
        (SGHMC, {"mass": LogNormal()}, "fixed mass"),
        (SGLD, {"between": lambda s: s.param_groups[0].update(momentum=0.9)}, "no option 'momentum'"),
        (SGLD, {"between": lambda s: s.param_groups[0].update(weight_decay=0.1)}, "weight_decay"),
    ],
)
def test_bad_options_are_named(kind, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(kind, **options)


def test_bad_parameters_are_refused_with_nothing_changed():
    x = torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match="twice"):
        QSGNHT([x, x], num_data=1)
    sampler = QSGNHT([x], num_data=1)
    with pytest.raises(TypeError, match="real"):
        sampler.add_param_group({"params": torch.zeros(2, dtype=torch.complex64, requires_grad=True)})
    assert len(sampler.param_groups) == 1


@pytest.mark.parametrize("setup", ["QSGNHT", "QSGNHT-reference", "QSGNHT-bf16", "SGLD"])
@pytest.mark.parametrize("bad", [math.nan, -math.inf])
def test_a_bad_gradient_raises_and_changes_nothing(setup, bad):
    job = Job(setup).run(4)
    before = copy.deepcopy(job.state())
    job.closure()
    job.model[2].weight.grad[0, 1] = bad
    with pytest.raises(FloatingPointError, match=r"step 5.*parameter 2 \(shape \(1, 4\)"):
        job.sampler.step()
    assert_same(job.state(), before)
    assert_same(job.run(6).state(), Job(setup).run(10).state())


def test_the_error_uses_parameter_names():
    model = nn.Linear(2, 2)
    model.bias.grad = torch.full((2,), math.nan)
    with pytest.raises(FloatingPointError, match="bias"):
        SGLD(model.named_parameters(), num_data=1).step()


@pytest.mark.parametrize("setup", ["QSGNHT", "QSGNHT-reference"])
def test_state_is_one_tensor_for_each_parameter(setup):
    assert not Job(setup).sampler.state_dict()["state"]
    for state in Job(setup).run(3).sampler.state.values():
        assert sum(isinstance(value, torch.Tensor) for value in state.values()) == 1


@pytest.mark.parametrize("kind", MINIBATCH)
def test_lr_zero_allocates_state_and_changes_nothing(kind):
    x, calls = torch.ones(3, requires_grad=True), []
    sampler = kind([x], 0.0, num_data=1)
    sampler.register_step_post_hook(lambda *_: calls.append("hook"))
    assert sampler.step(lambda: calls.append(torch.is_grad_enabled())) is None
    assert calls == [True, "hook"] and x in sampler.state and x.tolist() == [1, 1, 1]
    assert sampler.param_groups[0]["step"] == 0


@pytest.mark.parametrize("fused", [None, False])
def test_frozen_empty_and_added_parameters(fused):
    frozen, unused, empty, added = torch.ones(2), *(torch.ones(n, requires_grad=True) for n in (2, 0, 2))
    x = torch.ones(2, requires_grad=True)
    groups = [{"params": []}, {"params": [frozen, unused, empty, x], "name": "mine"}]
    sampler = QSGNHT(groups, num_data=1, prior=Normal(), fused=fused)
    for p in (x, empty, added):
        p.grad = torch.zeros_like(p)
    sampler.step()
    sampler.add_param_group({"params": added, "lr": 0.1})
    sampler.step()
    assert frozen.tolist() == unused.tolist() == [1, 1] and (x != 1).all() and (added != 1).all()
    assert sampler.stats["friction"].isnan().tolist() == [True, True, True, False, False]


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("layout", ["channels_last", "converted", "gaps", "sparse", "double"])
def test_any_layout_takes_the_same_steps(layout, fused):
    start, gradient = torch.randn(2, 2, 3, 4, 5)

    def final(layout):
        x = start.clone()
        if layout == "channels_last":
            x = x.to(memory_format=torch.channels_last)
        elif layout == "gaps":
            x = torch.zeros(2, 3, 4, 10)[..., ::2].copy_(x)
        sampler = SGNHT([x.requires_grad_()], 0.1, num_data=1, temperature=0, prior=Normal(), fused=fused)
        for step in range(4):
            if step == 2 and layout in ("converted", "double"):
                x.data = x.data.double() if layout == "double" else x.data.to(memory_format=torch.channels_last)
            x.grad = gradient.to_sparse() if layout == "sparse" else gradient.to(x.dtype)
            sampler.step()
        return x.float()

    torch.testing.assert_close(final(layout), final("plain"))


def test_mass_may_change_kind_between_steps():
    laws = iter([Fixed(torch.ones(50)), Fixed(1.0)] * 6)
    changing = run(mass=1.0, temperature=0, between=lambda sampler: sampler.param_groups[0].update(mass=next(laws)))
    torch.testing.assert_close(changing, run(mass=1.0, temperature=0))


def test_autograd_sees_the_kernel_write():
    x = torch.ones(3, requires_grad=True)
    loss = x.square().sum()
    loss.backward(retain_graph=True)
    QSGNHT([x], num_data=1).step()
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


@pytest.mark.parametrize(
    "make",
    [lambda s: lr_scheduler.OneCycleLR(s, 0.05, total_steps=21), lambda s: lr_scheduler.CosineAnnealingLR(s, 10)],
)
def test_torch_schedulers(make):
    job = Job()
    schedule = make(job.sampler)
    for _ in range(20):
        job.run(1)
        schedule.step()
    assert job.closure().isfinite() and not torch.equal(job.model[0].weight, Job().run(20).model[0].weight)


def test_gradient_accumulation_is_one_step():
    job = Job()
    for _ in range(5):
        job.sampler.zero_grad()
        for half in job.inputs.chunk(2):
            ((job.model(half)[:, 0] - half.prod(1)).square().mean() / 2).backward()
        job.sampler.step()
    torch.testing.assert_close(job.model.state_dict(), Job().run(5).model.state_dict())


@pytest.mark.parametrize("setup", ["QSGNHT", "QSGNHT-warmup"])
def test_autocast_and_grad_scaler(setup):
    job, scaler = Job(setup, burn_in=0, thin=1), torch.amp.GradScaler("cpu", init_scale=256)
    for step in range(7):
        job.sampler.zero_grad()
        with torch.autocast("cpu", dtype=torch.float16):
            loss = (job.model(job.inputs)[:, 0] - job.inputs.prod(1)).square().mean()
        scaler.scale(loss * (math.inf if step == 3 else 1)).backward()
        scaler.step(job.sampler)
        scaler.update()
    assert job.collector.samples["0.bias"].shape == (1, 6 * (setup == "QSGNHT"), 4)
    torch.testing.assert_close(job.model.state_dict(), Job(setup).run(6).model.state_dict(), rtol=0, atol=1e-3)
