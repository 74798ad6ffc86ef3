"""One move of each chain: a path, and where that breaks down, retries under ever heavier masses.

A path breaks down if its total energy ranges over more than a bound, which is as true of the path run backward. So
the map from a start to the end of the first path that holds is its own inverse, provided that all lighter paths
break down from that end too. Checking this keeps the sampler exact.

Nothing here branches on a value, so that it can be traced whole.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .leapfrog import Place
from .metric import Metric

# A retry multiplies the mass by the square of this. The first few take so many times the steps, to go as far.
SHRINK, RETRIES, _LONGER_RETRIES = 3.0, 8, 2
# The range of the energy beyond which a path has broken down. Such a path would seldom be accepted.
BREAKDOWN = 5.0

# From positions, centres, and the chains that matter, to energies and gradients.
Evaluate = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Launch(NamedTuple):
    """For each chain."""

    momentum: Tensor
    # Decides on acceptance.
    uniform: Tensor
    retries: Tensor
    # Those of `LogDensity`.
    centres: Tensor


class Rules(NamedTuple):
    steps: float
    breakdown: float
    # A path that lowers the potential energy by more is taken, whatever its error. Only a warm-up may ask for that.
    downhill: float


class Outcome(NamedTuple):
    """For each chain."""

    position: Tensor
    energy: Tensor
    gradient: Tensor
    total: Tensor
    # Of the path that decided, and of the first.
    acceptance: Tensor
    first_acceptance: Tensor
    steps: Tensor
    # Whether all paths broke down, and whether the first met an energy that is not finite.
    broke: Tensor
    strayed: Tensor


class _Flight(NamedTuple):
    """Between two leapfrog steps."""

    position: Tensor
    energy: Tensor
    gradient: Tensor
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
    """Between two paths. It starts as an `Outcome`, whose place is the chain's own or the proposed one."""

    position: Tensor
    energy: Tensor
    gradient: Tensor
    total: Tensor
    acceptance: Tensor
    first_acceptance: Tensor
    steps: Tensor
    broke: Tensor
    strayed: Tensor
    momentum: Tensor
    # The retries so far; and those of the next path, which are fewer if it runs back from a proposal.
    level: Tensor
    trial: Tensor
    going: Tensor


State = TypeVar("State", _Flight, _Search)


class Repeat(Protocol):
    def __call__(self, step: Callable[[State], State], state: State, /) -> State: ...


def _while_going(step: Callable[[State], State], state: State) -> State:
    """A chain that is not `going` stays as it is."""
    while count := int(state.going.sum()):
        going, after = state.going, step(state)
        if count < len(going):
            pairs = zip(after, state, strict=True)
            after = type(state)(*(new.where(going.view(-1, *[1] * (new.ndim - 1)), old) for new, old in pairs))
        state = after
    return state


def _fly(evaluate: Evaluate, start: _Search, centres: Tensor, metric: Metric, rules: Rules, repeat: Repeat) -> _Flight:
    def leap(flight: _Flight) -> _Flight:
        momentum = flight.momentum.sub(flight.force, alpha=0.5)
        position = flight.position + metric.velocity(momentum)
        usable = flight.going & (position.sum(1).abs() < math.inf)
        energy, gradient = evaluate(position, centres, usable)
        momentum = momentum.sub(force := metric.force(gradient), alpha=0.5)
        total = energy.add(momentum.square().sum(1), alpha=0.5)
        low, high, steps = flight.low.minimum(total), flight.high.maximum(total), flight.steps + 1
        sound, strayed = usable & (high - low < rules.breakdown), flight.strayed | (usable & ~(energy < math.inf))
        going = sound & (steps < length)
        return _Flight(position, energy, gradient, force, momentum, total, low, high, steps, sound, strayed, going)

    length = rules.steps * SHRINK ** start.trial.clamp_max(_LONGER_RETRIES) - 0.5
    moving = metric.force(start.gradient), start.momentum, start.total, start.total, start.total
    counts = torch.zeros_like(start.energy), start.going, torch.zeros_like(start.going), start.going
    return repeat(leap, _Flight(*start[:3], *moving, *counts))


def transition(
    evaluate: Evaluate, start: Place, launch: Launch, metric: Metric, rules: Rules, repeat: Repeat = _while_going
) -> Outcome:
    def run_path(now: _Search) -> _Search:
        end = _fly(evaluate, now, launch.centres, metric.of(slice(None), SHRINK ** -now.trial[:, None]), rules, repeat)
        forward = now.trial == now.level
        first = forward & (now.level == 0)
        chance = (now.total - end.total).clamp_max(0).exp().masked_fill(now.energy - end.energy > rules.downhill, 1)
        chance = chance.where(end.sound & forward, 0)
        # A retry that leaves the support has met a wall, which no smaller step will move.
        broke = ~end.sound & ~(end.strayed & (now.trial > 0))
        proposed, retried = launch.uniform < chance, forward & broke & (now.level < launch.retries)
        stands = proposed | (broke & ~forward)
        trial = now.trial + retried - stands.to(now.trial.dtype)
        return _Search(
            end.position.where(proposed[:, None], now.position),
            end.energy.where(proposed, now.energy),
            end.gradient.where(proposed[:, None], now.gradient),
            end.total.where(proposed, now.total),
            chance.where(forward | ~broke, now.acceptance),
            chance.where(first, now.first_acceptance),
            now.steps + end.steps,
            broke.where(forward, now.broke),
            end.strayed.where(first, now.strayed),
            (-end.momentum).where(proposed[:, None], now.momentum),
            now.level + retried,
            trial,
            retried | (stands & (trial >= 0)),
        )

    total, zero = start.energy.add(launch.momentum.square().sum(1), alpha=0.5), torch.zeros_like(start.energy)
    no = zero != 0
    end = repeat(run_path, _Search(*start, total, zero, zero, zero, no, no, launch.momentum, zero, zero, ~no))
    taken = end.trial < 0
    return Outcome(
        end.position.where(taken[:, None], start.position),
        end.energy.where(taken, start.energy),
        end.gradient.where(taken[:, None], start.gradient),
        end.total.where(taken, total),
        *end[4:9],
    )
