"""Which backend takes a tensor: the first that the option `fused` allows, that can, and that may be trusted."""

import inspect
from collections.abc import Callable

from torch import Tensor

from ..common.group import Group
from ..common.plugins import implementations
from .backends.base import Backend, Slot
from .backends.resident import ResidentBackend
from .members import needs_force


class Choice:
    def __init__(self) -> None:
        # Whether a tensor has taken the torch path because the GPU kernel cannot run, and what to say of that.
        self.fell_back, self.warning = False, ""

    def fall_back(self) -> None:
        """Because another rank has. Replicas on different backends would draw different noise, and drift apart."""
        self.fell_back = True
        self.warning = "The GPU kernel cannot run on another rank, so all take the slower torch path."

    def backend(self, slot: Slot, group: Group, diagonal: bool, describe: Callable[[int], str]) -> type[Backend]:
        fused, weights = group["fused"], slot.weights
        kinds = [kind for kind in implementations(Backend) if not inspect.isabstract(kind)]  # type: ignore[type-abstract]
        for kind in sorted(kinds, key=lambda kind: kind.rank):
            allowed = fused in kind.options and (not diagonal or False in kind.options)
            if allowed and kind.takes(slot, group["chains"]) and self._is_trusted(kind, slot, group):
                return kind
        kernel = "float32, bfloat16 or float16 weights on a CUDA or ROCm device"
        kernel += "" if fused == "triton" else ", or float32 ones on the CPU"
        raise ValueError(
            f"fused={fused!r} needs a scalar mass, and plain {kernel}, without gaps in memory; "
            f"{describe(slot.number)} is {weights.dtype} on {weights.device}. "
            "fused=None picks the path that applies"
        )

    @staticmethod
    def _is_interpreted(weights: Tensor) -> bool:
        return weights.device.type == "cpu"

    def _is_trusted(self, kind: type[Backend], slot: Slot, group: Group) -> bool:
        fused, weights = group["fused"], slot.weights
        if not issubclass(kind, ResidentBackend):
            return True
        if self._is_interpreted(weights) and fused != "triton":
            return False
        # A kernel would need a user's prior's forces on all tensors in memory at once.
        if not fused and (self.fell_back or needs_force(group)):
            return False
        if (flaw := kind.flaw(weights.device, weights.dtype)) is None:
            return True
        cause = f"The GPU kernel cannot take {weights.dtype} weights on {weights.device}: {flaw}."
        if fused:
            error = RuntimeError if fused == "triton" else ValueError
            raise error(f"{cause} fused={fused!r} insists on it; fused=None picks the path that applies")
        if kind.is_installed():
            self.warning = f"{cause} The slower torch path takes its place; fused=False selects it quietly."
        self.fell_back = True
        return False
