"""The paths of one call of `sample()`."""

import functools

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..common.checks import warn
from ..hamiltonian.checks import if_coarse
from ..mass import Mass
from . import engines
from .chain import STATS, ChainState, MarkovKernel

# A trace is checked a few times early on, then after this many paths or draws, and at the end.
_CHECK_EVERY = 100


class SamplingRun:
    """Whenever it stops, `state` is whole, and the first `count` draws are those that led to it."""

    def __init__(self, engine: engines.Eager, mass: Mass, target: float, state: ChainState, draws: int) -> None:
        self.state, self._start, self.untrusted = state, state, False
        self._kernel = MarkovKernel(engine, mass, target, state.place.position)
        self._first = max(state.turns, state.warmup)
        self.end, (chains, size) = self._first + draws, engine.density.space.start.shape
        dtype = functools.reduce(torch.promote_types, (v.start.dtype for v in engine.density.space.variables))
        self._positions = torch.empty(draws, chains, size, dtype=dtype, device="cpu")
        self._stats = torch.empty(draws, len(STATS), chains, dtype=torch.float64, device="cpu")

    @property
    def count(self) -> int:
        return max(self.state.turns - self._first, 0)

    @property
    def positions(self) -> Tensor:
        return self._positions[: self.count].transpose(0, 1)

    def stats(self) -> dict[str, Tensor]:
        found = dict(zip(STATS, self._stats[: self.count].permute(1, 2, 0), strict=True))
        return found | {"diverging": found["diverging"].bool(), "n_steps": found["n_steps"].long()}

    def finish(self, progress: bool) -> None:
        with tqdm(total=self.end, initial=self.state.turns, disable=not progress) as bar:
            try:
                self._advance(bar)
            except engines.Disagreement as failure:
                # Any path so far may have been decided on wrong energies.
                self._kernel.engine = engines.fall_back(density := self._kernel.engine.density, failure)
                self.state = self._start._replace(place=density.place_at(self._start.place.position))
                self.untrusted = True
                bar.reset()
                bar.update(self.state.turns)
                self._advance(bar)
        engine, energy = self._kernel.engine, self.state.place.energy
        if type(engine) is engines.Eager and (doubt := if_coarse(energy, engine.density.dtype, "log_prob")):
            warn(doubt)  # a trace works in float64

    def _advance(self, bar: tqdm) -> None:
        state, turn, due = self.state, 0, self.state.turns + 1
        while state.turns < self.end:
            if state.turns in (self._start.turns, state.warmup):
                bar.set_description("warm-up" if state.turns < state.warmup else "sampling")
            if state.turns < state.warmup:
                state, _ = self._kernel.advance(state, 1)
            else:
                state, found = self._kernel.draws(state, self.end - state.turns)
                rows = slice(self.count, state.turns - self._first)
                self._positions[rows] = found["position"]
                self._stats[rows] = torch.stack([found[name] for name in STATS], 1)
            if state.turns >= min(due, self.end):
                self._kernel.engine.check(state.place)
                turn += 1
                due = state.turns + min(4**turn, _CHECK_EVERY)
            self.state, done = state, state.turns - self.state.turns
            bar.update(done)
