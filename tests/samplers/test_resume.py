import copy
import io
import pickle

import pytest
import torch
from helpers import ALL_SETUPS, Job, assert_same, python
from torch import nn

import qsgmc

RESUME = """
import sys, torch
from helpers import Job
states = torch.load(sys.argv[1], weights_only=True)
torch.save({name: Job(name, seed=99).load(state).run(23).state() for name, state in states.items()}, sys.argv[1])
"""


@pytest.mark.slow
def test_every_sampler_resumes_in_a_new_process(tmp_path):
    # Step 17 is in mid-path, and in the middle of one stage or another of warm-up.
    torch.save({name: Job(name).run(17).state() for name in ALL_SETUPS}, tmp_path / "state.pt")
    python("-c", RESUME, tmp_path / "state.pt")
    resumed = torch.load(tmp_path / "state.pt", weights_only=True)
    for name in ALL_SETUPS:
        assert_same(resumed[name], Job(name).run(40).state())


@pytest.mark.parametrize("setup", ALL_SETUPS)
def test_copies_go_on_alone(setup):
    job = Job(setup).run(17)
    copies = [copy.deepcopy(job), pickle.loads(pickle.dumps(job)), Job(setup, seed=1).load(job.state())]
    expected = job.run(8).state()
    for other in copies:
        assert_same(other.run(8).state(), expected)


def test_a_copy_with_a_scheduler_does_not_step_the_original():
    job = Job()
    torch.optim.lr_scheduler.StepLR(job.sampler, 1)
    copy.deepcopy(job).run(3)
    assert_same(job.model.state_dict(), Job().model.state_dict())


def test_numpy_options_load_with_weights_only():
    job, buffer = Job(), io.BytesIO()
    job.sampler.param_groups[0]["lr"] = torch.tensor([0.5]).double().numpy()[0]
    torch.save(job.sampler.state_dict(), buffer)
    assert torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)["param_groups"][0]["lr"] == 0.5


def changed(edit):
    state = Job().run(2).sampler.state_dict()
    edit(state)
    return state


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Job("SGNHT").run(2).sampler.state_dict(), "from SGNHT"),
        (lambda: torch.optim.SGD(Job().model.parameters()).state_dict(), "not a qsgmc sampler"),
        (lambda: qsgmc.QSGNHT(nn.Linear(3, 4).parameters(), num_data=1).state_dict(), "another model"),
        (lambda: changed(lambda s: s["param_groups"][0].update(format=99)), "upgrade"),
        (lambda: changed(lambda s: s["param_groups"][0].pop("seed")), "lacks"),
        (lambda: changed(lambda s: s["param_groups"][0].update(lr=-1)), "lr must be"),
        (lambda: changed(lambda s: s["state"][3].update(momentum=torch.zeros(5))), "damaged"),
        (lambda: Job().model.state_dict(), "not an optimizer's"),
    ],
)
def test_a_foreign_state_is_refused_with_nothing_changed(make, message):
    job = Job().run(5)
    with pytest.raises(ValueError, match=message):
        job.sampler.load_state_dict(make())
    assert_same(job.state(), Job().run(5).state())
