"""QHMC in one call."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._checks import integer, warn
from ..draws.collector import SampleCollector
from ..draws.samples import Samples
from ..mass import Mass
from ..priors import Prior
from ..samplers.options import CHECKS, Group
from ..samplers.qhmc import DEFAULT_MASS, QHMC
from .log_density import LogDensity, Values

# Chains disagree when their halves' means or spreads differ by this much, in the units of R-hat.
_DISAGREEMENT = 1.1


def sample(
    log_prob: Callable[[Values], Tensor],
    init: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    priors: Mapping[str, Prior] | None = None,
    constraints: Mapping[str, Any] | None = None,
    mass: Mass = DEFAULT_MASS,
    seed: int | None = None,
    progress: bool = True,
) -> Samples:
    """Draw from `exp(log_prob(values) - prior energies)` with QHMC, all chains at once.

    Args:
        log_prob: Takes a dict of one chain's tensors, and returns their log density up to a constant.
        init: Such a dict, or a list with one for each chain. It sets the shapes, the dtype and the device.
        draws, warmup: The paths of each chain that are kept, and the paths before them that tune the sampler.
        priors: `qsgmc.priors` by name.
        constraints: `torch.distributions.constraints` by name. `init`, `log_prob` and the draws all use the
            constrained values; the Jacobian is added here.
        mass: A law from `qsgmc.mass`, which multiplies the learned preconditioner.
    """
    draws, warmup, chains = integer("draws", draws, 1), integer("warmup", warmup), integer("chains", chains, 1)
    starts = _starts(init, chains)
    priors, constraints, mass = dict(priors or {}), dict(constraints or {}), CHECKS["mass"](mass)
    for argument, by_name in (("priors", priors), ("constraints", constraints)):
        if unknown := [name for name in by_name if name not in starts[0]]:
            raise ValueError(f"{argument} names {unknown}, but init has only {list(starts[0])}")
    priors = {name: prior for name, prior in priors.items() if CHECKS["prior"](prior)}
    density = LogDensity(log_prob, starts, priors, constraints)
    groups = _groups(density.variables, {name: prior for name, prior in priors.items() if name not in constraints})
    if mass._shape and len(groups) > 1:
        raise ValueError(
            "a vector or matrix mass needs all variables under one prior; warm-up learns the scales anyway"
        )
    sampler = QHMC(groups, mass=mass, warmup=warmup, chains=chains, seed=seed, process_group=None)
    sampler._reuses_ends = True

    with (
        SampleCollector(sampler, density.variables) as collector,
        tqdm(total=warmup + draws, disable=not progress) as bar,
    ):
        for path in range(warmup + draws):
            if path in (0, warmup):
                bar.set_description("warm-up" if path < warmup else "sampling")
            sampler.step(density)
            bar.update()
    raw, device = collector.samples, next(iter(density.variables.values())).device
    samples = Samples(density.constrain({name: raw[name].to(device) for name in raw}), raw.stats)
    _diagnose(samples)
    return samples


def _starts(init: Any, chains: int) -> list[Values]:
    given = [init] * chains if isinstance(init, Mapping) else init
    if not isinstance(given, Sequence) or not all(isinstance(start, Mapping) and start for start in given):
        raise TypeError(f"init must be a dict of tensors, or a list of such dicts, got {init!r}")
    if len(given) != chains:
        raise ValueError(f"init has {len(given)} starting points, but chains is {chains}")
    starts = [{name: torch.as_tensor(value).detach() for name, value in start.items()} for start in given]
    starts = [{name: v if v.is_floating_point() else v * 1.0 for name, v in start.items()} for start in starts]
    shapes = [{name: tuple(value.shape) for name, value in start.items()} for start in starts]
    if other := next((shape for shape in shapes if shape != shapes[0]), None):
        raise ValueError(f"every chain's init needs the same names and shapes, got {shapes[0]} and {other}")
    return starts


def _groups(variables: Values, priors: Mapping[str, Prior]) -> list[Group]:
    by_prior: dict[Prior | None, list[Tensor]] = {}
    for name, variable in variables.items():
        by_prior.setdefault(priors.get(name), []).append(variable)
    return [{"params": members, "prior": prior} for prior, members in by_prior.items()]


def _disagreement(values: Tensor) -> float:
    """The worst split R-hat of the ranks, in place and in spread. A quick alarm that needs no ArviZ."""
    half = values.shape[1] // 2
    halves = torch.cat([values[:, :half], values[:, -half:]]).reshape(2 * len(values) * half, -1).double()
    worst = 0.0
    for series in (halves, (halves - halves.median(0).values).abs()):
        columns = series.T.contiguous()
        ranks = torch.searchsorted(columns.sort().values, columns).double().view(len(columns), -1, half)
        ratios = (ranks.mean(2).var(1) / ranks.var(2).mean(1)).nan_to_num(0.0, torch.inf)
        worst = max(worst, (1 - 1 / half + ratios.max().item()) ** 0.5)
    return worst


def _diagnose(samples: Samples) -> None:
    stats = samples.stats
    if diverged := int(stats["diverging"].sum()):
        warn(
            f"{diverged} of {stats['diverging'].numel()} paths diverged, so the draws may miss a narrow region. "
            "Declare bounds with constraints=, write a hierarchy in its non-centred form, or lengthen warmup."
        )
    if stuck := (stats["acceptance_rate"].mean(1) < 0.05).nonzero()[:, 0].tolist():
        warn(f"Chains {stuck} accepted nearly nothing. Lengthen warmup, and check that log_prob is smooth.")
    if stats["diverging"].shape[1] >= 20:
        scores = {name: _disagreement(values) for name, values in samples.items() if values.numel()}
        if names := [name for name, score in scores.items() if score > _DISAGREEMENT]:
            warn(
                f"The chains disagree about {names} (R-hat up to {max(scores.values()):.2f}). Run them for longer. "
                "If each chain keeps to a mode of its own, the draws do not show how much weight each mode has."
            )
