"""Drops, just before a layer, the inputs that it does not read but that are still made or given."""

import operator
from collections import Counter
from typing import cast

import torch
from torch import fx, nn

from .channels.watch import Layer
from .graph import has_hooks


def _source(node: fx.Node) -> fx.Node | None:
    return node.args[0] if node.args and isinstance(node.args[0], fx.Node) else None


def _free_layers(model: fx.GraphModule) -> dict[fx.Node, Layer]:
    """Those that can be changed without changing anything else."""
    called = {node: model.get_submodule(cast(str, node.target)) for node in model.graph.find_nodes(op="call_module")}
    uses: Counter[torch.Tensor] = Counter(tensor for module in called.values() for tensor in module.parameters())
    for node in model.graph.find_nodes(op="get_attr"):
        value = operator.attrgetter(cast(str, node.target))(model)
        uses.update(value.parameters() if isinstance(value, nn.Module) else [value])
    layers = {node: cast(Layer, module) for node, module in called.items() if type(module) in Layer.__args__}
    return {
        node: layer
        for node, layer in layers.items()
        if getattr(layer, "groups", 1) == 1 and _source(node) and not has_hooks(layer) and uses[layer.weight] == 1
    }


def _set_weight(layer: Layer, weight: torch.Tensor) -> None:
    layer.weight = nn.Parameter(weight, layer.weight.requires_grad)
    setattr(layer, "in_features" if isinstance(layer, nn.Linear) else "in_channels", weight.shape[1])


def select_inputs(model: fx.GraphModule) -> None:
    for node, layer in _free_layers(model).items():
        is_read = layer.weight.ne(0).transpose(0, 1).flatten(1).any(1)
        is_read[0] |= not is_read.any()  # a layer cannot be empty
        if is_read.all():
            continue
        name, places = f"inputs_of_{node.name.strip('_')}", is_read.nonzero()[:, 0]
        while hasattr(model, name):
            name += "_"
        model.register_buffer(name, places)
        with model.graph.inserting_before(node):
            arguments = node.args[0], 1 - layer.weight.ndim, model.graph.get_attr(name)
            node.update_arg(0, model.graph.call_function(torch.index_select, arguments))
        _set_weight(layer, layer.weight.index_select(1, places))
    model.recompile()


class Widths(fx.Interpreter):
    """Notes the shape of what each selection selects from."""

    def __init__(self, model: fx.GraphModule) -> None:
        super().__init__(model)
        self.shapes: dict[fx.Node, torch.Size] = {}

    def run_node(self, node: fx.Node) -> object:
        if node.target is torch.index_select and (source := _source(node)):
            self.shapes[node] = self.env[source].shape
        return super().run_node(node)


def undo_selections(model: fx.GraphModule, inputs: list[object]) -> None:
    """Give a layer back, with zero weights, the inputs that an earlier `compact` drops just before it.

    The cuts can then reach what makes them.
    """
    if not model.graph.find_nodes(op="call_function", target=torch.index_select):
        return
    (widths := Widths(model)).run(*inputs)
    for node, layer in _free_layers(model).items():
        selection = cast(fx.Node, _source(node))
        # Something between the two might change the source in place.
        if selection not in widths.shapes or selection.kwargs or len(selection.users) > 1 or selection.next is not node:
            continue
        source, axis, index = cast(tuple[fx.Node, int, fx.Node], selection.args)
        if axis != 1 - layer.weight.ndim or index.op != "get_attr":
            continue
        weight, places = layer.weight, operator.attrgetter(cast(str, index.target))(model)
        wide = weight.new_zeros(len(weight), widths.shapes[selection][axis], *weight.shape[2:])
        _set_weight(layer, wide.index_add_(1, places, weight))
        node.replace_input_with(selection, source)
        model.graph.erase_node(selection)
        if not index.users:
            model.graph.erase_node(index)
    model.recompile()
