"""How much arithmetic some torch code does, without reading a clock."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_PRODUCTS = {"mm", "addmm", "bmm", "baddbmm", "convolution"}


class WorkCount(TorchDispatchMode):
    """Counts the values that operations have `read`, and those that they have `made`. Views count for nothing.

    `multiplied` are those that products of matrices have made.
    """

    read = made = multiplied = 0

    def __torch_dispatch__(self, op: Any, types: object, args: Sequence[object] = (), kwargs: Any = None) -> object:
        result = op(*args, **(kwargs or {}))
        if not op.is_view:
            self.read += sum(each.numel() for each in args if isinstance(each, Tensor))
            made = result.numel() if isinstance(result, Tensor) else 0
            self.made += made
            self.multiplied += made if op.overloadpacket.__name__ in _PRODUCTS else 0
        return result
