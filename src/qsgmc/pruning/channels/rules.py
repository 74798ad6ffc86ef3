"""What each of torch's operations does to labels. One that is not listed here needs all of them in their places."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload

from . import layers
from .labelled import Labelled
from .ledger import Ledger, squeezed, varying_axes

Arguments = tuple[Any, ...]
# Beside those that torch marks as pointwise.
_ELEMENTWISE = {
    *("hardswish", "hardsigmoid", "hardtanh", "hardshrink", "softshrink", "softplus", "elu", "celu", "gelu", "silu"),
    *("mish", "leaky_relu", "threshold", "log_sigmoid_forward", "prelu_kernel", "masked_fill", "where", "to_copy"),
    *("clone", "detach", "alias"),
}
_RESHAPES = {"view", "unsafe_view", "reshape_alias", "squeeze", "unsqueeze"}
_REORDERS = {"permute", "transpose", "t", "expand"}
_REDUCTIONS = {"mean", "amax", "amin", "sum", "max", "min", "var", "std", "logsumexp"}
_SCANS = {"softmax", "safe_softmax", "log_softmax", "cumsum"}
_SPATIAL = re.compile(r"(?:pool|upsample_[a-z_]+|reflection_pad|replication_pad)([123])d")


def name_of(operation: OpOverload) -> str:
    return operation.overloadpacket.__name__.strip("_")


def is_elementwise(operation: OpOverload) -> bool:
    return torch.Tag.pointwise in operation.tags or name_of(operation) in _ELEMENTWISE


def follow(
    ledger: Ledger, operation: OpOverload, args: Arguments, kwargs: dict[str, Any], out: Any
) -> list[Labelled] | None:
    """The first outputs, with their labels. In `args`, each tensor but a view of a parameter is `Labelled`."""
    name, first = name_of(operation), args[0] if args else None
    result = out if isinstance(out, Tensor) else out[0]
    if is_elementwise(operation):
        return [_elementwise(ledger, name, [*args, *kwargs.values()], result)]
    if name in ("mm", "bmm", "addmm", "baddbmm"):
        return _product(ledger, args, kwargs, result)
    if name == "cat" and all(isinstance(part, Labelled) and part.values.ndim == result.ndim for part in args[0]):
        return [_joined(args, result)]
    if not isinstance(first, Labelled):
        return None
    if name == "convolution":
        return [layers.convolution(ledger, first, _values(ledger, args[1:]), result)]
    if "batch_norm" in name:
        tensors = [each for each in _values(ledger, args[1:5]) if each is None or isinstance(each, Tensor)]
        return [layers.norm(ledger, first, tensors, result)]
    if name == "native_group_norm":
        return [layers.norm(ledger, first, list(_values(ledger, args[1:3])), result, args[4] // args[6])]
    if name.startswith("scaled_dot_product") and all(isinstance(part, Labelled) for part in args[:3]):
        masks = [each for each in (*args[3:], *kwargs.values()) if isinstance(each, Tensor | Labelled)]
        return [layers.attention(ledger, list(args[:3]), [_labelled(ledger, mask) for mask in masks], result)]
    if name == "native_layer_norm":
        for tensor in args[2:4]:
            if tensor is not None:
                ledger.hold(_labelled(ledger, tensor).labels)
        return [_mixed(ledger, first, range(-len(args[1]), 0), result)]
    if any(isinstance(each, Tensor | Labelled) for each in (*args[1:], *kwargs.values())):
        return None
    return _of_one_tensor(ledger, operation, first, args[1:], kwargs, out)


def _of_one_tensor(
    ledger: Ledger, operation: OpOverload, x: Labelled, args: Arguments, kwargs: dict[str, Any], out: Any
) -> list[Labelled] | None:
    name, ndim = name_of(operation), x.values.ndim
    result = out if isinstance(out, Tensor) else out[0]
    if name == "as_strided" and result.shape == x.values.shape and x.values.numel() == result.shape[:2].numel():
        return [x._replace(values=result)]  # how a global pool keeps its memory format
    if operation._schema.is_mutable or not ndim:
        return None
    if name in _RESHAPES and result.dtype is x.values.dtype:
        found = _moved(x, result, lambda tag: tag.reshape(result.shape))
        ledger.note_grid(found.labels)
        return [found]
    if name in _REORDERS:
        return [_moved(x, result, lambda tag: operation(tag, *args))]
    if name in ("slice", "select", "unbind"):  # the places that it picks would shift in a cut
        axis = args[0] if args else 0
        same = x if result.shape == x.values.shape else x._replace(labels=ledger.mix(x.labels, [axis]))
        return _pieces(same, out, lambda tag: operation(tag, *args))
    if name in ("split", "split_with_sizes"):
        pieces = _pieces(x, out, lambda tag: operation(tag, *args))
        for piece in pieces[1:] if name == "split" else ():  # its pieces must stay alike
            if piece.values.shape == pieces[0].values.shape:
                ledger.join(pieces[0].labels, piece.labels)
            else:
                ledger.mix(x.labels, [args[1] if len(args) > 1 else 0])
        return pieces
    if name == "pixel_shuffle":  # each run of channels becomes one, whose pixels then differ
        labels = ledger.mix(x.channels(ledger, -3)[0].view(-1, args[0] ** 2), [1]).expand(result.shape[-3], 1)
        return [Labelled.along(result, -3, labels.flatten(), torch.zeros(1, dtype=torch.bool, device="cpu"))]
    if name in _SCANS:
        return [_mixed(ledger, x, [args[0]], result)]
    if name in _REDUCTIONS and args and args[0] not in (None, []) and not isinstance(args[0], bool):
        return [_reduced(ledger, name, x, args[0] if isinstance(args[0], list) else [args[0]], result)]
    if name == "constant_pad_nd":
        pads = args[0]
        axes = [-1 - place for place in range(len(pads) // 2) if pads[2 * place] or pads[2 * place + 1]]
        return [_spatial(ledger, x, axes, result, has_edges=True, keeps_zero=not any(args[1:]))]
    if spatial := _SPATIAL.search(name):
        axes = list(range(-int(spatial[1]), 0))
        return [_spatial(ledger, x, axes, result, has_edges=name.startswith("avg_pool") and _pool_has_edges(*args))]
    return None


def _pool_has_edges(
    size: object, stride: object = (), padding: Any = (), ceil: bool = False, counts: bool = True, divisor: Any = None
) -> bool:
    return bool((counts and torch.as_tensor(padding).any()) or divisor)


def _labelled(ledger: Ledger, operand: Tensor | Labelled) -> Labelled:
    """For an operation that does not treat a parameter as one."""
    if isinstance(operand, Labelled):
        return operand
    ledger.use(operand, [])
    return Labelled.plain(operand)


def _values(ledger: Ledger, arguments: Arguments) -> Arguments:
    """For places where parameters belong. What has been computed instead stays whole."""
    for each in arguments:
        if isinstance(each, Labelled):
            ledger.hold(each.labels)
    return tuple(each.values if isinstance(each, Labelled) else each for each in arguments)


def _product(ledger: Ledger, args: Arguments, kwargs: dict[str, Any], out: Tensor) -> list[Labelled] | None:
    *bias, x, other = args
    if not isinstance(x, Labelled) or kwargs:
        return None
    if not isinstance(other, Labelled) and (other.ndim == 2 or len(other) == 1 or not other.stride(0)):
        if bias and (isinstance(bias[0], Labelled) or bias[0].shape != out.shape[-1:]):
            return None
        return [layers.linear(ledger, x, other, bias[0] if bias else None, out)]
    if isinstance(other, Labelled) and out.ndim == 3:
        found = layers.batched_product(ledger, x, other, out)
        return [_elementwise(ledger, "add", [found, *bias], out) if bias else found]
    return None


def _elementwise(ledger: Ledger, name: str, operands: list[Any], out: Tensor) -> Labelled:
    def widened(tensor: Tensor) -> Tensor:
        return tensor[(None,) * (out.ndim - tensor.ndim)]

    activations = [Labelled(*map(widened, each)) for each in operands if isinstance(each, Labelled)]
    found = max(activations or [Labelled.plain(out)], key=lambda each: squeezed(each.labels).numel())
    labels, axes = found.labels, varying_axes(found.labels)
    is_constant, is_zero = torch.tensor(True, device="cpu"), torch.tensor(False, device="cpu")

    def spanned(values: Tensor) -> list[int]:
        """The axes of channels along which they vary."""
        return [axis for axis in axes if values.shape[axis] > 1 and values.stride(axis)]

    # What is the same for each head, such as a rotary table or the gains of a norm, needs only whole heads.
    given = [widened(each) for each in operands if isinstance(each, Tensor)]
    for values in given + [each.values for each in activations if not each.labels.any()]:
        if 0 < len(spanned(values)) < len(axes):
            labels = ledger.mix(labels, spanned(values))
            axes = varying_axes(labels)

    for each in activations:
        if each is not found and (spanned(each.values) or varying_axes(each.labels) or not axes):
            ledger.join(labels, each.labels)
        elif each is not found:  # one value for all channels, such as a mask
            ledger.hold(each.labels)
        is_constant, is_zero = is_constant & each.is_constant, is_zero | (name == "mul" and each.is_zero)
    for parameter in given:
        channel_axes = axes if len(axes) == 1 and spanned(parameter) else []
        for own in ledger.use(parameter, channel_axes, ledger.shifts if name == "add" else None):
            ledger.join(labels.flatten(), own)
        if not channel_axes and spanned(parameter):
            ledger.hold(labels)
        is_level = parameter.numel() == (parameter.shape[axes[0]] if channel_axes else 1)
        is_constant = is_constant & is_level
        if name == "mul" and is_level:
            is_zero = is_zero | parameter.eq(0).cpu()
    return Labelled(out, labels, widened(is_constant | is_zero))


def _moved(x: Labelled, out: Tensor, move: Callable[[Tensor], Tensor]) -> Labelled:
    def moved(tag: Tensor) -> Tensor:
        return tag.reshape([1] * out.ndim) if tag.numel() == 1 else squeezed(move(tag.expand(x.values.shape)))

    return Labelled(out, moved(x.labels), moved(x.is_constant))


def _pieces(x: Labelled, out: Any, move: Callable[[Tensor], Any]) -> list[Labelled]:
    if isinstance(out, Tensor):
        return [_moved(x, out, move)]
    labels, constants = (move(tag.expand(x.values.shape)) for tag in (x.labels, x.is_constant))
    return [Labelled(piece, squeezed(a), squeezed(b)) for piece, a, b in zip(out, labels, constants, strict=True)]


def _joined(args: Arguments, out: Tensor) -> Labelled:
    parts, axis = args[0], (args[1] if len(args) > 1 else 0) % out.ndim

    def joined(tags: list[Tensor]) -> Tensor:
        shape = [max(sizes) for sizes in zip(*(tag.shape for tag in tags), strict=True)]
        sizes = ([*shape[:axis], part.values.shape[axis], *shape[axis + 1 :]] for part in parts)
        return squeezed(torch.cat([tag.expand(size) for tag, size in zip(tags, sizes, strict=True)], axis))

    return Labelled(out, joined([part.labels for part in parts]), joined([part.is_constant for part in parts]))


def _mixed(ledger: Ledger, x: Labelled, axes: Any, out: Tensor) -> Labelled:
    return Labelled.plain(out)._replace(labels=ledger.mix(x.labels, axes))


def _spatial(
    ledger: Ledger, x: Labelled, axes: list[int], out: Tensor, has_edges: bool, keeps_zero: bool = True
) -> Labelled:
    is_constant = x.is_zero.all(axes, keepdim=True) & keeps_zero if has_edges and axes else x.constant_over(axes)
    return Labelled(out, ledger.mix(x.labels, axes), is_constant)


def _reduced(ledger: Ledger, name: str, x: Labelled, axes: list[int], out: Tensor) -> Labelled:
    # The others rest on the number of values, which another input may change.
    is_level = name in ("mean", "amax", "amin", "max", "min")
    found = _spatial(ledger, x, axes, out, has_edges=not is_level, keeps_zero=name == "sum")
    if out.ndim == x.values.ndim:
        return found
    return Labelled(out, found.labels.squeeze(axes), found.is_constant.squeeze(axes))
