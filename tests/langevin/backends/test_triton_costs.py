"""What a step of the GPU kernel launches, reads and writes, counted in Triton's interpreter."""

import contextlib
import mmap
import sys
from collections import Counter

import numpy as np
import pytest
import torch
from helpers import kernel_normals
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from qsgmc import QSGNHT, SGLD
from qsgmc.health import head
from qsgmc.langevin.backends.triton_gpu import TritonBackend
from qsgmc.langevin.rule import Settings
from qsgmc.mass import LogNormal
from qsgmc.priors import Lp, Normal

interpreter = pytest.importorskip("triton.runtime.interpreter")
pytestmark = [
    pytest.mark.skipif(torch.cuda.is_available(), reason="counts in the interpreter"),
    pytest.mark.filterwarnings("ignore:warmup="),
]


class Launches(TorchDispatchMode):
    """Notes each of torch's operations, and each kernel's launch. Only the kernels in `runs` are run."""

    def __init__(self, runs=()):
        super().__init__()
        self.runs, self.operations, self.kernels = runs, [], []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if not op.is_view and op.namespace == "aten":
            self.operations.append((op.overloadpacket.__name__, getattr(result, "nbytes", 0)))
        return result

    @contextlib.contextmanager
    def watching(self):
        honest = interpreter.GridExecutor.__call__

        def launch(executor, *arguments, **constants):
            # All that Triton would compile a new variant for.
            variant = [(a.dtype, a.data_ptr() % 16) if isinstance(a, torch.Tensor) else a for a in arguments]
            self.kernels.append((executor.fn.__name__, variant, constants))
            if executor.fn.__name__ in self.runs:
                with _disable_current_modes():
                    honest(executor, *arguments, **constants)

        with pytest.MonkeyPatch.context() as patch, self:
            patch.setattr(interpreter.GridExecutor, "__call__", launch)
            yield self


def prepared(sizes, dtypes=(torch.float32,), groups=list, **options):
    for dtype in dtypes:
        assert TritonBackend.flaw(torch.device("cpu"), dtype) is None
    params = [torch.zeros(size, dtype=dtype, requires_grad=True) for size in sizes for dtype in dtypes]
    for p in params:
        p.grad = torch.ones_like(p)
    return QSGNHT(groups(params), num_data=100, fused="triton", **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtypes": (torch.float32, torch.bfloat16)},
        {"groups": lambda params: [{"params": p, "lr": 0.01 * n, "mask": p == 0} for n, p in enumerate(params, 1)]},
        {"chains": 2, "prior": Normal(mean="start")},
        *[{"warmup": warmup, "prior": Lp(1)} for warmup in (2, 10, 100)],
    ],
    ids=["plain", "dtypes", "groups", "chains", "learned", "tuning", "descent"],
)
def test_a_step_is_one_small_copy_and_three_kernels_for_each_dtype(options):
    sampler = prepared([(2, 5000)] * 30, directions=0, **options)
    for _ in range(9):
        with Launches().watching() as launches:
            sampler.step()
    dtypes = len(options.get("dtypes", [None]))
    assert Counter(name for name, *_ in launches.kernels) == dict.fromkeys(("check", "step", "finish"), dtypes)
    # So there is no temporary, and nothing that could wait.
    assert [name for name, _ in launches.operations] == ["copy_"] * dtypes
    # For each of 30 groups: its settings, its gradient's address, and a part of the head.
    assert all(size <= 30 * 8 * (len(Settings._fields) + 2) for _, size in launches.operations)


def test_in_a_basis_the_kernel_still_moves_the_values_and_launches_do_not_grow_with_the_layers():
    def step(layers):
        sampler = prepared([(6, 5), (6,)] * layers, prior=Normal("learned"), warmup=4, directions=2)
        for _ in range(7):
            with Launches().watching() as launches:
                sampler.step()
        return [name for name, *_ in launches.kernels], [name for name, _ in launches.operations]

    assert step(2) == step(7) and step(2)[0] == ["check", "step", "finish"]


def test_no_option_compiles_anew_or_waits():
    sampler, seen = prepared([10, 3], warmup=6, directions=0), []
    for step in range(1, 40):
        options = {"lr": 1 / step, "mass": LogNormal(step % 4), "temperature": step % 3, "prior": Lp(1, 1 / step)}
        sampler.param_groups[0].update(options, refresh=step % 2)
        with Launches().watching() as launches:
            sampler.step()
        seen.append(launches.kernels)
        operations = [name for name, _ in launches.operations]
        # Every fifth step may keep a few numbers on the device, for the warnings.
        assert step <= head.FIRST_STEPS or operations == ["copy_"] or step % 5 == 1
        assert step <= head.FIRST_STEPS or not {"_local_scalar_dense", "_to_copy", "nonzero"} & set(operations)
    assert len(seen[0]) == 3 and all(kernels == seen[0] for kernels in seen)


def bytes_moved(size, monkeypatch, **options):
    sampler, moved = prepared([size], prior=Normal(), **options), []
    with Launches().watching():
        for _ in range(4):
            sampler.step()

    def counted(name, place_of_mask):
        honest = getattr(interpreter.InterpreterBuilder, name)

        def access(builder, pointers, *rest):
            used = np.broadcast_to(rest[place_of_mask].data, pointers.data.shape).sum()
            moved.append(used * max(pointers.get_element_ty().primitive_bitwidth // 8, 1))
            return honest(builder, pointers, *rest)

        patch.setattr(interpreter.InterpreterBuilder, name, access)

    with monkeypatch.context() as patch:
        counted("create_masked_load", 0), counted("create_masked_store", 1)
        sampler.step()
    return sum(moved)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, 24), ({"warmup": 2, "directions": 0}, 32), ({"dtypes": [torch.bfloat16]}, 24)],
    ids=str,
)
def test_bytes_for_each_value(options, expected, monkeypatch):
    one, three = (bytes_moved(2048 * chunks, monkeypatch, **options) for chunks in (1, 3))
    # The rest is each chunk's entries of the tables, which all chunks of a tensor share.
    assert expected <= (three - one) / 4096 < expected + 0.5


@pytest.mark.skipif(sys.platform != "linux", reason="maps memory that is never used")
def test_offsets_have_64_bits(monkeypatch):
    size, no_reserve = 2**32 + 2048 + 7, 0x4000
    assert TritonBackend.flaw(torch.device("cpu"), torch.float32) is None
    x, gradient = (
        torch.frombuffer(mmap.mmap(-1, 4 * size, mmap.MAP_PRIVATE | no_reserve), dtype=torch.float32) for _ in range(2)
    )
    gradient[2**32 :] = 3
    x.requires_grad_().grad = gradient
    # Only the programs of the last two chunks, and that of the one row.
    first, honest = 2**32 // 2048, interpreter.GridExecutor.__call__

    def launch(executor, *arguments, **constants):
        if executor.fn.__name__ != "finish":
            executor.grid = (executor.grid[0] - first,)
            honest(executor, *arguments, **constants)

    monkeypatch.setattr(interpreter.GridExecutor, "__call__", launch)
    monkeypatch.setattr(
        interpreter.InterpreterBuilder, "set_grid_idx", lambda b, n, *_: setattr(b, "grid_idx", (n + first, 0, 0))
    )
    sampler = SGLD([x], 0.5, num_data=1, seed=9, fused="triton")
    sampler.step()
    torch.testing.assert_close(x.data[2**32 :], kernel_normals(2048 + 7, 9, first=2**32) - 1.5)
    assert not x.data[:4096].any() and not x.data[2**32 - 4096 : 2**32].any()
    gradient[-1] = torch.nan
    sampler.step()
    with pytest.raises(FloatingPointError, match="step 2"):
        sampler.state_dict()
