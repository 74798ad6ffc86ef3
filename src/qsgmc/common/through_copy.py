"""Runs a module so that its backward pass still finds the tensors that its forward pass had.

`functional_call` puts a module's own tensors back when it returns, but `checkpoint` runs parts of the module later.
"""

from types import MethodType

import torch
from torch import nn


class ThroughCopy(nn.Module):
    """Calls a shallow copy of `model` as it is at that moment. What the call assigns is then set on `model` too."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, *args: object, **kwargs: object) -> object:
        copies = _shallow_copies(self.model)
        pairs = [(vars(module), vars(copy)) for module, copy in copies.items()]
        pairs += [(ours["_buffers"], theirs["_buffers"]) for ours, theirs in pairs]
        before = [dict(theirs) for _, theirs in pairs]
        output = copies.get(self.model, self.model)(*args, **kwargs)
        for (ours, theirs), earlier in zip(pairs, before, strict=True):
            ours.update(
                {key: value for key, value in theirs.items() if key not in earlier or earlier[key] is not value}
            )
        return output


def _shallow_copies(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """Of each part that is not scripted. A scripted one runs nothing later."""
    parts = [module for module in model.modules() if not isinstance(module, torch.jit.ScriptModule)]
    copies = {module: object.__new__(type(module)) for module in parts}
    for module, copy in copies.items():
        attributes = dict(vars(module))
        for key, value in attributes.items():
            if isinstance(value, MethodType) and isinstance(value.__self__, nn.Module) and value.__self__ in copies:
                attributes[key] = MethodType(value.__func__, copies[value.__self__])
        attributes["_modules"] = {name: copies.get(part, part) for name, part in attributes["_modules"].items()}
        vars(copy).update(attributes, **{key: dict(attributes[key]) for key in ("_parameters", "_buffers")})
    return copies
