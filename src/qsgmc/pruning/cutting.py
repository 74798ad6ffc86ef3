"""What `compact` and `Slim` share: which units may go, and a cut to a cost that is chosen and refitted on data."""

from collections import defaultdict
from collections.abc import Container

import numpy as np
import torch
from torch import Tensor

from ..common.checks import some_of
from .budget import Budget
from .channels.ledger import all_tensors
from .channels.wiring import OUTPUTS, Wiring
from .refit import solvers
from .refit.refitter import Refitter
from .slices import UnitSlices
from .survey import Survey
from .widths import WidthRules

MOST_NOTES = 6
# Others count multiply-adds a little differently, as in attention.
_MARGIN = 0.99
# The share of each layer that a trial keeps. It is odd, since code may happen to cope with a half.
_TRIAL_SHARE = 0.4
# A unit's price falls with its neighbours, so the choice is made so many times.
_CHOICES = 3
# At least this share of a layer's variance counts as left, so that its last units have a finite error.
_LEAST_SIGNAL = 0.01


def goal_for(cost: float) -> float:
    return cost * _MARGIN if cost < 1 else 1


def rules_for(survey: Survey, asked: WidthRules) -> WidthRules:
    return asked._replace(hosts=survey.hosts, knobs=survey.knobs)


def budget_for(survey: Survey, movable: Container[str], rules: WidthRules, cost: float) -> Budget:
    """Fixes the groups that are not `movable`, and those whose cut fails a trial. Refuses a cost that cannot be met."""
    wiring, tensors = survey.wiring, all_tensors(survey.model)
    budget = Budget(wiring, rules)
    for name, units in UnitSlices(wiring, budget.unit_of, budget.is_fixed).units_by_name.items():
        if name not in movable:
            held = np.flatnonzero(np.isin(budget.unit_of, units)).tolist()
            wiring.fixed = dict.fromkeys(held, f"{name}, which the optimizer does not move as it is") | wiring.fixed
    budget = Budget(wiring, rules)
    slices, alive = UnitSlices(wiring, budget.unit_of, budget.is_fixed), budget.narrowed(_TRIAL_SHARE)
    before = {name: tensors[name].clone() for name in slices.units_by_name}
    slices.shrink(tensors, alive.astype(float))
    for product in wiring.products:
        product.constants = torch.full_like(product.constants, torch.nan)  # they were those of the weights before
    survey.cut(lambda stays: (alive | budget.units(stays))[budget.unit_of])
    for name, values in before.items():
        tensors[name].copy_(values)

    budget = Budget(wiring, rules)
    if (least := budget.share(budget.narrowed(0))) > cost:
        left = uncuttable(wiring)
        raise ValueError(
            f"cost={cost:g} cannot be reached: with each layer as narrow as it may be, the model needs {least:.3g} of "
            "its multiply-adds."
            + f" It cannot slim {left}." * bool(left)
            + " Under uniform=True, only what its config can describe is cut." * (rules.uniform and bool(rules.hosts))
        )
    return budget


def uncuttable(wiring: Wiring) -> str:
    """For each reason, the layers."""
    is_fixed, layers = wiring.is_fixed(), defaultdict(list)
    for product in wiring.products[:-1]:
        if is_fixed[product.makes].all() and (reason := wiring.fixed[product.makes[0]]) != OUTPUTS:
            layers[reason].append(product.layer)
    notes = [
        f"{some_of(list(dict.fromkeys(names)), most=MOST_NOTES)}, which reach {why}" for why, names in layers.items()
    ]
    return some_of(notes, "; ", MOST_NOTES)


def unit_errors(refitter: Refitter, budget: Budget) -> np.ndarray:
    """About what the loss of each unit adds to the squared error of the model's outputs, summed over its readers."""
    errors = np.zeros(budget.count)
    readers = [layer for layer in refitter.layers if not budget.is_fixed[budget.unit_of[layer.reads]].all()]
    for layer, covariance in refitter.covariances(readers):
        units = torch.from_numpy(budget.unit_of[layer.reads]).repeat_interleave(layer.weights.shape[3])
        weights = (refitter.matrix(layer) * refitter.sensitivity.scales(layer.name)).to(covariance)
        places = units.to(weights.device), torch.from_numpy(budget.is_fixed).to(weights.device)
        errors += _over_signal(solvers.elimination_errors(covariance, weights, *places), covariance, weights)
    for layer in refitter.others:
        own = layer.within(refitter.sensitivity.values[layer.name]).sum((1, 3))
        np.add.at(errors, budget.unit_of[layer.reads], own.flatten().cpu().numpy())
    return errors


def _over_signal(errors: Tensor, covariance: Tensor, weights: Tensor) -> np.ndarray:
    """An error counts for more as less of the layer's own variance is left beside it, so that no layer is starved."""
    variance, (ranked, order) = (covariance @ weights * weights).sum(), errors.sort()
    left = (1 - ranked.cumsum(0) / variance).nan_to_num(1).clamp_min(_LEAST_SIGNAL)
    return errors.scatter(0, order, ranked / left**2).cpu().numpy()


def cut_to(goal: float, survey: Survey, budget: Budget, refitter: Refitter) -> np.ndarray:
    """Leave only some units alive in the survey's model, and refit it. Returns those."""
    errors, everything = unit_errors(refitter, budget), np.ones(budget.count, bool)
    alive = everything
    for _ in range(_CHOICES):
        worth, alive = errors / (budget.prices(everything) + budget.prices(alive)), everything.copy()
        alive[budget.doomed(everything, worth, goal)] = False
    UnitSlices(survey.wiring, budget.unit_of, budget.is_fixed).shrink(all_tensors(survey.model), alive.astype(float))
    refitter.refit(alive[budget.unit_of])
    return alive
