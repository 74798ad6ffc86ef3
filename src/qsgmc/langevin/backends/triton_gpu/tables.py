"""The tables that the kernels read and write, by the names of their columns."""

import torch

from ..addresses import TENSORS
from ..base import Key
from ..resident import Order

# The values that one program moves: two of the CPU kernel's blocks of noise.
CHUNK = 2048
# The kernels' code for each dtype of weights.
WEIGHTS = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}

# int64, for each slot and chain. An address of 0 means that there is no such tensor.
ROW = (*TENSORS, "slot", "chain", "size", "number", "order", "first_chunk")
# int64, for each step. The address of each slot's gradient follows it.
HEAD = (*Key._fields, "gate", "chunks", "rows")
# float64, for each order: the fields of its parts, one part after the other.
ORDER = {name: kind._fields for name, kind in Order.__annotations__.items()}
ORDER_SIZE = sum(map(len, ORDER.values()))
# float32, for each row. They are made once a step, so that the work on each value needs no float64.
FACTORS = (
    *("keep", "kick", "fresh", "decay", "spread", "half_step"),
    *ORDER["prior"],
    *("size", "floor", "squares_rate", "limit", "descends", "lr", "mean_rate"),
)
# float32 for each chunk, and float64 for each row. A chunk has `v1**2` and `v**2` in the place of the first two.
# In a descent, the first is the sum of the squared weights.
SUMS = ("kinetic", "pull", "changes", "loads", "work")
