"""The statistics of a minibatch chain, read from its numbers."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..common.group import Group
from ..langevin import masses, phases, rule, warmup
from ..langevin.rule import Numbers
from ..langevin.state import States, TensorState
from ..langevin.table import Table

_NO_STATE: TensorState = {}
# How far the work may stray by chance, over the root of a tensor's size.
WORK_SCATTER = 4.0


def numbers_in(states: list[TensorState], chains: int) -> np.ndarray:
    """As (state, chain, number), in one transfer from the device. A number that a state lacks is NaN."""
    entries = [state.get(name, math.nan) for state in states for name in Numbers._fields]
    tensors = [entry.reshape(-1) for entry in entries if isinstance(entry, Tensor)]
    fetched = iter(torch.stack([each.to(tensors[0].device) for each in tensors]).tolist() if tensors else ())
    values = [next(fetched) if isinstance(entry, Tensor) else [entry] * chains for entry in entries]
    return np.array(values, float).reshape(len(states), len(Numbers._fields), chains).swapaxes(1, 2)


class Readout:
    """The numbers on the host, each as (chain, parameter). They are NaN for a parameter without a state.

    `tables` hold the numbers of some of the states, and are much faster to read.
    """

    def __init__(self, groups: list[Group], states: States, tables: list[Table]) -> None:
        self.members = [(parameter, group) for group in groups for parameter in group["params"]]
        self._groups, self._chains = groups, groups[0]["chains"] or 1
        self._sizes = [len(group["params"]) for group in groups]
        mine = [states.get(parameter) or _NO_STATE for parameter, _ in self.members]
        tabled = [slot.state for table in tables for slot in table.slots]
        known = set(map(id, tabled))
        others = [state for state in mine if id(state) not in known]
        blocks = [table.numbers.cpu().numpy().reshape(len(table.slots), self._chains, -1) for table in tables]
        rows = np.concatenate([*blocks, numbers_in(others, self._chains)], dtype=float)
        row_of = {id(state): row for row, state in enumerate(tabled + others)}
        self.numbers = Numbers(*rows[[row_of[id(state)] for state in mine]].T)

    def _by_group(self, value: Callable[[Group], float]) -> np.ndarray:
        return np.array([value(group) for group in self._groups]).repeat(self._sizes)

    def masses(self) -> np.ndarray:
        """Of the last step, for each chain and group."""
        found, drawn = np.empty((self._chains, len(self._groups))), {}
        for index, group in enumerate(self._groups):
            law, path = group["mass"], max(group["step"] - 1, 0) // group["path_length"]
            if (id(law), path) not in drawn:
                is_scalar = not masses.is_diagonal(law)
                drawn[id(law), path] = masses.draw(law, group["seed"], path, group["chains"]) if is_scalar else math.nan
            found[:, index] = drawn[id(law), path]
        return found

    def kinetic_temperatures(self) -> np.ndarray:
        return self.numbers.kinetic * self._by_group(lambda group: group["num_data"])

    def frictions(self) -> np.ndarray:
        base = self._by_group(lambda group: phases.base_friction(group) if group["warmup"] else 0.0)
        learned = np.where(base > 0, rule.tuned_friction(base, self.numbers.gain), 1.0)
        return self.numbers.thermostat * self._by_group(_unit_friction) * learned

    def noise_odds(self) -> np.ndarray:
        """The noise's heat over the injected heat.

        A warm-up has measured it. Without one, it is what the friction removes beyond what is injected.
        """
        numbers = self.numbers
        taus = self._by_group(lambda group: ("momentum" in group and warmup.tau_of(group)) or math.nan)
        found = numbers.thermostat * numbers.kinetic / taus - 1
        if any(group["warmup"] for group in self._groups):
            # The work scatters in a small tensor, so it counts only where it is clearly the larger.
            sizes = np.array([max(parameter.numel(), 1) for parameter, _ in self.members])
            measured = np.maximum(numbers.heat, numbers.work - WORK_SCATTER * (self._chains / sizes) ** 0.5)
            has_warmup = self._by_group(lambda group: group["warmup"]) > 0
            found = np.where(has_warmup, measured * self._by_group(_heat_at_present_lr), found)
        return np.maximum(found, 0)


def _heat_at_present_lr(group: Group) -> float:
    return phases.SAMPLING.step_size(group) ** 2 if phases.phase_of(group) is phases.SAMPLING else 1.0


def _unit_friction(group: Group) -> float:
    return 1.0 if group["warmup"] else phases.PLAIN.friction(group)
