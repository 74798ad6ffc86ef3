"""Runs on each of two ranks. Every case's outcome goes to a file that `test_distributed.py` reads."""

import importlib.util
import json
import math
import sys
import traceback
import warnings
from datetime import timedelta
from pathlib import Path
from unittest import mock

import nccl_rules
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from helpers import ALL_SETUPS, Job, as_a_gpu, assert_matches, assert_same
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import distribute_tensor

import qsgmc
from qsgmc import native
from qsgmc.common.distributed import local, whole
from qsgmc.draws import recorder, transfer
from qsgmc.langevin.backends.triton_gpu import trial
from qsgmc.mass import Fixed
from qsgmc.priors import GroupLp, Normal, Prior

CASES = {}


def case(*variants):
    def register(function):
        CASES.update({f"{function.__name__}-{v}": (function, v) for v in variants})

    return register


def gathered(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    return values


def shard(model):
    return fully_shard(model, mesh=init_device_mesh("cpu", (2,)))


def skip_unless_fsdp_averages():
    model = shard(nn.Linear(1, 2, bias=False))
    model(torch.ones(1)).sum().backward()
    if model.weight.grad.full_tensor()[0] != 1:
        pytest.skip("on a CPU, this torch's FSDP2 sums the ranks' gradients")


def spread(setup, wrap, seed=0, sampler=None, **collector):
    """The job on this rank's half of the batch."""
    job = Job(setup, seed)
    job.model, job.inputs = wrap(job.model), job.inputs.chunk(2)[dist.get_rank()]
    job.sampler = (sampler or ALL_SETUPS[setup])(job.model.parameters())
    job.collector = qsgmc.SampleCollector(job.sampler, job.model, **{"burn_in": 4, "thin": 3, **collector})
    return job


@case("QSGNHT", "QSGNHT-diagonal", "QSGNHT-warmup", "HMC", "QHMC-learning")
def ddp_is_one_process_with_the_whole_batch(setup, folder):
    job = spread(setup, nn.parallel.DistributedDataParallel, seed=dist.get_rank(), directory=folder).run(35)
    job.collector.close()
    assert_same(*gathered(job.model.module.state_dict()))
    assert torch.equal(qsgmc.Samples.load(folder)["0.weight"][0, -1], job.collector.samples["0.weight"][0, -1])
    if setup not in ("QHMC-learning", "QSGNHT-warmup"):  # warm-up magnifies rounding
        alone = Job(setup)
        alone.sampler._ranks = type(alone.sampler._ranks)(None)
        alone.sampler.reseed(job.sampler.param_groups[0]["seed"])
        torch.testing.assert_close(
            dict(job.collector.samples), dict(alone.run(35).collector.samples), rtol=0, atol=1e-3
        )


@case("ddp")
def slim_kills_the_same_channels_on_all_ranks(_, folder):
    layers = nn.Linear(3, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 1)
    model, inputs = nn.parallel.DistributedDataParallel(nn.Sequential(*layers)), torch.randn(2, 8, 3)[dist.get_rank()]
    sampler = qsgmc.QSGNHT(model.parameters(), 0.01, num_data=16)
    schedule = qsgmc.schedules.Slim(sampler, 20, model, inputs, cost=0.5)
    for _ in range(20):
        sampler.zero_grad()
        model(inputs).sub(inputs[:, :1]).square().mean().backward()
        sampler.step()
        schedule.step()
    assert_same(*gathered([parameter.detach() for parameter in model.parameters()]))
    assert qsgmc.compact(model, inputs).get_submodule("0").out_features in (7, 8)


@case("ddp", "fsdp")
def a_frozen_base_is_copied_only_when_it_changes_and_only_by_the_first_rank(variant, folder):
    model = nn.Sequential(nn.Linear(200, 200).requires_grad_(False), nn.Linear(200, 2))
    wrapped = shard(model) if variant == "fsdp" else nn.parallel.DistributedDataParallel(model)
    sampler, copies = qsgmc.SGLD(model[1].parameters(), num_data=1), []
    honest, base = recorder.whole, model[0].weight

    def counted(tensor):
        copies.append(tensor.numel())
        return honest(tensor)

    with (
        mock.patch.object(recorder, "whole", counted),
        mock.patch.object(transfer, "whole", counted),
        qsgmc.SampleCollector(sampler, wrapped, directory=folder) as collector,
    ):
        for step in range(6):
            if step == 3 and (variant == "ddp" or dist.get_rank()):  # on one shard alone
                local(base.data)[-1, -1] = 7
            for parameter in model[1].parameters():
                parameter.grad = torch.zeros_like(parameter)
            sampler.step()
    dist.barrier()
    assert collector.samples["0.weight"][0, :, -1, -1].eq(7).tolist() == [False] * 3 + [True] * 3
    assert copies.count(200 * 200) == (0 if variant == "ddp" and dist.get_rank() else 2)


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


@case("QSGNHT-basis")
def replicas_take_the_basis_of_the_first_rank(setup, folder):
    """Another build of LAPACK may give an eigenvector the other sign."""
    honest, sign = torch.linalg.eigh, (-1) ** dist.get_rank()
    with mock.patch.object(torch.linalg, "eigh", lambda matrix: (honest(matrix)[0], sign * honest(matrix)[1])):
        job = spread(setup, nn.parallel.DistributedDataParallel).run(45)
    assert_same(*gathered(job.model.module.state_dict()))


@case("ddp", "fsdp")
def wide_layers_of_one_shape_warm_up(variant, folder):
    model = nn.Sequential(nn.Linear(256, 256), nn.Linear(256, 256))
    wrapped = shard(model) if variant == "fsdp" else nn.parallel.DistributedDataParallel(model)
    sampler = qsgmc.QSGNHT(model.parameters(), num_data=100, prior=Normal("learned"), warmup=10)
    for _ in range(11):
        sampler.zero_grad()
        wrapped(torch.randn(2, 4, 256)[dist.get_rank()]).square().mean().backward()
        sampler.step()
    assert_same(*gathered([whole(parameter.detach()) for parameter in model.parameters()]))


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
        schedule = qsgmc.schedules.Sparsify(sampler, 20, keep=6)
        for _ in range(8):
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


@case(
    "QSGNHT",
    "QSGNHT-diagonal",
    "QSGNHT-bf16",
    "SGLD",
    "QHMC-learning",
    "QSGNHT-mask",
    "QHMC-mask",
    "QSGNHT-warmup",
    "SGLD-warmup-bf16",
    "QSGNHT-basis",
    "SGLD-vector-bf16",
)
def resumes_through_distributed_checkpoint(setup, folder):
    wrap = nn.parallel.DistributedDataParallel if "QHMC" in setup else shard
    on_disk = {"directory": folder / "draws"} if setup == "QSGNHT" else {}

    def state_of(job):
        model, sampler = get_state_dict(job.model, job.sampler)
        return {"model": model, "sampler": sampler, "collector": job.collector.state_dict()}

    first = spread(setup, wrap, **on_disk).run(17)
    dcp.save(state_of(first), checkpoint_id=folder / "checkpoint")
    first.run(18).collector.close()
    dist.barrier()
    expected = dict(first.collector.samples)
    second = spread(setup, wrap, seed=5, **on_disk)
    state = state_of(second)
    dcp.load(state, checkpoint_id=folder / "checkpoint")
    set_state_dict(second.model, second.sampler, model_state_dict=state["model"], optim_state_dict=state["sampler"])
    second.collector.load_state_dict(state["collector"])
    second.run(18).collector.close()
    dist.barrier()
    assert_same(dict(second.collector.samples), expected)


@case("QSGNHT", "QHMC")
def one_chain_for_each_rank(name, folder):
    def make(params):
        return getattr(qsgmc, name)(params, 0.01, num_data=1, process_group=None)

    job = spread("QSGNHT", lambda model: model, sampler=make, directory=folder / str(dist.get_rank()))
    job.inputs = Job().inputs
    job.run(10).collector.close()
    dist.barrier()
    draws = qsgmc.Samples.stack(qsgmc.Samples.load(folder / str(rank)) for rank in range(2))["0.bias"]
    assert draws.shape == (2, 2, 4) and (draws[0] != draws[1]).all()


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


@case("QSGNHT-warmup")
def a_checkpoint_of_an_earlier_stage_loads_into_a_used_sampler(setup, folder):
    for wrap in (shard, nn.parallel.DistributedDataParallel):
        job = spread(setup, wrap).run(17)
        state = dict(zip("ms", get_state_dict(job.model, job.sampler), strict=True))
        dcp.save(state, checkpoint_id=(path := folder / wrap.__name__))
        expected = job.run(13).collector.samples["0.weight"][:, -1]
        state = dict(zip("ms", get_state_dict(job.model, job.sampler), strict=True))
        dcp.load(state, checkpoint_id=path)
        set_state_dict(job.model, job.sampler, model_state_dict=state["m"], optim_state_dict=state["s"])
        job.collector = qsgmc.SampleCollector(job.sampler, job.model, burn_in=10)
        assert torch.equal(job.run(13).collector.samples["0.weight"][:, 0], expected)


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


@case("triton")
def a_kernel_that_fails_on_one_rank_runs_on_none(_, folder):
    if torch.cuda.is_available() or not importlib.util.find_spec("triton"):
        pytest.skip("needs Triton's interpreter")
    with pytest.MonkeyPatch.context() as patch:
        as_a_gpu(patch)
        # The first rank passes, and the second must not leave it waiting.
        patch.setattr(trial, "run", lambda *_: "it is broken" if dist.get_rank() else None)
        with pytest.warns(qsgmc.SamplerWarning, match="it is broken" if dist.get_rank() else "another rank"):
            job = spread("QSGNHT", nn.parallel.DistributedDataParallel).run(3)
    assert_same(*gathered(job.model.module.state_dict()))


@case("None", "False")
def without_numba_on_one_rank_the_replicas_stay_equal(fused, folder):
    x = torch.zeros(100_000, requires_grad=True)
    x.grad = torch.ones_like(x)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True, action="always") as caught:
        patch.setattr(native, "flaw", lambda: "it is broken" if dist.get_rank() else None)
        qsgmc.SGLD([x], num_data=1, fused={"None": None, "False": False}[fused]).step()
    assert dist.get_rank() or "another rank" in str(caught[0].message)
    assert_same(*gathered(x.detach()))


@case("QSGNHT", "QHMC")
def cpu_weights_under_a_group_that_serves_only_cuda(name, folder):
    group = dist.new_group(backend="cuda:gloo")

    def make(params):
        return getattr(qsgmc, name)(params, 0.01, num_data=1, seed=dist.get_rank(), process_group=group)

    job = spread("QSGNHT", lambda model: model, sampler=make)
    job.inputs = Job().inputs
    assert_same(*gathered(job.run(5).model.state_dict()))
    assert job.sampler.param_groups[0]["seed"] == 0


if __name__ == "__main__":
    rank, root, outcomes = int(sys.argv[1]), Path(sys.argv[2]), {}
    warnings.simplefilter("error", qsgmc.SamplerWarning)
    warnings.filterwarnings("ignore", r"warmup=\d\d is too short")
    nccl_rules.enforce()
    dist.init_process_group("gloo", f"file://{root}/store", timedelta(seconds=60), 2, rank)
    for name, (function, variant) in CASES.items():
        if sys.argv[3:] and not any(word in name for word in sys.argv[3:]):
            continue
        torch.manual_seed(0)
        try:
            function(variant, root / name)
            outcomes[name] = "passed"
        except pytest.skip.Exception as reason:
            outcomes[name] = f"skipped: {reason}"
        except Exception:
            outcomes[name] = traceback.format_exc()
        (root / f"{rank}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()
