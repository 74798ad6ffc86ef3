"""The warnings at the end of `sample()`. They are the manual's rule for trusting a run."""

from collections.abc import Iterator

import numpy as np

from ..common.checks import warn
from ..draws.diagnostics import FEWEST_JUDGED, diagnose
from ..draws.samples import Samples
from ..hamiltonian.checks import stuck_chains
from ..hamiltonian.transition import MAX_STEPS
from .chain import ChainState
from .space import Space

MOST_R_HAT, LEAST_ESS = 1.02, 200
# The share of paths that may leave the support, as by a rare overflow.
_MOST_STRAYS = 0.005


def judge(samples: Samples, space: Space, state: ChainState) -> None:
    stats = samples.stats
    paths, messages = stats["diverging"].numel(), []
    if state.strays > max(_MOST_STRAYS * paths * state.thin, 2):
        messages.append(
            f"{state.strays} of {paths * state.thin} paths diverged by leaving the support, or by meeting a NaN. "
            "They were rejected or retried, which is exact but slow. Declare bounds with constraints=."
        )
    elif diverged := int(stats["diverging"].sum()):
        messages.append(
            f"{diverged} of {paths} paths diverged even under the heaviest mass, so the draws may miss a narrow "
            "region. Declare bounds with constraints=, write a hierarchy in its non-centred form, or raise "
            "target_accept."
        )
    if stats["diverging"].shape[1] >= FEWEST_JUDGED:
        if stuck := stuck_chains(stats["acceptance_rate"].mean(1), stats["diverging"].shape[1] * state.thin):
            messages.append(f"Chains {stuck} accepted nearly nothing. Lengthen warmup; is log_prob smooth?")
        messages += _on_draws(samples, space, state.tuning["steps"] >= MAX_STEPS)
    for message in messages:
        warn(message)


def _still(samples: Samples, space: Space) -> Iterator[str]:
    """The variables that never move in some chain. A constraint on a whole matrix may fix some of its values."""
    for variable in space.variables:
        draws = samples[variable.name]
        equal = (draws == draws[:, :1]).all(1).reshape(len(draws), variable.start.numel())
        if (equal.sum(1) > equal.shape[1] - variable.shape.numel()).any():
            yield variable.name


def _on_draws(samples: Samples, space: Space, capped: bool) -> Iterator[str]:
    if still := list(_still(samples, space)):
        yield (
            f"Draws of {still} never move in some chain. Their dtype may be too coarse for their spread, so give init "
            "in float64; or the chain is stuck."
        )
    found = {name: diagnose(values) for name, values in samples.items() if values.numel() and name not in still}
    if names := [name for name, each in found.items() if np.isnan(each.ess_bulk).any()]:
        yield f"Some draws of {names} are not finite."
    r_hats = {name: np.nan_to_num(each.r_hat, nan=1, posinf=np.inf).max() for name, each in found.items()}
    sizes = {name: np.nan_to_num(np.minimum(e.ess_bulk, e.ess_tail), nan=np.inf).min() for name, e in found.items()}
    if names := [name for name, r_hat in r_hats.items() if round(r_hat, 3) > MOST_R_HAT]:
        yield (
            f"The chains disagree about {names} (R-hat up to {max(r_hats.values()):.3f}, where {MOST_R_HAT} is "
            "allowed). Run them for longer, with resume=. If each chain keeps to a mode of its own, the draws do not "
            "show how much weight each mode has; qsgmc.sample_smc weighs them."
        )
    elif names := [name for name, size in sizes.items() if size < LEAST_ESS]:
        yield (
            f"The draws of {names} are worth few independent ones (bulk or tail ESS down to {min(sizes.values()):.0f}, "
            f"where {LEAST_ESS} is needed). Run more chains, or run them for longer, with resume=."
        )
    if capped:
        yield (
            f"Paths are at the cap of {MAX_STEPS} steps, and too short to cross the posterior. Lengthen warmup, "
            "rescale or decorrelate the variables, and check that the posterior is proper."
        )
