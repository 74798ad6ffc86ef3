"""`Chains`, and `chains=` on the minibatch samplers."""

import copy
import math
import pickle

import pytest
import torch
from helpers import MINIBATCH, assert_matches, assert_same
from torch import nn
from torch.utils.checkpoint import checkpoint

import qsgmc
from benchmarks.exact import run
from qsgmc import QSGNHT, SGNHT, Chains
from qsgmc.langevin.backends.torch_ops import pieces
from qsgmc.mass import Fixed, LogNormal, Mixture
from qsgmc.priors import Normal


class Recurrent(nn.Module):
    """vmap takes neither its LSTM nor its branch."""

    def __init__(self):
        super().__init__()
        self.norm, self.lstm = nn.BatchNorm1d(3), nn.LSTM(3, 2)

    def forward(self, x):
        x = self.norm(x)
        return {"out": self.lstm(x if x.abs().sum() > 0 else -x)[0], "none": None}


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(3, 3), nn.Linear(3, 3)
        self.second.weight = self.first.weight
        self.first.bias.requires_grad_(False)
        self.register_buffer("seen", torch.zeros(3))

    def forward(self, x):
        x = self.second(self.first(x).tanh())
        self.seen = self.seen + x.detach().sum(0)
        return {"out": x}


class Normed(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2))

    def forward(self, x):
        return {"out": super().forward(x)}


@pytest.mark.parametrize("make", [Normed, Tied, Recurrent])
def test_it_is_the_models_side_by_side(make):
    models, x = [make() for _ in range(3)], torch.randn(8, 3)
    untouched, chains = copy.deepcopy([model.state_dict() for model in models]), Chains(models)
    sampler = SGNHT(chains.parameters(), 0.05, num_data=8, temperature=0, chains=3)
    collector = qsgmc.SampleCollector(sampler, chains)
    for _ in range(3):
        sampler.zero_grad()
        chains(x)["out"].square().mean((1, 2)).sum().backward()
        sampler.step()
    assert_same([model.state_dict() for model in models], untouched)
    outputs = pickle.loads(pickle.dumps(chains)).eval()(x)["out"]
    for chain, model in enumerate(models):
        sgd = torch.optim.SGD(model.parameters(), 0.05, 0.9)
        for _ in range(3):
            sgd.zero_grad()
            model(x)["out"].square().mean().backward()
            sgd.step()
        for name, draws in collector.samples.items():
            torch.testing.assert_close(draws[chain, -1], model.state_dict()[name])
        torch.testing.assert_close(outputs[chain], model.eval()(x)["out"])
    last = qsgmc.Samples({name: draws[:, -1:] for name, draws in collector.samples.items()})
    torch.testing.assert_close(qsgmc.predict(models[0], last, x, transform=lambda out: out["out"])[0], outputs.mean(0))


def test_each_chain_has_its_own_dropout():
    chains = Chains([nn.Sequential(nn.PReLU(), nn.Dropout())] * 2)
    first, second = chains(torch.ones(4000))
    assert_matches((first - 1) * (second - 1), 0)
    assert chains.eval()(torch.ones(4)).all()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (nn.Sequential(nn.Linear(2, 4), nn.ReLU()), r"0 is Linear\(in_features=2, out_features=3.*model 1"),
        (nn.Sequential(nn.Linear(2, 3), nn.Tanh()), r"1 is ReLU\(\) in model 0 and Tanh\(\)"),
        (nn.Sequential(nn.Linear(2, 3)), "1 is .* absent"),
        (nn.Sequential(nn.Linear(2, 3), nn.ReLU()).double(), r"0\.weight is .*float64"),
        (nn.Sequential(nn.LazyLinear(3)), "run each model once"),
        (None, "list of one or more modules"),
    ],
)
def test_unlike_models_are_refused_by_name(other, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Chains([nn.Sequential(nn.Linear(2, 3), nn.ReLU()), other])


def test_qhmc_takes_it():
    models = [nn.Linear(1, 1, bias=False) for _ in range(300)]
    chains = Chains(models)
    sampler = qsgmc.QHMC(chains.parameters(), 0.2, num_data=3, prior=Normal(), chains=300)
    collector = qsgmc.SampleCollector(sampler, chains, burn_in=39)

    def closure():
        losses = (chains(torch.ones(3, 1)) - 2).square().mean((1, 2)) / 2
        losses.sum().backward()
        return losses

    for _ in range(40):
        sampler.step(closure)
    assert_matches(collector.samples["weight"], 1.5)
    assert_matches((collector.samples["weight"] - 1.5).square(), 0.25)


LAWS = [
    LogNormal(0, 0.25),
    Mixture([0.5, 2]),
    Mixture([[0.5, 1], 2]),
    Fixed([0.5, 2]),
    LogNormal(0, 0.2, diagonal=True),
]


@pytest.mark.parametrize(
    ("kind", "options"), [*[(k, {}) for k in MINIBATCH], *[(QSGNHT, {"mass": m}) for m in LAWS]], ids=str
)
@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.slow
def test_chains_are_right_and_independent(kind, options, fused):
    draws, _ = run(torch.clone, torch.zeros(1000, 2), 200, kind, lr=0.02, num_data=1, fused=fused, **options)
    last = draws[:, -1]
    assert_matches(last.square(), 1)
    assert_matches(last[::2] * last[1::2], 0)


def test_each_chain_has_its_own_mass_and_thermostat(path):
    loudness = torch.tensor([[0.0], [4.5]], device=path[0])
    options = {"lr": 0.01, "num_data": 1, "noise_share": 0.7, "fused": path[1]}
    draws, stats = run(
        lambda x: x + loudness * torch.randn_like(x), torch.zeros(2, 2000, device=path[0]), 900, **options
    )
    assert draws.square().mean((1, 2)).tolist() == pytest.approx([1, 1], abs=0.05)
    assert (stats["friction"][:, 0] / -math.log(0.9)).tolist() == pytest.approx([1, 2], abs=0.2)
    assert stats["mass"].shape == (2, 1) and stats["mass"][0] != stats["mass"][1]


def test_each_chain_has_its_own_tuning():
    loudness = torch.tensor([[0.0], [30.0]])
    _, stats = run(
        lambda x: x + loudness * torch.randn_like(x),
        torch.zeros(2, 50),
        900,
        lr=0.02,
        num_data=1,
        prior=Normal(30),
        warmup=800,
    )
    assert stats["friction"][0] < 0.5 * stats["friction"][1]


@pytest.mark.parametrize("limits", [(4, 2, 1), (25, 8, 1), (100, 100, 1)])
@pytest.mark.parametrize("layout", [torch.clone, lambda x: x.permute(2, 1, 0).contiguous().permute(2, 1, 0)])
def test_a_chain_is_a_sampler_of_its_own(limits, layout, monkeypatch):
    monkeypatch.setattr(pieces, "ON_CPU", pieces.Limits(*limits))
    start, mask = [torch.randn(3, n, 2) for n in (5, 1)], torch.rand(3, 5, 2) < 0.7

    def final(params, mask, **options):
        groups = [{"params": params[0].requires_grad_(), "mask": mask}, {"params": params[1].requires_grad_()}]
        sampler = SGNHT(groups, 0.1, num_data=1, temperature=0, prior=Normal(), mass=2.0, **options)
        for _ in range(4):
            for p in params:
                p.grad = p.detach().sin()
            sampler.step()
        return [*params, sampler.stats["kinetic_temperature"]]

    alone = [final([x[chain].clone() for x in start], mask[chain]) for chain in range(3)]
    for fused in (None, False):
        together = final([layout(x.clone()) for x in start], mask, chains=3, fused=fused)
        torch.testing.assert_close(
            together, [torch.stack(parts) for parts in zip(*alone, strict=True)], rtol=1e-5, atol=1e-6
        )


def test_a_bad_gradient_in_one_chain_is_found(path):
    params = [torch.zeros(3, 2000, device=path[0], requires_grad=True) for _ in range(2)]
    for p in params:
        p.grad = torch.zeros_like(p)
    params[1].grad[2, -1] = math.nan
    sampler = QSGNHT(params, num_data=1, chains=3, fused=path[1])
    with pytest.raises(FloatingPointError, match="parameter 1"):
        sampler.step()
        sampler.state_dict()


def test_bad_chains_are_named():
    x, y = (torch.zeros(3, 2, requires_grad=True) for _ in range(2))
    with pytest.raises(ValueError, match="leading axis"):
        QSGNHT([x], num_data=1, chains=2)
    with pytest.raises(ValueError, match="one value of chains"):
        QSGNHT([{"params": x}, {"params": y, "chains": 3}], num_data=1)


class Checkpointed(nn.Module):
    def __init__(self, block, is_reentrant):
        super().__init__()
        self.first, self.block, self.is_reentrant = nn.Linear(3, 3), block(), is_reentrant
        self.gain, self.calls = nn.Parameter(torch.randn(3)), 0

    def inner(self, x):
        return self.block(x) * self.gain

    def forward(self, x):
        self.calls += 1
        if self.is_reentrant is None:
            return self.inner(self.first(x))
        return checkpoint(self.inner, self.first(x), use_reentrant=self.is_reentrant)


@pytest.mark.parametrize("is_reentrant", [False, True])
@pytest.mark.parametrize("block", [nn.Tanh, lambda: nn.Linear(3, 3), lambda: nn.BatchNorm1d(3)])
@pytest.mark.parametrize("rows", [4, 5])
@pytest.mark.parametrize("from_the_start", [True, False])
def test_each_copy_gets_its_own_gradient_through_a_checkpoint(is_reentrant, block, rows, from_the_start):
    models, x = [Checkpointed(block, is_reentrant if from_the_start else None) for _ in range(4)], torch.randn(rows, 3)
    chains = Chains(models)
    chains(x)
    for model in (*models, chains._stacked):
        model.is_reentrant = is_reentrant
    calls = chains._stacked.calls
    chains(x).sin().sum().backward()
    for model in models:
        model(x).sin().sum().backward()
    known = [torch.stack([p.grad for p in same]) for same in zip(*(m.parameters() for m in models), strict=True)]
    torch.testing.assert_close([p.grad for p in chains.parameters()], known)
    assert chains._stacked.calls >= calls + 4


def test_a_checkpoint_may_also_go_around_all_copies():
    chains, x = Chains([nn.Linear(3, 2) for _ in range(4)]), torch.randn(5, 3)
    known = torch.autograd.grad(chains(x).sin().sum(), list(chains.parameters()))
    checkpoint(chains, x, use_reentrant=False).sin().sum().backward()
    torch.testing.assert_close([p.grad for p in chains.parameters()], list(known))
