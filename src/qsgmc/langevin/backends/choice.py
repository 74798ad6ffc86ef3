"""Which backend takes a tensor: the first that the option `fused` allows, that can, and that may be trusted."""

import inspect

import torch

from ...common.distributed import Ranks
from ...common.plugins import implementations
from ..slots import Describe, Slot
from .base import Backend
from .numba_cpu import NumbaBackend
from .triton_gpu import TritonBackend

_KERNELS: tuple[type[Backend], ...] = (NumbaBackend, TritonBackend)


class BackendChoice:
    def __init__(self) -> None:
        # The kernels whose place the torch path has taken, and what to say of that.
        self.ruled_out: set[type[Backend]] = set()
        self.warning = ""

    def pick(self, slot: Slot, describe: Describe) -> type[Backend]:
        fused, weights = slot.group["fused"], slot.weights
        kinds = [kind for kind in implementations(Backend) if not inspect.isabstract(kind)]  # type: ignore[type-abstract]
        for kind in sorted(kinds, key=lambda kind: kind.priority):
            if fused in kind.fused and kind.takes(slot) and self._trusts(kind, slot):
                return kind
        kernel = "float32, bfloat16 or float16 weights on a CUDA or ROCm device"
        kernel += "" if fused == "triton" else ", or float32 ones on the CPU"
        raise ValueError(
            f"fused={fused!r} needs a scalar mass, and plain {kernel}, without gaps in memory; "
            f"{describe(slot.number)} is {weights.dtype} on {weights.device}. "
            "fused=None picks the path that applies"
        )

    def _trusts(self, kind: type[Backend], slot: Slot) -> bool:
        fused, weights = slot.group["fused"], slot.weights
        if not fused and kind in self.ruled_out:
            return False
        flaw = kind.flaw(weights.device, weights.dtype)
        if flaw is None:
            return True
        cause = f"The {kind.title} cannot take {weights.dtype} weights on {weights.device}: {flaw}."
        if fused:
            error = RuntimeError if fused == "triton" else ValueError
            raise error(f"{cause} fused={fused!r} insists on it; fused=None picks the path that applies")
        if kind.is_installed():
            self.warning = f"{cause} The slower torch path takes its place; fused=False selects it quietly."
        self.ruled_out.add(kind)
        return False

    def agree(self, ranks: Ranks, devices: set[torch.device]) -> bool:
        """Rule out what any rank has. Returns whether that is news here.

        Replicas on different backends would draw different noise, and drift apart.
        """
        cpu = torch.device("cpu")
        if cpu in devices and NumbaBackend.flaw(cpu, torch.float32):  # the torch path borrows its noise
            self.ruled_out.add(NumbaBackend)
        anywhere = ranks.any([kind in self.ruled_out for kind in _KERNELS], max(devices, key=str))
        news = [kind for kind, is_out in zip(_KERNELS, anywhere, strict=True) if is_out and kind not in self.ruled_out]
        for kind in news:
            self.ruled_out.add(kind)
            self.warning = f"The {kind.title} cannot run on another rank, so all take the slower torch path."
        return bool(news)
