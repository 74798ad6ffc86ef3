"""All that the chains of `sample()` are between two paths, and the step from one such state to the next."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import noise
from ..hamiltonian import metric, rescue, transition, warmup
from ..hamiltonian.leapfrog import Place
from ..hamiltonian.state import PathTuning
from ..hamiltonian.transition import Launch, Outcome, Rules
from ..mass import Mass
from . import thinning
from .engines import Eager

# The step size that warm-up starts from, and the steps of a path where there is no warm-up.
_FIRST_STEP, _UNTUNED_STEPS = 0.03, 5
# A step that is longer than the typical one by more than the exponential of this may break down on any target. That
# says nothing about the geometry, and is not worth a retry.
_LIGHT = 0.5
# Random numbers are made for many paths at a time.
_MOST_PATHS, _MOST_NUMBERS = 64, 2**15


class ChainState(NamedTuple):
    """It is never changed, so an interrupt at any moment leaves a whole one."""

    seed: int
    warmup: int
    # With those of the warm-up.
    paths: int
    place: Place
    tuning: PathTuning
    # Of the last paths before a rescue, as (path, chain, ...).
    energies: Tensor
    gradients: Tensor
    # Some values over the last part of a warm-up, in the same form; and the paths for each draw that they lead to.
    series: Tensor
    thin: int = 1
    # How many paths after the warm-up left the support, though their mass was not light.
    strays: int = 0

    @property
    def turns(self) -> int:
        """The paths of the warm-up and the draws so far."""
        return min(self.paths, self.warmup) + max(self.paths - self.warmup, 0) // self.thin

    @classmethod
    def first(cls, seed: int, paths: int, place: Place, chains: int) -> "ChainState":
        """With `chains` for the warm-up. Those beyond the ones in `place` are scouts, which start as their copies."""
        place = Place(*(values[[n % len(values) for n in range(chains)]] for values in place))
        tuning = warmup.with_low_rank(warmup.start(*place.position.shape, paths, place.energy))  # type: ignore[call-arg]
        tuning["steps"] = tuning["steps"] if paths else _UNTUNED_STEPS
        return cls(seed, paths, 0, place, tuning, place.energy[None][:0], place.gradient[None][:0], place.energy[:0])


class MarkovKernel:
    def __init__(self, engine: Eager, mass: Mass, target: float, like: Tensor) -> None:
        self.engine, self._target, self._table = engine, target, metric.MassTable(mass, like)
        self._watched = thinning.columns(engine.density.space)
        self._made: tuple[object, metric.Metric, Tensor, Tensor] | None = None

    def _random(self, state: ChainState) -> tuple[int, metric.Metric, Tensor, Tensor]:
        """The next path's place in its block; and that block's masses, momenta and uniform numbers."""
        like, stream = state.place.position, (state.seed, noise.PATH, int(state.paths < state.warmup))
        size = max(1, min(_MOST_PATHS, _MOST_NUMBERS // like.numel()))
        block, place = divmod(state.paths, size)
        if self._made is None or self._made[0] != (stream, block):
            generator = noise.generator(like.device, stream, block)
            momenta = like.new_empty(size, *like.shape).normal_(generator=generator)
            masses = metric.draw([(slice(None), _FIRST_STEP, self._table)], momenta.flatten(0, 1), generator)
            self._made = (stream, block), masses, momenta, like.new_empty(size, len(like)).uniform_(generator=generator)
        return place, *self._made[1:]

    def advance(self, state: ChainState, most: int) -> tuple[ChainState, Outcome]:
        """By at least one path, and in a warm-up by just one. The outcome has a first axis of paths."""
        tuning, start, warming = state.tuning, state.place, state.paths < state.warmup
        (first, masses, momenta, uniforms), chains = self._random(state), len(start.energy)
        masses.preconditioner, masses.low_rank = tuning["factor"], warmup.low_rank_of(tuning)
        rules = Rules(tuning["steps"], transition.BREAKDOWN, math.inf)
        count = 1 if warming else min(most, len(momenta) - first, self.engine.most_paths(masses, rules))
        scale = tuning["log_step"].exp()[:, None]
        typical = tuning["lightness"] if state.warmup else masses.lightness.median()
        masses = masses.of(slice(first * chains, (first + count) * chains), scale if warming else scale[0])
        is_heavy = (masses.lightness <= typical + _LIGHT).view(count, chains)
        retries = is_heavy.to(scale) * transition.RETRIES
        if warming and warmup.is_searching(tuning, state.warmup):
            steps = (_FIRST_STEP * scale).expand_as(start.position)
            masses = metric.Metric(steps, masses.lightness, preconditioner=tuning["factor"])
            rules, retries = Rules(tuning["steps"], math.inf, warmup.energy_range(start)), retries * 0
        centres = self.engine.density.centres_of(chains).expand(count, -1, -1)
        launches = Launch(momenta[first : first + count], uniforms[first : first + count], retries, centres)
        outcome = self.engine(start, launches, masses, rules)
        state = state._replace(paths=state.paths + count, place=Place(*(values[-1] for values in outcome[:3])))
        if not warming:
            state = state._replace(strays=state.strays + int((outcome.strayed & is_heavy).sum()))
            return state, outcome._replace(broke=outcome.broke & is_heavy)
        # A path that crosses the edge of the support in its retry too says nothing about the step.
        at_edge = outcome.strayed & (retries > 0) & ~outcome.broke & (outcome.acceptance == 0)
        tuning, acceptance = tuning.copy(), outcome.first_acceptance.masked_fill(at_edge, self._target)[0]
        warmup.update(
            tuning, state.warmup, start, state.place, acceptance, masses.lightness, _FIRST_STEP, 1.0, self._target
        )
        return self._with_series(self._rescued(state._replace(tuning=tuning))), outcome

    def _with_series(self, state: ChainState) -> ChainState:
        if state.paths <= thinning.WATCHED_FROM * state.warmup:
            return state
        series = torch.cat([state.series, state.place.position[None, : thinning.CHAINS, self._watched]])
        if state.paths < state.warmup:
            return state._replace(series=series)
        chains = len(self.engine.density.centres)  # the scouts have done their work
        steps, thin = thinning.lengthened(series, state.tuning["steps"])
        tuning: PathTuning = {**state.tuning, "log_step": state.tuning["log_step"][:chains], "steps": steps}
        place = Place(*(values[:chains] for values in state.place))
        return state._replace(place=place, tuning=tuning, series=series[:0], thin=thin)

    def draws(self, state: ChainState, most: int) -> tuple[ChainState, dict[str, Tensor]]:
        """At least one, after the warm-up: their positions and statistics, as (draw, chain, ...)."""
        first, thin = state.paths, state.thin
        outcomes: list[Outcome] = []
        while not outcomes or (state.paths - first) % thin:
            state, outcome = self.advance(state, -(state.paths - first) % thin or most * thin)
            outcomes.append(outcome)
        found = Outcome(*(torch.cat(parts).unflatten(0, (-1, thin)) for parts in zip(*outcomes, strict=True)))
        return state, {
            "position": found.position[:, -1],
            "acceptance_rate": found.acceptance.mean(1),
            "diverging": found.broke.any(1),
            "energy": found.total[:, -1],
            "n_steps": found.steps.sum(1),
        }

    def _rescued(self, state: ChainState) -> ChainState:
        place, left = state.place, rescue.paths_until(state.paths, state.warmup)
        if left >= rescue.WATCHED or len(place.energy) == 1:
            return state
        energies, gradients = (
            torch.cat([state.energies, place.energy[None]]),
            torch.cat([state.gradients, place.gradient[None]]),
        )
        if left:
            return state._replace(energies=energies, gradients=gradients)
        source = rescue.sources(state.tuning, energies, gradients)
        place, density = Place(*(values[source] for values in place)), self.engine.density
        if density.centres.numel():  # a chain's energy at another's place is not that one's
            place = Place(place.position, *density(place.position, density.centres_of(len(source))))
        tuning: PathTuning = {**state.tuning, "log_step": state.tuning["log_step"][source]}
        return state._replace(place=place, tuning=tuning, energies=energies[:0], gradients=gradients[:0])

    @staticmethod
    def step_size(state: ChainState) -> Tensor:
        return _FIRST_STEP * state.tuning["log_step"].exp()
