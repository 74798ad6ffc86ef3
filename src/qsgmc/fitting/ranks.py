"""The processes that fit one model together."""

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..common.distributed import Ranks
from ..common.precision import widest


def ranks_of(model: nn.Module) -> Ranks:
    """Those of its DistributedDataParallel. Any other model is fitted by its own process alone."""
    model = getattr(model, "_orig_mod", model)
    return Ranks(model.process_group if isinstance(model, nn.parallel.DistributedDataParallel) else None)


def size(ranks: Ranks) -> int:
    return 1 if ranks.group is None else dist.get_world_size(ranks.group)


def number(ranks: Ranks) -> int:
    return 0 if ranks.group is None else dist.get_rank(ranks.group)


def total(ranks: Ranks, values: Tensor, device: torch.device) -> Tensor:
    """The sum over the ranks, by way of a `device` that their group carries."""
    if ranks.group is None:
        return values
    return (ranks.mean(values.to(device, widest(device)).contiguous()) * size(ranks)).to(values)
