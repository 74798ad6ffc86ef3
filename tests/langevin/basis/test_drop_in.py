"""A sampler with a learned basis is still an optimizer like any other."""

import copy
import io
import math
import pickle

import pytest
import torch
from helpers import MINIBATCH, StudentT, assert_matches, assert_same
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import qsgmc
from qsgmc import QSGNHT, SGLD, SamplerWarning
from qsgmc.langevin import slots
from qsgmc.priors import Lp, Normal

# With two directions: two blocks of one form, a wide side of each kind, a kernel, a lone vector and a lone number.
SHAPES = [(4, 3), (4,), (4, 3), (4,), (10, 11), (3, 2, 2, 2), (3,), (9,), ()]


def build(kind=QSGNHT, chains=None, dtype=torch.float32, shapes=SHAPES, **options):
    shapes = [(chains, *shape) if chains else shape for shape in shapes]
    params = [torch.linspace(-1, 1, math.prod(shape)).view(shape).to(dtype).requires_grad_() for shape in shapes]
    options = {"num_data": 9, "prior": Normal(), "warmup": 30, "directions": 2, "seed": 0, **options}
    return kind(params, 0.05, chains=chains, **options)


def params_of(sampler):
    return [p for group in sampler.param_groups for p in group["params"]]


def steps(sampler, count, prepare=lambda gradient: gradient):
    """Along noisy, correlated gradients, which are a function of the weights and the step."""
    for _ in range(count):
        generator = torch.Generator().manual_seed(sampler.param_groups[0]["step"])
        for p in params_of(sampler):
            noise = torch.randn(p.shape, generator=generator) + torch.randn((), generator=generator)
            p.grad = prepare((p.detach() + noise).to(p.dtype)) if p.requires_grad else None
        sampler.step()
    return sampler


def outcome(sampler):
    return [p.detach() for p in params_of(sampler)], sampler.state_dict()


@given(
    kind=st.sampled_from(MINIBATCH),
    chains=st.sampled_from([None, 2]),
    fused=st.sampled_from([None, False]),
    dtype=st.sampled_from([torch.float32, torch.bfloat16, torch.float64]),
    prior=st.sampled_from([None, Normal("learned"), Normal("learned", "start"), StudentT(3), Lp(1, 1.5)]),
    directions=st.sampled_from([0, 2, 64]),
    stop=st.integers(0, 22),
)
@pytest.mark.slow
def test_it_resumes_bit_for_bit_from_any_step(stop, **options):
    first, second, file = steps(build(warmup=12, **options), stop), build(warmup=12, seed=1, **options), io.BytesIO()
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch._foreach_copy_(outcome(second)[0], outcome(first)[0])
    assert_same(outcome(steps(first, 23 - stop)), outcome(steps(second, 23 - stop)))


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda sampler: pickle.loads(pickle.dumps(sampler))])
def test_a_copy_goes_on_alike_through_later_renewals_and_probes(twin_of):
    sampler = steps(build(prior=Normal("learned")), 110)
    twin, earlier = twin_of(sampler), copy.deepcopy(sampler.state_dict())
    assert_same(outcome(steps(twin, 60)), outcome(steps(sampler, 60)))
    bases = (tree_leaves(state["state"][0]["warmup"])[-1] for state in (earlier, sampler.state_dict()))
    assert not torch.equal(*bases)


def test_the_descent_gets_further_down_a_narrow_valley_than_adam():
    x, truth = torch.randn(1000, 1) + 0.05 * torch.randn(1000, 12), torch.randn(12, 3) / 3

    def distance(directions):
        torch.manual_seed(0)
        weight = torch.zeros(3, 12, requires_grad=True)
        sampler = QSGNHT([weight], 0.01, num_data=1000, warmup=1000, directions=directions)
        for rows in torch.randint(1000, (500, 50)):
            weight.grad = (x[rows] @ (weight.detach().T - truth) + 0.1 * torch.randn(50, 3)).T @ x[rows] / 50
            sampler.step()
        return (weight.detach().T - truth).norm()

    assert distance(4) < distance(0) / 2


def test_rounds_change_nothing_but_the_memory(monkeypatch):
    together = steps(build(fused=True), 3)
    monkeypatch.setattr(slots, "ROUND_SIZE", 20)
    apart = steps(build(fused=True), 3)
    assert len(apart._plan.backends) > len(together._plan.backends) + 2
    torch.testing.assert_close(outcome(apart)[0], outcome(together)[0], rtol=1e-3, atol=1e-3)


def test_the_order_in_memory_sparse_gradients_and_autocast_change_nothing():
    def final(layout=torch.contiguous_format, prepare=lambda gradient: gradient):
        weight = torch.linspace(-1, 1, 48).view(4, 3, 2, 2).to(memory_format=layout).requires_grad_()
        sampler = QSGNHT([weight], 0.05, num_data=9, temperature=0, prior=Normal(), warmup=40, directions=2)
        return steps(sampler, 25, prepare).param_groups[0]["params"][0]

    known = final()
    torch.testing.assert_close(final(torch.channels_last), known, rtol=1e-3, atol=1e-3)
    assert torch.equal(final(prepare=torch.Tensor.to_sparse), known)
    with torch.autocast("cpu"):
        assert torch.equal(final(), known)


def test_the_gradients_are_left_as_they_were():
    sampler = steps(build(prior=None), 10)
    before = [p.grad.clone() for p in params_of(sampler)]
    sampler.step()
    assert_same([p.grad for p in params_of(sampler)], before)


def test_half_precision_weights_keep_small_moves_and_notice_a_write():
    sampler = steps(build(dtype=torch.bfloat16), 40)
    weight = params_of(sampler)[0]
    master = sampler.state[weight]["master"]
    assert torch.equal(master.bfloat16(), weight) and not torch.equal(master, weight.float())
    weight.data.fill_(50)
    assert (steps(sampler, 1).state[weight]["master"] - 50).abs().max() < 1


def test_a_bad_gradient_changes_nothing(monkeypatch):
    monkeypatch.setattr(slots, "ROUND_SIZE", 20)
    sampler = steps(build(), 7)
    before = copy.deepcopy(outcome(sampler))
    params_of(sampler)[7].grad[0] = math.inf
    with pytest.raises(FloatingPointError, match=r"parameter 7.*nothing was changed"):
        sampler.step()
    assert_same(outcome(sampler), before)


def test_a_damaged_basis_is_refused():
    sampler = steps(build(), 4)
    state = copy.deepcopy(sampler.state_dict())
    state["state"][0]["warmup"][1]["rows"]["vectors"] = torch.eye(3)
    with pytest.raises(ValueError, match="state of parameter 0 is damaged"):
        sampler.load_state_dict(state)


@pytest.mark.parametrize("value", [-1, 2.5, None])
def test_directions_is_a_whole_number(value):
    with pytest.raises((TypeError, ValueError), match="directions"):
        build(directions=value)


def has_basis(sampler):
    return ["basis" in sampler.state[p] for p in params_of(sampler)]


def test_what_is_tied_to_the_axes_stays_on_them():
    a, b, c, d, e = (torch.zeros(3, 4, requires_grad=True) for _ in range(5))
    groups = [{"params": a}, {"params": b, "directions": 0}, {"params": c, "prior": Lp(1)}]
    groups += [{"params": d, "mask": torch.eye(3, 4).bool()}, {"params": e, "mass": torch.arange(1.0, 13)}]
    assert has_basis(steps(QSGNHT(groups, num_data=9, warmup=30), 3)) == [True, False, False, False, False]
    assert not d[0, 1:].any()
    assert has_basis(steps(build(warmup=0), 3)) == [False] * len(SHAPES)


def test_sparsify_takes_the_steps_of_a_diagonal_mass():
    def final(directions):
        sampler = build(directions=directions)
        schedule = qsgmc.schedules.Sparsify(sampler, 10, strength=1.0)
        for _ in range(10):
            steps(sampler, 1), schedule.step()
        return outcome(sampler)[0]

    assert_same(final(64), final(0))


@pytest.mark.parametrize("change", ["directions", "frozen bias"])
def test_a_basis_that_no_longer_fits_hands_its_state_back_to_the_axes(change):
    """At temperature 0 and without a gradient, the weights then coast on in the same direction."""
    sampler = steps(build(qsgmc.SGHMC, shapes=[(4, 3), (4,)], prior=None), 45)
    weight, bias = params_of(sampler)
    sampler.param_groups[0]["temperature"] = 0
    basis, state = sampler.state[weight]["basis"], sampler.state[weight]
    left, right = basis["rows"]["vectors"][0], basis["columns"]["vectors"][0]
    momentum = left @ torch.cat([state["momentum"], sampler.state[bias]["momentum"][:, None]], 1) @ right.T
    start = weight.detach().clone()
    sampler.param_groups[0].update(directions=0) if change == "directions" else bias.requires_grad_(False)
    steps(sampler, 1, torch.zeros_like)
    assert torch.equal((weight - start).sign(), momentum[:, :3].sign())
    kept = sampler.state[weight]["momentum"] / momentum[:, :3]
    torch.testing.assert_close(kept, kept.mean().expand(4, 3), rtol=1e-3, atol=0)


@pytest.mark.parametrize("shape", [(4096, 4096), (100_000, 64)])
def test_the_state_grows_by_the_sides_of_a_wide_weight(shape, monkeypatch):
    monkeypatch.setattr("qsgmc.common.noise.generator", lambda *_: None)
    monkeypatch.setattr("qsgmc.langevin.basis.kronecker.Stack.renew", lambda *_: None)  # it needs real numbers
    weight = torch.empty(shape, device="meta", requires_grad=True)
    weight.grad, sampler = torch.empty_like(weight), QSGNHT([weight], num_data=9, warmup=100, seed=0)
    sampler.step()
    held = [leaf for leaf in tree_leaves(sampler.state[weight]["basis"]) if isinstance(leaf, torch.Tensor)]
    directions = 16 * shape[0] + 64 * shape[1]
    assert directions < sum(tensor.numel() for tensor in held) < 2.1 * directions


@pytest.mark.parametrize(
    ("shape", "directions"), [((200, 784), 16), ((784, 200), 64), ((150, 384), 150), ((9000, 16), 16)], ids=str
)
def test_the_rows_of_a_large_weight_get_fewer_directions_unless_they_may_be_its_inputs(shape, directions):
    sampler = steps(build(shapes=[shape], directions=64), 1)
    assert sampler.state[params_of(sampler)[0]]["basis"]["rows"]["moment"].shape[2] == directions


def test_a_stored_basis_keeps_its_form(monkeypatch):
    first = steps(build(directions=4, shapes=[(10, 30), (10,)]), 5)
    monkeypatch.setattr("qsgmc.langevin.basis.matrices._LARGE", 1)
    second = build(directions=4, shapes=[(10, 30), (10,)])
    second.load_state_dict(first.state_dict())
    torch._foreach_copy_(outcome(second)[0], outcome(first)[0])
    assert_same(outcome(steps(first, 40)), outcome(steps(second, 40)))


def test_more_directions_than_memory_can_hold_are_refused():
    sampler = build(shapes=[(10**6,)], directions=10**9)
    with pytest.raises(ValueError, match=r"directions=1000000000 would take .* GB"):
        steps(sampler, 1)
    assert not sampler.state


@pytest.mark.parametrize("kind", [QSGNHT, SGLD])
@pytest.mark.parametrize("prior", [Normal(), Normal("learned")], ids=str)
def test_a_parameter_without_values_is_ignored(kind, prior):
    sampler = build(kind, shapes=[(0, 3), (3, 3), (0,)], warmup=200, prior=prior)
    collector = qsgmc.SampleCollector(sampler, dict(zip("abc", params_of(sampler), strict=True)))
    steps(sampler, 410).load_state_dict(sampler.state_dict())
    assert collector.samples["a"].shape == (1, 210, 0, 3) and sampler.stats["noise_share"][1] > 0


def test_tensors_of_one_shape_share_their_products():
    class Products(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            self.count += "mm" in op.overloadpacket.__name__
            return op(*args, **(kwargs or {}))

    def products(layers):
        sampler = steps(build(shapes=[(20, 6), (20,)] * layers), 7)
        with Products() as counted:
            steps(sampler, 1)
        return counted.count

    assert products(1) == products(6) > 0


@pytest.mark.parametrize("kind", [QSGNHT, SGLD])
def test_a_tensor_that_is_unfrozen_gets_a_warmup_and_the_user_is_told(kind):
    model = nn.ParameterDict({"old": torch.zeros(3), "new": torch.full((1000,), 3.0)})
    model["new"].requires_grad_(False)
    sampler = kind(model.parameters(), 0.05, num_data=20, warmup=400)
    collector = qsgmc.SampleCollector(sampler, model)
    steps(sampler, 405)
    model["new"].requires_grad_()
    with pytest.warns(SamplerWarning, match="stood still in the 5 draws so far. Those are of another model"):
        steps(sampler, 1)
    steps(sampler, 400)
    assert collector.samples["new"].shape[1] == 5
    steps(sampler, 1)
    assert collector.samples["new"].shape[1] == 6
    # The noise that all values share is too loud for so few steps to place their mean within its posterior sd.
    assert 0.7 < 20 * model["new"].var() < 1.3 and model["new"].mean().abs() < 0.3


def test_a_new_group_is_news_too_but_not_before_the_first_draw():
    x, early, late = (torch.zeros(2, requires_grad=True) for _ in range(3))
    sampler = QSGNHT([x], num_data=9)
    collector = qsgmc.SampleCollector(sampler, {"x": x}, burn_in=3)
    steps(sampler, 2).add_param_group({"params": early})
    steps(sampler, 4).add_param_group({"params": late})
    with pytest.warns(SamplerWarning, match="parameter 2.*another model"):
        steps(sampler, 1)
    assert collector.samples["x"].shape[1] == 4


@pytest.mark.slow
def test_channels_last_and_half_precision_sample_the_right_variance():
    weight = torch.zeros(16, 8, 4, 4, dtype=torch.bfloat16).to(memory_format=torch.channels_last).requires_grad_()
    sampler = QSGNHT([weight], 0.01, num_data=1, prior=Normal(), warmup=600, directions=8)
    steps(sampler, 2000, torch.zeros_like)
    assert_matches(weight.square(), 1)


def test_a_group_may_warm_up_anew_while_another_is_being_probed():
    x, y, late = (torch.zeros(3, requires_grad=True) for _ in range(3))
    late.requires_grad_(False)
    sampler = steps(QSGNHT([{"params": x}, {"params": [y, late]}], 0.01, num_data=9, warmup=90), 170)
    late.requires_grad_()
    assert [group["warmed"] for group in steps(sampler, 40).param_groups] == [91, 39]


def test_after_the_descent_a_basis_forgets_four_times_more_slowly_than_the_squares():
    """docs/equations.md. Without a gradient, both running means only fade."""
    weight = torch.zeros(5, 6, requires_grad=True)
    sampler = steps(QSGNHT([weight], 0.01, num_data=9, warmup=2400, directions=2), 1804)
    state = sampler.state[weight]

    def logs():
        return torch.stack([state["basis"]["rows"]["moment"][0].trace(), state["squares"].sum()]).log()

    before = logs()
    steps(sampler, 32, torch.zeros_like)
    moment, squares = logs() - before
    assert moment.item() == pytest.approx(squares.item() / 4, rel=0.05)
