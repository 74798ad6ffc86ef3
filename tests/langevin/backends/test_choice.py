"""A kernel's first contact with a device, and what happens if it cannot run there."""

import sys

import numba
import pytest
import torch
from helpers import StudentT, as_a_gpu, assert_matches

from qsgmc import SGLD, SamplerWarning, native
from qsgmc.langevin.backends.triton_gpu import TritonBackend, trial

interpreter = pytest.importorskip("triton.runtime.interpreter")
pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="plants faults in the interpreter")


@pytest.fixture
def first_contact(monkeypatch):
    as_a_gpu(monkeypatch)


def stepped(fused=None, size=5, **options):
    x = torch.ones(size, requires_grad=True)
    x.grad, sampler = torch.ones(size), SGLD([x], 0.1, num_data=1, seed=0, fused=fused, **options)
    for _ in range(3):
        sampler.step()
        sampler._plan = None
    return x


def broken_compiler(monkeypatch):
    def launch(*_, **__):
        raise OSError("no C compiler")

    monkeypatch.setattr(interpreter.GridExecutor, "__call__", launch)
    return "could not build.*no C compiler"


def wrong_logarithm(monkeypatch):
    monkeypatch.setattr(interpreter.InterpreterBuilder, "create_log", interpreter.InterpreterBuilder.create_log2)
    return "failed its check against known values"


def test_a_kernel_that_passes_is_chosen_and_tried_once(first_contact, monkeypatch):
    tried, honest = [], trial.run
    monkeypatch.setattr(trial, "run", lambda *arguments: tried.append(arguments) or honest(*arguments))
    assert torch.equal(stepped(), stepped("triton")) and not torch.equal(stepped(), stepped(False))
    assert len(tried) == 1


@pytest.mark.parametrize("plant", [broken_compiler, wrong_logarithm])
def test_a_kernel_that_fails_warns_once_or_raises(plant, first_contact, monkeypatch):
    cause = plant(monkeypatch)
    with pytest.warns(SamplerWarning, match=f"{cause}.*torch path") as caught:
        assert torch.equal(stepped(), stepped(False))
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match=cause):
        stepped("triton")


def test_without_triton_or_with_a_users_prior_the_torch_path_is_quiet(first_contact, monkeypatch):
    assert torch.equal(stepped(prior=StudentT(3)), stepped(False, prior=StudentT(3)))
    monkeypatch.setattr(TritonBackend, "is_installed", classmethod(lambda _: False))
    assert torch.equal(stepped(), stepped(False))
    with pytest.raises(RuntimeError, match="not installed"):
        stepped("triton")


def test_what_it_cannot_take_is_refused_by_name(monkeypatch):
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    x.grad = torch.ones_like(x)
    with pytest.raises(ValueError, match=r"parameter 0 .*float64"):
        SGLD([x], num_data=1, fused="triton").step()
    monkeypatch.delenv("TRITON_INTERPRET")
    with pytest.raises(RuntimeError, match="TRITON_INTERPRET=1"):
        stepped("triton")


@pytest.mark.parametrize("failures", [1, 2])
def test_a_trial_that_ran_out_of_memory_is_tried_again(failures, first_contact, monkeypatch):
    errors = [torch.OutOfMemoryError("CUDA out of memory"), RuntimeError("Triton Error [CUDA]: out of memory")]
    errors = errors[:failures]

    def run(*_):
        if errors:
            raise errors.pop()

    monkeypatch.setattr(trial, "run", run)
    if failures == 2:
        with pytest.raises(torch.OutOfMemoryError):
            stepped()
    assert torch.equal(stepped(), stepped("triton"))


@pytest.mark.parametrize("earlier_steps", [0, 3])
def test_a_step_is_refused_while_a_cuda_graph_is_captured(earlier_steps, first_contact, monkeypatch):
    x = torch.ones(5, requires_grad=True)
    x.grad, sampler = torch.ones(5), SGLD([x], 0.1, num_data=1)
    for _ in range(earlier_steps):
        sampler.step()
    before = x.tolist()
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match=r"SGLD.step\(\) cannot be captured in a CUDA graph"):
        sampler.step()
    assert x.tolist() == before and sampler.param_groups[0]["step"] == earlier_steps


@pytest.mark.parametrize("fault", ["missing", "switched off"])
def test_without_numba_there_is_one_warning_and_the_torch_path(fault, monkeypatch):
    if fault == "missing":
        monkeypatch.setitem(sys.modules, "numba", None)
    else:
        monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    monkeypatch.setattr(native, "flaw", native.flaw.__wrapped__)
    monkeypatch.setitem(sys.modules, "qsgmc.native.normals", None)
    size = 100_000  # at which the torch path would borrow numba's noise
    with pytest.warns(SamplerWarning, match="CPU kernel.*numba.*torch path") as caught:
        found = stepped(size=size)
    assert len(caught) == 1 and torch.equal(found, stepped(False, size))
    assert_matches((found - 0.7).square(), 0.6)
    with pytest.raises(ValueError, match="fused=True insists"):
        stepped(True)
