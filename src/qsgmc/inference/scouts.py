"""Extra chains for the warm-up of a cheap model. They find modes and tails that a few chains would miss."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..hamiltonian.warmup import MAX_DENSE
from .log_density import LogDensity

_CHAINS = 16
# In all operations of one chain's gradient. Up to here, dispatch costs more than the extra chains.
_MOST_VALUES = 100_000


class _Count(TorchDispatchMode):
    values = 0

    def __torch_dispatch__(self, op: Any, types: object, args: Sequence[object] = (), kwargs: Any = None) -> object:
        if not op.is_view:
            self.values += sum(each.numel() for each in args if isinstance(each, Tensor))
        return op(*args, **(kwargs or {}))


def chains_in_warmup(density: LogDensity) -> int:
    start = density.space.start
    if len(start) >= _CHAINS or density.space.size > MAX_DENSE:
        return len(start)
    with _Count() as count:
        density(start[:1], density.centres[:1])
    return _CHAINS if count.values <= _MOST_VALUES else len(start)
