"""QHMC in one call."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.constraints import Constraint

from ..common import noise, room
from ..common.checks import Numbers, integer, real
from ..draws.samples import Samples, resumable, size_of
from ..hamiltonian.warmup import TARGET_ACCEPTANCE
from ..mass import Mass, shape_of
from ..priors import Prior
from ..samplers.options import check_mass, check_prior, check_seed
from ..samplers.qhmc import DEFAULT_MASS
from . import engines, record, starts
from .chain import STATS, ChainState, chains_in_warmup
from .log_density import LogDensity, with_autograd
from .resumption import Resumption, going_on, with_log_density
from .run import SamplingRun
from .space import Space
from .start_checks import first_place
from .starts import Values
from .verdict import judge

DEFAULT_CHAINS = 4
# The least that a number of a draw takes, since the draws are held twice at the end; and what a chain takes besides.
_BYTES, _CHAIN_BYTES = 8, 4096


def sample(
    log_prob: Callable[[Values], Tensor],
    init: Mapping[str, Numbers] | Sequence[Mapping[str, Numbers]],
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = DEFAULT_CHAINS,
    priors: Mapping[str, Prior] | None = None,
    constraints: Mapping[str, Constraint | Transform] | None = None,
    mass: Mass = DEFAULT_MASS,
    seed: int | None = None,
    progress: bool = True,
    compile: bool | Literal["auto"] = "auto",
    derived: record.Derived | None = None,
    resume: Samples | None = None,
    target_accept: float = TARGET_ACCEPTANCE,
) -> Samples:
    """Draw from `exp(log_prob(values) - prior energies)` with QHMC, all chains at once.

    Args:
        log_prob: Takes a dict of one chain's tensors, and returns their log density up to a constant.
        init: Such a dict, or a list with one for each chain. It sets the shapes, the dtype and the device. Python
            numbers take the precision of the model.
        draws, warmup: The draws of each chain, and the paths before them that tune the sampler.
        priors: `qsgmc.priors` by name.
        constraints: By name, a constraint of `torch.distributions` or `qsgmc.constraints`, or a bijective `Transform`
            onto the variable. `init`, `log_prob` and the draws all use the constrained values; the Jacobian is added.
        mass: A law from `qsgmc.mass`, which multiplies the learned preconditioner.
        compile: Whether to trace `log_prob`. "auto" does where that is faster.
        derived: Takes one draw's values, and returns more tensors by name, to be kept with the draws.
        resume: An earlier result, which is returned with `draws` more. Pass the same model again. Ctrl-C leaves one as
            the interrupt's `samples`; the same call with that as `resume` then finishes the run.
        target_accept: The mean acceptance that warm-up aims for. Higher is more cautious, and slower.
    """
    draws, warmup, chains = integer("draws", draws, 1), integer("warmup", warmup), integer("chains", chains, 1)
    mass, target = check_mass(mass), real("target_accept", target_accept, above=0, below=1)
    seed = None if seed is None else check_seed(seed)
    engines.check_compile(compile)
    if resume is not None:
        if not isinstance(resume, Samples):
            raise TypeError(f"resume must be a result of sample(), or Samples.load of one, got {resume!r}")
        if chains not in (DEFAULT_CHAINS, size_of(resume)[0]):
            raise ValueError(f"resume has {size_of(resume)[0]} chains, but chains is {chains}")
        chains = size_of(resume)[0]

    size = sum(torch.as_tensor(value).numel() for value in init.values()) if isinstance(init, Mapping) else 1
    room.check(f"chains={chains} with draws={draws}", chains * (draws * _BYTES * (size + len(STATS)) + _CHAIN_BYTES))

    log_prob, derived = with_autograd(log_prob), None if derived is None else with_autograd(derived)
    with torch.inference_mode(False), torch.no_grad():
        first, priors, constraints = starts.read(init, chains, log_prob), dict(priors or {}), dict(constraints or {})
        for argument, by_name in (("priors", priors), ("constraints", constraints)):
            if unknown := [name for name in by_name if name not in first[0]]:
                raise ValueError(f"{argument} names {unknown}, but init has only {list(first[0])}")
        priors = {name: prior for name, prior in priors.items() if check_prior(prior) is not None}
        space = Space(first, priors, constraints)
        if shape_of(mass) and shape_of(mass)[0] != space.size:
            raise ValueError(f"mass has shape {shape_of(mass)}, but the variables have {space.size} free values")
        density = LogDensity(log_prob, space, first)
        if derived is not None:
            with torch.random.fork_rng(devices=[]):
                record.checked(derived, first[0])
        place = first_place(density, space.start)
        earlier = None if resume is None else going_on(resume, density, seed)
        if resume is not None and "lp" not in resume.stats:
            resume = with_log_density(resume, density)
        most = chains_in_warmup(density) if (warmup if earlier is None else earlier.state.warmup) else chains
        engine = engines.choose(density, place, most, False if earlier and earlier.untrusted else compile)
        if earlier is None:
            if resume is not None:  # from a release that kept no tuning
                place = first_place(density, space.position_of(resume, -1))
            seed = noise.fresh_seed() if seed is None else seed
            most = chains if density.obstacle and not isinstance(engine, engines.Traced) else most
            earlier = Resumption(ChainState.first(seed, warmup, place, most), 0, 0, False)
        run = SamplingRun(engine, mass, target, earlier.state, earlier.undone if draws == earlier.asked else draws)

        def result(derived: record.Derived | None) -> Samples:
            undone = run.end - max(run.state.turns, run.state.warmup)
            state = Resumption(run.state, draws if undone else 0, undone, run.untrusted or earlier.untrusted)
            return resumable(*_joined(resume, space, run, derived), state.packed())

        try:
            run.finish(progress)
            judge(samples := result(derived), space, run.state)
        except BaseException as stop:  # also a fault in the model, or a warning that was made an error
            stop.samples = result(None)  # type: ignore[attr-defined]
            if isinstance(stop, KeyboardInterrupt) and run.count:
                with contextlib.suppress(BaseException):
                    stop.samples = result(derived)  # type: ignore[attr-defined]
            raise
    return samples


def _joined(
    earlier: Samples | None, space: Space, run: SamplingRun, derived: record.Derived | None
) -> tuple[Values, Values]:
    """All draws and their statistics."""
    values, stats = record.named(space, run.positions, 0 if earlier is None else size_of(earlier)[1]), run.stats()
    if earlier is not None:
        values = {name: torch.cat([earlier[name], new], 1) for name, new in values.items()}
        stats = {name: torch.cat([old, stats[name]], 1) for name, old in earlier.stats.items()}
    if derived is not None:
        values |= record.derive(derived, values, run.state.seed, space.variables[0].start.device)
    return values, stats
