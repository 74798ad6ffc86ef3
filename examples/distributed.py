"""One chain across several processes, with DDP or FSDP2.

torchrun --standalone --nproc-per-node 2 examples/distributed.py [--fsdp] --out draws
"""

import argparse
import os

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import qsgmc

parser = argparse.ArgumentParser()
parser.add_argument("--fsdp", action="store_true", help="shard the model instead of copying it")
parser.add_argument("--out", required=True, help="a new folder for the draws")
args = parser.parse_args()

on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu")
if on_gpus:
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if on_gpus else "gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()

torch.manual_seed(0)
inputs = torch.randn(1024, 3).to(device)
targets = inputs @ torch.tensor([[1.0], [-2.0], [0.5]], device=device) + torch.randn(1024, 1).to(device)
model = nn.Linear(3, 1).to(device)
if args.fsdp:
    model = fully_shard(model, mesh=init_device_mesh(device.type, (ranks,)))
else:
    model = nn.parallel.DistributedDataParallel(model)

# num_data is the whole data set, not this rank's part.
sampler = qsgmc.QSGNHT(model.parameters(), lr=0.03, num_data=len(inputs), prior=qsgmc.priors.Normal(), warmup=300)
torch.manual_seed(1 + rank)  # each rank takes batches of its own
with qsgmc.SampleCollector(sampler, model, thin=5, directory=args.out) as collector:
    for _ in range(600):
        rows = torch.randint(len(inputs), (64,)).to(device)
        sampler.zero_grad()
        ((model(inputs[rows]) - targets[rows]).square().mean() / 2).backward()
        sampler.step()

if rank == 0:
    print("posterior mean:", [round(value, 2) for value in collector.samples["weight"].mean((0, 1, 2)).tolist()])
dist.destroy_process_group()
