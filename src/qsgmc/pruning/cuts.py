"""Finding the units that no output rests on, and taking them out of a graph's layers."""

import operator
from collections.abc import Iterator
from typing import cast

import torch
from torch import Tensor, fx, nn

from .graph import Record, source_of
from .operations import NORMS, Layer, axis_of, bends_constants, is_layer
from .spans import Span, Stop, free_modules


def _links(layer: nn.Module) -> Tensor:
    """Which outputs have a weight on which inputs."""
    weight = cast(Layer, layer).weight
    return weight.reshape(*weight.shape[:2], -1).ne(0).any(2)


def _label(node: fx.Node) -> str:
    return str(node.target) if node.op == "call_module" else node.name


def _keep(module: nn.Module, name: str, mask: Tensor, dim: int = 0) -> None:
    if (old := getattr(module, name)) is not None:
        new = old.detach().index_select(dim, mask.nonzero()[:, 0])
        setattr(module, name, nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new)


def _one_at_least(mask: Tensor) -> Tensor:
    """A layer cannot be empty."""
    return mask if mask.any() else torch.arange(len(mask), device=mask.device) == 0


class Cuts:
    """Changes the layers of `spans`, and the graph, in place. `notes` tells what was dead and had to stay."""

    def __init__(self, model: nn.Module, graph: fx.Graph, record: Record, spans: list[Span]) -> None:
        self._model, self._graph, self._record = model, graph, record
        self.notes: list[str] = []
        free = [span for span in spans if not span.barriers]
        # Constants spread forwards and disuse backwards, and neither brings about the other.
        held = [(span, self._fold_constants(span)) for span in free]
        for span in reversed(free):
            span.layer.weight[~self._read(span)] = 0
        for span, constant in held:
            if count := int((constant & self._read(span)).sum()):
                self.notes.append(f"{count} constant channels of {_label(span.node)}, which meet zero padding")
        self.notes += self._behind_barriers(spans)
        for span, live in [(span, _one_at_least(self._read(span))) for span in free]:
            self._cut(span, live)
        fed = {stop.node for span in spans for stop in span.readers if not span.barriers}
        for span in spans:
            self._select_inputs(span, is_cut=span.node in fed)

    def _fold_constants(self, span: Span) -> Tensor:
        """Add what constant units give their readers to those readers' biases. Returns the constant units."""
        rows = ~_links(span.layer).any(1)
        constant = {span.node: rows}
        for stop in span.passes:
            known = self._flat(stop, constant)
            if isinstance(stop.module, NORMS) and (scale := stop.module.weight) is not None:
                known = known | _all_places(stop, scale == 0, len(rows))
            constant[stop.node] = known
        for stop in span.readers:
            reader, values = cast(Layer, stop.module), self._record.given[stop.node][stop.units.axis]
            places = self._flat(stop, constant)[stop.units.owners]
            weights = reader.weight.reshape(*reader.weight.shape[:2], -1)[:, places].sum(2)
            if (offsets := weights @ values[places].to(weights.dtype)).any():
                if reader.bias is None:
                    reader.bias = nn.Parameter(torch.zeros_like(offsets), reader.weight.requires_grad)
                reader.bias += offsets
            reader.weight[:, places] = 0
        return rows

    def _flat(self, stop: Stop, constant: dict[fx.Node, Tensor]) -> Tensor:
        """The units that are one finite number everywhere in the input of `stop`, and act as one on it."""
        known, values = constant[cast(fx.Node, source_of(stop.node))], self._record.given[stop.node][stop.units.axis]
        return known & _all_places(
            stop, values == 0 if bends_constants(stop.node, stop.module) else values.isfinite(), len(known)
        )

    @staticmethod
    def _read(span: Span) -> Tensor:
        read = span.layer.weight.new_zeros(len(span.layer.weight), dtype=torch.bool)
        for stop in span.readers:
            read[stop.units.owners[_links(cast(Layer, stop.module)).any(0)]] = True
        return read

    @staticmethod
    def _cut(span: Span, live: Tensor) -> None:
        _keep(span.layer, "weight", live)
        _keep(span.layer, "bias", live)
        setattr(span.layer, "out_features" if isinstance(span.layer, nn.Linear) else "out_channels", int(live.sum()))
        for _, module, units in span.passes:
            places = live[units.owners]
            if isinstance(module, NORMS):
                for name in ("weight", "bias", "running_mean", "running_var"):
                    _keep(module, name, places)
                module.num_features = int(places.sum())
            elif isinstance(module, nn.PReLU) and module.num_parameters > 1:
                _keep(module, "weight", places)
                module.num_parameters = int(places.sum())
        for _, module, units in span.readers:
            _keep_inputs(cast(Layer, module), live[units.owners])

    def _select_inputs(self, span: Span, is_cut: bool) -> None:
        """What a layer does not read, and is still made or given, is dropped just before it."""
        if (read := _one_at_least(_links(span.layer).any(0))).all():
            return
        source, name = cast(fx.Node, source_of(span.node)), f"inputs_of_{span.node.name.strip('_')}"
        if not is_cut and _layers_among(_reach(source, "all_input_nodes"), self._model):
            self.notes.append(f"what makes the {int((~read).sum())} unused inputs of {_label(span.node)}")
        while hasattr(self._model, name):
            name += "_"
        self._model.register_buffer(name, read.nonzero()[:, 0])
        with self._graph.inserting_before(span.node):
            arguments = source, axis_of(span.layer), self._graph.get_attr(name)
            span.node.replace_input_with(source, self._graph.call_function(torch.index_select, arguments))
        _keep_inputs(span.layer, read)

    def _behind_barriers(self, spans: list[Span]) -> Iterator[str]:
        changeable = {span.node: span for span in spans}
        for node in _layers_among(list(self._graph.nodes), self._model):
            if (span := changeable.get(node)) is None:
                weights = (p for p in self._model.get_submodule(cast(str, node.target)).parameters() if p.ndim > 1)
                if any(not w.ne(0).movedim(dim, 0).flatten(1).any(1).all() for w in weights for dim in (0, 1)):
                    yield f"layer {_label(node)}, which is shared, has a hook, or is of a kind that is not cut"
                continue
            # The units that make the model's outputs stay in any case.
            inner = [
                each for each in span.barriers if span.readers or _layers_among(_reach(each, "users"), self._model)
            ]
            if inner and (count := int((~_links(span.layer).any(1)).sum())):
                yield f"{count} constant units of {_label(node)}, which reach {_label(inner[0])}"


def undo_selections(model: nn.Module, graph: fx.Graph, record: Record) -> bool:
    """Give a layer back, with zero weights, the inputs that an earlier `compact` drops just before it.

    The cuts can then reach what makes them. Returns whether there were any.
    """
    found = False
    for node, module in free_modules(model, graph).items():
        selection = source_of(node)
        if not is_layer(module) or selection is None or selection.target is not torch.index_select or selection.kwargs:
            continue
        layer, (source, axis, index) = cast(Layer, module), cast(tuple[fx.Node, int, fx.Node], selection.args)
        if axis != axis_of(layer) or index.op != "get_attr" or source not in record.shapes or len(selection.users) > 1:
            continue
        if selection.next is not node:  # something between might change the source in place
            continue
        weight, width = layer.weight, record.shapes[source][axis]
        places = operator.attrgetter(cast(str, index.target))(model)
        wide = weight.new_zeros(len(weight), width, *weight.shape[2:]).index_add_(1, places, weight)
        layer.weight = nn.Parameter(wide, weight.requires_grad)
        setattr(layer, _inputs_name(layer), width)
        node.replace_input_with(selection, source)
        graph.erase_node(selection)
        if not index.users:
            graph.erase_node(index)
        found = True
    return found


def _inputs_name(layer: Layer) -> str:
    return "in_features" if isinstance(layer, nn.Linear) else "in_channels"


def _all_places(stop: Stop, holds: Tensor, count: int) -> Tensor:
    """The units, of `count`, at all of whose places something holds."""
    return holds.new_ones(count).index_fill_(0, stop.units.owners[~holds], False)


def _keep_inputs(layer: Layer, mask: Tensor) -> None:
    _keep(layer, "weight", mask, dim=1)
    setattr(layer, _inputs_name(layer), int(mask.sum()))


def _reach(node: fx.Node, edges: str) -> list[fx.Node]:
    """`node`, and all before it or after it."""
    found, pending = {node: None}, [node]
    while pending:
        fresh = [each for each in getattr(pending.pop(), edges) if each not in found]
        found.update(dict.fromkeys(fresh))
        pending += fresh
    return list(found)


def _layers_among(nodes: list[fx.Node], model: nn.Module) -> list[fx.Node]:
    called = (node for node in nodes if node.op == "call_module")
    return [n for n in called if any(p.ndim > 1 for p in model.get_submodule(cast(str, n.target)).parameters())]
