"""A `PyroModule` holds no tensor for a `PyroSample` weight. It asks Pyro for one in each call, by a site's name."""

from typing import Any

from torch import nn

from . import feeds
from .models import keeping_modes
from .tape import Values


def has_pyro_weights(model: nn.Module) -> bool:
    return any(vars(module).get("_pyro_samples") for module in model.modules())


def conditioned(model: nn.Module, values: Values, inputs: object) -> Any:
    """Its outputs in eval mode, with the sites at these values."""
    from pyro import poutine

    with keeping_modes(model), poutine.trace() as recorder, poutine.condition(data=values):
        outputs = feeds.call(model.eval(), inputs)
    weights = {
        f"{vars(each)['_pyro_name']}.{name}".lstrip(".")
        for each in model.modules()
        for name in vars(each).get("_pyro_samples", ())
    }
    if missing := sorted(weights.intersection(recorder.trace.stochastic_nodes)):
        raise ValueError(f"the draws lack {missing[0]!r}, which the model would then draw from its prior")
    return outputs
