"""The step in three Triton launches, for any number of tensors. Triton is imported on first use."""

import functools
import importlib.util
import os
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor

from ...slots import Slot, needs_force
from ..addresses import KernelBackend, is_plain
from ..base import Gradients, Workload
from . import trial
from .tables import CHUNK, FACTORS, HEAD, SUMS_WIDTH, WEIGHTS


def _send(values: np.ndarray, target: Tensor) -> Tensor:
    """Without a wait. torch reuses pinned memory only once the device has read it."""
    source = torch.from_numpy(values)
    return target.copy_(source.pin_memory(), non_blocking=True) if target.is_cuda else target.copy_(source)


def _lacks_memory(error: Exception) -> bool:
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "out of memory" in str(error).lower()


class TritonBackend(KernelBackend):
    priority, fused, title = 20, (None, True, "triton"), "GPU kernel"

    @classmethod
    def takes(cls, slot: Slot) -> bool:
        weights, fused = slot.weights, slot.group["fused"]
        if not (cls._is_gpu(weights) or (weights.is_cpu and fused == "triton")):
            return False
        # It would need a user's prior's forces on all tensors in memory at once.
        return weights.dtype in WEIGHTS and bool(fused or not needs_force(slot.group)) and is_plain(slot)

    @staticmethod
    def _is_gpu(weights: Tensor) -> bool:
        return weights.is_cuda

    @classmethod
    def is_installed(cls) -> bool:
        return importlib.util.find_spec("triton") is not None

    @classmethod
    def flaw(cls, device: torch.device, dtype: torch.dtype) -> str | None:
        if not cls.is_installed():
            return "Triton is not installed"
        interpreted = os.environ.get("TRITON_INTERPRET") == "1"
        if interpreted and device.type != "cpu":
            return "TRITON_INTERPRET is set, and the interpreter cannot read a device's memory"
        if not interpreted and device.type == "cpu":
            return "CPU tensors need TRITON_INTERPRET=1"
        try:
            return cls._try(device, dtype)
        except Exception:
            # Memory has run out, which says nothing of the kernel. A second error reaches the caller, and the next
            # step tries again.
            torch.cuda.empty_cache()
        return cls._try(device, dtype)

    @classmethod
    @functools.cache
    def _try(cls, device: torch.device, dtype: torch.dtype) -> str | None:
        try:
            return trial.run(cls, device, dtype)
        except Exception as error:  # Triton, its compilers and the driver share no class of errors
            if _lacks_memory(error):
                raise
            return f"Triton could not build or run it ({type(error).__name__}: {str(error).strip()[-500:]})"

    @torch.inference_mode(False)
    def __init__(self, work: Workload) -> None:
        from . import kernels

        super().__init__(work, CHUNK)
        self._kernels, self._options = kernels, kernels.options(self.dtype, bool(torch.version.hip))
        self._rows, self._chunks = len(self.layout), int(self.blocks_by_row.sum())
        # Each chunk's row. A launch may not be empty, nor a tensor without memory, though a shard may be.
        owners = np.append(np.repeat(np.arange(self._rows), self.blocks_by_row), 0).astype(np.int32)
        self._owners = _send(owners, torch.empty(len(owners), dtype=torch.int32, device=self.device))
        self._layout = _send(self.layout, torch.empty(self.layout.shape, dtype=torch.int64, device=self.device))
        self._factors = torch.empty(self._rows, len(FACTORS), dtype=torch.float32, device=self.device)
        self._chunk_sums = torch.empty(self._chunks + 1, SUMS_WIDTH, dtype=torch.float32, device=self.device)
        self._row_sums = torch.zeros(self._rows, SUMS_WIDTH, dtype=torch.float64, device=self.device)
        # All that changes from step to step goes in one copy: the head, the gradients' addresses and the settings.
        first_setting = (len(HEAD) + len(self.slots) + 1) // 2 * 2  # on a multiple of 16 bytes
        self._staged = np.zeros(first_setting + self.settings.size, np.uint64)
        self._staged_settings = self._staged[first_setting:].view(np.float64).reshape(self.settings.shape)
        self._head = torch.empty(len(self._staged), dtype=torch.int64, device=self.device)
        self._settings = self._head[first_setting:].view(torch.float64)

    def _on_device(self) -> AbstractContextManager[object]:
        """Triton launches on the current device."""
        return torch.cuda.device(self.device) if self.device.type == "cuda" else nullcontext()

    def check(self, gradients: Gradients, seed: int, step: int) -> None:
        words = [seed, self.shard, step, self.faults.place, self._chunks, *self.gradient_addresses(gradients)]
        self._staged[: len(words)] = np.array(words, np.uint64)
        self._staged_settings[:] = self.settings
        with self._on_device():
            _send(self._staged.view(np.int64), self._head)
            tables = (self._owners, self._layout, self._head, self._settings, self.numbers, self._factors)
            self._kernels.check[(self._chunks + self._rows,)](*tables, self.faults.marks, **self._options)

    def move(self, gradients: Gradients, seed: int, step: int) -> None:
        with self._on_device():
            if self._chunks:
                tables = (self._owners, self._layout, self._head, self._factors, self._chunk_sums)
                self._kernels.step[(self._chunks,)](*tables, self.faults.marks, **self._options)
            self._finish(adds_up=1, settles=int(not self.shards.dims))
            if self.shards.dims:
                self.shards.reduce(self._row_sums)
                self._finish(adds_up=0, settles=1)
        self.note_write()

    def _finish(self, adds_up: int, settles: int) -> None:
        tables = (self._layout, self._head, self._settings, self.numbers, self._chunk_sums, self._row_sums)
        self._kernels.finish[(self._rows,)](*tables, self.faults.marks, adds_up, settles, **self._options)
