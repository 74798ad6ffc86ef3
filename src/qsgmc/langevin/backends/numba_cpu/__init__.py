"""The step in one pass over float32 CPU memory. numba is imported on first use."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....common import memory
from ....priors import PowerLaw
from ...rows import Row, Rows
from ...rule import Pace
from ..addresses import Addresses, is_plain, plain_gradient
from ..base import DrivenBackend, Key, Scaling, Slot
from . import threads
from .job import BLOCK, JOB, PER_ROW, ROW, SUMS, TENSORS, order_check, order_step

# Below this many values, waking other threads costs more than it saves.
_PARALLEL_FROM = 16384
_NO_PRIOR = PowerLaw(0.0, 2.0)


class NumbaBackend(DrivenBackend):
    rank, options = 10, (None, True)

    @classmethod
    def takes(cls, slot: Slot, chains: int | None) -> bool:
        return slot.weights.dtype is torch.float32 and slot.weights.is_cpu and is_plain(slot, chains)

    def __init__(self, slots: list[Slot], rows: Rows) -> None:
        from . import kernel

        super().__init__(slots, rows)
        self._check, self._step = kernel.entry_points()
        self._weights, chains = [slot.weights for slot in slots], rows.chains or 1
        self._table = table = np.zeros(len(slots) * chains, ROW)
        self._addresses = Addresses(slots)
        # A tensor's addresses and its fault are in the row of its first chain.
        firsts = table[::chains]
        for name in TENSORS:
            firsts[name] = self._addresses.of[name]
        table["size"] = np.repeat([weights.numel() // chains for weights in self._weights], chains)
        table["number"], table["chain"] = (
            np.repeat([slot.number for slot in slots], chains),
            np.arange(len(table)) % chains,
        )
        self._write("moving", rows.join([slot.moving for slot in slots]))
        table[list(PER_ROW)] = 1.0
        blocks = -(-table["size"] // BLOCK)
        table["first_block"] = blocks.cumsum() - blocks
        self._sums = np.zeros(len(SUMS) * blocks.sum())
        self._parallel = bool(table["size"].sum() >= _PARALLEL_FROM)
        self._layouts = [(weights.shape, weights.stride()) for weights in self._weights]
        # The columns that change at every step.
        self._gradients, self._faults, self._thermostats = (
            firsts["gradient"].data,
            firsts["fault"].data,
            table["thermostat"].data,
        )
        self._results = [table[name].data for name in SUMS[: 5 if self.measures else 2]]
        self._reach: Row | None = None
        job = np.zeros(1, JOB)
        job[["table", "rows", "sums", "blocks"]] = (table.ctypes.data, len(table), self._sums.ctypes.data, blocks.sum())
        self._job, self._job_address = job.view(np.uint8).data, job.ctypes.data

    def _write(self, column: str, row: Row) -> None:
        self._table[column] = row.numpy() if isinstance(row, Tensor) else row

    def is_current(self) -> bool:
        return self._addresses.are_current()

    def check(self, gradients: Sequence[Tensor]) -> Row:
        assert isinstance(gradients, list)
        for row, (shape, stride) in enumerate(self._layouts):
            gradient = gradients[row]
            start = memory.address(gradient, torch.float32)
            if not (start and gradient.stride() == stride and gradient.shape == shape):
                gradients[row] = gradient = plain_gradient(gradient, self.slots[row], torch.float32)
                start = gradient.data_ptr()
            self._gradients[row] = start
        order_check(self._job, shares := threads.count() if self._parallel else 1)
        threads.run(self._check, self._job_address, shares)
        if any(faults := self._faults.tolist()):
            self._table["fault"] = 0
        return faults  # type: ignore[return-value]

    def apply(
        self,
        gradients: Sequence[Tensor],
        pace: Pace,
        thermostats: Row,
        prior: PowerLaw | None,
        scaling: Scaling | None,
        key: Key,
        healthy: Tensor | None,
    ) -> list[Row]:
        if listed := self.rows.listed:  # for a few floats, numpy takes longer than a loop
            for index, thermostat in enumerate(thermostats):
                self._thermostats[index] = thermostat  # type: ignore[assignment]
        else:
            self._write("thermostat", thermostats)
        if type(pace.friction) is not float:
            rows = {name: values for name in PER_ROW if not isinstance(values := getattr(pace, name), float)}
            for name, row in rows.items():
                self._write(name, row)
            pace = pace._replace(**dict.fromkeys(rows, 1.0))
        if scaling is not None and scaling.reach is not self._reach:
            self._reach = scaling.reach
            for name in ("reach", "floor", "joined"):
                self._write(name, getattr(scaling, name))
        shares, (limit, adapts) = threads.count() if self._parallel else 1, scaling[3:] if scaling else (0.0, False)
        order_step(self._job, shares, key, pace, prior or _NO_PRIOR, limit, adapts)
        threads.run(self._step, self._job_address, shares)
        # Autograd cannot see writes through a pointer.
        torch.autograd.graph.increment_version(self._weights)
        if listed:
            return list(map(memoryview.tolist, self._results))  # type: ignore[arg-type]
        return [torch.from_numpy(np.array(sums)) for sums in self._results]
