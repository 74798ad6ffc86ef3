"""Hands tensors to the fused CPU kernel. numba is imported on first use."""

import functools
import os
import threading
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from ....priors import Normal, Prior
from ...rule import Coefficients

_IMPORTING_PROCESS = os.getpid()
# Below this many values, waking other threads costs more than it saves.
_PARALLEL_FROM = 16384
# numba's fallback thread pool aborts the process if two threads enter it at once.
_POOL = threading.Lock()


@functools.cache
def _kernel() -> ModuleType:
    from . import kernel

    return kernel


@functools.cache
def _start_pool() -> int:
    import numba

    # Starting numba's pool resets the thread count of the OpenMP runtime that it may share with torch.
    threads = torch.get_num_threads()
    numba.get_num_threads()
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
    return numba.config.NUMBA_NUM_THREADS


def applies(weights: Tensor) -> bool:
    """Whether `weights` is float32 CPU memory without gaps."""
    if weights.dtype is not torch.float32 or not weights.is_cpu:
        return False
    if weights.is_contiguous():
        return True
    return weights.permute(sorted(range(weights.ndim), key=weights.stride, reverse=True)).is_contiguous()


def laid_out_like(values: Tensor, weights: Tensor) -> Tensor:
    """`values`, copied if its memory is not in the order and type of `weights`."""
    alike = values.dtype is weights.dtype and values.is_cpu and values.shape == weights.shape
    if alike and values.stride() == weights.stride():
        return values
    return torch.empty_like(weights).copy_(values)


class Tensors:
    """The addresses of some tensors, for one step. The caller keeps them alive, and their layouts equal."""

    def __init__(self, weights: list[Tensor], momenta: list[Tensor], gradients: list[Tensor], indices: list[int]):
        self._weights = weights
        sizes = [x.numel() for x in weights]
        rows = zip(
            [x.data_ptr() for x in weights],
            [v.data_ptr() for v in momenta] or [0] * len(weights),
            [g.data_ptr() for g in gradients],
            sizes,
            indices,
            strict=True,
        )
        self._table = np.array(list(rows), dtype=np.int64)
        self._threads = 1
        # OpenMP kills a forked child that uses its parent's pool.
        if sum(sizes) >= _PARALLEL_FROM and torch.get_num_threads() > 1 and os.getpid() == _IMPORTING_PROCESS:
            self._threads = min(_start_pool(), torch.get_num_threads())

    def faults(self) -> np.ndarray:
        """1 for each tensor whose gradient is not finite, else 0."""
        if self._threads == 1:
            return _kernel().check_serial(self._table)
        with _POOL:
            return _kernel().check_parallel(self._threads, self._table)

    def step(
        self,
        thermostats: list[float],
        c: Coefficients,
        prior: Prior | None,
        num_data: float,
        seed: int,
        shard: int,
        step: int,
    ) -> np.ndarray:
        """Take the step in place, and return each tensor's sum of `k`."""
        kernel = _kernel()
        if prior is None:
            force = (float(kernel.NO_PRIOR), 0.0, 0.0, 0.0)
        elif isinstance(prior, Normal):
            force = (float(kernel.NORMAL_PRIOR), 1 / (prior.std**2 * num_data), 0.0, 0.0)
        else:
            force = (float(kernel.LP_PRIOR), prior.strength * prior.p / num_data, prior.p, prior.smoothing)
        key = (seed & 0xFFFFFFFF, seed >> 32, shard, step)
        arguments = (self._table, np.array(thermostats), tuple(c), force, key)
        if self._threads == 1:
            sums = kernel.step_serial(*arguments)
        else:
            with _POOL:
                sums = kernel.step_parallel(self._threads, *arguments)
        # Autograd cannot see writes through a pointer.
        torch.autograd.graph.increment_version(self._weights)
        return sums
