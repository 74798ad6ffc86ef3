"""A pruned model as a smaller, plain one."""

import functools
import warnings
from collections.abc import Iterator

import numpy as np
from torch import fx, nn

from ..common.checks import some_of
from ..draws.models import unwrap
from .channels.wiring import OUTPUTS, Wiring
from .needs import folded, links, needed
from .plain import plain_copy
from .selections import select_inputs
from .survey import Inputs, Survey, Unfollowable, surveying

MOST_NOTES = 6


def compact(model: nn.Module, example_inputs: Inputs) -> nn.Module:
    """A new module, in eval mode, with the outputs of `model` and without its dead units, channels, heads and inputs.

    `example_inputs` is one batch: a tensor, a tuple of arguments, or a dict of them. The result takes the same
    arguments, with any batch size, and loads without qsgmc. What is dead but cannot be proved safe to cut stays, and a
    warning names it. `model` is not changed.
    """
    with surveying():
        try:
            survey = Survey(model, example_inputs)
        except Unfollowable as error:
            small, notes = plain_copy(unwrap(model)), [f"the whole model, since {error}"]
        else:
            small = survey.cut(functools.partial(needed, survey.wiring))
            if isinstance(small, fx.GraphModule):
                select_inputs(small)
            notes = list(dict.fromkeys(_left_over(survey.wiring)))
    if notes:
        warnings.warn(
            f"compact could not prove every cut safe, and left: {some_of(notes, '; ', MOST_NOTES)}.", stacklevel=2
        )
    return small.eval()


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
