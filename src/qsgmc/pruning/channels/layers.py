"""The rules of the operations that have weights, and of attention."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .labelled import Labelled
from .ledger import Ledger
from .wiring import Product, Toll


def _constant_outputs(weights: Tensor, constants: Tensor, has_edges: bool) -> Tensor:
    """`weights` are as in a `Product`."""
    moves = constants.ne(0) if has_edges else constants.isnan()
    return ~(weights.ne(0).any(3).cpu() & moves.view(len(weights), 1, -1)).any(2).flatten()


def _add_bias(ledger: Ledger, bias: Tensor | None, labels: Tensor) -> str | None:
    """Returns its name, if all of it is a bias."""
    if bias is None:
        return None
    ledger.join(labels, ledger.use(bias, [bias.ndim - 1], ledger.shifts)[0])
    origin = ledger.origin(bias)
    return origin.name if origin and ledger.tensors[origin.name].shape == labels.shape else None


def linear(ledger: Ledger, x: Labelled, weight: Tensor, bias: Tensor | None, out: Tensor) -> Labelled:
    """`weight` is (..., input, output), and the same along any axis before those."""
    labels, constants = x.channels(ledger, -1)
    reads, makes = ledger.use(weight, [weight.ndim - 2, weight.ndim - 1], ledger.makers)
    ledger.join(labels, reads)
    weights, origin = weight[(0,) * (weight.ndim - 2)].T[None, :, :, None], ledger.origin(weight)
    name, work = origin.name if origin else "a computed weight", out.numel() / len(makes)
    bias_name = _add_bias(ledger, bias, makes)
    ledger.products.append(
        Product(name, labels.numpy(), makes.numpy(), weights, work, constants, False, False, bias_name)
    )
    return Labelled.along(out, -1, makes, _constant_outputs(weights, constants, False))


def convolution(ledger: Ledger, x: Labelled, arguments: tuple[Any, ...], out: Tensor) -> Labelled:
    weight, bias, _, padding, _, is_transposed, _, blocks = arguments[:8]
    labels, constants = x.channels(ledger, 1)
    weights, has_edges = weight.flatten(2).unflatten(0, (blocks, -1)), is_transposed or any(padding)
    weights = weights.transpose(1, 2) if is_transposed else weights
    places = x.values if is_transposed else out
    work, origin = places.numel() / places.shape[1] * weights.shape[3], ledger.origin(weight)
    if blocks == len(labels) > 1:
        makes = labels.repeat_interleave(out.shape[1] // blocks)
        ledger.join(labels if is_transposed else makes, ledger.use(weight, [0], ledger.makers)[0])
        ledger.tolls.append(Toll(makes.numpy(), work))
        _add_bias(ledger, bias, makes)
    else:
        first, second = _axes_of_kernel(ledger, weight, blocks)
        reads, makes = (first, second) if is_transposed else (second, first)
        ledger.join(labels, reads)
        name, bias_name = origin.name if origin else "a computed weight", _add_bias(ledger, bias, makes)
        ledger.products.append(
            Product(name, labels.numpy(), makes.numpy(), weights, work, constants, has_edges, is_transposed, bias_name)
        )
    is_own = origin is not None and (bias is None or ledger.origin(bias) is not None)
    return Labelled.along(out, 1, makes, _constant_outputs(weights, constants, has_edges) & is_own)


def _axes_of_kernel(ledger: Ledger, weight: Tensor, blocks: int) -> list[Tensor]:
    """The second axis of a grouped kernel stands for other channels in each block, so it is no slot."""
    if blocks == 1:
        return ledger.use(weight, [0, 1], ledger.makers)
    first, second = ledger.use(weight, [0], ledger.makers)[0], ledger.fresh(blocks * weight.shape[1])
    origin = ledger.origin(weight)
    if origin is None or ledger.uses[origin.name] > 1 or ledger.tensors[origin.name].shape != weight.shape:
        ledger.hold(torch.cat([first, second]), "a grouped convolution whose weight is shared or computed")
    return [first, second]


def unfollowed(ledger: Ledger, name: str, inputs: list[Tensor]) -> None:
    """A fused recurrent layer or a mixture of experts cannot be cut, but its multiply-adds count."""
    if "rnn" in name or "grouped_mm" in name:
        weights = [each for each in inputs[1:] if isinstance(each, nn.Parameter) or ledger.origin(each)]
        work = inputs[0].shape[:-1].numel() * sum(each.shape[-2:].numel() for each in weights if each.ndim > 1)
        ledger.tolls.append(Toll(np.zeros(1, int), work))


def norm(ledger: Ledger, x: Labelled, tensors: list[Tensor | None], out: Tensor, width: int = 1) -> Labelled:
    """`tensors` are the scale, the shift and any statistics. `width` channels are normalised together."""
    labels, constants = x.channels(ledger, 1)
    ledger.mix(labels.view(-1, width), [1])
    is_constant = ~constants.isnan() & (width == 1)
    for tensor, role in zip(tensors, (ledger.makers, ledger.shifts, None, None), strict=False):
        if tensor is not None:
            ledger.join(labels, ledger.use(tensor, [0], role)[0])
    if tensors[0] is not None:
        is_constant |= tensors[0].eq(0).cpu()
    is_own = all(tensor is None or ledger.origin(tensor) for tensor in tensors)
    return Labelled.along(out, 1, labels, is_constant & is_own)


def batched_product(ledger: Ledger, first: Labelled, second: Labelled, out: Tensor) -> Labelled:
    """Of two activations, as in attention. Only whole entries of the batch can go."""
    labels = ledger.mix(first.labels, [1, 2])
    ledger.join(labels, ledger.mix(second.labels, [1, 2]))
    ledger.heads.append(labels)
    ledger.tolls.append(Toll(labels.flatten().expand(len(out)).numpy(), out[0].numel() * first.values.shape[2]))
    return Labelled(out, labels, second.is_zero.all([1, 2], keepdim=True))


def attention(ledger: Ledger, parts: list[Labelled], masks: list[Labelled], out: Tensor) -> Labelled:
    """`parts` are the query, the key and the value, as (batch, head, token, feature)."""
    query, key, value = (part.values for part in parts)
    batch, heads, tokens, _ = query.shape
    labels = ledger.mix(parts[0].labels, [0, 2, 3]).flatten().expand(heads)
    for part in parts[1:]:
        own = ledger.mix(part.labels, [0, 2, 3]).flatten().expand(part.values.shape[1])
        ledger.join(labels, own.repeat_interleave(heads // len(own)))
    for mask in masks:
        ledger.hold(mask.labels)
        if mask.values.ndim > 2 and mask.values.shape[-3] > 1 and mask.values.stride(-3):
            ledger.hold(labels, "a mask or a bias for each head")
    ledger.heads.append(labels)
    ledger.tolls.append(Toll(labels.numpy(), batch * tokens * key.shape[2] * (query.shape[3] + value.shape[3])))
    # A mean of equal values is that value, unless a mask hides them all.
    is_constant = parts[2].is_zero.all(2, keepdim=True) if masks else parts[2].constant_over([2])
    if is_constant.shape[1] > 1:
        is_constant = is_constant.repeat_interleave(heads // is_constant.shape[1], 1)
    return Labelled(out, labels.view(1, -1, 1, 1), is_constant)
