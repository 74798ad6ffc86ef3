"""What an operation does to the axis of a tensor along which a layer's units lie.

Only what is listed here is known to treat each unit on its own. Types must match exactly, since a subclass may do more.
"""

import operator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn

Layer = nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d
NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


def _plain(name: str) -> str:
    """One spelling for a module, its function and its method."""
    return name.replace("_", "").lower()


_ELEMENTWISE = {
    *("relu", "relu6", "leakyrelu", "elu", "celu", "selu", "gelu", "silu", "mish", "sigmoid", "tanh", "softplus"),
    *("softsign", "hardtanh", "hardswish", "hardsigmoid", "hardshrink", "softshrink", "tanhshrink", "logsigmoid"),
    *("threshold", "abs", "neg", "square", "exp", "sin", "cos", "clamp", "identity", "contiguous", "clone"),
    *("add", "sub", "mul", "div", "truediv", "pow"),  # with a number; one with another node is refused below
}
_DROPOUTS = {"dropout", "dropout1d", "dropout2d", "dropout3d", "alphadropout", "featurealphadropout"}
_POOLS = {f"{kind}pool{n}d": n for kind in ("max", "avg", "adaptivemax", "adaptiveavg") for n in (1, 2, 3)}
_MODULES = {kind: _plain(name) for name, kind in vars(nn).items() if isinstance(kind, type)}
_FUNCTIONS = {
    function: _plain(name)
    for library in (torch, F, operator)
    for name, function in vars(library).items()
    if _plain(name)
    in {*_ELEMENTWISE, *_DROPOUTS, *_POOLS, "flatten", "mean", "amax", "permute", "transpose", "squeeze"}
}


class Units(NamedTuple):
    """Where a layer's units lie in a tensor."""

    axis: int
    # For each place along the axis, the unit that it comes from. After a flatten, a unit has many places.
    owners: Tensor


def is_layer(module: nn.Module | None) -> bool:
    return type(module) in Layer.__args__ and getattr(module, "groups", 1) == 1


def axis_of(layer: Layer) -> int:
    """That of its inputs and of its outputs, counted from the end."""
    return 1 - layer.weight.ndim


def _argument(node: fx.Node, module: nn.Module | None, place: int, name: str, default: object = None) -> object:
    if module is not None:
        return getattr(module, name, default)
    return node.args[place] if place < len(node.args) else node.kwargs.get(name, default)


def _name(node: fx.Node, module: nn.Module | None) -> str:
    if module is not None:
        return _MODULES.get(type(module), "")
    return _plain(node.target) if isinstance(node.target, str) else _FUNCTIONS.get(node.target, "")


def _axes(value: object, ndim: int) -> list[int]:
    """Empty unless `value` is one or more plain axes."""
    items = value if isinstance(value, tuple | list) else [value]
    axes = [item % ndim for item in items if type(item) is int]
    return axes if len(axes) == len(items) else []


def carry(node: fx.Node, module: nn.Module | None, units: Units, shape: torch.Size) -> Units | None:
    """Where the units are after `node`, whose first argument has `shape`. None if it may mix them."""
    name, (axis, owners), ndim = _name(node, module), units, len(shape)
    if len(node.all_input_nodes) > 1 and name not in _POOLS:
        return None
    if name in _ELEMENTWISE or (name in _DROPOUTS and not _argument(node, module, 2, "training", True)):
        return units
    if type(module) is nn.PReLU or type(module) in NORMS:
        return units if axis == 1 or getattr(module, "num_parameters", 0) == 1 else None
    if name in _POOLS:
        return units if axis < ndim - _POOLS[name] else None
    if name == "flatten":
        ends = _argument(node, module, 1, "start_dim", 0), _argument(node, module, 2, "end_dim", -1)
        return _flattened(units, shape, *joined) if (joined := _axes(ends, ndim)) else None
    if name in ("mean", "amax", "squeeze") and module is None:
        gone = _axes(_argument(node, None, 1, "dim"), ndim)
        if not gone or axis in gone or (name == "squeeze" and any(shape[each] != 1 for each in gone)):
            return None
        return units if _argument(node, None, 2, "keepdim") else Units(axis - sum(each < axis for each in gone), owners)
    if name == "transpose" and (pair := _axes(node.args[1:], ndim)) and len(pair) == 2:
        return Units(sum(pair) - axis if axis in pair else axis, owners)
    if name == "permute" and (order := _axes(node.args[1] if len(node.args) == 2 else node.args[1:], ndim)):
        return Units(order.index(axis), owners)
    return None


def _flattened(units: Units, shape: torch.Size, start: int, end: int) -> Units:
    axis, owners = units
    if not start <= axis <= end:
        return Units(axis if axis < start else axis - (end - start), owners)
    return Units(start, owners.repeat_interleave(shape[axis + 1 : end + 1].numel()).repeat(shape[start:axis].numel()))


def bends_constants(node: fx.Node, module: nn.Module | None) -> bool:
    """Whether a channel that is one number everywhere acts otherwise near its edges, unless that number is 0."""
    if isinstance(module, nn.Conv1d | nn.Conv2d | nn.Conv3d):
        return module.padding_mode == "zeros" and any(module._reversed_padding_repeated_twice)
    if not _name(node, module).startswith("avgpool"):
        return False
    padded = _argument(node, module, 3, "padding", 0) not in (0, (0,), (0, 0), (0, 0, 0))
    counts_padding = _argument(node, module, 5, "count_include_pad", True)
    return bool((padded and counts_padding) or _argument(node, module, 6, "divisor_override"))


def ignores(node: fx.Node, axis: int, ndim: int) -> bool:
    """Whether `node` only asks its tensor for facts that do not rest on the length of `axis`."""
    asked = node.args[1] if node.target is getattr else node.target if node.op == "call_method" else None
    if asked in ("dim", "ndim", "dtype", "device"):
        return True
    if asked == "size" and (dim := _argument(node, None, 1, "dim")) is not None:
        return type(dim) is int and dim % ndim != axis

    def picks_others(user: fx.Node) -> bool:
        index = user.args[1] if user.target is operator.getitem else None
        if isinstance(index, slice) and len(user.all_input_nodes) == 1:
            return axis not in range(ndim)[index]
        return type(index) is int and index % ndim != axis

    return asked in ("size", "shape") and all(map(picks_others, node.users))
