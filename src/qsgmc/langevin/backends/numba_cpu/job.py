"""The record that the kernel is called with."""

import numpy as np

JOB = np.dtype(
    [
        # Written for each call. Threads take shares of the work until `taken` reaches `shares`.
        *[(name, np.int64) for name in ("taken", "finished", "shares", "task", "step")],
        ("seed", np.uint64),
        *[(name, np.int64) for name in ("shard", "rows", "blocks", "is_sharded")],
        # Addresses. `block_sums` and `row_sums` are float64 tables of `Sums`, and `mark` is the `FaultLog`'s.
        *[
            (name, np.int64)
            for name in ("layout", "gradients", "settings", "numbers", "block_sums", "row_sums", "mark")
        ],
    ]
)
# A job's tasks. Without shards, moving settles too.
CHECK, MOVE, SETTLE = range(3)
