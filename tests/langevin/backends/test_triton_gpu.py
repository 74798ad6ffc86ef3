"""The GPU kernel's chain: on a GPU if there is one, and otherwise in Triton's interpreter."""

import copy
import math

import pytest
import torch
from helpers import MINIBATCH, StudentT, assert_same
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._pytree import tree_leaves, tree_map_only

from qsgmc import QSGNHT, SGHMC, SGLD, SGNHT
from qsgmc.mass import LogNormal, Mixture
from qsgmc.priors import Lp, Normal, OnWeights

pytest.importorskip("triton")
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
ROUNDING = {"rtol": 2e-5, "atol": 2e-5, "equal_nan": True}


def wave(shape, phase):
    """Numbers that bfloat16 holds exactly."""
    return torch.arange(math.prod(shape)).mul(1.7).add(phase).sin().mul(64).round().div(32).view(shape)


class Run:
    """The gradients are fixed in advance, so that rounding is not magnified."""

    def __init__(self, fused, kind=QSGNHT, shapes=((2, 9),), dtype=torch.float32, lay=torch.clone, **options):
        self.device, self.lay = DEVICE if fused == "triton" else torch.device("cpu"), lay
        self.params = [lay(wave(shape, 0).to(self.device, dtype)).requires_grad_() for shape in shapes]
        groups = options.pop("groups", list)(self.params)
        self.sampler = kind(groups, 0.05, num_data=3, seed=2**40 + 5, fused=fused, **options)

    def steps(self, count, change=lambda run: None):
        for _ in range(count):
            for p in self.params:
                gradient = wave(p.shape, 1 + self.sampler.param_groups[0]["step"] ** 2)
                p.grad = self.lay(gradient.to(p.device, p.dtype))
            change(self)
            self.sampler.step()
        return self

    def state(self):
        """With the master copy in the place of half-precision weights."""
        states = [dict(self.sampler.state[p]) for p in self.params]
        for p, state in zip(self.params, states, strict=True):
            state["weights"] = state.pop("master", p.detach())
            assert torch.equal(state["weights"].to(p.dtype), p)
        plain = tree_map_only(torch.Tensor, lambda t: t.cpu().double() if t.ndim else t.item(), states)
        return copy.deepcopy(plain), self.sampler.stats


def assert_same_chain(steps, change=lambda run: None, dtype=torch.float32, **options):
    found, known = Run("triton", dtype=dtype, **options), Run(True, **options)
    torch.testing.assert_close(found.steps(steps, change).state(), known.steps(steps, change).state(), **ROUNDING)


def masked(params):
    return [{"params": params[0], "mask": wave(params[0].shape, 3) > -1}, {"params": params[1:], "lr": 0.02}]


CASES = {
    **{kind.__name__: {"kind": kind, "prior": Normal(0.7)} for kind in MINIBATCH},
    "refresh": {"refresh": 0.5, "path_length": 2, "prior": Lp(1.0), "mass": Mixture([0.5, 2.0])},
    "cold": {"temperature": 0, "prior": Lp(2.0, 1.0)},
    "spared biases": {"temperature": 0, "prior": OnWeights(Lp(2.0)), "shapes": [(2, 9), (3,)]},
    "mean": {"kind": SGNHT, "prior": Normal(0.5, 0.25), "thermostat_mass": 0.5},
    "start and mask": {"prior": Normal(0.5, "start"), "groups": masked, "shapes": [(2, 9), (3,)]},
    "a user's prior": {"kind": SGHMC, "prior": StudentT(3), "groups": masked, "shapes": [(2, 9), (3,)]},
    "chains": {"chains": 2, "path_length": 2, "groups": masked, "shapes": [(2, 9), (2,)]},
}


@pytest.mark.parametrize("name", CASES)
def test_it_takes_the_cpu_kernels_steps(name):
    assert_same_chain(3, **CASES[name])


@pytest.mark.filterwarnings("ignore:warmup=")
@pytest.mark.parametrize("name", ["QSGNHT", "SGHMC", "SGLD", "cold", "start and mask", "chains"])
@pytest.mark.slow
def test_it_warms_up_as_the_cpu_does(name):
    assert_same_chain(8, warmup=6, **CASES[name])


def unaligned(tensor):
    return tensor.new_empty(tensor.numel() + 1)[1:].view(tensor.shape).copy_(tensor)


LAYOUTS = {
    "whole and ragged": {"shapes": [(2048 + 1024 + 515,), ()]},
    "unaligned": {"shapes": [(2048,)], "lay": unaligned},
    "channels_last": {"shapes": [(4, 8, 8, 9)], "lay": lambda t: t.contiguous(memory_format=torch.channels_last)},
    "chains that start anywhere": {"shapes": [(2, 2051)], "chains": 2},
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_value_gets_the_cpu_kernels_noise(name):
    assert_same_chain(2, refresh=0.5, path_length=1, prior=Normal(), **LAYOUTS[name])


@settings(max_examples=6)
@given(st.integers(1, 4500))
def test_any_size_is_covered_and_nothing_beyond_it(size):
    found, memory = Run("triton", SGLD, [(size,)]), torch.zeros(size + 32, device=DEVICE)
    found.params[0].data = memory[16:-16].copy_(found.params[0].data)
    torch.testing.assert_close(found.steps(1).state(), Run(True, SGLD, [(size,)]).steps(1).state(), **ROUNDING)
    assert not memory[:16].any() and not memory[-16:].any()


@pytest.mark.filterwarnings("ignore:warmup=")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.slow
def test_half_precision_weights_round_the_float32_chain(dtype):
    def overwrite(run):
        if run.sampler.param_groups[0]["step"] == 3:
            run.params[0].data[::3] = 0.5 + 2**-5

    options = {"shapes": [(2048 + 3,), (1,)], "groups": masked, "prior": Normal(0.5, "start"), "warmup": 4}
    assert_same_chain(5, dtype=dtype, **options)
    assert_same_chain(4, overwrite, dtype, prior=StudentT(3))


def test_unusual_gradients_are_the_cpu_kernels():
    def change(run):
        step, (x,) = run.sampler.param_groups[0]["step"], run.params
        x.grad = [x.grad.T.contiguous().T, None, x.grad.to_sparse(), x.grad[:1].expand(2, 9)][step]

    assert_same_chain(4, change)


def test_options_may_change_between_steps():
    def change(run):
        group = run.sampler.param_groups[0]
        step = group["step"]
        group.update(lr=0.1 / (1 + step), temperature=step % 3, prior=Lp(1.0, 1 / (1 + step)), mass=LogNormal(step))
        if step == 2:
            run.sampler.state[run.params[0]]["thermostat"] = 2.5

    assert_same_chain(5, change, path_length=1)


@pytest.mark.filterwarnings("ignore:warmup=")
@pytest.mark.parametrize("stop", [2, 5])
def test_it_resumes_bit_for_bit_and_on_the_cpu_kernel(stop):
    whole = Run("triton", warmup=6).steps(stop)
    saved = copy.deepcopy((whole.params, whole.sampler.state_dict()))
    expected = whole.steps(7 - stop).state()
    for fused in ("triton", True):
        resumed = Run(fused, warmup=6)
        resumed.params[0].data.copy_(saved[0][0])
        saved[1]["param_groups"][0]["fused"] = fused
        resumed.sampler.load_state_dict(saved[1])
        found = resumed.steps(7 - stop).state()
        if fused == "triton":
            assert_same(found, expected)
        torch.testing.assert_close(found, expected, **ROUNDING)


@pytest.mark.parametrize(("bad", "dtype"), [(math.nan, torch.float32), (-math.inf, torch.bfloat16)])
@pytest.mark.parametrize("place", [700, 2047, -1])
def test_a_bad_gradient_skips_the_step_of_every_dtype_and_is_raised_later(bad, dtype, place):
    params = [torch.ones(n, dtype=d, device=DEVICE, requires_grad=True) for n, d in ((1, torch.half), (2050, dtype))]
    sampler = QSGNHT(params, num_data=1, fused="triton")

    def step(value):
        params[0].grad, params[1].grad = map(torch.ones_like, params)
        params[1].grad[place] = value
        sampler.step()
        return [v.tolist() for v in tree_leaves([params, list(sampler.state.values())]) if isinstance(v, torch.Tensor)]

    before = step(torch.finfo(dtype).max ** 0.25)
    assert step(bad) == before
    with pytest.raises(FloatingPointError, match=r"step 2: .*parameter 1 .*skipped"):
        sampler.state_dict()


def test_autograd_sees_that_the_weights_have_moved():
    run = Run("triton", SGLD)
    loss = run.params[0].square().sum()
    run.steps(1)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        loss.backward()


@pytest.mark.parametrize("fused", ["triton", True, False])
def test_the_probe_takes_sparse_and_missing_gradients(fused):
    device = DEVICE if fused == "triton" else "cpu"
    embedding = torch.nn.Embedding(20, 4, sparse=True, device=device)
    sampler = SGLD(embedding.parameters(), num_data=10, fused=fused)
    sampler.param_groups[0]["step"] = 99  # the probe starts after the first check
    for step in range(12):
        sampler.zero_grad()
        if step % 4 < 3:
            embedding(torch.tensor([1, 7], device=device)).sum().backward()
        sampler.step()
    (watch,) = sampler._health.probe._watches.values()
    rows = watch.places // 4
    assert [each.tolist() for each in watch.gradients] == [
        ((rows == 1) | (rows == 7)).mul(n).tolist() for n in (1, 1, 0)
    ]
