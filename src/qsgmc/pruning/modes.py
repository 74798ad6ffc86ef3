"""A graph holds one mode. So a dropout that is called as a function becomes a module, which follows `train()`."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import fx, nn
from torch.utils._pytree import tree_map_only

from .inlined import is_boolean

_LAYERS: dict[Any, Callable[..., nn.Module]] = {
    F.dropout: nn.Dropout,
    F.dropout1d: nn.Dropout1d,
    F.dropout2d: nn.Dropout2d,
    F.dropout3d: nn.Dropout3d,
    F.alpha_dropout: nn.AlphaDropout,
    F.feature_alpha_dropout: nn.FeatureAlphaDropout,
}
_ATTENTION_ARGUMENTS = ("query", "key", "value", "attn_mask", "dropout_p", "is_causal")


def _arguments(node: fx.Node) -> dict[Any, Any]:
    names = _ATTENTION_ARGUMENTS if node.target is F.scaled_dot_product_attention else range(len(node.args))
    return dict(zip(names, node.args, strict=False)) | node.kwargs


def differences(graph: fx.Graph, training: fx.Graph) -> tuple[dict[fx.Node, nn.Module], fx.Node | None]:
    """The dropout that each node of `graph` has in training, up to the first node that differs in any other way."""
    dropouts: dict[fx.Node, nn.Module] = {}
    for ours, theirs in zip(graph.nodes, training.nodes, strict=False):
        mine, other = _arguments(ours), _arguments(theirs)
        changed = {key for key in mine | other if repr(mine.get(key)) != repr(other.get(key))}
        # A tensor that the forward makes gets a new name in each trace.
        is_constant = all(str(node.target).startswith("_tensor_constant") for node in (ours, theirs))
        if is_constant:
            theirs.name = ours.name
        elif ours.target != theirs.target:
            return dropouts, ours
        elif changed == {"training"} and ours.target in _LAYERS and other["training"]:
            dropouts[ours] = _LAYERS[ours.target](other["p"], other["inplace"])
        elif changed == {"dropout_p"} and not mine.get("dropout_p") and not mine.get("enable_gqa"):
            dropouts[ours] = nn.Dropout(other["dropout_p"])
        elif changed:
            return dropouts, ours
    return dropouts, None


def with_dropouts(model: fx.GraphModule, dropouts: dict[fx.Node, nn.Module]) -> fx.GraphModule:
    graph = model.graph
    tracer = fx.proxy.GraphAppendingTracer(graph)
    for node, layer in dropouts.items():
        name = f"{node.name}_in_training"
        model.add_submodule(name, layer)

        def drop(values: fx.Proxy, name: str = name) -> fx.Proxy:
            return fx.Proxy(graph.call_module(name, (values.node,)), tracer)

        with graph.inserting_before(node):
            given = tree_map_only(fx.Node, lambda each: fx.Proxy(each, tracer), _arguments(node))
            result = drop(given[0]) if node.target in _LAYERS else _attention(drop, **given)
        node.replace_all_uses_with(result.node)
        graph.erase_node(node)
    model.recompile()
    return model


def _attention(
    drop: Callable[[Any], Any],
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    is_causal: bool = False,
    scale: Any = None,
    **_: object,
) -> Any:
    scores = query * (query.size(-1) ** -0.5 if scale is None else scale) @ key.transpose(-2, -1)
    if is_causal:
        scores = scores + query.new_full((query.size(-2), key.size(-2)), -math.inf).triu(1)
    if attn_mask is not None:
        numbers = attn_mask.to(query.dtype)
        scores = scores + torch.where(is_boolean(attn_mask), numbers.log(), numbers)
    # As in torch's own, a query that may see no key gives 0.
    return drop(scores.softmax(-1).masked_fill(scores.amax(-1, keepdim=True).isneginf(), 0)) @ value
