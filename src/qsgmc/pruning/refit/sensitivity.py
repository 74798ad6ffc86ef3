"""How much the model's outputs change with each layer's, from one backward pass of random directions for each batch."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...common.precision import working
from ...draws.feeds import Call
from ..survey import output_tensors
from .uses import LayerCall


@contextlib.contextmanager
def _thawed(weights: list[Tensor]) -> Iterator[None]:
    frozen = [weight.requires_grad_() for weight in weights if not weight.requires_grad]
    yield
    for weight in frozen:
        weight.requires_grad_(False)


class Sensitivity(TorchFunctionMode):
    """Each figure is a sum of squared gradients over the batches so far. The weights are known by their names.

    `layers` are those that may be refitted. Of the `others`, only each value's own effect is known.
    """

    def __init__(self, model: nn.Module, layers: dict[str, Tensor], others: dict[str, Tensor]) -> None:
        super().__init__()
        self._model, self._others = model, others
        self._names = {id(weight): name for name, weight in layers.items()}
        self._generator = torch.Generator().manual_seed(0)
        # For each output of a layer; for each of its rows, by batch; and for each value of another weight.
        self.outputs: dict[str, Tensor] = {}
        self._slopes: dict[str, Tensor] = {}
        self.rows: list[dict[str, Tensor]] = []
        self.values = {name: torch.zeros_like(weight, dtype=working(weight.dtype)) for name, weight in others.items()}
        # Adding it to a layer's outputs makes autograd follow them, with no gradient for any weight.
        self._zero = torch.zeros((), device="cpu", requires_grad=True)

    def __torch_function__(self, function: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        call = LayerCall(function, args, kwargs or {})
        result = function(*args, **call.kwargs)
        if (name := self._names.get(id(call.weight))) is not None and torch.is_grad_enabled():
            outputs, result = result.detach(), result + self._zero
            result.register_hook(lambda gradient: self._note(name, call.by_row(gradient), call.by_row(outputs)))
        return result

    def _note(self, name: str, gradients: Tensor, outputs: Tensor) -> None:
        gradients = gradients.to(working(gradients.dtype))
        squares, slopes = gradients.square(), gradients * (outputs - outputs.mean(0))
        self._slopes[name] = self._slopes.get(name, 0) + torch.stack([slopes.sum(0), slopes.norm(dim=0)]).square().sum(
            1
        )
        self.outputs[name] = self.outputs.get(name, 0) + squares.sum(0)
        self.rows[-1][name] = squares.sum(1)

    def scales(self, name: str) -> Tensor:
        """How much the model's outputs change with each of that layer's.

        Errors at neighbouring pixels or tokens do not cancel. They are taken to add up as the layer's own outputs do.
        """
        together, apart = self._slopes[name]
        return (self.outputs[name] * (together / apart).nan_to_num(1.0).clamp_min(1)).sqrt()

    def add(self, call: Call) -> None:
        self.rows.append({})
        with torch.enable_grad(), _thawed(list(self._others.values())):
            with self:
                outputs = call.run(self._model)
            if not (tensors := [out for out in output_tensors(outputs) if out.requires_grad]):
                return
            if not all(out.isfinite().all() for out in tensors):
                raise ValueError("the model's outputs on example_inputs are not all finite")
            logits = outputs.get("logits") if isinstance(outputs, Mapping) else None
            directions = [self._direction(out.detach(), out is logits, call) for out in tensors]
            _, *found = torch.autograd.grad(
                tensors, [self._zero, *self._others.values()], directions, allow_unused=True
            )
        for (name, weight), gradient in zip(self._others.items(), found, strict=True):
            if gradient is not None:
                self.values[name] += (gradient * weight).square()

    def _direction(self, out: Tensor, is_logits: bool, call: Call) -> Tensor:
        """For logits, the covariance is the Fisher information of their softmax. Padded tokens count for nothing."""
        found = torch.randn(out.shape, generator=self._generator, device="cpu").to(out)
        if is_logits and out.shape[-1] > 1:
            found *= (probabilities := out.softmax(-1)).sqrt()
            found -= probabilities * found.sum(-1, keepdim=True)
        mask = call.kwargs.get("attention_mask")
        if isinstance(mask, Tensor) and out.ndim == 3 and mask.shape == out.shape[:2]:
            found *= mask[..., None].ne(0)
        return found
