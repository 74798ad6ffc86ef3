"""Which layers read each layer's units, and through what."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import torch
from torch import fx, nn

from .graph import Record, has_hooks, source_of
from .operations import Layer, Units, axis_of, carry, ignores, is_layer


class Stop(NamedTuple):
    """A node that some layer's units reach."""

    node: fx.Node
    module: nn.Module | None
    # In its input.
    units: Units


@dataclass
class Span:
    """All that one layer's units pass, up to the layers that read them."""

    node: fx.Node
    layer: Layer
    # Each after the one that feeds it.
    passes: list[Stop] = field(default_factory=list)
    readers: list[Stop] = field(default_factory=list)
    # The nodes that may need every unit where it is.
    barriers: list[fx.Node] = field(default_factory=list)


def free_modules(model: nn.Module, graph: fx.Graph) -> dict[fx.Node, nn.Module]:
    """The called modules that can be changed without changing anything else."""
    called = {node: model.get_submodule(cast(str, node.target)) for node in graph.find_nodes(op="call_module")}

    def tensors(module: nn.Module) -> list[int]:
        return [id(tensor) for tensor in (*module.parameters(), *module.buffers())]

    uses = Counter(tensor for module in called.values() for tensor in tensors(module))
    for node in graph.find_nodes(op="get_attr"):
        path, _, name = cast(str, node.target).rpartition(".")
        value = getattr(model.get_submodule(path), name)
        uses.update(tensors(value) if isinstance(value, nn.Module) else [id(value)])
    return {
        node: module
        for node, module in called.items()
        if not has_hooks(module) and all(uses[tensor] == 1 for tensor in tensors(module))
    }


def find_spans(model: nn.Module, graph: fx.Graph, record: Record) -> list[Span]:
    """One for each linear or convolution layer that can be changed, in the order of the calls."""
    modules = free_modules(model, graph)
    spans = [
        Span(node, cast(Layer, module))
        for node in graph.nodes
        if is_layer(module := modules.get(node)) and node in record.given
    ]
    for span in spans:
        axis = len(record.shapes[span.node]) + axis_of(span.layer)
        pending = [(span.node, Units(axis, torch.arange(len(span.layer.weight), device=span.layer.weight.device)))]
        while pending:
            source, units = pending.pop()
            shape = record.shapes[source]
            for node in source.users:
                module = modules.get(node)
                if source_of(node) is not source or (node.op == "call_module" and module is None):
                    span.barriers.append(node)
                elif is_layer(module) and len(shape) + axis_of(cast(Layer, module)) == units.axis:
                    span.readers.append(Stop(node, module, units))
                elif node in record.shapes and (after := carry(node, module, units, shape)) is not None:
                    span.passes.append(Stop(node, module, units))
                    pending.append((node, after))
                elif not ignores(node, units.axis, len(shape)):
                    span.barriers.append(node)
    return spans
