"""How long a trace would take, beside torch. It is told from counts and not from a clock, so a seed repeats."""

import math
from collections import Counter

from .program import Trace

# In nanoseconds, for what `Trace.work` counts. Only their ratios matter. The first are for a block of chains, and the
# others for one chain.
_INTERPRETED = {"terms": 2.0, "simple": 2.5, "instructions": 10.0}
_NATIVE = {"calls": 15.0, "fused simple": 0.1, "fused terms": 0.25}
_IN_TORCH = {"terms": 0.2, "simple": 1.5, "calls": 4.0, "fused simple": 0.5, "fused terms": 0.3}
# For a call of an operation in torch; for one from within a trace; and for a leapfrog step in torch.
_DISPATCH, _BREAK, _TORCH_STEP = 8e3, 1e5, 1.5e5
# For each value of a position, in a leapfrog step in native code.
_NATIVE_STEP = 8.0
# A call of native code, which Ctrl-C must wait for; and the least that is worth waking other threads.
_SWEEP, _SHARED = 1e8, 1e5


def _total(work: Counter[str], costs: dict[str, float]) -> float:
    return sum(work[kind] * cost for kind, cost in costs.items())


class StepTimes:
    """Of a leapfrog step of so many `chains`, with the gradient that `trace` gives. A warm-up has `most_chains`."""

    def __init__(self, trace: Trace, chains: int, most_chains: int, torch_calls: int) -> None:
        work, left = trace.work(), trace.left_to_torch
        block, chain = _total(work, _INTERPRETED), _total(work, _NATIVE) + _NATIVE_STEP * len(trace.inputs)
        self.lanes = 4 if most_chains <= 4 else 8
        # A long loop is as fast in narrow blocks, which more threads can share, and in which fewer chains wait.
        if 2 * (chain - work["calls"] * _NATIVE["calls"]) > max(block, 2000 if self.lanes == 4 else 0):
            self.lanes //= 2
        # Most such operations take more than linear time.
        inherent = chains * sum(sum(ids.size for ids in each.operands) ** 1.5 for each in left)
        self.native = math.ceil(chains / self.lanes) * (block + self.lanes * chain) + inherent
        self.traced = self.native + (len(left) * _BREAK + _TORCH_STEP if left else 0)
        self.in_torch = chains * _total(work, _IN_TORCH) + torch_calls * trace.operations * _DISPATCH + _TORCH_STEP
        self.in_torch += inherent
        is_slowed = min(self.traced, self.in_torch) > 3 * self.native
        # The operations without a rule, if they are what makes a run slow.
        self.culprits = sorted({each.label for each in left}) if is_slowed else []

    def paths_in_a_call(self, steps: int) -> int:
        return math.ceil(_SWEEP / (self.native * steps))

    def is_worth_threads(self, steps: float) -> bool:
        return self.native * steps > _SHARED
