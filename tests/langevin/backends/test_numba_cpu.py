import math

import numba
import numpy as np
import pytest
import torch
from helpers import assert_matches
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qsgmc
from qsgmc._precision import segment_sums
from qsgmc.langevin import rule as langevin
from qsgmc.langevin.backends import numba_cpu as fused
from qsgmc.langevin.backends.numba_cpu import threefry
from qsgmc.priors import Lp, Normal


@numba.njit
def words(counter, key):
    return threefry.threefry(counter, key)


def kernel_normals(size, seed=0, tensor=0, step=0, stream=0, shard=0):
    key = tuple(map(np.uint32, (seed, 0, tensor, shard)))
    out = np.zeros((-(-size // threefry.BLOCK), threefry.BLOCK), np.float32)
    for block, row in enumerate(out):
        threefry.fill_normals(row, threefry.BLOCK, block, stream, step, key)
    return torch.from_numpy(out).flatten()[:size]


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ("0 0 0 0", "0 0 0 0", "531c7e4f 39491ee5 2c855a92 3d6abf9a"),
        (
            "243f6a88 85a308d3 13198a2e 03707344",
            "a4093822 299f31d0 082efa98 ec4e6c89",
            "4aa71d8f 734738c2 431fc6a8 ae6debf1",
        ),
    ],
)
def test_threefry_known_answers(counter, key, expected):
    counter, key, expected = (
        tuple(np.uint32(int(word, 16)) for word in text.split()) for text in (counter, key, expected)
    )
    assert words(counter, key) == expected


def test_normals_have_the_right_moments_and_tails():
    z = kernel_normals(8_000_000).double()
    for power, moment in enumerate([0, 1, 0, 3, 0, 15], 1):
        assert_matches(z**power, moment)
    for edge in (1, 2, 3, 4):
        assert_matches(z > edge, stats.norm.sf(edge))
        assert_matches(z < -edge, stats.norm.sf(edge))
    assert 4.8 < z.abs().max() < 6.7
    assert stats.kstest(z[:1_000_000].numpy(), "norm").pvalue > 1e-3


def assert_unrelated(a, b):
    assert_matches(a * b, 0)
    assert_matches((a.square() - 1) * (b.square() - 1), 0)


@pytest.mark.parametrize("lag", [1, 2, 8, 256, 512, 768, 1024])
def test_normals_are_independent_across_values(lag):
    z = kernel_normals(500_000)
    assert_unrelated(z[lag:], z[:-lag])


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"tensor": 1}, {"step": 1}, {"step": 2**32}, {"stream": 1}, {"shard": 1}]
)
def test_normals_are_independent_across_keys(change):
    assert_unrelated(kernel_normals(500_000), kernel_normals(500_000, **change))


@given(
    sizes=st.lists(st.sampled_from([1, 7, 256, 300, 513, 1024, 2500]), min_size=1, max_size=3),
    prior=st.sampled_from([None, Normal(0.3), Lp(2), Lp(2, 1), Lp(2, 0.1), Lp(2, 1.7), Lp(2, 2), Lp(2, smoothing=0)]),
    tau=st.sampled_from([0.0, 0.01, 2.0]),
    refresh=st.sampled_from([0.0, 0.4, 1.0]),
    thermostat=st.sampled_from([-9.0, 0.0, 1.0, 12.0]),
    previous=st.sampled_from([None, 0.2]),
)
def test_kernel_equals_the_reference_given_the_same_noise(sizes, prior, tau, refresh, thermostat, previous):
    x, v, g = torch.randn(3, sum(sizes))
    x[0] = 0
    c = langevin.coefficients(0.02, 0.9, tau, 0.6, 0.9, previous, refresh)
    thermostats = [thermostat * (1 + index) for index in range(len(sizes))]
    z, fresh = (torch.cat([kernel_normals(n, 5, i, 3, stream) for i, n in enumerate(sizes)]) for stream in (0, 1))
    force = g if prior is None else g + prior.force(x) / 10
    move, momentum, sums = langevin.step(v, force, torch.tensor(thermostats).double(), sizes, c, z, fresh)
    expected = x + move

    tensors = fused.Tensors(*(list(part.split(sizes)) for part in (x, v, g)), list(range(len(sizes))))
    kinetic = tensors.step(thermostats, c, prior, 10.0, seed=5, shard=0, step=3)
    torch.testing.assert_close(x, expected, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(v, momentum, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(torch.from_numpy(kinetic), sums[0], rtol=1e-4, atol=1e-6)


def test_sgld_kernel_equals_the_reference():
    x = torch.randn(1500, requires_grad=True)
    x.grad = torch.randn(1500)
    expected = x + langevin.overdamped_move(x.grad + x.detach() / 4, 0.01, 0.5, kernel_normals(1500, seed=9))
    qsgmc.SGLD([x], 0.01, num_data=4, temperature=2, prior=Normal(), seed=9, fused=True).step()
    torch.testing.assert_close(x, expected)


def test_result_does_not_depend_on_the_threads():
    def run(threads):
        params = [torch.linspace(-1, 1, size).requires_grad_() for size in (50_001, 3, 20_000)]
        sampler = qsgmc.QSGNHT(params, 0.01, num_data=1, prior=Lp(1), refresh=0.5, seed=0)
        torch.set_num_threads(threads)
        try:
            for _ in range(7):
                for p in params:
                    p.grad = p.detach().clone()
                sampler.step()
            params[2].grad[-1] = math.inf
            with pytest.raises(FloatingPointError, match="parameter 2"):
                sampler.step()
            assert torch.get_num_threads() == threads
        finally:
            torch.set_num_threads(1)
        return torch.cat(params)

    assert torch.equal(run(1), run(2))
    assert torch.equal(run(1), run(3))


def test_kinetic_energy_of_ten_million_values_is_accurate():
    x = torch.zeros(10_000_000, requires_grad=True)
    x.grad = torch.ones_like(x)
    sampler = qsgmc.SGHMC([x], 0.95, num_data=1, temperature=0)
    sampler.step()
    assert sampler.stats["kinetic_temperature"].item() == pytest.approx((1 + 0.81) / 2 - (1 - 0.81) / 19 / 4, rel=1e-5)
    assert segment_sums(x.grad * 0.1, [len(x)]).item() == pytest.approx(1e6, rel=1e-7)
