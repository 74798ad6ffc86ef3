import math

import pytest
import torch

import qsgmc
from qsgmc.schedules import Cyclical


def cyclical():
    x = torch.zeros(3, requires_grad=True)
    x.grad = torch.ones(3)
    sampler = qsgmc.QSGNHT([x], 0.1, num_data=1, temperature=2.0)
    return sampler, Cyclical(sampler, 10, exploration=0.6), qsgmc.SampleCollector(sampler, {"x": x})


def test_cyclical_explores_cold_and_records_the_rest():
    sampler, schedule, collector = cyclical()
    for step in range(20):
        group = sampler.param_groups[0]
        assert group["lr"] == pytest.approx(0.05 * (1 + math.cos(math.pi * (step % 10) / 10)))
        assert group["temperature"] == (0 if step % 10 < 6 else 2)
        sampler.step()
        schedule.step()
    assert collector.samples["x"].shape == (1, 8, 3)


@pytest.mark.parametrize("stop", [3, 8])
def test_cyclical_resumes(stop):
    sampler, schedule, _ = cyclical()
    for _ in range(stop):
        sampler.step()
        schedule.step()
    other, other_schedule, _ = cyclical()
    other_schedule.load_state_dict(schedule.state_dict())
    for _ in range(12):
        for key in ("lr", "temperature", "exploring"):
            assert other.param_groups[0][key] == sampler.param_groups[0][key]
        for each in (sampler, schedule, other, other_schedule):
            each.step()
