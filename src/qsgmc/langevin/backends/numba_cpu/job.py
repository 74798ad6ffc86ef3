"""The records that the kernel reads. An address of 0 means that there is no such tensor."""

import struct

import numpy as np

from ....priors import PowerLaw
from ...rule import Pace
from ..base import Key

# The values that share one fill of noise and one partial sum, so that neither depends on the threads.
BLOCK = 1024

TENSORS = ("weights", "momentum", "centre", "mask", "squares", "spare")
# The kernel multiplies each of these by the job's, so that a number which all rows share is written once.
PER_ROW = ("kick", "step_size", "friction", "coupling")
SUMS = ("kinetic", "pull", "changes", "loads", "work")

# One for each tensor and chain.
ROW = np.dtype(
    [
        *[(name, np.int64) for name in (*TENSORS, "gradient", "size", "number", "chain", "first_block")],
        *[
            (name, np.float64)
            for name in ("moving", "thermostat", *PER_ROW, "reach", "floor", "joined", "fault", *SUMS)
        ],
    ]
)

# One for each call. Threads take shares of the work until `taken` reaches `shares`.
JOB = np.dtype(
    [
        *[(name, np.int64) for name in ("table", "rows", "sums", "blocks", "taken", "finished", "shares")],
        *[(name, np.uint64) for name in Key._fields],
        *[(name, np.float64) for name in (*Pace._fields, *PowerLaw._fields, "limit", "adapts")],
    ]
)
# The fields from `taken` on, for a check and for a step. This is several times faster than numpy's assignment.
_FROM = 4 * 8
_CHECK, _STEP = (
    struct.Struct("3q"),
    struct.Struct(f"3q{len(Key._fields)}Q{len(Pace._fields) + len(PowerLaw._fields) + 2}d"),
)


def order_check(job: memoryview, shares: int) -> None:
    _CHECK.pack_into(job, _FROM, 0, 0, shares)


def order_step(job: memoryview, shares: int, key: Key, pace: Pace, prior: PowerLaw, limit: float, adapts: bool) -> None:
    _STEP.pack_into(job, _FROM, 0, 0, shares, *key, *pace, *prior, limit, adapts)
