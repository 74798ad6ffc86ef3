"""One move of each chain: a path of Liu and Zhang's Algorithm 2, and if that breaks down, retries under heavier masses.

A path breaks down if its total energy ranges over more than a bound, which is as true of the path run backward. So
the map from a start to the end of the first path that holds is its own inverse, provided that all lighter paths
break down from that end too. Checking this keeps the sampler exact.

Nothing here branches on a value, so that it can be traced whole.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..common.precision import exact
from .metric import Metric

# A retry multiplies the mass by the square of this. The first few take so many times the steps, to go as far.
SHRINK, RETRIES, _LONGER_RETRIES = 3.0, 8, 2
# Of any path whose length is learned, and of any retry of one.
MAX_STEPS = 256
# The range of the energy beyond which a path has broken down. Such a path would seldom be accepted.
BREAKDOWN = 5.0

# From positions, and the chains that matter, to energies and gradients.
Evaluate = Callable[[Tensor, Tensor], Sequence[Tensor]]


class Place(NamedTuple):
    """Where the chains are. The first axis of each tensor runs over them; energies are float64."""

    position: Tensor
    energy: Tensor
    gradient: Tensor


class Launch(NamedTuple):
    """For each chain."""

    momentum: Tensor
    # Decides on acceptance.
    uniform: Tensor
    retries: Tensor


class Rules(NamedTuple):
    steps: float
    breakdown: float
    # A path that lowers the potential energy by so much is taken, whatever its error. That is not exact.
    downhill: float
    temperature: float


def plain_rules(steps: int, temperature: float) -> Rules:
    """Those of Algorithm 2. At temperature 0, it takes the paths that do not go uphill."""
    return Rules(steps, math.inf, math.inf if temperature else 0.0, temperature)


class Outcome(NamedTuple):
    """For each chain."""

    place: Place
    total: Tensor
    # Of the path that decided, and of the first.
    acceptance: Tensor
    first_acceptance: Tensor
    steps: Tensor
    # If retries were allowed: whether all paths broke down, and whether the first met an energy that is not finite.
    broke: Tensor
    strayed: Tensor
    # Where the last path stopped, whether or not it was accepted.
    last_position: Tensor
    last_energy: Tensor

    def indexed(self, index: int | None) -> "Outcome":
        return Outcome(Place(*(values[index] for values in self.place)), *(values[index] for values in self[1:]))


class _Flight(NamedTuple):
    """Between two leapfrog steps."""

    place: Place
    force: Tensor
    momentum: Tensor
    total: Tensor
    low: Tensor
    high: Tensor
    steps: Tensor
    sound: Tensor
    strayed: Tensor
    going: Tensor


class _Search(NamedTuple):
    """Between two paths. The place of its outcome is the chain's own or the proposed one."""

    outcome: Outcome
    momentum: Tensor
    # The retries so far; and those of the next path, which are fewer if it runs back from a proposal.
    level: Tensor
    trial: Tensor
    going: Tensor


State = TypeVar("State", _Flight, _Search)
# Applies a step to a state, for each chain for as long as it is `going`.
Repeat = Callable[[Callable[[State], State], State], State]


def chosen(chains: Tensor, new: Any, old: Any) -> Any:
    """Of two like tensors or tuples of them, `new` for the `chains` that are true, and `old` for the others."""
    if isinstance(new, Tensor):
        return new.where(chains.view(-1, *[1] * (new.ndim - 1)), old)
    return type(new)(*(chosen(chains, *pair) for pair in zip(new, old, strict=True)))


def while_going(step: Callable[[State], State], state: State) -> State:
    while count := int(state.going.sum()):
        state = step(state) if count == len(state.going) else chosen(state.going, step(state), state)
    return state


def without_waiting(steps: int) -> Repeat:
    """For a path of so many `steps` that has no retries. It never asks a device whether a chain has stopped."""

    def repeat(step: Callable[[State], State], state: State) -> State:
        for _ in range(steps if isinstance(state, _Flight) else 1):
            state = chosen(state.going, step(state), state)
        return state

    return repeat


def _total(energy: Tensor, momentum: Tensor) -> Tensor:
    return energy.add(exact(momentum).square().sum(1), alpha=0.5)


def _fly(evaluate: Evaluate, start: _Search, metric: Metric, rules: Rules, repeat: Repeat) -> _Flight:
    def leap(flight: _Flight) -> _Flight:
        momentum = flight.momentum.sub(flight.force, alpha=0.5)
        position = flight.place.position + metric.velocity(momentum)
        usable = flight.going & (position.sum(1).abs() < math.inf)
        place = Place(position, *evaluate(position, usable))
        force = metric.force(place.gradient)
        momentum = momentum.sub(force, alpha=0.5)
        total = _total(place.energy, momentum)
        low, high, steps = flight.low.minimum(total), flight.high.maximum(total), flight.steps + 1
        sound, strayed = usable & (high - low < rules.breakdown), usable & ~(place.energy < math.inf)
        return _Flight(place, force, momentum, total, low, high, steps, sound, strayed, sound & (steps < length))

    longer = rules.steps * SHRINK ** start.trial.clamp_max(_LONGER_RETRIES)
    length = longer.clamp_max(MAX_STEPS).clamp_min(rules.steps) - 0.5
    (place, total), going = start.outcome[:2], start.going
    moving = metric.force(place.gradient), start.momentum, total, total, total
    return repeat(leap, _Flight(place, *moving, torch.zeros_like(total), going, torch.zeros_like(going), going))


def acceptance(before: Tensor, after: Tensor, descent: Tensor, rules: Rules) -> Tensor:
    """The chance of a move, from the total energies at its ends and the fall in its potential energy."""
    chance = ((before - after) / rules.temperature).clamp_max(0).exp()
    return chance.masked_fill(descent >= rules.downhill, 1)


def transition(
    evaluate: Evaluate, start: Place, launch: Launch, metric: Metric, rules: Rules, repeat: Repeat = while_going
) -> Outcome:
    def run_path(now: _Search) -> _Search:
        end = _fly(evaluate, now, metric.scaled(SHRINK**-now.trial), rules, repeat)
        held, forward = now.outcome, now.trial == now.level
        first = forward & (now.level == 0)
        chance = acceptance(held.total, end.total, held.place.energy - end.place.energy, rules)
        chance = chance.where(end.sound & forward, 0)
        # A retry that leaves the support has met a wall, which no smaller step will move.
        broke = ~end.sound & ~(end.strayed & (now.trial > 0))
        proposed, retried = launch.uniform < chance, forward & broke & (now.level < launch.retries)
        stands = proposed | (broke & ~forward)
        trial = now.trial + retried - stands.to(now.trial.dtype)
        outcome = Outcome(
            chosen(proposed, end.place, held.place),
            end.total.where(proposed, held.total),
            chance.where(forward | ~broke, held.acceptance),
            chance.where(first, held.first_acceptance),
            held.steps + end.steps,
            broke.where(forward & may_retry, held.broke),
            end.strayed.where(first & may_retry, held.strayed),
            *end.place[:2],
        )
        momentum = chosen(proposed, -end.momentum, now.momentum)
        return _Search(outcome, momentum, now.level + retried, trial, retried | (stands & (trial >= 0)))

    total, zero = _total(start.energy, launch.momentum), torch.zeros_like(start.energy)
    no, may_retry = zero != 0, launch.retries > 0
    nothing_yet = Outcome(start, total, zero, zero, zero, no, no, *start[:2])
    end = repeat(run_path, _Search(nothing_yet, launch.momentum, zero, zero, ~no))
    taken, outcome = end.trial < 0, end.outcome
    return outcome._replace(place=chosen(taken, outcome.place, start), total=outcome.total.where(taken, total))
