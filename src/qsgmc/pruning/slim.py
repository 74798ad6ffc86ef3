"""The schedule that takes whole channels, units and heads out of a model."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import StateDict
from torch.utils.data import DataLoader

from ..common.checks import real, warn
from ..common.distributed import Ranks
from ..compat import schedules
from ..fitting.ranks import ranks_of
from . import cutting
from .descent import DescentSchedule
from .refit.examples import surveyed
from .refit.refitter import Refitter
from .slices import UnitSlices
from .start import FirstCut, moved_tensors
from .survey import Inputs, Survey, surveying
from .widths import WidthRules

# Format 2 adds `effects`, `start` and the rules for the widths.
_FORMAT = 2
# The prior acts this often in a stage, or after every step of a shorter one.
_ROUNDS = 250
# Shares of the stage: by which the cost is met, and within which the units that are next in line reach 0.
_ARRIVAL, _HORIZON = 0.5, 0.1
# The rounds over which a unit's effect on the loss is averaged.
_MEMORY = 20
# The share of the way to the cost, in logarithms, that a first cut on data goes. A fine-tuning could not make up for
# the rest, so there it goes all the way.
_FIRST_CUT, _TRAINING_TRAVEL = 0.7, 10.0
# The sizes of weights say little across layers. Were they weighed by a higher power of the price, layers would starve.
_PRICE_POWER = 1 / 3


class Slim(DescentSchedule):
    """Like `Sparsify`, for whole channels, units and heads. Call `step()` after each of `steps` steps of any optimizer.

    It ends with those exactly dead, so that `compact` needs at most the share `cost` of the model's multiply-adds. If
    `example_inputs` is a DataLoader, the first step cuts and refits a trained model as `compact` would.
    It warns at once of the layers that it cannot slim, and refuses a cost that it cannot reach.
    """

    _kinds = "a torch optimizer, QSGNHT, SGNHT, SGHMC or SGLD"
    _first_cut: FirstCut | None = None
    _uniform, _multiple_of, _ranks = False, 1, Ranks(None)
    # The share of the multiply-adds at which the prior takes over, and the running mean of each unit's `effects`.
    _start = 1.0
    _effects: np.ndarray | None = None

    def __init__(
        self,
        optimizer: Optimizer,
        steps: int,
        model: nn.Module,
        example_inputs: Inputs,
        *,
        cost: float,
        p: float = 0.5,
        uniform: bool = False,
        multiple_of: int = 1,
    ) -> None:
        self._begin("Slim", optimizer, steps, real("p", p, above=0, below=2))
        self._cost = real("cost", cost, above=0, at_most=1)
        rules = WidthRules.checked(uniform, multiple_of)
        if any(group.get("chains") for group in self._groups):
            raise ValueError("Slim takes one model, not several chains")
        with surveying():
            survey, examples = surveyed(model, example_inputs)
            self._tensors = moved_tensors(model, self._groups)
            self._budget = cutting.budget_for(survey, self._tensors, cutting.rules_for(survey, rules), self._cost)
        self._uniform, self._multiple_of, self._ranks = rules.uniform, rules.multiple_of, ranks_of(model)
        self._slices = UnitSlices(survey.wiring, self._budget.unit_of, self._budget.is_fixed)
        self._alive = np.ones(self._budget.count, bool)
        if isinstance(example_inputs, DataLoader):
            self._first_cut = FirstCut(model, survey, examples, self._tensors)
        else:
            self._budget.forget_weights()
        if left := cutting.uncuttable(survey.wiring):
            warn(f"Slim cannot slim the outputs of {left}. It meets the cost with the other layers.")
        self._every = max(1, self._steps // _ROUNDS)
        super().__init__(optimizer)

    def __getstate__(self) -> dict[str, object]:
        """A process group cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_ranks"}

    def _takes(self, group: dict[str, object]) -> bool:
        return "lr" in group and ("prior" not in group or super()._takes(group))

    def step(self, epoch: int | None = None) -> None:
        super().step(epoch)
        self._hold_temperature()
        done, arrival = self.last_epoch, max(1, round(_ARRIVAL * self._steps))
        if done == 1 and self._first_cut is not None:
            self._alive = self._first_cut.make(self._cut).cpu().numpy()
            self._start = self._budget.share(self._alive)
            self._drop_first_cut()
            if arrival > 1:  # the gradients are still those of the whole model
                return
        if 0 < done <= self._steps and (done % self._every == 0 or done in (arrival, self._steps)):
            factors = self._agreed(self._factors(done, arrival)) if done <= arrival else self._alive.astype(float)
            # Between rounds, momentum may carry a dead unit a little way from 0.
            self._slices.shrink(self._tensors, factors)
            self._alive = factors > 0

    def _agreed(self, factors: np.ndarray) -> np.ndarray:
        """Those of the first rank, since examples of another length give the layers other prices."""
        if self._ranks.group is None or not self._tensors:
            return factors
        shared = torch.from_numpy(factors).float().to(next(iter(self._tensors.values())).device)
        self._ranks.copy_first([shared])
        return shared.cpu().double().numpy()

    def _cut(self, survey: Survey, refitter: Refitter) -> Tensor:
        goal = cutting.goal_for(self._cost) ** (_FIRST_CUT if self._travel() >= _TRAINING_TRAVEL else 1)
        return torch.from_numpy(cutting.cut_to(goal, survey, self._budget, refitter))

    def _drop_first_cut(self) -> None:
        self._first_cut = None
        self._budget.forget_weights()

    def _hold_temperature(self) -> None:
        for group in self._groups:
            if "prior" in group:
                group.update({"prior": None, "temperature": 0.0, "exploring": True})

    def _squared_sizes(self) -> np.ndarray:
        """For each multiply-add. Effects on the loss compare whole layers, and the sizes of weights their units.

        One unit's effect would not do, since it is as large if the unit does harm.
        """
        if (effects := self._slices.effects(self._tensors)) is not None:
            self._effects = effects if self._effects is None else self._effects + (effects - self._effects) / _MEMORY
        squares, prices = self._slices.squared_sizes(self._tensors), self._budget.prices(self._alive)
        if self._effects is None:  # the loop clears the gradients before this step
            return squares / prices**_PRICE_POWER
        effect, square = (self._budget.layer_means(self._alive, each) for each in (self._effects, squares))
        return effect * (squares / np.maximum(square, 1e-300)) / prices

    def _factors(self, done: int, arrival: int) -> np.ndarray:
        """One round of the prior, whose energy is `strength * size**p` for each unit that is next in line.

        Those are the least worthy units whose loss would meet the goal at the horizon. Alone, the prior lowers their
        `size**(2 - p)` at one rate, and its strength is the least that would so end them all by then. It
        grows for as long as the loss holds them up, and a unit that outgrows another leaves the line.
        """
        worth = self._squared_sizes() ** (1 - self._p / 2)
        if not np.isfinite(worth).all():
            raise FloatingPointError("the model's weights are no longer finite, so Slim cannot tell which to keep")
        horizon = min(done + round(_HORIZON * self._steps), arrival)
        doomed = self._budget.doomed(self._alive, worth, self._goal(horizon / arrival))
        fall = worth[doomed].max(initial=0) / (1 + (horizon - done) / self._every)
        factors = self._alive.astype(float)
        left = (1 - fall / np.maximum(worth[doomed], 1e-300)).clip(0) if done < arrival else 0
        factors[doomed] = left ** (1 / (2 - self._p))
        return factors

    def _goal(self, progress: float) -> float:
        """Its log falls fast while there are units to spare, and slowly at the end."""
        return self._start * min(cutting.goal_for(self._cost) / self._start, 1) ** (1 - (1 - progress) ** 2)

    def _settings(self) -> dict[str, object]:
        rules: dict[str, object] = {"uniform": self._uniform, "multiple_of": self._multiple_of}
        return {"steps": self._steps, "cost": self._cost, "p": self._p, **rules}

    def state_dict(self) -> StateDict:
        """Tensors and plain data."""
        effects = torch.zeros(0) if self._effects is None else torch.from_numpy(self._effects.copy())
        found = {"alive": torch.from_numpy(self._alive.copy()), "effects": effects, "start": self._start}
        return self._state(_FORMAT) | found

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Before or after the optimizer's. A state with other settings is refused, with nothing changed."""
        state = schedules.slim_state(state_dict)
        self._check_state("Slim", state, _FORMAT)
        shapes = [getattr(state.get(name), "shape", None) for name in ("alive", "effects")]
        if shapes[0] != self._alive.shape or shapes[1] not in ((0,), self._alive.shape):
            raise ValueError("this Slim state is damaged, or is for another model")
        self._start = real("start", state.get("start"), above=0, at_most=1)
        self._alive = state["alive"].cpu().numpy().astype(bool)
        self._effects = state["effects"].cpu().double().numpy().copy() if len(state["effects"]) else None
        self._load_progress(state)
        self._hold_temperature()
        if self.last_epoch:
            self._drop_first_cut()
