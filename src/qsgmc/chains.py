"""Several copies of one model as one module."""

import contextlib
import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .common.checks import same
from .common.through_copy import ThroughCopy

# The name of the inner module, which the names of draws leave out.
STACKED = "_stacked"


def _tensors(model: nn.Module) -> dict[str, Tensor]:
    return {**dict(model.named_parameters()), **dict(model.named_buffers())}


def _traits(model: nn.Module) -> dict[str, object]:
    """All that the copies must share, by name."""
    found: dict[str, object] = {}
    for name, module in model.named_modules():
        # Torch makes a class for each parametrized module, so the name is all that can be compared.
        found[name or "the model"] = f"{type(module).__name__}({module.extra_repr()})"
        settings = {key: v for key, v in vars(module).items() if type(v) in (bool, int, float, str) and key[0] != "_"}
        found |= {f"{name}.{key}".lstrip("."): value for key, value in settings.items() if key != "training"}
    for name, tensor in _tensors(model).items():
        if nn.parameter.is_lazy(tensor):
            raise ValueError(f"{name} has no shape yet; run each model once before stacking them")
        found[name] = f"{tuple(tensor.shape)} {tensor.dtype} on {tensor.device}, requires_grad={tensor.requires_grad}"
    return found


class Chains(nn.Module):
    """Copies of one architecture that run together, for a sampler with `chains=len(models)`.

    Its parameters and buffers are the models', stacked along a new first axis; the models themselves are left as they
    are. Every copy gets the same arguments, and has its own dropout and BatchNorm statistics. The output has a leading
    axis of chains. Draws carry the names of one copy, so `predict(models[0], samples, inputs)` works.
    """

    _stacked: nn.Module

    def __init__(self, models: Iterable[nn.Module]) -> None:
        super().__init__()
        if isinstance(models, nn.Module) and not isinstance(models, nn.ModuleList):
            raise TypeError(f"Chains needs a list of models, got one {type(models).__name__}")
        models = list(models)
        if not models or not all(isinstance(model, nn.Module) for model in models):
            raise TypeError(f"Chains needs a list of one or more modules, got {models!r}")
        first = _traits(models[0])
        for index, traits in enumerate(map(_traits, models[1:]), 1):
            if unlike := next((name for name in first | traits if not same(first.get(name), traits.get(name))), None):
                ours, theirs = (found.get(unlike, "absent") for found in (first, traits))
                raise ValueError(
                    f"the models must be alike, but {unlike} is {ours} in model 0 and {theirs} in model {index}"
                )
        # Copying with these in the place of the first model's tensors keeps tied ones tied.
        everyone, stacks = [_tensors(model) for model in models], {}
        for name, tensor in everyone[0].items():
            stack = torch.stack([tensors[name].detach() for tensors in everyone])
            stacks[id(tensor)] = (
                nn.Parameter(stack, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else stack
            )
        self._stacked = copy.deepcopy(models[0], stacks)
        self._count = len(models)
        # For training and for eval mode: whether vmap has been found to take the model.
        self._vectorised: dict[bool, bool] = {}
        self.training = models[0].training

    def forward(self, *args: object, **kwargs: object) -> Any:
        """Whatever one model returns, with each tensor stacked."""
        parameters, buffers = dict(self._stacked.named_parameters()), dict(self._stacked.named_buffers())

        def one(
            parameters: Mapping[str, Tensor], buffers: dict[str, Tensor], alone: bool = False
        ) -> tuple[object, dict[str, Tensor]]:
            model, prefix = (ThroughCopy(self._stacked), "model.") if alone else (self._stacked, "")
            tensors = {prefix + name: tensor for name, tensor in {**parameters, **buffers}.items()}
            output = torch.func.functional_call(model, tensors, args, kwargs)
            after = {name: tensors[prefix + name] for name in buffers}
            return output, {name: buffer for name, buffer in after.items() if buffer is not buffers[name]}

        known, result = self._vectorised.get(self.training), None
        if known is not False:
            before = {} if known else {name: buffer.clone() for name, buffer in buffers.items()}
            try:
                with _refusing_checkpoints():
                    result = torch.vmap(one, randomness="different")(parameters, buffers)
            except Exception as error:  # vmap has no error class of its own; a real fault comes back in the loop
                # A model may begin to use a checkpoint. But an outer one ends its second pass with an error of its own.
                if known and not isinstance(error, RuntimeError):
                    raise
                _assign(buffers, before)
        vectorised = result is not None
        if result is None:
            # Autograd saves a buffer's version, which all views of one stack would share.
            own = [{name: buffer[chain].clone() for name, buffer in buffers.items()} for chain in range(self._count)]
            runs = [
                one({name: p[chain] for name, p in parameters.items()}, mine, alone=True)
                for chain, mine in enumerate(own)
            ]
            result = pytree.tree_map(
                _stack, *[(output, mine | new) for (output, new), mine in zip(runs, own, strict=True)]
            )
        self._vectorised[self.training] = vectorised
        _assign(buffers, result[1])
        return result[0]


@contextlib.contextmanager
def _refusing_checkpoints() -> Iterator[None]:
    """A checkpoint would run its part again outside of vmap. The reentrant kind is refused by vmap itself."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(RuntimeError):  # the caller has hooks of its own on, as in a checkpoint of all copies
            stack.enter_context(torch.autograd.graph.disable_saved_tensors_hooks("checkpoint under vmap"))
        yield


def _stack(*leaves: object) -> object:
    return torch.stack(leaves) if isinstance(leaves[0], Tensor) else leaves[0]  # type: ignore[arg-type]


@torch.no_grad()
def _assign(buffers: dict[str, Tensor], values: dict[str, Tensor]) -> None:
    for name, value in values.items():
        buffers[name].copy_(value)
