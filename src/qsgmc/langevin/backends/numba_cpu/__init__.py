"""The step in one pass over float32 CPU memory. numba is imported on first use."""

import numpy as np
import torch
from torch import Tensor

from .... import _memory as memory
from ....priors import PowerLaw
from ...rows import Row, Rows
from ...rule import Pace
from ..base import Backend, Key, Scaling, Slot, refuse_if_freed
from . import threads
from .job import BLOCK, JOB, PER_ROW, ROW, SUMS, TENSORS, order_check, order_step

# Below this many values, waking other threads costs more than it saves.
_PARALLEL_FROM = 16384
_NO_PRIOR = PowerLaw(0.0, 2.0)


def _parts(slot: Slot) -> dict[str, Tensor]:
    parts = {name: getattr(slot, name) for name in TENSORS}
    return {name: part for name, part in parts.items() if part is not None and part.numel()}


def _address(name: str, tensor: Tensor, weights: Tensor) -> int:
    """0 unless `tensor` is plain memory in the order of `weights`."""
    if not (found := memory.address(tensor, torch.bool if name == "mask" else torch.float32)):
        return 0
    alike = tensor.stride() == weights.stride() or (tensor.is_contiguous() and weights.is_contiguous())
    return found if alike and tensor.shape == weights.shape else 0


class NumbaBackend(Backend):
    rank, fused = 10, True

    @classmethod
    def takes(cls, slot: Slot, chains: int | None) -> bool:
        weights = slot.weights
        if weights.dtype is not torch.float32 or not weights.is_cpu or memory.is_wrapper(weights):
            return False
        if chains and chains > 1 and weights.stride(0) * chains != weights.numel():  # each needs a run of its own
            return False
        return memory.has_no_gaps(weights) and all(_address(*part, weights) for part in _parts(slot).items())

    def __init__(self, slots: list[Slot], rows: Rows) -> None:
        from . import kernel

        super().__init__(slots, rows)
        self._check, self._step = kernel.entry_points()
        self._weights, chains = [slot.weights for slot in slots], rows.chains or 1
        self._table = table = np.zeros(len(slots) * chains, ROW)
        # Each tensor with its address, and its storage with its size. Holding that keeps the memory alive.
        self._held: list[tuple[Tensor, int, torch.UntypedStorage, int]] = []
        # A tensor's addresses and its fault are in the row of its first chain.
        firsts = table[::chains]
        for index, slot in enumerate(slots):
            for name, part in _parts(slot).items():
                firsts[name][index] = start = _address(name, part, slot.weights)
                self._held.append((part, start, part.untyped_storage(), part.untyped_storage().nbytes()))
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
        for tensor, start, storage, size in self._held:
            if tensor.data_ptr() != start or storage.nbytes() != size:
                return False
        return True

    def check(self, gradients: list[Tensor]) -> Row:
        for row, (shape, stride) in enumerate(self._layouts):
            gradient = gradients[row]
            start = memory.address(gradient, torch.float32)
            if not (start and gradient.stride() == stride and gradient.shape == shape):
                gradients[row] = gradient = _plain(gradient, self.slots[row])
                start = gradient.data_ptr()
            self._gradients[row] = start
        order_check(self._job, shares := threads.count() if self._parallel else 1)
        threads.run(self._check, self._job_address, shares)
        if any(faults := self._faults.tolist()):
            self._table["fault"] = 0
        return faults  # type: ignore[return-value]

    def apply(
        self,
        gradients: list[Tensor],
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


@torch.no_grad()
def _plain(gradient: Tensor, slot: Slot) -> Tensor:
    """Torch resolves whatever is unusual: another order, a sparse layout, a negative bit, no storage, a subclass."""
    refuse_if_freed(gradient, slot)
    weights = slot.weights
    if not _address("gradient", gradient, weights):
        blank = torch.empty_strided(weights.shape, weights.stride(), dtype=torch.float32, device="cpu")
        gradient = blank.copy_(gradient if gradient.layout is torch.strided else gradient.to_dense())
        if weights.numel() and not _address("gradient", gradient, weights):
            raise TypeError("the fused kernel needs gradients with memory of their own; use fused=False")
    return gradient
