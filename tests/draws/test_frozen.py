"""What the sampler does not move is neither copied nor stored again, and yet no change to it is missed."""

import contextlib
import copy
import io
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import FIXTURES, assert_same
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import qsgmc
from qsgmc import SampleCollector, SamplerWarning, Samples
from qsgmc.common import room
from qsgmc.draws import changes, recorder, transfer


class Adapted:
    """A frozen base of 64 kB under a small head."""

    def __init__(self, seed=0, device="cpu", dtype=torch.float32, **options):
        torch.manual_seed(seed)
        self.model = nn.Sequential(nn.Linear(128, 128).requires_grad_(False), nn.Linear(128, 1)).to(device, dtype)
        self.base, self.sampler = self.model[0].weight, qsgmc.SGLD(self.model.parameters(), num_data=100, seed=0)
        self.collector = SampleCollector(self.sampler, self.model, **options)

    def run(self, steps=1):
        for _ in range(steps):
            self.sampler.zero_grad()
            self.model(self.base.new_ones(2, 128)).square().mean().backward()
            self.sampler.step()
        return self


@pytest.fixture
def reads(monkeypatch):
    """The sizes of the resting tensors that are brought to the host."""
    found = []
    monkeypatch.setattr(recorder, "to_host", lambda tensor: found.append(tensor.numel()) or transfer.to_host(tensor))
    return found


@pytest.fixture(params=["sealed", "hashed"])
def marks(request, monkeypatch):
    if request.param == "hashed":  # as on a device
        monkeypatch.setattr(changes, "can_hash", lambda _: True)


def test_a_frozen_base_is_read_once(reads, marks, device):
    run = Adapted(device=device).run(5)
    second = SampleCollector(run.sampler, run.model)
    run.run(5).collector.state_dict()
    assert reads.count(128 * 128) == 2 and second.samples["0.weight"].shape == (1, 5, 128, 128)


def swap_rows(weight):
    weight.data[[3, 7]] = weight.data[[7, 3]]


def train_for_a_step(weight):
    weight.requires_grad_().grad = torch.ones_like(weight)
    qsgmc.SGLD([weight], num_data=1).step()
    weight.requires_grad_(False).grad = None


WRITES = {
    "in place": lambda w: w.add_(1),
    "through data": lambda w: w.data[5, 5].add_(1),
    "the last bit": lambda w: w.data.view(torch.int32)[-1, -1].bitwise_xor_(1),
    "all signs": lambda w: w.data.neg_(),
    "two rows swapped": swap_rows,
    "transposed": lambda w: setattr(w, "data", w.data.T),
    "new memory": lambda w: setattr(w, "data", w.data + 1),
    "through numpy": lambda w: np.add(w.numpy(), 1, out=w.numpy()),
    "through the storage": lambda w: w.untyped_storage().fill_(0),
    "a foreach operation": lambda w: torch._foreach_mul_([w.data], 0.5),
    "as an output": lambda w: torch.mm(torch.eye(128), w + 1, out=w.data),
    "another sampler's kernel": train_for_a_step,
}


@pytest.mark.parametrize("write", WRITES)
def test_no_write_to_a_frozen_weight_is_missed(write, marks):
    run, seen = Adapted(), []
    collectors = run.collector, SampleCollector(run.sampler, run.model)
    for step in range(7):
        if step in (2, 3, 5):
            WRITES[write](run.base)
        seen.append(run.run().base.clone())
    assert not torch.equal(seen[1], seen[2])
    for collector in collectors:
        assert torch.equal(collector.samples["0.weight"][0], torch.stack(seen))


@pytest.mark.parametrize("share", [lambda w: w.numpy(), np.from_dlpack, lambda w: torch.from_dlpack(w.data).numpy()])
@pytest.mark.parametrize("shared_at", [0, 2])
def test_nor_is_one_through_an_array_that_was_made_earlier(share, shared_at):
    run = Adapted().run(shared_at)
    array = share(run.base)
    run.run(4 - shared_at)
    writable = np.ctypeslib.as_array(
        array.ctypes.data_as(np.ctypeslib.ctypes.POINTER(np.ctypeslib.ctypes.c_float)), [1]
    )
    writable[0] = 7
    assert run.run().collector.samples["0.weight"][0, 3:, 0, 0].eq(7).tolist() == [False, True]


def test_nor_is_a_step_between_two_draws_of_a_weight_that_is_frozen_at_both(marks):
    run, seen = Adapted(thin=2), []
    with pytest.warns(SamplerWarning, match="begun to move"):
        for step in range(8):
            run.base.requires_grad_(step in (2, 4))
            seen.append(run.run().base.detach().clone())
    assert torch.equal(run.collector.samples["0.weight"][0], torch.stack(seen[1::2]))


@given(st.sampled_from([torch.bool, torch.bfloat16, torch.float32, torch.float64, torch.complex64]), st.data())
def test_a_hash_sees_any_bit_in_any_block(dtype, data):
    tensor = torch.zeros(data.draw(st.integers(1, 40)), 3, dtype=dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(changes, "_BLOCK", 16)
        before, bits = changes.hashed(tensor.T), tensor.view(-1).view(torch.uint8)
        assert torch.equal(changes.hashed(tensor.T), before)
        bit = 0 if dtype is torch.bool else data.draw(st.integers(0, 7))
        bits[data.draw(st.integers(0, len(bits) - 1))] ^= 1 << bit
        assert not torch.equal(changes.hashed(tensor.T), before)


def saved(state):
    torch.save(state, buffer := io.BytesIO())
    return buffer.tell(), torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


@pytest.mark.parametrize("collector_first", [False, True])
def test_a_state_leaves_the_base_to_the_model(collector_first):
    first, second = Adapted().run(5), Adapted(seed=1)
    size, state = saved(first.collector.state_dict())
    assert size < 10_000
    loads = [(second.model, first.model.state_dict()), (second.collector, state)]
    for part, its_state in [*(loads[::-1] if collector_first else loads), (second.sampler, first.sampler.state_dict())]:
        part.load_state_dict(its_state)
    assert_same(second.run(3).collector.samples, first.run(3).collector.samples)


def test_another_base_is_named_and_costs_no_draw():
    first, second = Adapted().run(5), Adapted(seed=1)
    second.collector.load_state_dict(state := first.collector.state_dict())
    with pytest.raises(ValueError, match=r"frozen weights '0\.weight', '0\.bias' from the model"):
        second.run()
    with pytest.warns(SamplerWarning, match="the draws lack those weights"):
        assert_same(second.collector.samples["1.weight"], first.collector.samples["1.weight"])
    assert_same(second.collector.state_dict(), state)


@pytest.mark.parametrize("later_draws", [0, 2])
def test_a_base_that_has_changed_stays_in_the_state(later_draws, marks):
    first, second = Adapted().run(3), Adapted()
    first.base.data.add_(1e-3)
    second.model.load_state_dict(first.run(later_draws).model.state_dict())
    second.collector.load_state_dict(first.collector.state_dict())
    assert_same(second.collector.samples, first.collector.samples)


def test_a_copy_of_a_collector_watches_its_own_base():
    twin = copy.deepcopy(Adapted().run(2))
    twin.base.data.zero_()
    assert twin.run().collector.samples["0.weight"][0].flatten(1).any(1).tolist() == [True, True, False]


@pytest.mark.parametrize("on_disk", [False, True])
def test_half_weights_that_come_back_as_float32_go_on(on_disk, tmp_path):
    options = {"directory": tmp_path if on_disk else None}
    first, second = Adapted(dtype=torch.bfloat16, **options).run(3), Adapted(**options)
    for name in ("model", "sampler", "collector"):
        getattr(second, name).load_state_dict(getattr(first, name).state_dict())
    draws = second.run(2).collector.samples["1.weight"]
    assert draws.shape[1] == 5 and torch.equal(draws[0, -1], second.model[1].weight.bfloat16())


def test_another_model_is_refused_in_a_few_lines():
    def collector(width):
        model = nn.Sequential(*(nn.Linear(width, width) for _ in range(100)))
        return SampleCollector(qsgmc.SGLD(model.parameters(), num_data=1), model)

    first, second = collector(1), collector(2)
    for ours, theirs in ((first, second), (first._sampler, second._sampler)):
        with pytest.raises(ValueError, match=r"another model: .*\(1?,? ?2, 2\)") as caught:
            ours.load_state_dict(theirs.state_dict())
        assert len(str(caught.value)) < 400


@pytest.mark.parametrize(("limit", "max_samples", "warns_at"), [(1e5, None, 2), (1e5, 50, None), (6e5, None, 291)])
def test_draws_that_will_fill_the_memory_warn_early(limit, max_samples, warns_at, monkeypatch):
    """A draw changes 516 bytes, and the base does not count."""
    monkeypatch.setattr(room, "_memory_limit", lambda: limit)
    run = Adapted(max_samples=max_samples).run((warns_at or 250) - 1)
    with pytest.warns(SamplerWarning, match="will fill.*directory=") if warns_at else contextlib.nullcontext():
        run.run()
    run.run(3)


def test_the_limit_of_a_batch_job_counts_as_the_memory(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    for name, text in {"own": "0::/job/step\n", "job/memory.max": "5000\n", "job/step/memory.max": "max\n"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(room, "_GROUPS", tmp_path)
    monkeypatch.setattr(room, "_OWN_GROUPS", tmp_path / "own")
    assert room._memory_limit() == 5000


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_copy_from_a_device_runs_beside_the_next_steps(on_disk, tmp_path, monkeypatch):
    """With stand-ins for CUDA's streams, whose copies end only when this test says so."""
    expected, done = Adapted(thin=3).run(9).collector.samples, threading.Event()
    stream = SimpleNamespace(record_event=lambda: done, wait_event=lambda event: event.wait(30))
    monkeypatch.setattr(transfer, "_has_room", lambda *_: True)
    for name, stand_in in (("current_stream", stream), ("Stream", stream), ("stream", contextlib.nullcontext())):
        monkeypatch.setattr(torch.cuda, name, lambda _, stand_in=stand_in: stand_in)
    run = Adapted(thin=3, directory=tmp_path if on_disk else None).run(5)
    assert not run.collector._arrival.done()
    done.set()
    run.run(4).collector.close()
    assert_same(Samples.load(tmp_path) if on_disk else run.collector.samples, expected)


def test_a_state_of_format_3_still_loads():
    stored, run = torch.load(FIXTURES / "collector-3.pt", weights_only=True), Adapted()
    run.base.data.copy_(torch.arange(128.0)), run.model[0].bias.zero_()
    run.collector.load_state_dict(stored)
    samples = run.collector.samples
    assert stored["format"] == 3 and torch.equal(samples["0.weight"], torch.arange(128.0).expand(1, 2, 128, 128))
    assert torch.equal(samples["1.weight"], dict(stored["draws"])["draws/1.weight"])
