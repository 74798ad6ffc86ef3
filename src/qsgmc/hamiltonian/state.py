"""What a sampler with an accept decision keeps. It is one flat dict, since checkpoint tools look into it."""

from typing import TypedDict

from torch import Tensor


class PathTuning(TypedDict, total=False):
    """What warm-up has learned. Its tensors are float64."""

    paths: int
    # The lower factor of the inverse mass: a vector or a matrix.
    factor: Tensor
    # For each chain. Its exponential multiplies the groups' lr.
    log_step: Tensor
    # The leapfrog steps of a path, and its length in whitened units.
    steps: int
    duration: float
    # The mean log of `1 / sqrt(m)` under the mass law.
    lightness: float
    # How often the step size has been adjusted while it was near its aim.
    adapted: int
    # The present window: its paths, each chain's means, the whitened spreads, and the squared moves.
    count: int
    position_mean: Tensor
    gradient_mean: Tensor
    positions: Tensor
    gradients: Tensor
    reach: Tensor
    # The power iteration for the widest direction, under a diagonal factor.
    widest: Tensor
    widest_sum: Tensor
    widest_variance: float
    # Each chain's, shortly before a rescue.
    earlier_energy: Tensor
    # The rest come and go. These are of the last paths before a rescue, as (path, chain, ...).
    recent_energies: Tensor
    recent_gradients: Tensor
    # Under a diagonal factor: the window's last centred draws and gradients, and a `LowRank`.
    position_rows: Tensor
    gradient_rows: Tensor
    directions: Tensor
    gains: Tensor


PASSING = ("recent_energies", "recent_gradients", "position_rows", "gradient_rows", "directions", "gains")

# The last path's, for each chain.
Stats = TypedDict(
    "Stats",
    {
        "stats/acceptance_rate": Tensor,
        "stats/diverging": Tensor,
        "stats/energy": Tensor,
        "stats/friction": Tensor,
        "stats/n_steps": Tensor,
        "stats/step_size": Tensor,
    },
    total=False,
)


class PathState(PathTuning, Stats, total=False):
    """All but `centre` belongs to the chain, and is kept with one parameter."""

    # This parameter's first weights, under a prior that is centred on them.
    centre: Tensor
    # Whether the last path was one of warm-up.
    warming: bool
    # The sum of each chain's acceptance over the `judged` paths since the last verdict.
    accepted: Tensor
    judged: int
