"""What the cases on two ranks share."""

import torch.distributed as dist
from helpers import ALL_SETUPS, Job
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import qsgmc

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


def spread(setup, wrap, seed=0, sampler=None, **collector):
    """The job on this rank's half of the batch."""
    job = Job(setup, seed)
    job.model, job.inputs = wrap(job.model), job.inputs.chunk(2)[dist.get_rank()]
    job.sampler = (sampler or ALL_SETUPS[setup])(job.model.parameters())
    job.collector = qsgmc.SampleCollector(job.sampler, job.model, **{"burn_in": 4, "thin": 3, **collector})
    return job
