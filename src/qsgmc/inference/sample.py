"""QHMC in one call."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint
from tqdm.auto import tqdm

from .._checks import Numbers, integer
from .._group import Group
from ..draws.collector import SampleCollector
from ..draws.samples import Samples
from ..hamiltonian.leapfrog import Point
from ..hamiltonian.potential import Potential
from ..hamiltonian.state import PathState
from ..mass import Mass, shape_of
from ..priors import Prior, needs_start, power_law
from ..samplers.options import check_mass, check_prior
from ..samplers.qhmc import DEFAULT_MASS, QHMC
from .log_density import LogDensity, Values
from .verdict import diagnose


class _OwnClosureQHMC(QHMC):
    """Starts each path from the end of the last. Only here is it known that nothing changes between them."""

    _end: Point | None = None

    def _start(self, potential: Potential) -> Point:
        return self._end or super()._start(potential)

    def _move(self, potential: Potential, state: PathState, generator: torch.Generator) -> Point:
        end = super()._move(potential, state, generator)
        # Warm-up may move a chain to another's place, whose energy is not its own if their priors' centres differ.
        centred = any(needs_start(group["prior"]) for group in self._groups)
        self._end = None if centred and state["warming"] else end
        return end


def sample(
    log_prob: Callable[[Values], Tensor],
    init: Mapping[str, Numbers] | Sequence[Mapping[str, Numbers]],
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    priors: Mapping[str, Prior] | None = None,
    constraints: Mapping[str, Constraint] | None = None,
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
    priors, constraints, mass = dict(priors or {}), dict(constraints or {}), check_mass(mass)
    for argument, by_name in (("priors", priors), ("constraints", constraints)):
        if unknown := [name for name in by_name if name not in starts[0]]:
            raise ValueError(f"{argument} names {unknown}, but init has only {list(starts[0])}")
    priors = {name: prior for name, prior in priors.items() if check_prior(prior) is not None}
    density = LogDensity(log_prob, starts, priors, constraints)
    groups = _groups(density.variables, {name: prior for name, prior in priors.items() if name not in constraints})
    if shape_of(mass) and len(groups) > 1:
        raise ValueError(
            "a vector or matrix mass needs all variables under one prior; warm-up learns the scales anyway"
        )
    sampler = _OwnClosureQHMC(map(dict, groups), mass=mass, warmup=warmup, chains=chains, seed=seed, process_group=None)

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
    diagnose(samples)
    return samples


def _starts(init: object, chains: int) -> list[Values]:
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
    groups: list[Group] = []
    for name, variable in variables.items():
        prior = priors.get(name)
        # A user's prior need not be hashable, nor compare to one truth.
        alike = [g for g in groups if g["prior"] is prior or (power_law(prior) and g["prior"] == prior)]
        if alike:
            alike[0]["params"].append(variable)
        else:
            groups.append({"params": [variable], "prior": prior})
    return groups
