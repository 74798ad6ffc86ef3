import copy
import io

import pytest
import torch
import torch.nn.functional as F
from helpers import FIXTURES, MINIBATCH, assert_same
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import qsgmc
from qsgmc.priors import GroupLp, Normal
from qsgmc.schedules import Sparsify


def digits():
    from sklearn.datasets import load_digits

    found = load_digits()
    return torch.tensor(found.data, dtype=torch.float32), torch.tensor(found.target)


def mlp():
    return nn.Sequential(nn.Linear(64, 60), nn.ReLU(), nn.Linear(60, 10))


def convnet():
    convolution = nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 12, 3, bias=False), nn.BatchNorm2d(12), nn.ReLU()
    return nn.Sequential(*convolution, nn.MaxPool2d(2), nn.Flatten(), nn.Linear(108, 10))


def sparsified(model, keep, kind=qsgmc.QSGNHT, **options):
    """On unscaled pixels. Returns the accuracy after `prune` at its default threshold, and its report."""
    x, y = digits()
    loader = DataLoader(TensorDataset(x, y), batch_size=64, shuffle=True, drop_last=True)
    sampler = kind(model.parameters(), num_data=len(y), **options)
    schedule = Sparsify(sampler, 20 * len(loader), keep=keep)
    for _ in range(20):
        for inputs, labels in loader:
            sampler.zero_grad()
            F.cross_entropy(model(inputs), labels).backward()
            sampler.step()
            schedule.step()
    report = qsgmc.prune(model)
    return (model.eval()(x).argmax(1) == y).float().mean(), report


@pytest.mark.parametrize(
    ("make", "keep", "options"),
    [
        (mlp, 300, {}),
        (mlp, 1500, {"kind": qsgmc.SGLD, "lr": 0.03}),
        (mlp, 300, {"lr": 0.01, "warmup": 300, "prior": Normal(1.0)}),
        (convnet, 200, {"lr": 0.03}),
    ],
)
@pytest.mark.slow
def test_about_keep_weights_survive_by_themselves(make, keep, options):
    accuracy, report = sparsified(make(), keep, **options)
    assert report.kept == pytest.approx(keep, rel=0.2) and accuracy > 0.9


def test_a_group_prior_takes_whole_units():
    model = mlp()
    accuracy, _ = sparsified(model, 12 * 64 + 600, lr=0.003, prior=GroupLp(1.0))
    units = qsgmc.compact(model, torch.zeros(1, 64)).get_submodule("0")
    assert units.out_features == pytest.approx(12, abs=3) and units.weight.count_nonzero() > 0.6 * units.weight.numel()
    assert accuracy > 0.9


@pytest.mark.parametrize("chains", [None, 2])
@pytest.mark.parametrize("fused", [None, False])
def test_a_fixed_strength_against_plain_arithmetic(fused, chains):
    lead = (chains,) if chains else ()
    weight, bias = (torch.full((*lead, *shape), 1.5, requires_grad=True) for shape in ((2, 3), (2,)))
    sampler = qsgmc.SGLD([bias, weight], 0.1, num_data=10, prior=Normal(0.1), fused=fused, chains=chains)
    collector, schedule = qsgmc.SampleCollector(sampler, {"w": weight}), Sparsify(sampler, 40, strength=2.0, p=0.75)
    w = b = 1.5
    for step in range(45):
        t = (step + 0.5) / 40
        lr = 0.1 * max(0, min(t / 0.05, 1, (1 - t) / 0.4))
        w, b = w - lr * (0.01 + 2 * min(1, t / 0.4) * 0.75 * (w + 0.01) ** -0.25 / 10), b - lr * 0.01
        weight.grad, bias.grad = torch.full_like(weight, 0.01), torch.full_like(bias, 0.01)
        assert schedule.get_last_lr() == [pytest.approx(lr)]
        sampler.step()
        schedule.step()
    assert torch.allclose(weight, torch.tensor(w)) and torch.allclose(bias, torch.tensor(b))
    assert schedule.strength == 2 and collector.samples["w"].shape[1] == 0


class Loop:
    def __init__(self, kind=qsgmc.QSGNHT, prior=None, schedule=True):
        torch.manual_seed(0)
        self.model, self.x = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 1)), torch.randn(32, 4)
        self.sampler = kind(self.model.parameters(), 0.1, num_data=32, prior=prior)
        self.schedule = Sparsify(self.sampler, 100, keep=10) if schedule else None

    def run(self, steps):
        for _ in range(steps):
            self.sampler.zero_grad()
            F.mse_loss(self.model(self.x), self.x[:, :1] * self.x[:, 1:2]).backward()
            self.sampler.step()
            self.schedule.step()
        return self

    def state(self):
        return {name: getattr(self, name).state_dict() for name in ("model", "sampler", "schedule")}


@pytest.mark.parametrize("order", ["sampler first", "schedule first", "built after the sampler's load"])
@pytest.mark.parametrize(("kind", "prior"), [*((kind, None) for kind in MINIBATCH), (qsgmc.QSGNHT, GroupLp(1, dim=1))])
def test_resumes_exactly(kind, prior, order):
    first = Loop(kind, prior).run(41)
    torch.save(first.state(), saved := io.BytesIO())
    state, second = torch.load(io.BytesIO(saved.getvalue())), Loop(kind, prior, schedule="built" not in order)
    for name in ("model", "schedule", "sampler") if order == "schedule first" else ("model", "sampler", "schedule"):
        if name == "schedule" and second.schedule is None:
            second.schedule = Sparsify(second.sampler, 100, keep=10)
        getattr(second, name).load_state_dict(state[name])
    assert_same(second.run(40).state(), first.run(40).state())


def test_a_state_of_format_1_still_loads():
    state, loop = torch.load(FIXTURES / "sparsify-1.pt"), Loop()
    for name, saved in state.items():
        getattr(loop, name).load_state_dict(saved)
    assert_same(loop.schedule.state_dict(), state["schedule"])
    assert loop.schedule.strength == state["sampler"]["param_groups"][0]["prior"][1]["prior"][1]["strength"]


def test_a_state_that_does_not_fit_changes_nothing():
    loop, state = Loop(), Loop().run(5).schedule.state_dict()
    before = copy.deepcopy(loop.state())
    other = [{**state["steerings"][0], "streaks": [torch.zeros(2, 2)] * 2}]
    for change, message in [
        ({"keep": 9}, "keep=9"),
        ({"format": 4}, "upgrade"),
        ({"steerings": other}, "another model"),
    ]:
        with pytest.raises(ValueError, match=message):
            loop.schedule.load_state_dict(state | change)
    assert_same(loop.state(), before)


def test_weights_that_cannot_move_do_not_count_and_a_miss_warns():
    idle, masked, free = (torch.ones(10, 10, requires_grad=True) for _ in range(3))
    groups = [{"params": [idle, free]}, {"params": [masked], "mask": torch.eye(10, dtype=torch.bool)}]
    sampler = qsgmc.SGLD(groups, 1e-3, num_data=1)
    schedule = Sparsify(sampler, 1, keep=5)
    masked.grad = free.grad = torch.zeros(10, 10)
    sampler.step()
    masked.data.fill_(1), free.data.fill_(1)
    with pytest.warns(qsgmc.SamplerWarning, match="ended with 110 weights"):
        schedule.step()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "either keep"),
        ({"keep": 3, "strength": 1.0}, ValueError, "either keep"),
        ({"keep": 7}, ValueError, "keep must be at most 6"),
        ({"keep": 0.5}, TypeError, "whole number"),
        ({"strength": -1}, ValueError, "strength must be"),
        ({"keep": 3, "p": 0}, ValueError, "p must be"),
        ({"keep": 3, "steps": 0}, ValueError, "steps must be"),
    ],
)
def test_bad_arguments_leave_the_sampler_as_it_was(options, error, message):
    sampler = qsgmc.QSGNHT(nn.Linear(3, 2).parameters(), num_data=1)
    before = sampler.state_dict()
    with pytest.raises(error, match=message):
        Sparsify(sampler, **{"steps": 10, **options})
    assert_same(sampler.state_dict(), before)


def test_samplers_that_cannot_sparsify():
    layer, pruned = nn.Linear(3, 2), nn.Linear(3, 2)
    qsgmc.prune(pruned, keep=3)
    warmed = qsgmc.QSGNHT(layer.parameters(), num_data=1, warmup=500)
    layer(torch.ones(3)).sum().backward()
    warmed.step()
    for sampler, message in [
        (torch.optim.SGD(layer.parameters()), "needs QSGNHT"),
        (qsgmc.QHMC(layer.parameters(), num_data=1), "needs QSGNHT"),
        (qsgmc.SGLD(pruned.parameters(), num_data=1), "densify it"),
        (qsgmc.SGLD(layer.parameters(), 0.0, num_data=1), "lr is 0"),
        (qsgmc.SGLD(layer.parameters(), num_data=1, prior=GroupLp(1, dim=2)), "dim of GroupLp"),
        (warmed, "build a new one"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            Sparsify(sampler, 10, keep=2)


def test_keep_counts_the_weights_of_one_chain():
    def strengths(start, chains):
        weight = start.clone().requires_grad_()
        sampler = qsgmc.SGLD([weight], 0.1, num_data=10, chains=chains)
        schedule, found = Sparsify(sampler, 500, keep=20), []
        for _ in range(30):
            weight.grad = weight.detach() - start
            sampler.step()
            schedule.step()
            found.append(schedule.strength)
        return found

    start = torch.randn(6, 6)
    assert strengths(start.expand(3, 6, 6), 3) == pytest.approx(strengths(start, None), rel=1e-4)
