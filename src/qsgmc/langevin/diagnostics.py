"""The statistics of a minibatch chain, read from its state."""

import math
from typing import Literal

import torch
from torch import Tensor

from ..common.group import Group
from . import masses, rule, warmup
from .rows import on_host
from .state import States, TensorState
from .warmup import Stage, Tuning

_NAMES: tuple[Literal["thermostat", "kinetic"], ...] = ("thermostat", "kinetic")


class Readout:
    """One transfer from the device. Its tensors are (chains, parameters), and NaN where there is no state."""

    def __init__(self, groups: list[Group], states: States) -> None:
        self.members = [(parameter, group) for group in groups for parameter in group["params"]]
        self._groups, self._chains = groups, groups[0]["chains"] or 1
        held = [states.get(parameter) or TensorState() for parameter, _ in self.members]
        names = (*_NAMES, *Tuning._fields) if any(group["warmup"] for group in groups) else _NAMES
        found = on_host([state.get(name, math.nan) for name in names for state in held], self._chains)  # type: ignore[misc]
        self.thermostat, self.kinetic, *tuning = found.view(self._chains, len(names), len(held)).unbind(1)
        self._tuning = tuning

    def tuning(self, number: int) -> Tuning:
        return Tuning(*(values[:, number] for values in self._tuning))

    def column(self, values: list[float]) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def masses(self) -> Tensor:
        """Of the last step, for each chain and group."""
        return torch.stack([self._mass(group).expand(self._chains) for group in self._groups], 1)

    def _mass(self, group: Group) -> Tensor:
        law, path = group["mass"], max(group["step"] - 1, 0) // group["path_length"]
        if masses.is_diagonal(law):
            return self.column([math.nan])
        if not (group["chains"] and group["params"]):
            return self.column([float(masses.draw_on_host(law, group["seed"], path))])
        return masses.draw_for_chains(law, group["params"][0].device, self._chains, group["seed"], path).cpu().double()

    def kinetic_temperatures(self) -> Tensor:
        return self.kinetic * self.column([group["num_data"] for _, group in self.members])

    def frictions(self) -> Tensor:
        found = self.thermostat * self.column([rule.unit_friction(group) for _, group in self.members])
        for number, (_, group) in enumerate(self.members):
            if group["warmup"]:
                found[:, number] *= warmup.friction(warmup.base_friction(group), self.tuning(number).gain)
        return found

    def noise_odds(self) -> Tensor:
        """The noise's heat over the injected heat.

        A warm-up has measured it. Without one, it is what the friction removes beyond what is injected.
        """
        taus = self.column([rule.tau_of(group) or math.nan for _, group in self.members])
        found = self.thermostat * self.kinetic / taus - 1
        for number, (parameter, group) in enumerate(self.members):
            if group["warmup"]:
                tuning, done = self.tuning(number), warmup.stage(group) is Stage.DONE
                # The work scatters in a small tensor, so it counts only where it is clearly the larger.
                work = tuning.work - (self._chains / max(parameter.numel(), 1)) ** 0.5
                found[:, number] = tuning.heat.maximum(work) * (rule.unit_step_size(group) ** 2 if done else 1)
        return found.clamp_min(0)
