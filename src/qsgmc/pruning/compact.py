"""A pruned model as a smaller, plain one."""

import warnings
from collections.abc import Iterator

import numpy as np
from torch import fx, nn

from ..common.checks import real, some_of
from . import cutting
from .budget import Budget
from .channels.ledger import all_tensors
from .channels.wiring import OUTPUTS, Wiring
from .needs import folded, links, needed
from .plain import plain_copy
from .refit.examples import ExampleCalls
from .refit.refitter import Refitter
from .selections import select_inputs
from .survey import Inputs, Survey, Unfollowable, surveying
from .widths import WidthRules


def compact(
    model: nn.Module, example_inputs: Inputs, *, cost: float | None = None, uniform: bool = False, multiple_of: int = 1
) -> nn.Module:
    """A new module, in eval mode, without the dead units, channels, heads and inputs of `model`, which is not changed.

    The result takes the same arguments, with any batch size, and loads without qsgmc. Without `cost` it has the same
    outputs. What is dead but cannot be proved safe to cut stays, and a warning names it.

    Args:
        example_inputs: A DataLoader, or one batch: a tensor, a tuple of arguments, or a dict of them.
        cost: Live channels and heads go too, until this share of the multiply-adds is left, and the rest is refitted
            to the model's own activations. That needs many real inputs, but no labels.
        uniform: Cut repeated blocks alike, and in a transformers model only so that its config can describe the result.
        multiple_of: Each layer that can be cut gets a multiple of this width.
    """
    cost = None if cost is None else real("cost", cost, above=0, at_most=1)
    rules = WidthRules.checked(uniform, multiple_of)
    with surveying():
        plain = plain_copy(model)
        examples = ExampleCalls(plain, example_inputs)
        try:
            survey = Survey(plain, examples.first if cost is None else examples.small(plain))
        except Unfollowable as error:
            if cost is not None:
                raise
            small, notes = plain_copy(model), [f"the whole model, since {error}"]
        else:
            small, notes = _cut(survey, examples, cost, cutting.rules_for(survey, rules))
    if notes:
        message = f"compact could not prove every cut safe, and left: {some_of(notes, '; ', cutting.MOST_NOTES)}."
        warnings.warn(message, stacklevel=2)
    return small.eval()


def _cut(survey: Survey, examples: ExampleCalls, cost: float | None, rules: WidthRules) -> tuple[nn.Module, list[str]]:
    """The result, and what had to stay."""
    wiring, tensors = survey.wiring, all_tensors(survey.model)
    budget = Budget(wiring, rules) if cost is None else cutting.budget_for(survey, tensors, rules, cost)
    if cost is not None:
        cutting.cut_to(cutting.goal_for(cost), survey, budget, Refitter(survey, examples, tensors))
    has_rules = rules.uniform or rules.multiple_of > 1

    def choose(stays: np.ndarray) -> np.ndarray:
        live = needed(wiring, stays)
        return budget.widened(budget.units(live))[budget.unit_of] if has_rules else live

    small = survey.cut(choose)
    if isinstance(small, fx.GraphModule) and not has_rules:
        select_inputs(small)
    if cost is None:
        return small, list(dict.fromkeys(_left_over(wiring)))
    return small, [cutting.uncuttable(wiring)] * (budget.share(budget.units(choose(wiring.is_fixed()))) > cost)


def _left_over(wiring: Wiring) -> Iterator[str]:
    """What is dead, and had to stay."""
    is_fixed, live = wiring.is_fixed(), needed(wiring, wiring.is_fixed())
    has_reader, is_read, is_needed, varies = (np.zeros(wiring.count, bool) for _ in range(4))
    for product in wiring.products:
        linked = links(product)
        is_linked = linked.any(1).ravel()
        has_reader[product.reads], is_read[product.reads[is_linked]] = True, True
        is_needed[product.reads[is_linked & ~folded(product, wiring).numpy()]] = True
        varies[product.makes[linked.any(2).ravel()]] = True
    for product in wiring.products:
        groups, is_constant = product.makes, ~links(product).any(2).ravel()
        layer = product.layer + ", which is shared" * (product.name in wiring.shared)
        if count := (~varies & is_needed & live & ~is_fixed)[groups].sum():
            yield f"{count} constant channels of {layer}, which meet zero padding or another step that no bias can take"
        # The units that make the model's outputs stay in any case.
        is_last = product is wiring.products[-1] or wiring.fixed.get(groups[0]) == OUTPUTS
        is_held = is_fixed[groups] & (has_reader[groups] | (not is_last))
        for kind, is_dead in (
            ("constant", is_constant),
            ("unread", has_reader[groups] & ~is_read[groups] & (not is_last)),
        ):
            if (dead := groups[is_held & is_dead]).size:
                yield f"{len(dead)} {kind} units of {layer}, which reach {wiring.fixed[dead[0]]}"
                break
