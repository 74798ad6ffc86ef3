"""The cases of `distributed_cases.py` that are for FSDP2 alone."""

import importlib.util
import math
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from helpers import Job, assert_matches, assert_same
from integration.ranks import case, gathered, shard, spread
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import distribute_tensor

import qsgmc
from qsgmc.mass import Fixed
from qsgmc.priors import GroupLp, Normal, Prior


def skip_unless_fsdp_averages():
    model = shard(nn.Linear(1, 2, bias=False))
    model(torch.ones(1)).sum().backward()
    if model.weight.grad.full_tensor()[0] != 1:
        pytest.skip("on a CPU, this torch's FSDP2 sums the ranks' gradients")


@case("fused", "reference", "diagonal", "sgld", "warmup")
def fsdp_samples_the_right_variance_with_noise_of_its_own(variant, folder):
    model = shard(nn.Linear(3000, 2))
    options = {
        "reference": {"fused": False},
        "warmup": {"warmup": 200},
        "diagonal": {"mass": Fixed(torch.linspace(0.5, 2, 6002))},
    }.get(variant, {})
    kind = qsgmc.SGLD if variant == "sgld" else qsgmc.QSGNHT
    sampler = kind(model.parameters(), 0.02, num_data=1, prior=Normal(), **options)
    collector = qsgmc.SampleCollector(sampler, model, burn_in=399)
    for p in model.parameters():
        p.grad = torch.zeros_like(p)
    for _ in range(400):
        sampler.step()
    draw = collector.samples["weight"][0, 0]
    assert draw.shape == (2, 3000)
    assert_matches(draw.square(), 1)
    assert_matches(draw[0] * draw[1], 0)
    assert_same(*gathered(sampler.stats))


@case("fused", "reference")
def fsdp_at_temperature_zero_is_one_process(variant, folder):
    skip_unless_fsdp_averages()

    def make(params):
        return qsgmc.SGNHT(params, 0.05, num_data=1, temperature=0, fused=variant == "fused")

    job, alone = spread("SGNHT", shard, sampler=make).run(10), Job()
    alone.sampler = torch.optim.SGD(alone.model.parameters(), 0.05, momentum=0.9)
    torch.testing.assert_close(
        {k: v[0, -1] for k, v in job.collector.samples.items()}, dict(alone.run(10).model.state_dict())
    )


@case("0", "2", "64")
def fsdp_descends_in_the_basis_of_one_process_and_resumes_on_fewer_shards(directions, folder):
    def run(wrap, group, count, state=None):
        torch.manual_seed(0)
        model = wrap(nn.Sequential(nn.Linear(11, 5), nn.Linear(5, 1)).double())
        options = {"num_data": 8, "prior": Normal("learned"), "warmup": 100, "directions": int(directions)}
        sampler = qsgmc.QSGNHT(model.parameters(), 0.01, process_group=group, **options)
        if state is not None:
            stored = dict(zip("ms", get_state_dict(model, sampler), strict=True))
            dcp.load(stored, checkpoint_id=state)
            set_state_dict(model, sampler, model_state_dict=stored["m"], optim_state_dict=stored["s"])
        for _ in range(count):
            generator = torch.Generator().manual_seed(sampler.param_groups[0]["step"])
            for p in model.parameters():
                gradient = torch.randn(p.shape, generator=generator, dtype=p.dtype)
                p.grad = (
                    distribute_tensor(gradient, p.device_mesh, p.placements) if hasattr(p, "placements") else gradient
                )
            sampler.step()
        return model, sampler

    model, sampler = run(shard, "auto", 12)
    dcp.save(dict(zip("ms", get_state_dict(model, sampler), strict=True)), checkpoint_id=folder)
    alone = init_device_mesh("cpu", (2, 1), mesh_dim_names=("ranks", "shards"))["shards"]
    resumed, known = run(lambda m: fully_shard(m, mesh=alone), None, 12, folder)[0], run(lambda m: m, None, 24)[0]
    found = {name: value.full_tensor() for name, value in resumed.state_dict().items()}
    torch.testing.assert_close(found, dict(known.state_dict()), rtol=1e-4, atol=1e-4)


@case("0", "2")
def shards_probe_together_though_only_one_is_loud(directions, folder):
    model = shard(nn.Linear(40, 4))
    sampler = qsgmc.QSGNHT(model.parameters(), 0.01, num_data=1, prior=Normal(), warmup=200, directions=int(directions))
    with pytest.warns(qsgmc.SamplerWarning, match="noise supplies"):
        for step in range(700):
            for p in model.parameters():
                p.grad = torch.zeros_like(p)
                p.grad.to_local().normal_().mul_(1.02 ** max(step - 200, 0) if dist.get_rank() else 1)
            sampler.step()
    assert_same(*gathered(sampler.stats))


@case("weights", "units")
def fsdp_sparsifies_as_one_process_does(variant, folder):
    skip_unless_fsdp_averages()

    def run(wrap, group):
        torch.manual_seed(0)
        model, x = wrap(nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1))), torch.randn(8, 3)
        prior = GroupLp(1.0, dim=1) if variant == "units" else None
        sampler = qsgmc.SGLD(model.parameters(), 0.1, num_data=8, prior=prior, process_group=group)
        schedule = qsgmc.schedules.Sparsify(sampler, 200, keep=6)
        for _ in range(30):
            sampler.zero_grad()
            (model(x) - x[:, :1]).square().mean().backward()
            sampler.step()
            schedule.step()
        schedule.load_state_dict(schedule.state_dict())
        return schedule.strength

    assert run(shard, "auto") == pytest.approx(run(lambda model: model, None), rel=1e-4)


@case("QSGNHT", "QSGNHT-reference")
def a_bad_gradient_on_one_shard_raises_on_all(setup, folder):
    job = spread(setup, shard).run(2)
    job.closure()
    if dist.get_rank() == 1:
        job.model[0].bias.grad.to_local()[0] = math.nan
    with pytest.raises(FloatingPointError, match="parameter 1"):
        job.sampler.step()


@case("fused", "reference")
def fsdp_takes_two_all_reduces_however_many_batches(variant, folder):
    model = shard(nn.Sequential(*[nn.Linear(800, 800) for _ in range(4)]))
    groups = [{"params": p, "lr": 0.01 * n} for n, p in enumerate(model.parameters(), 1)]
    sampler = qsgmc.QSGNHT(groups, num_data=1, fused=variant == "fused")
    for p in model.parameters():
        p.grad = torch.zeros_like(p)
    for _ in range(3):
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
            sampler.step()
        assert all_reduce.call_count == 2
    assert_same(*gathered(sampler.stats))


class Coupled(Prior):
    def energy(self, weights):
        return weights.sum().square()


@case("fused", "reference")
def fsdp_with_a_mask_and_priors_is_one_process(variant, folder):
    skip_unless_fsdp_averages()

    def make(params):
        first, second, *rest = params
        groups = [{"params": first, "mask": torch.arange(12).view(4, 3) > 6}, {"params": second, "prior": Coupled()}]
        options = {"num_data": 3, "temperature": 0, "prior": Normal(0.5, "start"), "fused": variant == "fused"}
        return qsgmc.SGNHT([*groups, {"params": rest}], 0.05, **options)

    job, alone = spread("SGNHT", shard, sampler=make).run(10), Job()
    alone.sampler = make(alone.model.parameters())
    expected = dict(alone.run(10).model.state_dict())
    torch.testing.assert_close({k: v[0, -1] for k, v in job.collector.samples.items()}, expected)
    torch.testing.assert_close(job.sampler.stats, alone.sampler.stats, rtol=1e-4, atol=1e-9, equal_nan=True)


@case("triton")
def fsdp_shards_take_the_cpu_kernels_steps_in_the_gpu_kernel(fused, folder):
    if torch.cuda.is_available() or not importlib.util.find_spec("triton"):
        pytest.skip("needs Triton's interpreter")

    def run(fused):
        # The last layer leaves one rank without values.
        job = spread("QSGNHT", shard, sampler=lambda p: qsgmc.QSGNHT(p, num_data=32, warmup=4, fused=fused, seed=1))
        with warnings.catch_warnings(action="ignore"):
            return job.run(7)

    found, known = run(fused), run(True)
    torch.testing.assert_close(dict(found.collector.samples), dict(known.collector.samples), rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(found.sampler.stats, known.sampler.stats, rtol=1e-3, atol=1e-4)
    before = [p.to_local().clone() for p in found.model.parameters()]
    found.closure()
    if dist.get_rank() == 1:
        found.model[0].bias.grad.to_local()[0] = math.nan
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        found.sampler.step()
    assert all_reduce.call_count == 2 and all(
        map(torch.equal, before, (p.to_local() for p in found.model.parameters()))
    )
    with pytest.raises(FloatingPointError, match="parameter 1"):
        found.sampler.state_dict()
