"""The schedule that takes whole channels, units and heads out of a model."""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import StateDict

from ..common.checks import real, some_of, warn
from ..draws.models import plain_name, unwrap
from .budget import Budget
from .channels.ledger import all_tensors, components
from .channels.wiring import OUTPUTS, Wiring
from .compact import MOST_NOTES
from .descent import DescentSchedule
from .slices import UnitSlices
from .survey import Inputs, Survey, surveying

_FORMAT = 1
# The prior acts this often in a stage, or after every step of a shorter one.
_ROUNDS = 250
# Shares of the stage: by which the cost is met, and within which the units that are next in line reach 0.
_ARRIVAL, _HORIZON = 0.5, 0.1
# Others count multiply-adds a little differently, as in attention.
_MARGIN = 0.99


class Slim(DescentSchedule):
    """Like `Sparsify`, for whole channels, units and heads. Call `step()` after each of `steps` steps of the sampler.

    It ends with those exactly dead, so that `compact(model, example_inputs)` needs at most the share `cost` of the
    model's multiply-adds. It warns at once of the layers that it cannot slim, and refuses a cost that it cannot reach.
    """

    def __init__(
        self, optimizer: Optimizer, steps: int, model: nn.Module, example_inputs: Inputs, *, cost: float, p: float = 0.5
    ) -> None:
        self._begin("Slim", optimizer, steps, real("p", p, above=0, below=2))
        self._cost = real("cost", cost, above=0, at_most=1)
        if any(group["chains"] for group in self._groups):
            raise ValueError("Slim takes one model, not several chains")
        with surveying():
            survey = Survey(model, example_inputs)
            sampled = {parameter for group in self._groups for parameter in group["params"] if parameter.requires_grad}
            self._tensors: dict[str, Tensor] = {
                plain_name(name): tensor
                for name, tensor in unwrap(model).named_parameters(remove_duplicate=False)
                if tensor in sampled
            }
            self._budget = _budget_of(survey, self._tensors)
        self._slices = UnitSlices(survey.wiring, self._budget.unit_of, self._budget.is_fixed)
        self._alive = np.ones(self._budget.count, bool)
        left = some_of(_unslimmable(survey.wiring), "; ", MOST_NOTES)
        if (least := self._budget.share(self._budget.spared(self._alive, np.ones(len(self._alive))))) > self._cost:
            raise ValueError(
                f"cost={self._cost:g} cannot be reached: with one channel or head left wherever Slim may cut, the "
                f"model needs {least:.3g} of its multiply-adds." + f" It cannot slim {left}." * bool(left)
            )
        if left:
            warn(f"Slim cannot slim the outputs of {left}. It meets the cost with the other layers.")
        self._every = max(1, self._steps // _ROUNDS)
        super().__init__(optimizer)

    def step(self, epoch: int | None = None) -> None:
        super().step(epoch)
        self._hold_temperature()
        done, arrival = self.last_epoch, max(1, round(_ARRIVAL * self._steps))
        if 0 < done <= self._steps and (done % self._every == 0 or done in (arrival, self._steps)):
            factors = self._factors(done, arrival) if done <= arrival else self._alive.astype(float)
            # Between rounds, momentum may carry a dead unit a little way from 0.
            self._slices.shrink(self._tensors, factors)
            self._alive = factors > 0

    def _hold_temperature(self) -> None:
        for group in self._groups:
            group.update({"prior": None, "temperature": 0.0, "exploring": True})

    def _factors(self, done: int, arrival: int) -> np.ndarray:
        """One round of the prior, whose energy is `strength * weight * size**p` for each unit that is next in line.

        Those are the least worthy units whose loss would meet the goal at the horizon. Alone, the prior lowers their
        `size**(2 - p) / weight` at one rate, and its strength is the least that would so end them all by then. It
        grows for as long as the loss holds them up, and a unit that outgrows another leaves the line.
        """
        worth = self._slices.sizes(self._tensors) ** (2 - self._p) / self._budget.weights(self._alive)
        if not np.isfinite(worth).all():
            raise FloatingPointError("the model's weights are no longer finite, so Slim cannot tell which to keep")
        horizon = min(done + round(_HORIZON * self._steps), arrival)
        doomed = self._budget.doomed(self._alive, worth, self._goal(horizon / arrival))
        fall = worth[doomed].max(initial=0) / (1 + (horizon - done) / self._every)
        factors = self._alive.astype(float)
        left = (1 - fall / np.maximum(worth[doomed], 1e-30)).clip(0) if done < arrival else 0
        factors[doomed] = left ** (1 / (2 - self._p))
        return factors

    def _goal(self, progress: float) -> float:
        """Its log falls fast while there are units to spare, and slowly at the end."""
        return (self._cost * _MARGIN if self._cost < 1 else 1) ** (1 - (1 - progress) ** 2)

    def _settings(self) -> dict[str, object]:
        return {"steps": self._steps, "cost": self._cost, "p": self._p}

    def state_dict(self) -> StateDict:
        """Tensors and plain data."""
        return self._state(_FORMAT) | {"alive": torch.from_numpy(self._alive.copy())}

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Before or after the sampler's. A state with other settings is refused, with nothing changed."""
        self._check_state("Slim", state_dict, _FORMAT)
        if getattr(state_dict.get("alive"), "shape", None) != self._alive.shape:
            raise ValueError("this Slim state is damaged, or is for another model")
        self._alive = state_dict["alive"].cpu().numpy().astype(bool)
        self._load_progress(state_dict)
        self._hold_temperature()


def _budget_of(survey: Survey, tensors: dict[str, Tensor]) -> Budget:
    """Fixes the groups that the sampler does not move, and those that `compact` could not cut."""
    wiring, ties = survey.wiring, []
    for product in wiring.products:
        for groups in (product.reads, product.makes) if product.blocks > 1 else ():
            blocks = groups.reshape(product.blocks, -1)
            ties.append(np.stack(np.broadcast_arrays(blocks[:1], blocks), -1).reshape(-1, 2))
    unit_of = components(wiring.count, ties)
    slices = UnitSlices(wiring, unit_of, Budget(wiring, unit_of).is_fixed)
    for name, units in slices.units_by_name.items():
        if name not in tensors:
            held = np.flatnonzero(np.isin(unit_of, units)).tolist()
            wiring.fixed = dict.fromkeys(held, f"{name}, which the sampler does not move as it is") | wiring.fixed
    budget = Budget(wiring, unit_of)
    # A trial on the survey's own copy. Its share is odd, since code may happen to cope with a half.
    alive = budget.spared(np.ones(budget.count, bool), np.ones(budget.count))
    alive |= np.random.default_rng(0).random(budget.count) < 0.4
    UnitSlices(wiring, unit_of, budget.is_fixed).shrink(all_tensors(survey.model), alive.astype(float))
    for product in wiring.products:
        product.constants = torch.full_like(product.constants, torch.nan)  # they were those of the weights before
    survey.cut(lambda stays: alive[unit_of] | np.isin(unit_of, unit_of[stays]))
    for product in wiring.products:
        product.weights = product.weights.to("meta")  # the copy is no longer needed
    return Budget(wiring, unit_of)


def _unslimmable(wiring: Wiring) -> list[str]:
    """For each reason, the layers."""
    is_fixed, layers = wiring.is_fixed(), defaultdict(list)
    for product in wiring.products[:-1]:
        if is_fixed[product.makes].all() and (reason := wiring.fixed[product.makes[0]]) != OUTPUTS:
            layers[reason].append(product.layer)
    return [
        f"{some_of(list(dict.fromkeys(names)), most=MOST_NOTES)}, which reach {reason}"
        for reason, names in layers.items()
    ]
