"""NCCL's rules, asserted on every collective, since gloo takes more. As a script, it runs another one under them."""

import functools
import inspect
import runpy
import sys

import torch
import torch.distributed as dist
from torch.utils._pytree import tree_leaves

COLLECTIVES = (
    *("broadcast", "all_reduce", "reduce", "all_gather", "all_gather_into_tensor", "gather", "scatter"),
    *("reduce_scatter", "reduce_scatter_tensor", "all_to_all", "all_to_all_single"),
)
DTYPES = {
    torch.bool,
    torch.uint8,
    torch.int8,
    torch.int32,
    torch.int64,
    torch.half,
    torch.bfloat16,
    torch.float,
    torch.double,
}


def _checked(honest):
    @functools.wraps(honest)
    def collective(*args, **kwargs):
        arguments = inspect.signature(honest).bind(*args, **kwargs).arguments
        tensors = [leaf for leaf in tree_leaves(list(arguments.values())) if isinstance(leaf, torch.Tensor)]
        for tensor in tensors:
            assert tensor.layout is torch.strided and tensor.is_contiguous(), f"{honest.__name__} needs plain memory"
            assert tensor.dtype in DTYPES and tensor.device == tensors[0].device
        # Gloo would pair these up by their sizes alone, and NCCL would hang or mix up their bytes.
        mine, group = (honest.__name__, [(each.dtype, each.numel()) for each in tensors]), arguments.get("group")
        if "cpu:" in dist.get_backend_config(group):
            dist.all_gather_object(everyones := [None] * dist.get_world_size(group), mine, group)
            assert everyones.count(mine) == len(everyones), f"the ranks differ: {everyones}"
        return honest(*args, **kwargs)

    return collective


def enforce():
    """For the rest of this process."""
    for name in COLLECTIVES:
        setattr(dist, name, _checked(getattr(dist, name)))


if __name__ == "__main__":
    enforce()
    sys.argv = sys.argv[1:]
    runpy.run_path(sys.argv[0], run_name="__main__")
