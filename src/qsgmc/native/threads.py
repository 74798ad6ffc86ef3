"""Runs a C function on torch's own OpenMP threads.

A second pool would fight torch's for the cores, and a team of another size makes OpenMP start threads at every call.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

# Takes the address of a job. ctypes lets go of the interpreter's lock for the call.
Work = Callable[[int], None]

# A forked child has none of its parent's threads, and would wait for them for ever. `import qsgmc` loads this module,
# so it sees a fork that comes before any step.
_is_forked = False


def _note_fork() -> None:
    global _is_forked
    _is_forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@functools.cache
def _openmp() -> Callable[[Work, int, int, int], None] | None:
    try:
        # The look-up follows the library's own dependencies, so it finds the runtime that torch uses.
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return parallel


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "qsgmc")


def count() -> int:
    return 1 if _is_forked else torch.get_num_threads()


def run(work: Work, job: int, threads: int) -> None:
    """Call `work(job)` on up to `threads` threads, this one among them, and wait for all."""
    if threads == 1:
        work(job)
    elif (parallel := _openmp()) is not None:
        parallel(work, job, threads, 0)
    else:
        helpers = [_pool().submit(work, job) for _ in range(threads - 1)]
        try:
            work(job)
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
