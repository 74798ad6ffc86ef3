"""Unusual memory, and all that may change between two steps of a plan that is kept."""

import copy

import pytest
import torch
from helpers import assert_same
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._pytree import tree_map_only

from qsgmc import QSGNHT, SGLD, SGNHT
from qsgmc.langevin.backends.torch_ops import pieces
from qsgmc.langevin.plan import Plan
from qsgmc.mass import LogNormal
from qsgmc.priors import Normal


class Wrapper(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        made = torch.Tensor._make_wrapper_subclass(cls, inner.shape, inner.stride(), dtype=inner.dtype)
        made.inner = inner
        return made

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        inner_args, inner_kwargs = tree_map_only(Wrapper, lambda tensor: tensor.inner, (args, kwargs or {}))
        result = op(*inner_args, **inner_kwargs)
        return args[0] if op._schema.is_mutable else tree_map_only(torch.Tensor, Wrapper, result)


class Opaque(Wrapper):
    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        raise NotImplementedError(op)


class Tagged(nn.Parameter):
    pass


def no_storage(x):
    x.grad = None
    torch.sgn(x).sum().backward()
    return x.grad


GRADIENTS = {
    "no storage": no_storage,
    "zero tensor": lambda x: torch._efficientzerotensor(x.shape),
    "negative bit": lambda x: torch._neg_view(torch.ones(x.shape)),
    "conjugate": lambda x: torch.complex(*torch.ones(2, *x.shape)).conj().imag,
    "expanded": lambda x: torch.ones(()).expand(x.shape),
    "wrapper": lambda x: Wrapper(torch.ones(x.shape)),
    "unaligned": lambda x: torch.frombuffer(bytearray(b"?" * 99), dtype=torch.float32, count=x.numel(), offset=1).view(
        x.shape
    ),
}
WEIGHTS = {
    "plain": lambda: torch.ones(2, 3),
    "scalar": lambda: torch.ones(()),
    "negative bit": lambda: torch._neg_view(torch.ones(2, 3)),
    "gaps": lambda: torch.ones(2, 6)[:, ::2],
    "subclass": lambda: Tagged(torch.ones(2, 3)),
    "wrapper": lambda: Wrapper(torch.ones(2, 3)),
}


def values(tensor):
    return torch.empty(tensor.shape).copy_(tensor.detach())


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("gradient", GRADIENTS)
def test_unusual_memory_gives_sgds_result(gradient, weights, fused):
    for kind, momentum in ((SGLD, 0), (SGNHT, 0.9)):
        x = WEIGHTS[weights]().requires_grad_()
        plain = values(x).requires_grad_()
        ours = kind([x], 0.1, num_data=1, temperature=0, fused=fused)
        theirs = torch.optim.SGD([plain], 0.1, momentum)
        for _ in range(4):
            x.grad = GRADIENTS[gradient](torch.ones(x.shape, requires_grad=True))
            plain.grad = values(x.grad)
            ours.step(), theirs.step()
        torch.testing.assert_close(values(x), plain.detach())


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("victim", ["weights", "gradient", "momentum"])
@pytest.mark.parametrize("left", [0, 64])
def test_freed_memory_is_an_error_and_no_crash(victim, left, fused):
    x = torch.ones(50_008)[8:].requires_grad_()
    x.grad = torch.ones(50_008)[8:]
    sampler = QSGNHT([x], num_data=1, fused=fused)
    for _ in range(3):
        sampler.step()
    {"weights": x, "gradient": x.grad, "momentum": sampler.state[x]["momentum"]}[victim].untyped_storage().resize_(left)
    with pytest.raises(ValueError, match=r"parameter 0.* freed"):
        sampler.step()


@pytest.mark.parametrize(
    ("weights", "fused", "message"),
    [
        (Opaque(torch.ones(3)), None, "is a Opaque"),
        (Wrapper(torch.ones(3)), True, "fused=True needs .* plain"),
        (torch.ones(1).expand(3), None, "share memory"),
    ],
    ids=["opaque", "wrapper", "expanded"],
)
def test_weights_that_cannot_be_moved_are_refused(weights, fused, message):
    weights.requires_grad_().grad = torch.ones(3)
    with pytest.raises((TypeError, ValueError), match=message):
        SGLD([weights], num_data=1, fused=fused).step()


def test_state_made_in_inference_mode_serves_outside_it():
    x = torch.ones(3, requires_grad=True)
    x.grad, sampler = torch.ones(3), QSGNHT([x], num_data=1, fused=False)
    with torch.inference_mode():
        sampler.step()
    sampler.step()
    assert sampler.param_groups[0]["step"] == 2


def set_data(p, change):
    p.data = change(p.data)


def replace_momentum(p, sampler):
    if "momentum" in (state := sampler.state.get(p, {})):
        state["momentum"] = state["momentum"] / 2


CHANGES = [
    lambda p, s: None,
    lambda p, s: setattr(p, "skip", not getattr(p, "skip", False)),
    lambda p, s: set_data(p, torch.clone),
    lambda p, s: set_data(p, lambda x: x.T.contiguous().T),
    lambda p, s: set_data(p, torch.Tensor.double),
    lambda p, s: set_data(p, torch.Tensor.bfloat16),
    lambda p, s: set_data(p, torch.Tensor.float),
    lambda p, s: p.share_memory_(),
    lambda p, s: s.state.pop(p, None),
    replace_momentum,
    lambda p, s: s.param_groups[0].update(lr=0.01 - s.param_groups[0]["lr"]),
    lambda p, s: s.param_groups[0].update(fused=False if s.param_groups[0]["fused"] is None else None),
    lambda p, s: s.param_groups[0].update(prior=Normal(mean="start")),
    lambda p, s: s.param_groups[0].update(prior=Normal(2)),
    lambda p, s: s.param_groups[0].update(mass=LogNormal(diagonal=not s.param_groups[0]["mass"].diagonal)),
    lambda p, s: s.param_groups[0]["params"].reverse(),
    lambda p, s: s.reseed(4),
]


@given(st.lists(st.tuples(st.sampled_from(CHANGES), st.integers(0, 2)), min_size=4, max_size=8))
def test_a_kept_plan_takes_the_steps_of_a_new_one(changes):
    def run(keep):
        params = [torch.linspace(-1, 1, 3 * n).view(3, n).requires_grad_() for n in (2, 3, 4)]
        sampler = QSGNHT(list(params), 0.01, num_data=1, seed=0)
        for change, which in changes:
            change(params[which], sampler)
            for _ in range(3):
                for p in params:
                    p.grad = None if getattr(p, "skip", False) else p.detach().clone()
                sampler._plan = sampler._plan if keep else None
                sampler.step()
        return params, sampler.state_dict()

    assert_same(run(keep=True), run(keep=False))


def test_the_plan_is_kept_while_only_numbers_change(monkeypatch):
    made, honest = [], Plan.__init__
    monkeypatch.setattr(Plan, "__init__", lambda *arguments: made.append(honest(*arguments)))
    model = nn.Linear(3, 3)
    sampler = QSGNHT(model.parameters(), num_data=1)
    for step in range(1, 20):
        sampler.zero_grad()
        model(torch.ones(3)).sum().backward()
        sampler.param_groups[0].update(lr=0.01 / step, prior=Normal(step), temperature=step % 2)
        sampler.step()
    assert len(made) == 2


@given(st.lists(st.lists(st.integers(0, 6), max_size=3), min_size=1, max_size=6), st.integers(1, 40), st.booleans())
def test_pieces_cover_every_value_once_within_their_limit(shapes, limit, reverse):
    tensors = [torch.zeros(shape).permute(list(range(len(shape)))[:: -1 if reverse else 1]) for shape in shapes]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "ON_CPU", pieces.Limits(limit + 1, limit // 2 + 2, 2))
        cut = pieces.cut(tensors)
    for piece in cut:
        flat = piece.read(tensors, torch.float32)
        assert 0 < len(flat) <= limit + 1
        piece.write(flat.add_(1), tensors)
    assert all((tensor == 1).all() for tensor in tensors)


@pytest.mark.parametrize("options", [{}, {"mass": torch.linspace(0.5, 2, 108)}], ids=["scalar", "diagonal"])
def test_cutting_and_packing_change_no_result(options, monkeypatch):
    def run(limits):
        monkeypatch.setattr(pieces, "ON_CPU", pieces.Limits(*limits))
        params = [torch.linspace(-1, 1, 3 * n).view(n, 3).T.requires_grad_() for n in (2, 3, 30, 1)]
        sampler = SGNHT(params, 0.1, num_data=1, temperature=0, prior=Normal(), fused=False, **options)
        for _ in range(4):
            for p in params:
                p.grad = p.detach().sin()
            sampler.step()
        return params, sampler.stats

    torch.testing.assert_close(run((16, 12, 1)), run((1000, 1, 1)), equal_nan=True)


@given(st.lists(st.tuples(st.sampled_from(["lr", "refresh", "path_length", "step"]), st.integers(1, 7)), max_size=6))
@pytest.mark.parametrize("chains", [None, 2])
def test_settings_that_are_kept_are_those_that_would_be_worked_out(chains, changes):
    def run(keep):
        x = torch.linspace(-1, 1, 6).view(2, 3).requires_grad_()
        sampler = QSGNHT([x], 0.01, num_data=1, chains=chains, seed=0)
        for name, count in [("lr", 7), *changes]:
            sampler.param_groups[0][name] = count / 100 if name in ("lr", "refresh") else count
            for _ in range(count):
                x.grad, sampler._plan = x.detach().clone(), sampler._plan if keep else None
                sampler.step()
        return x, sampler.state_dict(), sampler.stats

    assert_same(run(keep=True), run(keep=False))


@pytest.mark.parametrize("chains", [None, 2])
def test_what_was_read_does_not_change_with_later_steps(chains):
    x = torch.ones(2, 3, requires_grad=True)
    x.grad, sampler = torch.ones(2, 3), QSGNHT([x], num_data=1, chains=chains)
    for _ in range(3):
        sampler.step()
    read = sampler.stats, sampler.state_dict()["state"][0]["thermostat"]
    before = copy.deepcopy(read)
    sampler.step()
    assert_same(read, before)


def test_a_step_that_was_refused_leaves_no_fault_for_the_next():
    params = [torch.ones(3, requires_grad=True), torch.ones(3, dtype=torch.float64, requires_grad=True)]
    sampler = SGLD(params, num_data=1)
    params[0].grad, params[1].grad = torch.full((3,), torch.nan), torch.ones_like(params[1])
    params[1].grad.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="freed"):
        sampler.step()
    params[0].grad, params[1].grad = map(torch.ones_like, params)
    sampler.step()
    assert sampler.param_groups[0]["step"] == 1


@pytest.mark.parametrize("fused", [True, False])
def test_a_table_whose_memory_has_moved_is_not_written_at_its_old_address(fused):
    def run(shared):
        x = torch.ones(2, 3, requires_grad=True)
        x.grad, sampler = torch.ones(2, 3), QSGNHT([x], num_data=1, chains=2, seed=0, fused=fused)
        for step in range(6):
            if shared and step == 3:  # as sending it to another process does
                sampler.state[x]["thermostat"].share_memory_()
            sampler.step()
        return x, sampler.state_dict()

    assert_same(run(shared=True), run(shared=False))
