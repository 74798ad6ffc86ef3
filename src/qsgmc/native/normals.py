"""The kernel's noise by itself, for large tensors on the torch path."""

import functools

import numba
import numpy as np

from . import BLOCK, threads
from .compiler import Native, entry_point, pointer, take_ticket
from .threefry import f32, fill_normals, u32


def _fill(address: int) -> None:
    job = numba.carray(pointer(address), 10, np.int64)
    shares, out, first, blocks, step = job[1], job[2], job[3], job[4], job[5]
    key = (u32(job[6]), u32(job[7]), u32(job[8]), u32(job[9]))
    for _ in range(shares):
        share = take_ticket(address)
        if share >= shares:
            break
        for block in range(blocks * share // shares, blocks * (share + 1) // shares):
            start = out + 4 * BLOCK * block
            values = numba.carray(pointer(start), BLOCK, f32)
            fill_normals(values, BLOCK, first + block, 0, step, key, (start + 4 * BLOCK, start, start))


@functools.cache
def _compile() -> Native:
    return entry_point(_fill)


def make(count: int, first: int, step: int, key: list[int]) -> np.ndarray:
    """At least `count` normals, in whole blocks from the one that holds value `first`. `key` is four 32-bit words."""
    out, shares = np.empty(-(-count // BLOCK) * BLOCK, f32), threads.count()
    job = np.array([0, shares, out.ctypes.data, first // BLOCK, len(out) // BLOCK, step, *key], np.int64)
    threads.run(_compile().ctypes, job.ctypes.data, shares)
    return out
