"""Runs on each of two ranks. Every case's outcome goes to a file that `test_distributed.py` reads."""

import importlib.util
import json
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
from helpers import Job, as_a_gpu, assert_same
from integration import sharded_cases  # noqa: F401
from integration.ranks import CASES, case, gathered, shard, spread
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import qsgmc
from qsgmc import native
from qsgmc.common.distributed import local, whole
from qsgmc.draws import recorder, transfer
from qsgmc.langevin.backends.triton_gpu import trial
from qsgmc.priors import Normal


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


@case("ddp", "ddp-refit")
def slim_kills_the_same_channels_on_all_ranks(variant, folder):
    layers = nn.Linear(3, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 1)
    model, inputs = nn.parallel.DistributedDataParallel(nn.Sequential(*layers)), torch.randn(2, 8, 3)[dist.get_rank()]
    sampler = qsgmc.QSGNHT(model.parameters(), 0.01, num_data=16)
    examples = torch.utils.data.DataLoader(torch.randn(2, 64, 3)[dist.get_rank()], 16) if "refit" in variant else inputs
    schedule = qsgmc.schedules.Slim(sampler, 20, model, examples, cost=0.5)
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
