"""Adaptive tempering, from draws of a prior to `Samples`."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

from ...common import noise, room
from ...common.checks import integer, warn
from ...draws.samples import Samples
from ...hamiltonian.checks import if_coarse
from ...hamiltonian.transition import Place
from ...samplers.options import check_seed
from .. import engines, record
from ..log_density import with_autograd
from ..space import Space
from ..starts import Values
from . import verdict, weights
from .jumps import Jumper
from .models import model_of
from .moves import Mover
from .tempered import BayesianModel, Particles, TemperedDensity

# The trace is checked at the first temperature, at every so many, and at the last.
_CHECK_EVERY = 32
_MOST_TEMPERATURES = 5000
# At the last temperature, so many jumps settle the weights of the modes.
_LAST_JUMPS = 10
# The least that a particle takes.
_PARTICLE_BYTES = 512


def sample_smc(
    log_likelihood: Callable[[Values], Tensor],
    priors: Mapping[str, Distribution],
    *,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
    compile: bool | Literal["auto"] = "auto",
    derived: record.Derived | None = None,
) -> Samples:
    """Draw from a posterior that may have separate modes, and estimate the evidence, by sequential Monte Carlo.

    Args:
        log_likelihood: Takes a dict of one particle's tensors. Constants count toward the evidence. It may be -inf.
        priors: A proper, continuous distribution of `torch.distributions` for each name. They set the shapes, the
            supports and the device.
        draws, chains: The particles of each independent population, and the number of those.
        compile, derived: As in `sample`.

    Returns draws of equal weight. `stats["log_evidence"][:, 0]` has each population's estimate.
    """
    build = functools.partial(model_of, log_likelihood, priors)
    return temper(build, draws=draws, chains=chains, seed=seed, progress=progress, compile=compile, derived=derived)


DEFAULT_OPTIONS = sample_smc.__kwdefaults__ or {}


def temper(
    build: Callable[[int], BayesianModel],
    *,
    draws: int,
    chains: int,
    seed: int | None,
    progress: bool,
    compile: bool | str,
    derived: record.Derived | None,
) -> Samples:
    """With the options of `sample_smc`. `build` takes the number of all particles."""
    draws, chains = integer("draws", draws, 2), integer("chains", chains, 1)
    engines.check_compile(compile)
    room.check(f"chains={chains} with draws={draws}", chains * draws * _PARTICLE_BYTES)
    seed = noise.fresh_seed() if seed is None else check_seed(seed)
    derived = None if derived is None else with_autograd(derived)
    with torch.inference_mode(False), torch.no_grad():
        with noise.seeded((seed, noise.STARTS), 0):
            model = build(chains * draws)
            start = verdict.usable_start(model)
            if derived is not None:
                record.checked(derived, start)
        density = TemperedDensity(torch.enable_grad()(model.terms), Space([start], {}, model.constraints), start)
        position = density.space.positions_of(model.draws)
        first = density.place_at(density.space.start)
        engine = engines.choose(
            density, Place(*(each.expand(len(position), *each.shape[1:]) for each in first)), len(position), compile
        )
        try:
            end, stats = _run(engine, density, position, chains, seed, progress)
        except engines.Disagreement as failure:  # any path so far may have been decided on wrong energies
            engine = engines.fall_back(density, failure)
            end, stats = _run(engine, density, position, chains, seed, progress)
        if type(engine) is engines.Eager and (doubt := if_coarse(stats["lp"], density.dtype, "log_likelihood")):
            warn(doubt)
        values = record.named(density.space, end, 0)
        if derived is not None:
            values |= record.derive(derived, values, seed, position.device)
    verdict.judge(end, stats, density.space)
    return Samples(values, stats)


def _run(
    engine: engines.Eager, density: TemperedDensity, position: Tensor, chains: int, seed: int, progress: bool
) -> tuple[Tensor, Values]:
    """The last positions and their statistics, as (population, particle, ...)."""
    generator = noise.generator(position.device, (seed, noise.PATH), 0)
    mover, particles, density.power = Mover(engine, position, generator), Particles.at(engine, position), 0.0
    verdict.check_prior_draws(particles, chains, density.space)
    jumper = Jumper(engine, chains, generator)
    ancestors = everyone = torch.arange(len(position), device=position.device)
    log_weights = position.new_zeros(chains, len(position) // chains)
    log_evidence, steps = position.new_zeros(chains), position.new_zeros(len(position))
    with tqdm(desc="tempering", unit=" temperatures", disable=not progress) as bar:
        for stage in range(_MOST_TEMPERATURES):
            log_likelihood = particles.log_likelihood.view(chains, -1)
            power = weights.next_power(density.power, log_weights, log_likelihood)
            log_weights, density.power = log_weights + (power - density.power) * log_likelihood, power
            chosen = everyone
            if resamples := power == 1 or weights.are_worn(log_weights):
                log_evidence += log_weights.logsumexp(1) - math.log(log_weights.shape[1])
                chosen, log_weights = weights.resampled(log_weights, generator), torch.zeros_like(log_weights)
            place = particles.place(power, chosen)
            if resamples:
                verdict.check_gradients(place, density.space)
            if resamples or not stage:
                jumper.fit(place.position)
            for _ in range(_LAST_JUMPS if power == 1 else 1):
                place = jumper.jump(place)
            outcome, taken = mover.move(place, until_mixed=resamples)
            ancestors, steps = ancestors[chosen], steps + taken
            if power == 1 or not stage % _CHECK_EVERY:
                engine.check(outcome.place)
            bar.set_postfix(power=f"{power:.3g}", refresh=False)
            bar.update()
            if power == 1:
                break
            particles = Particles.at(engine, outcome.place.position)
        else:
            raise ValueError(
                f"after {_MOST_TEMPERATURES} temperatures the likelihood's power is only {power:.3g}. Check that the "
                "likelihood is bounded, and narrow the priors."
            )
    # Resampling keeps each family together, so a slice of the draws would hold few of them.
    order = torch.rand(log_weights.shape, generator=generator, device=position.device).argsort(1)
    order += (firsts := order.shape[1] * torch.arange(chains, device=position.device)[:, None])
    stats = {"acceptance_rate": outcome.acceptance, "lp": -outcome.place.energy, "n_steps": steps.long()}
    stats = {name: values[order] for name, values in stats.items()} | {"ancestor": ancestors[order] - firsts}
    return outcome.place.position[order], stats | {"log_evidence": log_evidence[:, None].expand(order.shape).clone()}
