"""All that the chains of `sample()` are between two paths, and the step from one such state to the next."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..common import noise
from ..common.work_count import WorkCount
from ..hamiltonian import metric, warmup
from ..hamiltonian.state import PathTuning
from ..hamiltonian.transition import Launch, Outcome, Place
from ..mass import Mass
from . import thinning
from .engines import Eager
from .log_density import LogDensity

# The step size that warm-up starts from, and the steps of a path where there is no warm-up.
_FIRST_STEP, _UNTUNED_STEPS = 0.03, 5
# Random numbers are made for many paths at a time.
_MOST_PATHS, _MOST_NUMBERS = 64, 2**15
STATS = ("acceptance_rate", "diverging", "energy", "lp", "n_steps", "step_size")
# A warm-up has so many chains if one's gradient reads at most so many values, where dispatch costs more than they do.
_WITH_SCOUTS, _CHEAP = 16, 100_000


def chains_in_warmup(density: LogDensity) -> int:
    """A cheap model gets extra ones, its scouts. They find modes and tails that a few chains would miss."""
    start = density.space.start
    if len(start) >= _WITH_SCOUTS or density.space.size > warmup.MAX_DENSE:
        return len(start)
    with WorkCount() as count:
        density.place_at(start[:1])
    return _WITH_SCOUTS if count.read <= _CHEAP else len(start)


class ChainState(NamedTuple):
    """It is never changed, so an interrupt at any moment leaves a whole one."""

    seed: int
    warmup: int
    # With those of the warm-up.
    paths: int
    place: Place
    tuning: PathTuning
    # Some values over the end of a warm-up, as (path, chain, value); and the paths for each draw that they lead to.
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
        tuning = warmup.start(*place.position.shape, paths, place.energy)  # type: ignore[call-arg]
        tuning["steps"] = tuning["steps"] if paths else _UNTUNED_STEPS
        return cls(seed, paths, 0, place, tuning, place.energy[:0])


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
        if not state.warmup:
            tuning = {**tuning, "lightness": masses.lightness.median().item()}
        count = 1 if warming else min(most, len(momenta) - first, self.engine.most_paths(tuning["steps"], masses))
        masses = masses.of(slice(first * chains, (first + count) * chains))
        if searching := warmup.is_searching(tuning, state.warmup):
            masses = metric.Metric(torch.full_like(masses.steps, _FIRST_STEP), masses.lightness)
        masses, rules, retries = warmup.tuned(tuning, masses, searching, 1.0)
        launches = Launch(momenta[first : first + count], uniforms[first : first + count], retries.view(count, chains))
        outcome = self.engine(start, launches, masses, rules)
        last = outcome.indexed(-1)
        if not warming:
            strays = state.strays + int(outcome.strayed.sum())
            return state._replace(paths=state.paths + len(outcome.total), place=last.place, strays=strays), outcome
        tuning, place, density = tuning.copy(), last.place, self.engine.density
        source = warmup.learn(tuning, state.warmup, start, last, masses.lightness, _FIRST_STEP, target=self._target)
        if source is not None:
            place = Place(*(values[source] for values in place))
            # Under a prior that is centred on its start, a chain's energy at another's place is not that one's.
            place = density.place_at(place.position) if density.centres.numel() else place
        return self._with_series(state._replace(paths=state.paths + 1, place=place, tuning=tuning)), outcome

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
        found = tree_map(lambda *parts: torch.cat(parts).unflatten(0, (-1, thin)), *outcomes)
        return state, {
            "position": found.place.position[:, -1],
            "acceptance_rate": found.acceptance.mean(1),
            "diverging": found.broke.any(1),
            "energy": found.total[:, -1],
            "lp": -found.place.energy[:, -1],
            "n_steps": found.steps.sum(1),
            "step_size": (_FIRST_STEP * state.tuning["log_step"].exp()).expand(len(found.total), -1),
        }
