"""Whatever fails, and wherever, a folder opens, holds every draw that was confirmed, and its run can go on."""

import copy
import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers import ENV, Job, assert_same

import qsgmc
from qsgmc import SampleCollector, Samples
from qsgmc.draws.file_chunks import chunk_path
from qsgmc.draws.stores import folder as folder_store
from qsgmc.draws.stores import folder_lock

OPERATIONS = [(os, name) for name in ("replace", "rename", "unlink", "mkdir", "fsync")]
OPERATIONS += [(Path, "open"), (Path, "iterdir"), (shutil, "copy")]
LENGTH = 20
pytestmark = pytest.mark.usefixtures("small_chunks")


class Walk:
    """Each step is a draw. `base` changes now and then, so that chunks point to earlier ones."""

    def __init__(self, state=None, **options):
        self.x, self.base = torch.zeros(2, requires_grad=True), torch.zeros(1)
        self.x.grad, self.sampler = torch.zeros(2), qsgmc.SGLD([self.x], num_data=1, seed=0, fused=False)
        self.collector = SampleCollector(self.sampler, {"x": self.x, "base": self.base}, **options)
        if state:
            self.x.data.copy_(state[0])
            self.sampler.load_state_dict(state[1])
            self.collector.load_state_dict(state[2])

    def to(self, step):
        while (taken := self.sampler.param_groups[0]["step"]) < step:
            self.base.fill_(taken // 8)
            self.sampler.step()
        return self

    def state(self):
        return copy.deepcopy((self.x.data, self.sampler.state_dict(), self.collector.state_dict()))


@pytest.fixture(scope="module")
def known():
    """Each step's values, read without a collector."""
    walk = Walk()
    return [[*walk.to(step).x.tolist(), walk.base.item()] for step in range(1, LENGTH + 1)]


class Story:
    """A run to step 14, and one that resumes it from step 8, in the middle of a chunk. Any part may be tried again."""

    def __init__(self, folder, max_samples, middle):
        self.options, self.middle = {"directory": folder, "max_samples": max_samples}, middle
        # The checkpoint that the user would resume from, and its step.
        self.checkpoint, self.confirmed = None, 0

    def save(self, step):
        self.checkpoint, self.confirmed = self.walk.to(step).state(), step

    def start(self):
        self.walk = Walk(self.checkpoint, **self.options)

    def go_back(self):
        self.checkpoint, self.confirmed = self.middle, 8

    def parts(self):
        yield from (self.start, lambda: self.save(4), lambda: self.save(14), self.go_back)
        yield from (self.start, lambda: self.save(15), lambda: self.walk.to(LENGTH).collector.close())


def watch(patch, before, after):
    for owner, name in OPERATIONS:

        def act(*arguments, _honest=getattr(owner, name), **named):  # noqa: B008
            before()
            found = _honest(*arguments, **named)
            after(found)
            return found

        patch.setattr(owner, name, act)


def assert_holds(folder, known, confirmed, max_samples):
    """A run of true draws, which reaches the last one that was confirmed."""
    if not confirmed and not (folder / "samples.json").exists():
        return
    samples = Samples.load(folder)
    found = torch.cat([samples["x"], samples["base"]], 2)[0].tolist()
    if not found:  # under max_samples, all that came before the checkpoint may have been pushed out by later draws
        assert not confirmed or (max_samples and confirmed == 8)
        return
    stop = known.index(found[-1]) + 1
    assert found == known[stop - len(found) : stop] and stop >= confirmed
    assert len(found) == min(stop, max_samples or stop) or (max_samples and any(folder.glob("superseded-*")))


@pytest.fixture(params=[None, 4, 9], ids="max_samples={}".format)
def story(request, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    middle = Walk(directory=tmp_path / "twin", max_samples=request.param).to(8).state()
    return lambda name: Story(tmp_path / str(name), request.param, middle)


def assert_ends_whole(story, known):
    samples, limit = Samples.load(story.options["directory"]), story.options["max_samples"] or LENGTH
    assert torch.cat([samples["x"], samples["base"]], 2)[0].tolist() == known[-limit:]


@pytest.mark.parametrize(
    ("error", "is_late"),
    [
        (PermissionError(errno.EACCES, "refused"), False),
        (OSError(errno.EIO, "lost on the way back"), True),
        (KeyboardInterrupt(), False),
        (KeyboardInterrupt(), True),
    ],
    ids=["refused", "done but reported as failed", "interrupted before", "interrupted after"],
)
@pytest.mark.slow
def test_each_file_operation_fails_in_turn(error, is_late, story, known):
    for victim in itertools.count():
        run, calls, failed = story(victim), itertools.count(), []

        def strike(result=None):
            if next(calls) == victim:  # noqa: B023
                failed.append(getattr(result, "close", bool)())  # noqa: B023
                raise error

        for part in run.parts():
            try:
                with pytest.MonkeyPatch.context() as patch:
                    watch(patch, *((lambda: None, strike) if is_late else (strike, lambda _: None)))
                    part()
            except (OSError, KeyboardInterrupt):
                assert failed
                assert_holds(run.options["directory"], known, run.confirmed, run.options["max_samples"])
                part()
        assert_ends_whole(run, known)
        if not failed:
            break
    assert victim > 50


@pytest.mark.slow
def test_a_kill_at_each_file_operation(story, known, tmp_path):
    """A copy of the folder is what a kill at that moment would leave."""
    run, kills, copying = story("live"), [], []

    def kill(_=None):
        if not copying and run.options["directory"].exists():
            copying.append(True)
            kills.append(story(len(kills)))
            kills[-1].checkpoint, kills[-1].confirmed = run.checkpoint, run.confirmed
            shutil.copytree(run.options["directory"], kills[-1].options["directory"])
            copying.clear()

    with pytest.MonkeyPatch.context() as patch:
        watch(patch, lambda: None, kill)
        for part in run.parts():
            part()
    assert len(kills) > 50
    for killed in kills:
        folder = killed.options["directory"]
        assert_holds(folder, known, killed.confirmed, killed.options["max_samples"])
        if killed.checkpoint or not chunk_path(folder, 0).exists():  # draws without a checkpoint are not overwritten
            killed.start()
            killed.walk.to(LENGTH).collector.close()
            assert_ends_whole(killed, known)


def test_each_file_operation_of_save_fails_in_turn(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    samples = Samples({"x": torch.randn(2, 8)})
    for victim in range(20):
        calls, folder = itertools.count(), tmp_path / str(victim)

        def strike():
            if next(calls) == victim:  # noqa: B023
                raise KeyboardInterrupt

        try:
            with pytest.MonkeyPatch.context() as patch:
                watch(patch, strike, lambda _: None)
                samples.save(folder)
        except KeyboardInterrupt:
            with pytest.raises(FileNotFoundError, match="holds no samples"):
                Samples.load(folder)
            samples.save(folder)
        assert_same(Samples.load(folder), samples)


def test_a_failed_timed_write_is_raised_by_the_next_step(tmp_path, monkeypatch, known):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    walk = Walk(directory=tmp_path).to(3)
    monkeypatch.setattr(folder_store, "FLUSH_SECONDS", 0.01)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", full)
        walk.to(4)
        deadline = time.monotonic() + 30
        while walk.collector._store._timed_error is None and time.monotonic() < deadline:
            time.sleep(0.01)
        for _ in range(2):
            with pytest.raises(OSError, match=r"draws-0+3\.safetensors: No space"):
                walk.to(5)
        assert walk.x.tolist() == known[3][:2]
    walk.to(LENGTH).collector.close()
    assert_holds(tmp_path, known, LENGTH, None)


def test_a_gap_that_an_earlier_release_left_among_dropped_chunks_is_passed_over(tmp_path, known):
    walk = Walk(directory=tmp_path, max_samples=4).to(3)
    first = chunk_path(tmp_path, 0).read_bytes()
    state = walk.to(15).state()
    chunk_path(tmp_path, 0).write_bytes(first)
    assert_holds(tmp_path, known, 15, 4)
    Walk(state, directory=tmp_path, max_samples=4).to(LENGTH).collector.close()
    assert not chunk_path(tmp_path, 0).exists()


def test_a_notebook_can_delete_the_folder_and_start_again(tmp_path, known):
    earlier = Walk(directory=tmp_path / "draws").to(5)
    shutil.rmtree(tmp_path / "draws")
    later = Walk(directory=tmp_path / "draws").to(2)
    earlier.collector.close()
    later.to(LENGTH).collector.close()
    assert_holds(tmp_path / "draws", known, LENGTH, None)


def test_a_file_system_without_locks_warns_and_works(tmp_path, monkeypatch, known):
    def unsupported(_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(folder_lock.FileLock, "acquire", unsupported)
    with pytest.warns(qsgmc.SamplerWarning, match="has no locks"):
        Walk(directory=tmp_path).to(7).collector.close()
    assert_holds(tmp_path, known, 7, None)


WRITER = """
import os, signal, sys, torch
from helpers import Job
from qsgmc.draws import chunks
chunks._CHUNK_DRAWS = 3
job = Job(directory=sys.argv[1]).run(17)
torch.save(job.state(), sys.argv[2])
job.run(9)
if not (child := os.fork()):  # as a DataLoader's worker, it outlives a killed parent
    signal.pause()
print(child, flush=True)
input()
os.replace = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
job.run(100)
"""


@pytest.mark.slow
def test_a_second_process_is_refused_until_the_first_is_killed(tmp_path):
    folder, pipes = tmp_path / "draws", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER, folder, tmp_path / "state.pt"], env=ENV, **pipes) as writer:
        worker = int(writer.stdout.readline())
        try:
            job = Job(directory=folder).load(torch.load(tmp_path / "state.pt", weights_only=True))
            with pytest.raises(FileExistsError, match="another process is writing"):
                job.run(1)
            assert_same(Samples.load(folder), Job().run(26).collector.samples)
            writer.stdin.write(b"\n"), writer.stdin.flush()
            assert writer.wait(60) == -signal.SIGKILL and list(folder.glob("*.partial"))
            assert_same(Samples.load(folder), Job().run(26).collector.samples)
            job.run(23).collector.close()
        finally:
            os.kill(worker, signal.SIGKILL)
    assert_same(Samples.load(folder), Job().run(40).collector.samples)
