"""What earlier releases promised: their names and arguments, and all that users stored with them.

The fixtures that end in -1 were written by commit 85023da. They are never made again.
"""

import json
import pickle
import shutil

import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers import FIXTURES, LATER_SETUPS, SETUPS, Job, assert_same, python
from public_api import describe
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import qsgmc


@pytest.fixture
def states():
    return torch.load(FIXTURES / "states-1.pt", weights_only=True)


@pytest.fixture
def pickled():
    return pickle.loads((FIXTURES / "pickles-1.pkl").read_bytes())


def test_every_released_name_and_argument_is_still_there():
    present = describe()
    for name, released in json.loads((FIXTURES / "api-1.json").read_text()).items():
        assert name in present
        assert [argument for argument in released if argument not in present[name]] == [], name
        positional = [argument for argument in released if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert present[name][: len(positional)] == positional, name
        assert [new for new in present[name] if new not in released and new[2] == "required"] == [], name


@pytest.mark.parametrize("setup", SETUPS)
def test_format_1_states_still_load(setup, states):
    stored = states[setup]
    job = Job(setup, seed=5).load(stored)
    assert_same(job.sampler.state_dict()["state"], stored["sampler"]["state"])
    assert_same(job.collector.state_dict(), stored["collector"])
    assert job.run(2).sampler.param_groups[0]["step"] == 19


@pytest.mark.parametrize("setup", LATER_SETUPS)
def test_format_2_states_still_load(setup):
    stored = torch.load(FIXTURES / "states-2.pt", weights_only=True)[setup]
    job = Job(setup, seed=5).load(stored)
    assert_same(job.sampler.state_dict(), stored["sampler"])
    assert job.run(2).sampler.param_groups[0]["step"] == 19


@pytest.mark.parametrize("setup", SETUPS)
def test_a_pickled_sampler_and_collector_go_on(setup, pickled):
    job = Job(setup)
    vars(job).update(pickled["jobs"][setup])
    before, twin = job.collector.samples["0.weight"], Job(setup, seed=5).load(job.state())
    assert_same(job.run(9).state(), twin.run(9).state())
    assert "noise_share" not in job.collector.samples.stats  # its earlier draws have none
    assert job.sampler.param_groups[0]["step"] == 26
    draws = job.collector.samples["0.weight"]
    assert torch.equal(draws[:, : before.shape[1]], before)
    assert draws.shape[1] == (0 if setup.startswith("QHMC") else 7)  # QHMC is still warming up


def test_pickled_samples_and_values_open_whole(pickled, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    samples, x = pickled["samples"], torch.arange(12.0).view(2, 3, 2)
    for name, copies in (("made", 1), ("on disk", 1), ("stacked", 2)):
        assert torch.equal(samples[name]["x"], x.repeat(copies, 1, 1))
        assert torch.equal(samples[name].stats["energy"], torch.ones(2 * copies, 3))
    assert_same(samples["collected"], pickled["jobs"]["QSGNHT"]["collector"].samples)
    assert samples["collected"]["0.weight"].shape == (1, 4, 4, 3)
    assert pickled["report"].compression == 4 and pickled["schedule"].cycle_length == 10
    assert pickled["functions"] == [qsgmc.sample, qsgmc.predict, qsgmc.prune]


def test_a_pickle_loads_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['samples']['made'])"
    assert "chains=2, draws=3" in python("-c", code, FIXTURES / "pickles-1.pkl")


@pytest.mark.parametrize("setup", ["QSGNHT", "QHMC-learning"])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_still_loads(setup, pickled):
    """It refuses to load into a state that has a key which it lacks."""
    job, expected = Job(setup, seed=5), pickled["jobs"][setup]
    model, sampler = get_state_dict(job.model, job.sampler)
    state = {"model": model, "sampler": sampler, "collector": job.collector.state_dict()}
    dcp.load({setup: state}, checkpoint_id=FIXTURES / "distributed-1")
    set_state_dict(job.model, job.sampler, model_state_dict=state["model"], optim_state_dict=state["sampler"])
    job.collector.load_state_dict(state["collector"])
    assert_same(job.state(), {name: part.state_dict() for name, part in expected.items()})


def test_a_run_that_wrote_a_format_1_folder_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "resumable-1" / "draws", tmp_path / "draws")
    before = qsgmc.Samples.load(folder)["0.weight"]
    job = Job(seed=5, directory=folder).load(torch.load(FIXTURES / "resumable-1" / "state.pt", weights_only=True))
    job.run(8).collector.close()
    after = qsgmc.Samples.load(folder)["0.weight"]
    assert after.shape[1] == 7 and torch.equal(after[:, :4], before)
    assert torch.equal(after[0, -1], job.model[0].weight)
