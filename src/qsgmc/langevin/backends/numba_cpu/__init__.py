"""The step in one pass over float32 CPU memory. numba is imported on first use."""

import struct

import numpy as np
import torch

from .... import native
from ....native import BLOCK, threads
from ...rule import Sums
from ...slots import Slot
from ..addresses import KernelBackend, is_plain
from ..base import Gradients, Workload
from .job import CHECK, JOB, MOVE, SETTLE

# Below this many values, waking other threads costs more than it saves.
_PARALLEL_FROM = 16384
# The fields of a job up to the seed. This is several times faster than numpy's assignment.
_CALL = struct.Struct("5qQ")


class NumbaBackend(KernelBackend):
    priority, fused, title = 10, (None, True), "CPU kernel"

    @classmethod
    def takes(cls, slot: Slot) -> bool:
        return slot.weights.dtype is torch.float32 and slot.weights.is_cpu and is_plain(slot)

    @classmethod
    def flaw(cls, device: torch.device, dtype: torch.dtype) -> str | None:
        return native.flaw()

    def __init__(self, work: Workload) -> None:
        from . import kernel

        super().__init__(work, BLOCK)
        self._kernel = kernel.compiled_kernel().ctypes
        self._is_parallel = sum(weights.numel() for weights in self.weights) >= _PARALLEL_FROM
        rows, blocks = len(self.layout), int(self.blocks_by_row.sum())
        self._gradients = np.zeros(len(self.slots), np.int64)
        self._block_sums = np.zeros((blocks, len(Sums._fields)))
        self._row_sums = np.zeros((rows, len(Sums._fields)))
        fields = {
            "shard": self.shard,
            "rows": rows,
            "blocks": blocks,
            "is_sharded": bool(self.shards.dims),
            "layout": self.layout.ctypes.data,
            "gradients": self._gradients.ctypes.data,
            "settings": self.settings.ctypes.data,
            "numbers": self.numbers.data_ptr(),
            "block_sums": self._block_sums.ctypes.data,
            "row_sums": self._row_sums.ctypes.data,
            "mark": self.faults.marks.data_ptr(),
        }
        job = np.zeros(1, JOB)
        job[list(fields)] = tuple(fields.values())
        self._job, self._job_address = job.view(np.uint8).data, job.ctypes.data
        self._shares = 1

    def _run(self, task: int, shares: int, seed: int, step: int) -> None:
        _CALL.pack_into(self._job, 0, 0, 0, shares, task, step, seed)
        threads.run(self._kernel, self._job_address, shares)

    def check(self, gradients: Gradients, seed: int, step: int) -> None:
        self._gradients[:] = self.gradient_addresses(gradients)
        self._shares = threads.count() if self._is_parallel else 1
        self._run(CHECK, self._shares, seed, step)

    def move(self, gradients: Gradients, seed: int, step: int) -> None:
        self._run(MOVE, self._shares, seed, step)
        self.note_write()
        if self.shards.dims:
            self.shards.reduce(torch.from_numpy(self._row_sums))
            self._run(SETTLE, 1, seed, step)
