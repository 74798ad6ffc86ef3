"""Hamiltonian Monte Carlo with a new random mass for each path."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..common.checks import warn
from ..common.distributed import ProcessGroupChoice
from ..common.group import Group
from ..common.precision import exact
from ..hamiltonian import leapfrog, warmup
from ..hamiltonian.leapfrog import Point
from ..hamiltonian.potential import Potential
from ..hamiltonian.state import PathState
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
        # What `Potential.moving` gave at the last start, and the chains that the last path moved away from a rest.
        self._moving: Tensor | None = None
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

    def _move(self, potential: Potential, state: PathState, generator: torch.Generator) -> Point:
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
        if not warming and temperature > 0:
            self._check_resolution(potential, start)

        metric = self._draw_metric(potential, start.position, generator, unit=searching)
        lr = max(group["lr"] for _, group in potential.groups)
        step_size = torch.full_like(start.energy, lr)
        if tuned:
            step_size *= state["log_step"].exp()
            metric.steps *= state["log_step"].exp().to(metric.steps)[:, None]
            metric.preconditioner = state["factor"].to(metric.steps)
        metric.moving = self._moving
        steps = options["path_length"] or (state["steps"] if tuned else _DEFAULT_STEPS)
        momentum = torch.empty_like(metric.steps).normal_(generator=generator) * math.sqrt(temperature)
        path = leapfrog.integrate(potential.at, start, momentum, metric, steps)

        acceptance = leapfrog.acceptance(start, path, temperature)
        if searching:
            acceptance = torch.where(warmup.far_downhill(start, path, temperature), 1.0, acceptance)
        accepted = exact(momentum.new_empty(len(momentum)).uniform_(generator=generator)) < acceptance
        end = path.end.where(accepted, start)
        diverging = path.after - path.before > leapfrog.DIVERGENCE * (temperature or math.inf)
        if tuned and not searching:
            # The step is tuned to the typical mass. That a lighter one fails says nothing about the target.
            diverging &= exact(metric.lightness) <= state["lightness"] + 1e-6
        state["stats/acceptance_rate"], state["stats/diverging"] = acceptance, diverging
        state["stats/energy"] = torch.where(accepted, path.after, path.before)
        state["stats/n_steps"], state["stats/step_size"] = torch.full_like(state["stats/n_steps"], steps), step_size
        state["warming"] = warming
        if warming:
            warmup.update(state, total, start, end, acceptance, metric.lightness, lr, temperature)
            end, self._rescued = warmup.rescue(state, total, end, temperature)
        return end

    def _start(self, potential: Potential) -> Point:
        start = super()._start(potential)
        self._moving = potential.moving()
        if self._steps == 0:
            gap = (potential.here().energy - start.energy).abs()
            if (gap > 1e-3 * potential.temperature + 1e-6 * start.energy.abs()).any():
                self._warn_once(
                    "random",
                    f"The closure gave two different losses at the same weights, so {self._name}'s accept decisions "
                    "are wrong. Turn dropout off with model.eval() and use all of the data, or use QSGNHT.",
                )
        return start

    def _check_resolution(self, potential: Potential, start: Point) -> None:
        if potential.loss_dtype is torch.float64 or not potential.loss_dtype.is_floating_point or self._steps % 10:
            return
        size = start.loss.abs().max().item() * self._groups[0]["num_data"]
        if (grain := size * torch.finfo(potential.loss_dtype).eps / potential.temperature) > 0.25:
            self._warn_once(
                "coarse",
                f"An energy of {size:.3g} in {potential.loss_dtype} moves in steps of about {grain:.2g}, too coarse "
                f"for {self._name}'s accept decisions. Compute the loss in float64.",
            )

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
        # Among many chains, one in a narrow spot for a while is to be expected.
        if (rates < 0.02).double().mean() >= 0.25:
            self._warn_once(
                "stuck",
                f"Nearly nothing is accepted (acceptance {rates.min():.1%} over the last {_JUDGED_PATHS} paths), so "
                "the chain stands still. Use a lower lr or a heavier mass, or let a longer warmup tune them.",
            )

    def _is_sampling(self) -> bool:
        owner = self._owner()
        return super()._is_sampling() and owner is not None and not self.state[owner]["warming"]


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
