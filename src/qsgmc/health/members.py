"""The parameters whose weights and gradients can be watched as they are."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common import memory
from ..common.distributed import is_sharded
from ..common.group import Group
from ..common.precision import working
from ..langevin import warmup

# A topic, which warns only once, and a message.
Finding = tuple[str, str]


class Observed(NamedTuple):
    number: int
    weights: Tensor
    gradient: Tensor
    group: Group

    @property
    def size(self) -> int:
        """Of one chain."""
        return self.weights.numel() // (self.group["chains"] or 1)

    @property
    def tau(self) -> float:
        return warmup.tau_of(self.group)


def members_of(groups: list[Group]) -> list[Observed]:
    """Those that move at a temperature, and have a dense gradient of their own. Shards would have to be gathered."""
    parameters = ((parameter, group) for group in groups for parameter in group["params"])
    return [
        Observed(number, parameter.detach(), gradient, group)
        for number, (parameter, group) in enumerate(parameters)
        if group["lr"] and group["temperature"] and (gradient := parameter.grad) is not None and _is_plain(gradient)
    ]


def _is_plain(gradient: Tensor) -> bool:
    is_dense = gradient.layout is torch.strided and gradient.numel() > 0
    return is_dense and not is_sharded(gradient) and not memory.is_wrapper(gradient)


def first_chain(values: Tensor, group: Group) -> Tensor:
    return values[0] if group["chains"] else values


def norms(tensors: list[Tensor], order: float = 2) -> Tensor:
    """On the device of the first."""
    dtype = torch.float64 if any(each.dtype is torch.float64 for each in tensors) else working(tensors[0].dtype)
    return torch.stack([each.to(tensors[0].device) for each in torch._foreach_norm(tensors, order, dtype=dtype)])
