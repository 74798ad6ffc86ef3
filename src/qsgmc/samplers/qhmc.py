"""Hamiltonian Monte Carlo with a new random mass for each path."""

import math
from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT, StateDict

from ..common.checks import warn
from ..common.distributed import ProcessGroupChoice
from ..common.group import Group
from ..common.precision import exact
from ..compat import sampler_groups
from ..hamiltonian import checks, warmup
from ..hamiltonian.metric import Metric
from ..hamiltonian.potential import Point, Potential
from ..hamiltonian.state import PASSING, PathState
from ..hamiltonian.transition import (
    Launch,
    Outcome,
    Rules,
    chosen,
    plain_rules,
    transition,
    while_going,
    without_waiting,
)
from ..mass import Fixed, LogNormal, Mass
from ..priors import Prior
from .options import CHECKS, UNIT_MASS, options_among
from .paths import PathSampler

DEFAULT_MASS = LogNormal(0.0, 0.5)
_DEFAULT_STEPS = 5
# The acceptance is judged over this many paths at a time.
_JUDGED_PATHS = 50


class QHMC(PathSampler):
    """Algorithm 2 of Liu and Zhang (arXiv:1912.01937), with a warm-up and many chains at once.

    Samples `exp(-(num_data * loss + prior energy) / temperature)` exactly. Each `step(closure)` draws a mass
    `M` and a momentum from `N(0, temperature * M)`, takes leapfrog steps, and accepts or rejects the path.

    Args:
        lr: The leapfrog step size. Warm-up learns a factor that multiplies it.
        num_data: Multiplies the loss; 1 if the loss is already the whole energy.
        temperature: At 0 the chain only goes downhill.
        prior: A `qsgmc.priors.Prior`, or None for a flat one.
        mass: A law from `qsgmc.mass`. After a warm-up it multiplies the learned preconditioner.
        path_length: The leapfrog steps of a path. None learns it in warm-up, and is 5 without one.
        warmup: How many first paths learn the step size, path length and preconditioner. They are not draws.
            With a warm-up, a path that breaks down is retried under heavier masses.
        chains: If set, every parameter has a leading axis of this length, and the closure returns as many losses.
        reparametrize: Under an `Lp` prior, move in variables in which the prior is a standard normal.
        seed: None takes one from torch's global generator.
        process_group: "auto" runs one chain across all ranks; None, a chain of this process alone.
    """

    _name = "QHMC"
    _takes_matrices = True
    _checks: ClassVar = {**CHECKS, "path_length": lambda value: None if value is None else CHECKS["path_length"](value)}

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.03,
        *,
        num_data: float = 1,
        temperature: float = 1.0,
        prior: Prior | None = None,
        mass: Mass | float = DEFAULT_MASS,
        path_length: int | None = None,
        warmup: int = 0,
        chains: int | None = None,
        reparametrize: bool = True,
        seed: int | None = None,
        process_group: ProcessGroupChoice = "auto",
    ) -> None:
        super().__init__(params, options_among(locals()), seed, process_group)

    def _forget(self) -> None:
        super()._forget()
        # The chains that the last path moved away from a rest.
        self._rescued: list[int] = []

    def _new_state(self, weights: Tensor, group: Group) -> PathState:
        zeros = exact(weights.new_zeros(len(weights)))
        state: PathState = {
            "stats/acceptance_rate": zeros.clone(),
            "stats/energy": zeros.clone(),
            "stats/step_size": zeros.clone(),
            "stats/diverging": zeros.bool(),
            "stats/n_steps": zeros.long(),
            "accepted": zeros,
            "judged": 0,
            "warming": False,
        }
        if group["warmup"]:
            state.update(warmup.start(len(weights), weights.shape[1], group["warmup"], zeros))  # type: ignore[typeddict-item]
        return state

    def _move(self, potential: Potential, state: PathState, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        options, temperature = self._groups[0], potential.temperature
        total, tuned = options["warmup"], "factor" in state
        if (total and not tuned) or (tuned and len(state["factor"]) != potential.size):
            raise ValueError(
                "warmup or the set of trainable parameters has changed since the first step; build a new sampler"
            )
        # With no noise there is no spread to learn from, so warm-up waits at temperature 0.
        warming = tuned and state["paths"] < total and temperature > 0
        searching = warming and warmup.is_searching(state, total)
        start = self._start(potential)
        moving, place = potential.moving(), start.place
        if self._steps == 0:
            self._doubt(
                "random", checks.if_random(place.energy, potential.here().place.energy, "The closure", temperature)
            )
        if not warming and temperature > 0 and self._steps % 10 == 0:
            energy = start.loss * options["num_data"]
            self._doubt("coarse", checks.if_coarse(energy, potential.loss_dtype, "the loss", temperature))

        metric = self._draw_metric(potential, place.position, generator, unit=searching)._replace(moving=moving)
        lr = max(group["lr"] for _, group in potential.groups)
        step_size, retries = torch.full_like(place.energy, lr), torch.zeros_like(place.energy)
        rules = plain_rules(_DEFAULT_STEPS, temperature)
        if tuned:
            step_size *= state["log_step"].exp()
            metric, rules, retries = warmup.tuned(state, metric, searching, temperature)
        rules = rules._replace(steps=options["path_length"] or rules.steps)
        momentum = torch.empty_like(metric.steps).normal_(generator=generator) * math.sqrt(temperature)
        uniform = exact(momentum.new_empty(len(momentum)).uniform_(generator=generator))
        outcome, weights, loss = _run_path(potential, start, Launch(momentum, uniform, retries), metric, rules)

        hopeless = (outcome.acceptance == 0) & (temperature > 0)
        state["stats/diverging"] = outcome.broke if rules.breakdown < math.inf else hopeless
        state["stats/acceptance_rate"], state["stats/energy"] = outcome.acceptance, outcome.total
        state["stats/n_steps"], state["stats/step_size"] = outcome.steps.long(), step_size
        state["warming"] = warming
        if not warming:
            return weights, loss
        source = warmup.learn(state, total, place, outcome, metric.lightness, lr, temperature)
        if source is None:
            return weights, loss
        at_rest = state["earlier_energy"] - outcome.place.energy / temperature < warmup.energy_range(potential.size)
        self._rescued = [chain for chain, other in enumerate(source.tolist()) if other != chain and at_rest[chain]]
        return weights[source], loss[source]

    def _after_path(self, state: PathState) -> None:
        moved, self._rescued = self._rescued, []
        if moved:
            warn(
                f"Warm-up moved chains {moved} to the others: they had come to rest at a much higher energy, or could "
                "not move. If that was a mode that matters, sample it in a run of its own, or with warmup=0."
            )
        if state["warming"] or self._groups[0]["temperature"] == 0:
            return
        state["accepted"] = state["accepted"] + state["stats/acceptance_rate"]
        state["judged"] += 1
        if state["judged"] < _JUDGED_PATHS:
            return
        rates = state["accepted"] / _JUDGED_PATHS
        state["accepted"], state["judged"] = torch.zeros_like(rates), 0
        if checks.stuck_chains(rates, _JUDGED_PATHS):
            self._warn_once(
                "stuck",
                f"Nearly nothing is accepted (acceptance {rates.min():.1%} over the last {_JUDGED_PATHS} paths), so "
                "the chain stands still. Use a lower lr or a heavier mass, or let a longer warmup tune them.",
            )

    def _is_sampling(self) -> bool:
        owner = self._owner()
        return super()._is_sampling() and owner is not None and not self.state[owner]["warming"]

    def state_dict(self) -> StateDict:
        """`torch.distributed.checkpoint` needs fixed keys and shapes, but takes a tuple as one opaque entry."""
        packed = super().state_dict()
        for state in packed["state"].values():
            if passing := {key: state.pop(key).clone() for key in PASSING if key in state}:
                state["paths"] = state["paths"], passing
                sampler_groups.raise_to_format_4(packed["param_groups"])
        return packed

    def _restore(
        self, parameter: Tensor, saved: Mapping[str, object], group: Group, groups: list[Group]
    ) -> Mapping[str, object]:
        if not isinstance(packed := saved.get("paths"), tuple):
            return super()._restore(parameter, saved, group, groups)
        paths, passing = packed
        state = dict(super()._restore(parameter, {**saved, "paths": paths}, group, groups))
        return state | {key: passing[key].to(state["factor"], copy=True) for key in PASSING if key in passing}


def _run_path(
    potential: Potential, start: Point, launch: Launch, metric: Metric, rules: Rules
) -> tuple[Outcome, Tensor, Tensor]:
    """With the weights and the losses where the chains end."""
    energies, losses = [start.place.energy], [start.loss]

    def evaluate(position: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        point = potential.at_some(position, wanted, start)
        energies.append(point.place.energy)
        losses.append(point.loss)
        return point.place.energy, point.place.gradient

    can_wait = potential.host.type == "cpu" or rules.breakdown < math.inf
    repeat = while_going if can_wait else without_waiting(int(rules.steps))
    outcome = transition(evaluate, start.place, launch, metric, rules, repeat)
    # The end of a retry is not the last point evaluated, so it is known by its energy.
    call = (torch.stack(energies) == outcome.place.energy).long().argmax(0, keepdim=True)
    # The map of an `Lp` prior rounds, so a chain that stays takes the very weights that it had.
    has_moved = (outcome.place.position != start.place.position).any(1)
    weights = chosen(has_moved, potential.spikes.weights(outcome.place.position)[0], start.weights)
    return outcome, weights, torch.stack(losses).gather(0, call)[0]


class HMC(QHMC):
    """`QHMC` with a fixed mass."""

    _name = "HMC"
    _fixed_mass = True

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.03,
        *,
        num_data: float = 1,
        temperature: float = 1.0,
        prior: Prior | None = None,
        mass: Fixed | float = UNIT_MASS,
        path_length: int | None = None,
        warmup: int = 0,
        chains: int | None = None,
        reparametrize: bool = True,
        seed: int | None = None,
        process_group: ProcessGroupChoice = "auto",
    ) -> None:
        PathSampler.__init__(self, params, options_among(locals()), seed, process_group)
