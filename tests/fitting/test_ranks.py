"""`fit` under DDP, on two CPU processes with gloo on loopback."""

import sys
import warnings
from datetime import timedelta

import nccl_rules
import pytest
import torch
import torch.distributed as dist
from fitting.small import blobs, brief_fit, trained, with_head
from helpers import assert_same
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import qsgmc


def gathered(value):
    dist.all_gather_object(values := [None, None], value)
    return values


def the_posterior_is_that_of_all_rows(split):
    """Each half has the same targets, so only the inputs tell them apart."""
    inputs, targets = torch.randn(400, 16), torch.randn(200).repeat_interleave(2)
    rows = TensorDataset(inputs, targets)
    loader = DataLoader(rows, 25, sampler=DistributedSampler(rows, shuffle=False) if split else None)
    model = DistributedDataParallel(nn.Linear(16, 1, bias=False))
    options = {"prior": qsgmc.priors.Normal(10.0), "draws": 60, "max_steps": None}
    draws = brief_fit(model, loader, lambda y, t: (y[:, 0] - t).square() / 2, **options).samples["weight"]
    precision = inputs.T @ inputs + 0.01 * torch.eye(16)
    white = (draws[0, :, 0] - precision.inverse() @ inputs.T @ targets) @ torch.linalg.cholesky(precision)
    assert_same(*gathered(draws))
    # Four standard errors of 20 independent draws in 16 directions. A wrong count of the rows gives 0.5 or 2.
    assert 0.68 < white.square().mean() < 1.32


def uneven_shares_give_one_calibrated_posterior(rank, folder):
    model = DistributedDataParallel(trained(with_head(), blobs()))
    call = model, blobs(90 + 120 * rank, rank)
    options = {"validation": blobs(30 + 90 * rank, 2 + rank), "max_steps": 300, "directory": folder}
    torch.manual_seed(rank)
    first = brief_fit(*call, **options)(blobs()[0])
    assert_same(*gathered(tuple(first)))
    dist.barrier()
    assert_same(brief_fit(*call, **options)(blobs()[0]), first)


def on_each_rank(rank, folder):
    torch.set_num_threads(1)
    warnings.simplefilter("error", qsgmc.SamplerWarning)
    nccl_rules.enforce()
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=90), 2, rank)
    for split in (True, False):
        torch.manual_seed(0)
        the_posterior_is_that_of_all_rows(split)
    uneven_shares_give_one_calibrated_posterior(rank, folder / "fit")
    dist.destroy_process_group()


@pytest.mark.slow
@pytest.mark.xdist_group("distributed")
def test_two_ranks(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.multiprocessing.spawn(on_each_rank, (tmp_path,), 2)
