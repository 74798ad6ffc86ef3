"""What the samplers and the collector need from `torch.distributed`."""

import sys
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor


def running() -> bool:
    return dist.is_available() and dist.is_initialized()


class Ranks:
    """The processes that run one chain together: "auto" for all of them, None for this one, or a process group."""

    def __init__(self, group: Any) -> None:
        if not (group is None or group == "auto" or (dist.is_available() and isinstance(group, dist.ProcessGroup))):
            raise TypeError(f'process_group must be "auto", None or a torch.distributed group, got {group!r}')
        self._choice = group

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self  # a process group cannot be copied

    @property
    def group(self) -> Any:
        """The process group, or None when this process is alone."""
        if self._choice is None or not running():
            return None
        group = dist.group.WORLD if self._choice == "auto" else self._choice
        return group if dist.get_world_size(group) > 1 else None

    @property
    def is_first(self) -> bool:
        return self.group is None or dist.get_rank(self.group) == 0

    def first_seed(self, seed: int, device: torch.device) -> int:
        """The first rank's seed."""
        if self.group is None:
            return seed
        shifted = torch.tensor(seed - 2**63, device=device)
        dist.broadcast(shifted, group=self.group, group_src=0)
        return int(shifted) + 2**63

    def mean(self, values: Tensor) -> Tensor:
        if self.group is None:
            return values
        total = values.clone()
        dist.all_reduce(total, group=self.group)
        return total / dist.get_world_size(self.group)


def is_sharded(tensor: Tensor) -> bool:
    """Whether `tensor` is a DTensor, without importing that module for a job that has none."""
    if type(tensor) is torch.nn.Parameter:
        return False
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """All of `tensor`. For a sharded one, every rank must make this call."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def local_part(values: Tensor, like: Any) -> Tensor:
    """The part of `values` that this rank would hold, were they sharded as `like` is."""
    if not is_sharded(like):
        return values
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(values, like.device_mesh, like.placements, src_data_rank=None).to_local()


class Shards(NamedTuple):
    """The mesh dimensions that a tensor is cut along."""

    mesh: Any = None
    dims: tuple[int, ...] = ()

    @classmethod
    def of(cls, tensor: Any) -> "Shards":
        return cls(tensor.device_mesh, tuple(d for d, how in enumerate(tensor.placements) if not how.is_replicate()))

    @property
    def number(self) -> int:
        """Differs between shards and is equal between replicas, as their noise must be."""
        index = 0
        for dim in self.dims:
            index = index * self.mesh.size(dim) + self.mesh.get_local_rank(dim)
        return index

    def sum_(self, values: Tensor) -> Tensor:
        for dim in self.dims:
            dist.all_reduce(values, group=self.mesh.get_group(dim))
        return values
