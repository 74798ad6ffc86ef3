"""Built-in priors and users' own, in every sampler and on every path."""

import io
import math
from dataclasses import dataclass

import pytest
import torch
from helpers import MINIBATCH, StudentT, assert_matches, assert_same, run_paths
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import constraints

import qsgmc
from qsgmc import QHMC, QSGNHT, SGLD, SamplerWarning
from qsgmc.priors import GroupLp, Lp, Normal, Prior


class ForceAtFive(Normal):
    def force(self, weights):
        return (weights - 5) / self.std**2


class EnergyAtFive(Normal):
    def energy(self, weights):
        return super().energy(weights - 5)


class LpAtFive(Lp):
    def energy(self, weights):
        return (weights - 5).square().sum() / 2


@dataclass(frozen=True)
class WithAField(Normal):
    centre: float = 0.0

    def energy(self, weights):
        return super().energy(weights - self.centre)


class RowSums(Prior):
    """Needs its parameter whole and in shape. The sum of a row of 3 has variance 3 / 4."""

    def energy(self, weights):
        assert weights.ndim == 2 and weights.shape[1] == 3
        return (weights.square().sum() + weights.sum(1).square().sum()) / 2


class Wraps(Prior):
    """Mutable, unhashable, and with a part that is not plain data."""

    __hash__ = None

    def __init__(self, weight=1.0):
        self.weight, self.shift, self.law = weight, torch.zeros(1), torch.distributions.Normal(5.0, 1.0)

    def energy(self, weights):
        return -self.weight * self.law.log_prob(weights - self.shift).sum()


AT_FIVE = [EnergyAtFive(), LpAtFive(1), WithAField(1.0, 5.0), Wraps(), Normal(1, 5), Normal(mean=[5.0])]


def name(value):
    return type(value).__name__


def drift(kind, x, steps=400, **options):
    """Sample the prior alone."""
    sampler = kind([x.requires_grad_()], 0.02, num_data=1, **options)
    x.grad = torch.zeros_like(x)
    for _ in range(steps):
        sampler.step()
    return x.detach()


def test_lp_force_is_finite_at_zero():
    force = Lp(1).force(torch.tensor([0, 1e-12, -0.25, 4]))
    torch.testing.assert_close(force, torch.tensor([0, 50, -1, 0.25]), rtol=1e-3, atol=0)
    assert Lp(1, smoothing=0).force(torch.zeros(1)) == 0


@given(st.floats(0.1, 2), st.floats(0.01, 100), st.floats(0.01, 10), st.sampled_from([-1, 1]))
def test_force_is_the_slope_of_the_energy(p, strength, size, sign):
    w = torch.tensor([sign * size], dtype=torch.float64, requires_grad=True)
    for prior in (Lp(strength, p, smoothing=0), Normal(strength)):
        torch.testing.assert_close(prior.force(w), torch.autograd.grad(prior.energy(w), w)[0])


@pytest.mark.parametrize("prior", [ForceAtFive(), *AT_FIVE], ids=name)
@pytest.mark.parametrize("kind", [QSGNHT, SGLD])
@pytest.mark.slow
def test_a_subclass_is_not_its_parent_in_a_minibatch_step(prior, kind, path):
    if isinstance(prior, Wraps) and path[0].type != "cpu":
        pytest.skip("its tensors are on the CPU")
    x = drift(kind, torch.full((2000,), 4.0, device=path[0]), prior=prior, fused=path[1])
    assert_matches(x, 5)
    assert_matches((x - 5).square(), 1)


@pytest.mark.parametrize("prior", AT_FIVE, ids=name)
@pytest.mark.slow
def test_a_subclass_is_not_its_parent_in_qhmc(prior):
    x = torch.zeros(1000, 2, requires_grad=True)
    run_paths(QHMC([x], 0.3, prior=prior, chains=1000), x, lambda x: 0 * x.sum(1), 40)
    assert_matches(x, 5)
    assert_matches((x - 5).square(), 1)


def test_qhmc_warns_of_a_force_without_its_energy():
    x = torch.zeros(2, requires_grad=True)
    with pytest.warns(SamplerWarning, match="ForceAtFive.*define energy"):
        run_paths(QHMC([x], prior=ForceAtFive()), x, torch.sum, 1)


@pytest.mark.parametrize("kind", MINIBATCH)
@pytest.mark.slow
def test_a_prior_gets_its_parameter_in_shape(kind, path):
    x = drift(kind, torch.zeros(1500, 3, device=path[0]), prior=RowSums(), fused=path[1])
    assert_matches(x.sum(1).square(), 0.75 / (1 - 0.04 * (kind is SGLD)))


def test_users_priors_in_sample():
    init = {"rows": torch.zeros(2, 3), "t": torch.zeros(4), "half": 1.0, "near": 3.0, "start": 7.0, "wraps": 0.0}
    priors = {"rows": RowSums(), "t": StudentT(5, 2), "half": StudentT(9), "wraps": Wraps()}
    priors |= {"near": Normal(0.1, "start"), "start": Normal(1, "start")}
    bounds = dict.fromkeys(("half", "near"), constraints.positive)
    options = {"chains": 32, "warmup": 150, "draws": 400, "seed": 0, "progress": False}
    draws = qsgmc.sample(lambda v: torch.zeros(()), init, priors=priors, constraints=bounds, **options)
    assert_matches(draws["rows"].sum(-1).square().mean((1, 2)), 0.75)
    assert_matches((draws["t"].abs() > 2 * 2.0150).double().mean((1, 2)), 0.1)  # the 95th percentile of t(5)
    assert_matches((draws["half"] > 0.70272).double().mean(1), 0.5)  # the upper quartile of t(9)
    for variable, mean in (("near", 3), ("start", 7), ("wraps", 5)):
        assert_matches(draws[variable].mean(1), mean)


def test_a_prior_that_vmap_cannot_take_runs_in_a_loop():
    class Branches(Prior):
        def energy(self, weights):
            return weights.square().sum() / 2 if weights.sum() > 0 else weights.pow(2).sum() / 2

    def draws(prior):
        x = torch.ones(3, 2, requires_grad=True)
        return run_paths(QHMC([x], chains=3, prior=prior, seed=0), x, lambda x: x[:, 0], 3)

    torch.testing.assert_close(draws(Branches()), draws(Normal()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("kind", [Normal, EnergyAtFive])
@pytest.mark.slow
def test_a_prior_centred_on_the_start(kind, fused, dtype):
    start = torch.linspace(-8, 8, 3000).to(dtype)
    x = drift(QSGNHT, start.clone(), 500, prior=kind(0.5, "start"), fused=fused) - start - 5 * (kind is EnergyAtFive)
    assert_matches(x, 0)
    assert_matches(x.float().square(), 0.25)


@pytest.mark.parametrize("kind", [SGLD, QHMC])
def test_the_start_is_where_the_chain_first_moves_under_that_prior(kind):
    x = torch.zeros(300, requires_grad=True)
    sampler = kind([x], 0.0, num_data=1, temperature=1e-4, prior=Normal(1, "start"), seed=0)
    sampler.step()  # as torch.distributed.checkpoint does
    x.detach().fill_(3)
    sampler.param_groups[0]["lr"] = 0.2
    run_paths(sampler, x, lambda x: 0 * x.sum(), 1)
    x.detach().fill_(4)
    sampler.param_groups[0]["prior"] = Normal(0.9, "start")
    assert_matches(run_paths(sampler, x, lambda x: 0 * x.sum(), 80)[-1], 3)
    late = kind([x], 0.2, num_data=1, temperature=1e-4, seed=0)
    run_paths(late, x, lambda x: 0 * x.sum(), 1)
    x.detach().fill_(9)
    late.param_groups[0]["prior"] = Normal(1, "start")
    assert_matches(run_paths(late, x, lambda x: 0 * x.sum(), 30)[-1], 9)


def stored(sampler):
    buffer = io.BytesIO()
    torch.save(sampler.state_dict(), buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def build(prior):
    x = torch.ones(3, requires_grad=True)
    x.grad = torch.ones(3)
    return x, SGLD([x], 0.1, num_data=1, prior=prior, seed=0)


@pytest.mark.parametrize(
    ("saved", "built"),
    [
        (ForceAtFive(2.0), ForceAtFive()),
        (ForceAtFive(2.0), Normal()),
        (Normal(2.0), ForceAtFive()),
        (WithAField(2.0, 3.0), None),
        (type("Normal", (ForceAtFive,), {})(2.0), Normal()),
        (Wraps(3.0), Wraps()),
    ],
    ids=name,
)
def test_a_checkpoint_brings_back_the_class_and_its_values(saved, built):
    (x, first), (y, second) = build(saved), build(built)
    second.load_state_dict(stored(first))
    first.step(), second.step()
    assert torch.equal(x, y) and type(second.param_groups[0]["prior"]) is type(saved)
    assert_same(second.state_dict(), first.state_dict())


def test_a_mutable_prior_is_loaded_in_place_and_saved_as_a_copy():
    first, mine = build(Wraps(3.0))[1], Wraps()
    state, second = first.state_dict(), build(mine)[1]
    first.param_groups[0]["prior"].shift += 1
    second.load_state_dict(state)
    assert second.param_groups[0]["prior"] is mine and (mine.weight, mine.shift) == (3.0, 0)


def test_a_prior_that_cannot_be_rebuilt_is_asked_for():
    sampler = build(Normal())[1]
    with pytest.raises(ValueError, match="class Wraps; build the sampler with one"):
        sampler.load_state_dict(stored(build(Wraps())[1]))
    assert sampler.param_groups[0]["prior"] == Normal()


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        ({"energy": lambda _, w: 1.0}, TypeError, "Mine.energy must return a tensor"),
        ({"energy": lambda _, w: w.detach().sum()}, TypeError, "autograd can follow"),
        ({"energy": lambda _, w: w.sum(), "force": lambda _, w: w.sum()}, TypeError, r"force must .* shape \(3,\)"),
        ({"energy": lambda _, w: math.nan * w.sum()}, FloatingPointError, "force of Mine"),
        ({}, TypeError, "abstract.*energy"),
    ],
)
def test_a_faulty_prior_is_named_with_nothing_changed(methods, error, message):
    params = [torch.ones(3, requires_grad=True) for _ in range(2)]
    for p in params:
        p.grad = torch.ones(3)
    with pytest.raises(error, match=message):
        SGLD(
            [{"params": params[0]}, {"params": params[1], "prior": type("Mine", (Prior,), methods)()}], num_data=1
        ).step()
    assert torch.cat(params).tolist() == [1] * 6


def test_a_centre_that_a_checkpoint_has_dropped_is_not_replaced_in_silence():
    first, second = build(Normal(mean="start"))[1], build(None)[1]
    first.step()
    state = first.state_dict()
    del state["state"][0]["centre"]  # as torch.distributed.checkpoint does, for a sampler that has none
    with pytest.warns(SamplerWarning, match="no centre for parameter 0"):
        second.load_state_dict(state)


def test_group_lp_by_hand():
    w = torch.tensor([[3.0, 4.0], [0.0, 0.0], [0.0, -9.0]], requires_grad=True)
    assert GroupLp(2.0).energy(w).item() == pytest.approx(2 * (5**0.5 + 3))
    assert GroupLp(2.0, 1, dim=-1).energy(w).item() == pytest.approx(2 * (3 + 97**0.5))
    assert GroupLp(2.0).energy(w[2]).item() == pytest.approx(6)
    slope = torch.tensor([[0.6 / 5**0.5, 0.8 / 5**0.5], [0, 0], [0, -1 / 3]])
    torch.testing.assert_close(GroupLp(2.0, smoothing=0).force(w), slope)
    torch.testing.assert_close(torch.autograd.grad(GroupLp(2.0).energy(w), w)[0], slope)
    with pytest.raises(ValueError, match=r"dim=1, which a parameter of shape \(2,\) lacks"):
        GroupLp(2.0, dim=1).force(w[0])


@pytest.mark.parametrize("kind", [QSGNHT, QHMC])
def test_group_lp_gives_each_slice_a_gamma_norm(kind):
    """Under `2 * norm`, the norm of 3 values has a Gamma(3, 2) law, whose mean is 1.5."""
    x, prior = torch.randn(300, 3, 2, requires_grad=True), GroupLp(2.0, 1, dim=1)
    sampler = kind([x], 0.3 if kind is QHMC else 0.01, num_data=1, prior=prior, chains=300, warmup=0)

    def closure():
        sampler.zero_grad()
        (loss := 0 * x.sum((1, 2))).sum().backward()
        return loss

    for _ in range(60 if kind is QHMC else 500):
        sampler.step(closure)
    assert_matches(x.norm(dim=1), 1.5)
    other = kind([x], num_data=1, chains=300)
    other.load_state_dict(sampler.state_dict())
    assert other.param_groups[0]["prior"] == prior


@pytest.mark.parametrize("kind", [QSGNHT, SGLD])
def test_a_normal_prior_with_a_std_for_each_value(kind, path):
    std, x = torch.tensor([0.5, 2.0]), torch.zeros(4000, 2, device=path[0], requires_grad=True)
    sampler = kind([x], lr=0.05, num_data=1, prior=Normal(std, mean=1.0), fused=path[1], seed=0)
    for _ in range(1500 if kind is SGLD else 400):
        x.grad = torch.zeros_like(x)
        sampler.step()
    torch.testing.assert_close(x.detach().std(0).cpu(), std, rtol=0.08, atol=0)
    loaded = kind([x], num_data=1)
    loaded.load_state_dict(sampler.state_dict())
    assert loaded.param_groups[0]["prior"] == Normal([0.5, 2.0], 1.0) != Normal([0.5, 3.0], 1.0)
    with pytest.raises(ValueError, match="std"):
        Normal([1.0, 0.0])
