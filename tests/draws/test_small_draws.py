"""What does not change is stored once."""

import copy
import io
import math
import os
import shutil

import pytest
import safetensors.torch
import torch
from helpers import FIXTURES, assert_same
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import qsgmc
from qsgmc import SampleCollector, Samples
from qsgmc.draws import chunks, state_file, tensor_file


class Run:
    def __init__(self, size=2, **options):
        self.x, self.base = torch.zeros(2, requires_grad=True), torch.full((size,), math.nan)
        self.x.grad, self.sampler = torch.zeros(2), qsgmc.SGLD([self.x], num_data=1, seed=0)
        self.collector = SampleCollector(self.sampler, {"x": self.x, "base": self.base}, **options)

    def steps(self, values):
        """`base` takes each of `values` in turn, by a write that torch does not see."""
        for value in values:
            self.base.numpy()[0] = value
            self.sampler.step()
        return self


def size_on_disk(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


@pytest.mark.parametrize("max_samples", [None, 4])
def test_a_frozen_base_is_stored_once_also_across_a_resume(max_samples, tmp_path, small_chunks):
    options = {"size": 100_000, "max_samples": max_samples}
    state = Run(**options, directory=tmp_path / "a").steps([1] * 10).collector.state_dict()
    resumed = Run(**options, directory=tmp_path / "a")
    resumed.collector.load_state_dict(state)
    resumed.steps([1] * 10).collector.close()
    Samples.load(tmp_path / "a").save(tmp_path / "b")
    (in_memory := Run(**options).steps([1] * 20).collector).samples.save(tmp_path / "c")
    Samples(in_memory.samples).save(tmp_path / "d")
    torch.save(in_memory.state_dict(), buffer := io.BytesIO())
    assert 4e5 < buffer.tell() < 4.2e5 and len({id(draw["draws/base"]) for draw in in_memory._store._draws}) == 1
    for name in "abcd":
        assert 4e5 < size_on_disk(tmp_path / name) < 4.2e5
        assert_same(Samples.load(tmp_path / name)["base"], resumed.base.expand(1, max_samples or 20, -1))


@given(st.lists(st.sampled_from([0.0, 0.0, 0.0, -0.0, 1.0]), min_size=1, max_size=16), st.data())
def test_any_history_is_recorded_to_the_bit(tmp_path_factory, values, data):
    stop, limit = data.draw(st.integers(0, len(values))), data.draw(st.none() | st.integers(1, 5))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "_CHUNK_DRAWS", data.draw(st.integers(1, 4)))
        patch.setattr(os, "fsync", lambda _: None)
        for directory in (None, tmp_path_factory.mktemp("draws")):
            first = Run(directory=directory, max_samples=limit).steps(values[:stop])
            state = copy.deepcopy(first.collector.state_dict())
            first.steps([] if limit else [7, 7]).collector.close()
            second = Run(directory=directory, max_samples=limit)
            second.collector.load_state_dict(state)
            second.steps([*values[stop:], 0.0]).collector.close()
            found = Samples.load(directory) if directory else second.collector.samples
            assert str(found["base"][0, :, 0].tolist()) == str([*values, 0.0][-(limit or 99) :])


def test_a_live_folder_that_has_moved_on_says_to_load_again(tmp_path, small_chunks):
    run = Run(directory=tmp_path, max_samples=3).steps([0] * 6)
    early = Samples.load(tmp_path)
    run.steps([0] * 6)
    with pytest.raises(FileNotFoundError, match=r"Samples\.load again"):
        early["x"]


def test_a_pruned_models_positions_are_stored_once(tmp_path):
    model = nn.Linear(100, 100, bias=False)
    qsgmc.prune(model, keep=1000)
    sampler = qsgmc.SGLD(model.parameters(), num_data=1)
    with SampleCollector(sampler, model, directory=tmp_path):
        for _ in range(50):
            model(torch.ones(100)).sum().backward()
            sampler.step()
    assert size_on_disk(tmp_path) < 1.1 * 50 * 4000
    with pytest.warns(qsgmc.SamplerWarning, match="independent draws"):
        assert qsgmc.predict(model, Samples.load(tmp_path), torch.ones(100))[1].min() > 0


def test_a_tensor_too_large_to_repeat_is_a_view_and_has_a_summary(monkeypatch):
    monkeypatch.setattr("qsgmc.draws.samples._MOST_COPIES", 100)
    samples = Run(size=5).steps([3] * 8).collector.samples
    assert samples["base"].shape == (1, 8, 5) and samples["base"].stride(1) == 0
    assert samples.summary().loc["base[0]"].equals(Samples(samples).summary().loc["base[0]"])


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=str)
def test_a_complex_buffer_is_stored_or_refused_at_once(dtype, tmp_path):
    run, buffer = Run(), torch.tensor([1 + 2j], dtype=dtype).conj()
    if tensor_file.code_of(dtype) is None:
        with pytest.raises(TypeError, match=r"'z' is complex"):
            SampleCollector(run.sampler, {"z": buffer}, directory=tmp_path)
        return
    with SampleCollector(run.sampler, {"z": buffer}, directory=tmp_path):
        run.steps([0, 0])
    assert Samples.load(tmp_path)["z"].tolist() == [[[1 - 2j]] * 2]


def test_a_chunk_is_plain_safetensors_and_its_header_is_read_a_few_times(tmp_path, monkeypatch):
    draws = {f"x{n}": torch.randn(2, 3, n % 3).to([torch.half, torch.double][n % 2]) for n in range(200)}
    Samples(draws).save(tmp_path)
    reads, honest = [], tensor_file.read_header
    monkeypatch.setattr(tensor_file, "read_header", lambda path: reads.append(path) or honest(path))
    assert_same(dict(Samples.load(tmp_path)), draws)
    assert len(reads) == 2 and torch.equal(safetensors.torch.load_file(reads[0])["draws/x5"], draws["x5"])


def test_a_large_draw_is_written_from_the_one_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 10)
    written, honest = [], tensor_file.write_atomically
    monkeypatch.setattr(tensor_file, "write_atomically", lambda *a: written.extend(a[3:]) or honest(*a))
    held = Run(size=1000, directory=tmp_path).steps([1]).collector._store.newest()["draws/base"]
    assert held.data_ptr() in [part.obj.ctypes.data for part in written]


def test_format_2_still_opens_and_resumes(tmp_path):
    stored = shutil.copytree(FIXTURES / "samples-2", tmp_path / "stored")
    assert Samples.load(stored / "draws")["base"][0, :, 0].tolist() == [1, 1, 1, 2]
    for name, options in (("folder", {"directory": stored / "draws", "max_samples": 4}), ("memory", {})):
        run = Run(**options)
        run.collector.load_state_dict(torch.load(stored / f"{name}.pt", weights_only=True))
        assert run.steps([2]).collector.samples["base"][0, -3:, 0].tolist() == [1, 2 if options else 1, 2]


def test_a_trainers_checkpoint_of_the_draws_still_opens():
    run = Run()
    run.collector.load_state_dict(state_file.read(FIXTURES / "samples-2" / "collector.safetensors", 1))
    assert run.steps([2]).collector.samples["base"][0, :, 0].tolist() == [1, 1, 1, 2]


def test_a_value_that_comes_to_rest_in_one_chunk_keeps_its_last_value_in_the_next(tmp_path, small_chunks):
    """Only a resumed writer points to a chunk in which the value still changed."""
    state = Run(directory=tmp_path).steps([1, 2, 3]).collector.state_dict()
    resumed = Run(directory=tmp_path)
    resumed.collector.load_state_dict(state)
    resumed.steps([3, 3, 3]).collector.close()
    assert Samples.load(tmp_path)["base"][0, :, 0].tolist() == [1, 2, 3, 3, 3, 3]
