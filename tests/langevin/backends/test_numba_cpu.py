import math
import os
import shutil
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from helpers import ENV, assert_matches, kernel_normals, python
from scipy import stats

import qsgmc
from qsgmc.native import threads, threefry
from qsgmc.priors import Lp


@numba.njit
def words(counter, key):
    return threefry.threefry(counter, key)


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


@pytest.mark.parametrize("size", [1, 7, 31, 33, 256, 300, 513, 545, 1024, 2500])
def test_a_step_adds_these_normals(size):
    params = [torch.zeros(size, requires_grad=True) for _ in range(2)]
    sampler = qsgmc.SGLD(params, 0.5, num_data=1, seed=9, fused=True)
    for step in range(2):
        for p in params:
            p.grad = torch.zeros_like(p.detach().zero_())
        sampler.step()
        torch.testing.assert_close(params, [kernel_normals(size, 9, tensor, step) for tensor in range(2)])


@pytest.mark.parametrize("openmp", [True, False])
def test_result_does_not_depend_on_the_threads(openmp, monkeypatch):
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: None)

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


@pytest.mark.parametrize("fused", [True, False])
def test_kinetic_energy_of_ten_million_values_is_accurate(fused):
    x = torch.zeros(10_000_000, requires_grad=True)
    x.grad = torch.ones_like(x)
    sampler = qsgmc.SGHMC([x], 0.95, num_data=1, temperature=0, fused=fused)
    sampler.step()
    assert sampler.stats["kinetic_temperature"].item() == pytest.approx((1 + 0.81) / 2 - (1 - 0.81) / 19 / 4, rel=1e-5)


THREADS = """
import os, torch, qsgmc
torch.set_num_threads(2)
x = torch.zeros(100_000, requires_grad=True)
x.grad = torch.ones_like(x)
sampler, seen = qsgmc.QSGNHT([x], num_data=1e6), []
for _ in range(50):
    x.grad.mul_(1)
    sampler.step()
    seen.append(set(os.listdir("/proc/self/task")))
assert set.union(*seen) <= seen[0], len(set.union(*seen))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
@pytest.mark.parametrize("pool", ["1", "16"])
@pytest.mark.slow
def test_no_thread_is_made_after_the_first_step(pool, monkeypatch):
    monkeypatch.setitem(ENV, "NUMBA_NUM_THREADS", pool)
    python("-c", THREADS)


@pytest.mark.slow
def test_the_cache_follows_every_file_that_the_kernel_calls_into(tmp_path, monkeypatch):
    package = shutil.copytree(
        Path(qsgmc.__file__).parent, tmp_path / "qsgmc", ignore=shutil.ignore_patterns("__pycache__")
    )
    monkeypatch.setitem(ENV, "PYTHONPATH", str(tmp_path))
    code = "import torch, qsgmc; x = torch.zeros(1, requires_grad=True); x.grad = x.data * 0"
    code += "; qsgmc.SGLD([x], num_data=1, seed=0).step(); print(x.item())"
    first = python("-c", code)
    assert list(package.rglob("*.nbi"))
    source = package / "native" / "threefry.py"
    source.write_text(source.read_text().replace("_ROUNDS = 13", "_ROUNDS = 14"))
    assert python("-c", code) != first


FORKED_BEFORE_A_STEP = """
import os, torch, qsgmc
torch.set_num_threads(2)
if os.fork():
    raise SystemExit(os.waitstatus_to_exitcode(os.wait()[1]))
from qsgmc.native import threads
print(threads.count())
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.slow
def test_a_child_of_a_parent_that_never_stepped_takes_one_thread():
    assert python("-c", FORKED_BEFORE_A_STEP) == "1\n"
