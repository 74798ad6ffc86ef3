"""What earlier releases promised: their names and arguments, and all that users stored with them.

A fixture's name ends in its format. Commit 85023da wrote those of format 1 that this file opens, and acf6337 those of
format 2. 84699d0 wrote those of formats 3 and 4. They are never made again.
"""

import copy
import json
import pickle
import shutil
import tomllib

import pytest
import torch
import torch.distributed.checkpoint as dcp
import warmup_runs
from helpers import BASIS_SETUPS, FIXTURES, LATER_SETUPS, ROOT, SETUPS, Job, assert_same, python
from public_api import describe
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import qsgmc


@pytest.fixture
def states():
    return torch.load(FIXTURES / "states-1.pt", weights_only=True)


@pytest.fixture
def pickled():
    return pickle.loads((FIXTURES / "pickles-1.pkl").read_bytes())


@pytest.mark.parametrize("file", ["api-1.json", "api-2.json", "api-3.json"])
def test_every_released_name_and_argument_is_still_there(file):
    present = describe()
    for name, released in json.loads((FIXTURES / file).read_text()).items():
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


@pytest.mark.parametrize("setup", LATER_SETUPS | BASIS_SETUPS)
def test_states_of_formats_2_and_3_still_load(setup):
    stored = torch.load(FIXTURES / f"states-{3 if setup in BASIS_SETUPS else 2}.pt", weights_only=True)[setup]
    job = Job(setup, seed=5).load(stored)
    assert_same(job.sampler.state_dict(), stored["sampler"])
    assert job.run(2).sampler.param_groups[0]["step"] == 19


def test_a_state_of_format_4_still_loads():
    stored = torch.load(FIXTURES / "states-4.pt", weights_only=True)["QHMC-learning"]
    job = Job("QHMC-learning", seed=5).load(stored)
    assert_same(job.sampler.state_dict(), stored["sampler"])
    assert stored["sampler"]["param_groups"][0]["format"] == 4
    assert job.run(20).collector.samples["0.weight"].shape[1] == 3


def test_a_warmup_of_format_2_goes_on_with_a_diagonal_mass(pickled_2):
    job = Job("QSGNHT-warmup").load(torch.load(FIXTURES / "states-2.pt", weights_only=True)["QSGNHT-warmup"])
    for sampler in (job.sampler, *pickled_2["warmups"].values()):
        assert sampler.param_groups[0]["directions"] == 0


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


@pytest.mark.slow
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


@pytest.fixture(scope="module")
def warmups():
    return torch.load(FIXTURES / "warmups-2.pt", weights_only=True)


@pytest.fixture
def pickled_2():
    return pickle.loads((FIXTURES / "pickles-2.pkl").read_bytes())


@pytest.fixture
def pickled_3():
    return pickle.loads((FIXTURES / "pickles-3.pkl").read_bytes())


def assert_samples_the_gaussian(sampler):
    """Its prior is wide beside the likelihood, or else is taken away."""
    group = sampler.param_groups[0]
    group["prior"] = None if group["num_data"] < 100 else group["prior"]
    draws = warmup_runs.draws_to(sampler, 5000)[1000:]
    assert draws.square().mean().item() * group["num_data"] == pytest.approx(1, abs=0.25)


def loaded(sampler, stored):
    torch._foreach_copy_(warmup_runs.weights(sampler), stored["weights"])
    sampler.load_state_dict(stored["sampler"])
    return sampler


@pytest.mark.parametrize("stop", warmup_runs.STOPS)
@pytest.mark.parametrize("setup", warmup_runs.SETUPS)
def test_a_state_from_each_stage_of_a_warmup_opens_whole(setup, stop, warmups):
    stored = copy.deepcopy(warmups[setup][stop])
    if "triton" in setup:  # on the CPU kernel, whose state holds floats
        stored["sampler"]["param_groups"][0]["fused"] = True
        sampler = loaded(warmup_runs.build(setup), stored)
        for state in stored["sampler"]["state"].values():
            state.update({name: value.item() for name, value in state.items() if getattr(value, "ndim", 1) == 0})
    else:
        sampler = loaded(warmup_runs.build(setup), stored)
    assert_same(sampler.state_dict(), stored["sampler"])
    assert warmup_runs.run_to(sampler, warmup_runs.LENGTH).param_groups[0]["warmed"] == warmup_runs.WARMUP + 1


@pytest.mark.slow
@pytest.mark.parametrize("stop", [3, 10, 14])
@pytest.mark.parametrize("setup", ["QSGNHT", "SGHMC-chains", "SGLD", "SGNHT-float64"])
def test_a_warmup_of_format_2_goes_on_to_the_posterior(setup, stop, warmups):
    assert_samples_the_gaussian(loaded(warmup_runs.build(setup), warmups[setup][stop]))


@pytest.mark.parametrize("stop", warmup_runs.GAUSSIAN_STOPS)
@pytest.mark.parametrize("setup", warmup_runs.GAUSSIAN_SETUPS)
def test_a_warmup_in_a_basis_opens_whole(setup, stop):
    stored = torch.load(FIXTURES / "warmups-3.pt", weights_only=True)[setup][stop]
    assert_same(loaded(warmup_runs.on_gaussian(setup), stored).state_dict(), stored["sampler"])


@pytest.mark.slow
@pytest.mark.parametrize("stop", warmup_runs.GAUSSIAN_STOPS)
@pytest.mark.parametrize("setup", warmup_runs.GAUSSIAN_SETUPS)
def test_a_warmup_in_a_basis_goes_on_to_the_posterior(setup, stop):
    stored = torch.load(FIXTURES / "warmups-3.pt", weights_only=True)[setup][stop]
    assert_samples_the_gaussian(loaded(warmup_runs.on_gaussian(setup), stored))


def test_a_sampler_that_was_pickled_in_its_warmup_is_the_one_that_was_saved(pickled_2, pickled_3, warmups):
    assert len(pickled_2["warmups"]) == 6
    for (setup, stop), sampler in pickled_2["warmups"].items():
        twin = loaded(warmup_runs.build(setup), warmups[setup][stop])
        assert_same(*(warmup_runs.run_to(each, warmup_runs.LENGTH).state_dict() for each in (sampler, twin)))
    sampler = pickled_3["descent"]
    twin = loaded(
        warmup_runs.on_gaussian("QSGNHT"), {"weights": warmup_runs.weights(sampler), "sampler": sampler.state_dict()}
    )
    assert sampler.state_dict()["state"][0]["momentum"].abs().min() > 0
    assert_same(*(warmup_runs.run_to(each, 120).state_dict() for each in (sampler, twin)))


def test_pickled_pruning_of_release_3_goes_on(pickled_3):
    job, schedule = Job(), pickled_3["slim"]["schedule"]
    torch.testing.assert_close(pickled_3["compact"](job.inputs), pickled_3["slim"]["model"](job.inputs))
    job.model, job.sampler = pickled_3["slim"]["model"], schedule.optimizer
    for _ in range(7):
        job.run(1)
        schedule.step()
    assert qsgmc.compact(job.model, job.inputs).get_submodule("0").out_features == 2
    assert pickled_3["functions"] == [qsgmc.each_draw, qsgmc.integrations.pyro.sample]


def test_pickled_jobs_of_formats_2_and_3_go_on(pickled_2, pickled_3):
    for setup, parts in (pickled_2["jobs"] | pickled_3["jobs"]).items():
        job = Job(setup)
        vars(job).update(parts)
        twin = Job(setup, seed=5).load(job.state())
        assert_same(job.run(9).state(), twin.run(9).state())
        assert job.sampler.param_groups[0]["step"] == 26


def test_a_pickled_sparsify_steers_as_released(pickled_2):
    job, stored = Job(), pickled_2["sparsify"]
    job.model, job.sampler = stored["model"], stored["schedule"].optimizer
    for _ in range(6):
        job.run(1)
        stored["schedule"].step()
    assert stored["schedule"].strength == pytest.approx(stored["strength after 14"], rel=1e-5)


def test_pickled_values_of_format_2_open_whole(pickled_2, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    assert_same(pickled_2["on disk"]["0.weight"], qsgmc.Samples.load("pickled-2")["0.weight"][:, :4])
    assert pickled_2["report"].kept == 6 and pickled_2["chains"](torch.ones(3)).shape == (2, 1)
    assert pickled_2["values"][:2] == [qsgmc.priors.GroupLp(1.0, dim=1), qsgmc.priors.Normal(2.0, "start")]
    assert pickled_2["values"][2].check(torch.arange(3.0)) and type(pickled_2["values"][3]) is qsgmc.SamplerWarning
    names = ["sample", "predict", "predict_draws", "prune", "densify", "compact"]
    assert pickled_2["functions"] == [getattr(qsgmc, name) for name in names]


@pytest.mark.filterwarnings("ignore::qsgmc.SamplerWarning")
def test_pickled_draws_of_sample_resume(pickled_2):
    first, options = pickled_2["sampled"], {"draws": 5, "chains": 2, "progress": False, "compile": False}
    longer = qsgmc.sample(lambda v: -v["x"].square().sum() / 2, {"x": torch.zeros(2)}, resume=first, **options)
    assert longer["x"].shape == (2, 10, 2) and torch.equal(longer["x"][:, :5], first["x"])


def test_a_pickled_callback_keeps_its_draws():
    assert pickle.loads((FIXTURES / "callback-2.pkl").read_bytes()).samples["0.weight"].shape == (1, 3, 4, 3)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize(("setup", "version"), [("QSGNHT-warmup", 2), ("QSGNHT-basis", 3)])
def test_a_distributed_checkpoint_from_within_a_warmup_still_loads(setup, version):
    job = Job(setup, seed=5)
    state = dict(zip(("model", "sampler"), get_state_dict(job.model, job.sampler), strict=True))
    dcp.load(state, checkpoint_id=FIXTURES / f"distributed-{version}")
    set_state_dict(job.model, job.sampler, model_state_dict=state["model"], optim_state_dict=state["sampler"])
    torch.testing.assert_close(job.sampler.state_dict()["state"], dict(enumerate(state["sampler"]["state"].values())))
    assert job.run(20).sampler.param_groups[0]["warmed"] == 25


def test_the_version_is_that_of_the_project():
    assert (
        qsgmc.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    )
