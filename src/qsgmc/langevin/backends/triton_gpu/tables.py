"""What the host and the kernels agree on, beside the tables of `rule.py` and `addresses.py`."""

import torch

from ...rule import Coefficients, Settings

# The values that one program moves: two of the CPU kernel's blocks of noise.
CHUNK = 2048
# The kernels' code for each dtype of weights.
WEIGHTS = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}
# int64, for each step. `mark` is the place in the `FaultLog`. The address of each slot's gradient follows.
HEAD = ("seed", "shard", "step", "mark", "chunks")
# float32, for each row. They are made once a step, so that the work on each value needs no float64.
FACTORS = (*Settings._fields, *Coefficients._fields)
# The room for a chunk's `Sums`. Triton's blocks have a power of two of values.
SUMS_WIDTH = 8
