"""Extra chains for the warm-up of a cheap model. They find modes and tails that a few chains would miss."""

from ..common.work_count import WorkCount
from ..hamiltonian.warmup import MAX_DENSE
from .log_density import LogDensity

_CHAINS = 16
# In all operations of one chain's gradient. Up to here, dispatch costs more than the extra chains.
_MOST_VALUES = 100_000


def chains_in_warmup(density: LogDensity) -> int:
    start = density.space.start
    if len(start) >= _CHAINS or density.space.size > MAX_DENSE:
        return len(start)
    with WorkCount() as count:
        density(start[:1], density.centres[:1])
    return _CHAINS if count.read <= _MOST_VALUES else len(start)
