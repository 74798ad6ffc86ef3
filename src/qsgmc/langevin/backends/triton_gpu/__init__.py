"""The step in three Triton launches, for any number of tensors. Triton is imported on first use."""

import functools
import importlib.util
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ..addresses import TENSORS, Addresses, address, is_plain, plain_gradient
from ..base import Key, Slot
from ..resident import Gate, Order, ResidentBackend
from . import trial
from .tables import CHUNK, FACTORS, HEAD, ORDER_SIZE, ROW, SUMS, WEIGHTS


def _send(values: np.ndarray, target: Tensor) -> Tensor:
    """Without a wait. torch reuses pinned memory only once the device has read it."""
    source = torch.from_numpy(values)
    return target.copy_(source.pin_memory(), non_blocking=True) if target.is_cuda else target.copy_(source)


class TritonBackend(ResidentBackend):
    rank, options = 20, (None, True, "triton")

    @classmethod
    def takes(cls, slot: Slot, chains: int | None) -> bool:
        weights = slot.weights
        return weights.dtype in WEIGHTS and (weights.is_cuda or weights.is_cpu) and is_plain(slot, chains)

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
        return cls._try(device, dtype)

    @classmethod
    @functools.cache
    def _try(cls, device: torch.device, dtype: torch.dtype) -> str | None:
        try:
            return trial.run(cls, device, dtype)
        except Exception as error:  # Triton, its compilers and the driver share no class of errors
            return f"Triton could not build or run it ({type(error).__name__}: {str(error).strip()[-500:]})"

    def __init__(self, slots: list[Slot], runs: list[int], chains: int, numbers: Tensor) -> None:
        from . import kernels

        super().__init__(slots, runs, chains, numbers)
        self._addresses, self._dtype = Addresses(slots), slots[0].weights.dtype
        self._kernels, self._options = kernels, kernels.options(self._dtype, bool(torch.version.hip))
        self._weights = [slot.weights for slot in slots]
        columns = {name: np.repeat(self._addresses.of[name], chains) for name in TENSORS}
        columns["slot"], columns["chain"] = np.divmod(np.arange(len(slots) * chains), chains)
        columns["size"] = np.repeat([weights.numel() // chains for weights in self._weights], chains)
        columns["number"] = np.repeat([slot.number for slot in slots], chains)
        columns["order"] = np.repeat(np.arange(len(runs)), runs)[columns["slot"]] * chains + columns["chain"]
        counts = -(-columns["size"] // CHUNK)
        columns["first_chunk"] = counts.cumsum() - counts
        self._rows, self._chunks = len(counts), int(counts.sum())

        rows = np.stack([columns[name] for name in ROW], 1).astype(np.int64)
        # A launch may not be empty, nor a tensor without memory, though a shard may be.
        owners = np.append(np.repeat(np.arange(self._rows), counts), 0).astype(np.int32)
        self._table = _send(rows, self._blank(torch.int64, *rows.shape))
        self._owners = _send(owners, self._blank(torch.int32, len(owners)))
        self._factors = self._blank(torch.float32, self._rows, len(FACTORS))
        self._sums = self._blank(torch.float32, self._chunks + 1, len(SUMS))
        self._totals = self._blank(torch.float64, self._rows, len(SUMS)).zero_()
        # All that changes from step to step goes in one copy: the head, the gradients' addresses and the orders.
        self._first_order = (len(HEAD) + len(slots) + 1) // 2 * 2  # on a multiple of 16 bytes
        self._staged = np.zeros(self._first_order + len(runs) * chains * ORDER_SIZE, np.int64)
        self._words = self._blank(torch.int64, len(self._staged))
        self._orders = self._words[self._first_order :].view(torch.float64)
        self._gradients: list[Tensor | None] = []

    @torch.inference_mode(False)
    def _blank(self, dtype: torch.dtype, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=dtype, device=self.device)

    def _on_device(self) -> AbstractContextManager[object]:
        """Triton launches on the current device."""
        return torch.cuda.device(self.device) if self.device.type == "cuda" else nullcontext()

    def is_current(self) -> bool:
        return self._addresses.are_current()

    def locate(self, gradients: list[Tensor | None]) -> None:
        starts = [0] * len(gradients)
        for index, (gradient, slot) in enumerate(zip(gradients, self.slots, strict=True)):
            if gradient is not None and slot.weights.numel():
                dtype = self._dtype if gradient.dtype is self._dtype else torch.float32
                if not (start := address(gradient, dtype, slot.weights)):
                    gradients[index] = gradient = plain_gradient(gradient, slot, dtype)
                    start = gradient.data_ptr()
                # The lowest bit marks a float32 gradient of half-precision weights.
                starts[index] = start + (dtype is not self._dtype)
        self._staged[len(HEAD) : len(HEAD) + len(starts)] = starts
        self._gradients = gradients  # keeps the copies alive until the launches

    def check(self, orders: list[Order], key: Key, gate: Gate) -> None:
        self._staged.view(np.uint64)[: len(HEAD)] = (*key, gate.place, self._chunks, self._rows)
        self._staged.view(np.float64)[self._first_order :] = list(chain.from_iterable(chain.from_iterable(orders)))
        with self._on_device():
            _send(self._staged, self._words)
            tables = (self._owners, self._table, self._words, self._orders, self.numbers, self._factors)
            self._kernels.check[(self._chunks + self._rows,)](*tables, gate.log, **self._options)

    def move(self, gate: Gate, over_shards: Callable[[Tensor], object] | None) -> None:
        with self._on_device():
            tables = (self._owners, self._table, self._words, self._factors, self._sums)
            if self._chunks:
                self._kernels.step[(self._chunks,)](*tables, gate.log, **self._options)
            self._finish(gate, adds_up=1, settles=int(over_shards is None))
            if over_shards is not None:
                over_shards(self._totals)
                self._finish(gate, adds_up=0, settles=1)
        self._gradients = []
        # Autograd cannot see writes through a pointer.
        torch.autograd.graph.increment_version(self._weights)

    def _finish(self, gate: Gate, adds_up: int, settles: int) -> None:
        tables = (self._table, self._words, self._orders, self.numbers, self._sums, self._totals)
        self._kernels.finish[(self._rows,)](*tables, gate.log, adds_up, settles, **self._options)
