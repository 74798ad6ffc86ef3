"""What the samplers and the collector need from `torch.distributed`."""

import sys
from collections import Counter
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, TypeGuard

import torch
import torch.distributed as dist
from torch import Tensor

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import DTensor

ProcessGroupChoice: TypeAlias = 'Literal["auto"] | dist.ProcessGroup | None'
# How many seeds have gone through the store, for each set of ranks.
_stored_seeds: Counter[tuple[int, ...]] = Counter()


def running() -> bool:
    return dist.is_available() and dist.is_initialized()


class Ranks:
    """The processes that run one chain together: "auto" for all of them, None for this one, or a process group."""

    def __init__(self, group: ProcessGroupChoice) -> None:
        if not (group is None or group == "auto" or (dist.is_available() and isinstance(group, dist.ProcessGroup))):
            raise TypeError(f'process_group must be "auto", None or a torch.distributed group, got {group!r}')
        self._choice = group

    def __deepcopy__(self, memo: dict[int, object]) -> "Ranks":
        return self  # a process group cannot be copied

    @property
    def group(self) -> "dist.ProcessGroup | None":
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
        if not _serves(self.group, device):
            return _first_seed_through_store(self.group, seed)
        shifted = torch.tensor(seed - 2**63, device=device)
        dist.broadcast(shifted, group=self.group, group_src=0)
        return int(shifted) + 2**63

    def any(self, flags: list[bool], device: torch.device) -> list[bool]:
        """Whether each is true on any rank. Among several, this waits for `device`."""
        if self.group is None or not _serves(self.group, device):
            return flags
        mine = torch.tensor(flags, dtype=torch.int32, device=device)
        everyone = [torch.empty_like(mine) for _ in range(dist.get_world_size(self.group))]
        dist.all_gather(everyone, mine, self.group)
        return torch.stack(everyone).any(0).tolist()

    def copy_first(self, tensors: list[Tensor]) -> None:
        """Overwrite them with those of the first rank."""
        for tensor in tensors:
            if self.group is not None and _serves(self.group, tensor.device):
                dist.broadcast(plain := tensor.contiguous(), group=self.group, group_src=0)  # as NCCL needs it
                tensor.copy_(plain)

    def mean(self, values: Tensor) -> Tensor:
        """The mean over ranks. A group that cannot carry these tensors has not averaged their gradients either."""
        if self.group is None or not _serves(self.group, values.device):
            return values
        total = values.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=self.group)
        return total / dist.get_world_size(self.group)


def _serves(group: "dist.ProcessGroup", device: torch.device) -> bool:
    """NCCL, for one, carries no CPU tensors."""
    return any(entry.startswith(f"{device.type}:") for entry in dist.get_backend_config(group).split(","))


def _first_seed_through_store(group: "dist.ProcessGroup", seed: int) -> int:
    """The first rank does not wait, so it may also sample alone."""
    ranks = tuple(dist.get_process_group_ranks(group))
    _stored_seeds[ranks] += 1
    store, key = dist.distributed_c10d._get_default_store(), f"qsgmc/seed/{hash(ranks)}/{_stored_seeds[ranks]}"
    if dist.get_rank(group):
        return int(store.get(key))
    store.set(key, str(seed))
    return seed


def is_sharded(tensor: Tensor) -> TypeGuard["DTensor"]:
    """Whether `tensor` is a DTensor, without importing that module for a job that has none."""
    if type(tensor) in (Tensor, torch.nn.Parameter):
        return False
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Tensor) -> Tensor:
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Tensor) -> Tensor:
    """All of `tensor`. For a sharded one, every rank must make this call."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def local_part(values: Tensor, like: Tensor) -> Tensor:
    """The part of `values` that this rank would hold, were they sharded as `like` is."""
    if not is_sharded(like):
        return values
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(values, like.device_mesh, like.placements, src_data_rank=None).to_local().to(values.device)


def gathered(part: Tensor, like: Tensor) -> Tensor:
    """The inverse of `local_part`. For a sharded `like`, every rank must make this call."""
    if not is_sharded(like):
        return part
    from torch.distributed.tensor import DTensor

    stride = torch.empty(like.shape, device="meta").stride()
    sharded = DTensor.from_local(part.contiguous(), like.device_mesh, like.placements, shape=like.shape, stride=stride)
    return sharded.full_tensor().to(part.device)


class Shards(NamedTuple):
    """The mesh dimensions that a tensor is cut along."""

    mesh: "DeviceMesh | None" = None
    dims: tuple[int, ...] = ()

    @classmethod
    def of(cls, tensor: Tensor) -> "Shards":
        if not is_sharded(tensor):
            return cls()
        return cls(tensor.device_mesh, tuple(d for d, how in enumerate(tensor.placements) if not how.is_replicate()))

    @property
    def number(self) -> int:
        """Differs between shards and is equal between replicas, as their noise must be."""
        index = 0
        for dim in self.dims:
            assert self.mesh is not None
            index = index * self.mesh.size(dim) + self.mesh.get_local_rank(dim)
        return index

    def reduce(self, values: Tensor, largest: bool = False) -> Tensor:
        """Turn `values` into their sum over all shards, or the largest, and return them."""
        if self.mesh is None or not self.dims:
            return values
        # Under CPU offloading the shards are not on the device that the mesh carries.
        total = (
            values if values.device.type == self.mesh.device_type else values.to(self.mesh.device_type)
        ).contiguous()
        for dim in self.dims:
            dist.all_reduce(total, dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM, self.mesh.get_group(dim))
        return values if total is values else values.copy_(total)
