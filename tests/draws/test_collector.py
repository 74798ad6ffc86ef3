import copy
import errno
import gc
import json
import os
import shutil
import time
import tracemalloc

import pytest
import torch
from helpers import FIXTURES, Job, assert_same, run_paths
from hypothesis import given
from hypothesis import strategies as st

import qsgmc
from qsgmc import SampleCollector, Samples
from qsgmc.draws import chunks
from qsgmc.draws.file_chunks import chunk_files, chunk_path
from qsgmc.draws.stores import folder as folder_store


def walk(size=2, **options):
    x = torch.zeros(size, requires_grad=True)
    x.grad = torch.zeros(size)
    sampler = qsgmc.SGLD([x], num_data=1, seed=0)
    return x, sampler, SampleCollector(sampler, {"x": x}, **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@given(st.integers(0, 20), st.integers(1, 10), st.none() | st.integers(1, 5), st.integers(0, 100))
def test_records_copies_at_the_right_steps(burn_in, thin, max_samples, steps):
    x, sampler, collector = walk(burn_in=burn_in, thin=thin, max_samples=max_samples)
    seen = [(sampler.step(), x.tolist())[1] for _ in range(steps)]
    collector.close()
    sampler.step()
    assert collector.samples["x"].tolist() == [seen[burn_in + thin - 1 :: thin][-(max_samples or steps) :]]
    assert not collector.samples["x"].requires_grad


def test_a_lost_collector_stops_unless_it_has_a_folder(tmp_path, monkeypatch):
    x, sampler, collector = walk()
    for _ in range(3):
        collector = SampleCollector(sampler, {"x": x})
    SampleCollector(sampler, {"x": x}, directory=tmp_path)
    copiers, honest = [], SampleCollector._record
    monkeypatch.setattr(SampleCollector, "_record", lambda self: copiers.append(self) or honest(self))
    sampler.step()
    assert len(set(copiers)) == 2 and copiers[0] is collector and len(sampler._optimizer_step_post_hooks) == 2
    copiers[1].close()
    assert Samples.load(tmp_path)["x"].shape == (1, 1, 2)


def test_chains_become_the_first_axis():
    x = torch.zeros(3, 2, requires_grad=True)
    sampler = qsgmc.QHMC([x], chains=3)
    collector = SampleCollector(sampler, {"x": x, "constant": torch.ones(5)})
    seen = run_paths(sampler, x, lambda x: x.square().sum(1), 4)
    assert torch.equal(collector.samples["x"], seen.transpose(0, 1))
    assert collector.samples["constant"].shape == (3, 4, 5) and collector.samples.stats["energy"].shape == (3, 4)


@pytest.mark.parametrize("setup", ["QSGNHT", "QSGNHT-bf16", "HMC"])
@pytest.mark.parametrize("max_samples", [None, 4])
def test_a_folder_holds_what_memory_would(setup, max_samples, tmp_path, small_chunks):
    expected = Job(setup, max_samples=max_samples).run(38).collector.samples
    job = Job(setup, max_samples=max_samples, directory=tmp_path / "a").run(38)
    assert_same(job.collector.samples, expected)
    job.collector.close()
    assert_same(Samples.load(tmp_path / "a"), expected)
    assert len(chunk_files(tmp_path / "a")) == (2 if max_samples else 4)
    both = Samples.stack([Samples.load(tmp_path / "a"), expected])
    both.save(tmp_path / "b")
    assert torch.equal(Samples.load(tmp_path / "b")["0.weight"], expected["0.weight"].repeat(2, 1, 1, 1))
    with pytest.raises(FileExistsError, match="not empty"):
        both.save(tmp_path / "b")


def test_stack_refuses_runs_that_do_not_match():
    with pytest.raises(ValueError, match="equally many"):
        Samples.stack([Samples({"x": torch.zeros(1, n)}) for n in (2, 3)])
    with pytest.raises(ValueError, match="same names"):
        Samples.stack([Samples({name: torch.zeros(1, 2)}) for name in "xy"])


def test_chunks_stay_under_32_megabytes(tmp_path):
    _, sampler, collector = walk(3_000_000, directory=tmp_path)
    with collector:
        for _ in range(5):
            sampler.step()
    assert [round(path.stat().st_size / 1e6) for _, path in chunk_files(tmp_path)] == [24, 24, 12]


def test_draws_reach_the_disk_even_when_the_loop_stalls(tmp_path, monkeypatch):
    assert folder_store.FLUSH_SECONDS <= 60
    monkeypatch.setattr(folder_store, "FLUSH_SECONDS", 0.05)
    job = Job(directory=tmp_path).run(7)
    deadline = time.monotonic() + 30
    while not chunk_files(tmp_path) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert_same(Samples.load(tmp_path), job.collector.samples)


@pytest.mark.parametrize("options", [{"max_samples": 50}, {"directory": True}], ids=["newest", "folder"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This posterior needs a prior")
def test_memory_is_flat(options, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_DRAWS", 250)
    _, sampler, _collector = walk(**({"directory": tmp_path} if "directory" in options else options))
    used = []
    tracemalloc.start()
    for _ in range(3):
        for _ in range(750):
            sampler.step()
        gc.collect()
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[2] - used[1] < 20_000  # keeping 750 draws takes over ten times this


@pytest.mark.parametrize("max_samples", [None, 2])
@pytest.mark.parametrize("checkpoint_at", [0, 2, 17])
def test_resume_neither_repeats_nor_skips(checkpoint_at, max_samples, tmp_path, small_chunks):
    options = {"directory": tmp_path, "max_samples": max_samples}
    first = Job(**options).run(checkpoint_at)
    state = copy.deepcopy(first.state())
    first.run(20).collector.close()
    before = contents(tmp_path)
    second = Job(seed=1, **options).load(state)
    assert contents(tmp_path) == before
    second.run(40 - checkpoint_at).collector.close()
    assert_same(Samples.load(tmp_path), Job(max_samples=max_samples).run(40).collector.samples)
    assert list((tmp_path / "superseded-1").iterdir())


def test_max_samples_holds_in_memory_after_a_resume():
    job = Job(seed=1, max_samples=2).load(Job(max_samples=2).run(17).state())
    assert_same(job.run(23).state(), Job(max_samples=2).run(40).state())


def test_resume_from_the_middle_of_a_chunk(tmp_path):
    state = copy.deepcopy(Job(directory=tmp_path / "a").run(17).state())
    Job(directory=tmp_path / "b").run(30).collector.close()
    job = Job(directory=tmp_path / "b").load(state)
    assert_same(job.collector.samples, Job().run(17).collector.samples)
    job.run(23).collector.close()
    assert_same(Samples.load(tmp_path / "b"), Job().run(40).collector.samples)


def test_an_abandoned_collector_cannot_write_among_its_successors_draws(tmp_path):
    first = Job(directory=tmp_path).run(17)
    state = copy.deepcopy(first.state())
    first.run(6)
    Job(directory=tmp_path).load(state).run(23).collector.close()
    with pytest.raises(FileExistsError, match="taken over"):
        first.run(1)
    first.collector.close()
    assert_same(Samples.load(tmp_path), Job().run(40).collector.samples)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_names_the_file_and_loses_nothing(tmp_path, small_chunks):
    job = Job(directory=tmp_path).run(20)
    (tmp_path / "draws-000000000003.safetensors.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match=r"draws-000000000003\.safetensors") as caught:
        job.run(2)
    assert caught.value.errno == errno.ENOSPC
    assert Samples.load(tmp_path)["0.bias"].shape[1] == 3
    job.run(18).collector.close()
    assert_same(Samples.load(tmp_path), Job().run(40).collector.samples)


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:-1] + bytes([b[-1] ^ 1]), None])
def test_a_damaged_file_is_named(damage, tmp_path, small_chunks):
    Job(directory=tmp_path).run(40).collector.close()
    victim = tmp_path / "draws-000000000003.safetensors"
    victim.write_bytes(damage(victim.read_bytes())) if damage else victim.unlink()
    with pytest.raises(ValueError, match=victim.name):
        dict(Samples.load(tmp_path))
    for start, path in chunk_files(tmp_path):
        if start:
            path.unlink()
    assert_same(Samples.load(tmp_path), Job().run(13).collector.samples)


def test_a_folder_of_another_run_is_refused_untouched(tmp_path):
    Job(directory=tmp_path / "a").run(10).collector.close()
    foreign = Job(seed=1, directory=tmp_path / "b").run(10).state()
    before, job = contents(tmp_path), Job(directory=tmp_path / "a")
    for act in (
        lambda: job.run(1),
        lambda: job.collector.load_state_dict(foreign["collector"]),
        lambda: walk(directory=tmp_path / "a"),
    ):
        with pytest.raises(FileExistsError, match="another run"):
            act()
    with pytest.raises(FileExistsError, match="other files"):
        Job(directory=tmp_path)
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(job)
    assert contents(tmp_path) == before
    assert_same(job.model.state_dict(), Job().model.state_dict())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Job(thin=2).collector.state_dict(), "'thin': 2"),
        (lambda: walk(burn_in=4, thin=3)[2].state_dict(), "another model"),
        (lambda: Job().collector.state_dict() | {"format": 4}, "upgrade"),
        (lambda: Job().sampler.state_dict(), "no qsgmc format"),
    ],
)
def test_a_foreign_state_is_refused_with_nothing_changed(make, message):
    job = Job().run(10)
    with pytest.raises(ValueError, match=message):
        job.collector.load_state_dict(make())
    assert_same(job.state(), Job().run(10).state())


def test_format_1_folders_still_open(tmp_path):
    samples = Samples.load(FIXTURES / "samples-1")
    assert samples["x"].tolist() == torch.arange(12.0).view(2, 3, 2).tolist()
    assert samples.stats["energy"].tolist() == [[1, 1, 1]] * 2
    manifest = shutil.copytree(FIXTURES / "samples-1", tmp_path / "newer") / "samples.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 3}))
    with pytest.raises(ValueError, match="upgrade"):
        Samples.load(manifest.parent)


def test_a_chunk_that_another_process_wrote_is_not_overwritten(tmp_path, small_chunks):
    job = Job(directory=tmp_path).run(13)
    theirs = tmp_path / "draws-000000000003.safetensors"
    theirs.write_bytes(b"theirs")
    with pytest.raises(FileExistsError, match="another process"):
        job.run(9)
    assert theirs.read_bytes() == b"theirs"
    theirs.unlink()
    job.run(18).collector.close()
    assert_same(Samples.load(tmp_path), Job().run(40).collector.samples)


@pytest.mark.parametrize("lost", [[0], [3], [6], [3, 6], [0, 3, 6]], ids=str)
def test_a_resume_names_a_missing_chunk(lost, tmp_path, small_chunks):
    state = Job(directory=tmp_path).run(31).state()
    for start in lost:
        chunk_path(tmp_path, start).unlink()
    with pytest.raises(ValueError, match=rf"0{lost[0]}\.safetensors is missing"):
        Job(directory=tmp_path).collector.load_state_dict(state["collector"])
