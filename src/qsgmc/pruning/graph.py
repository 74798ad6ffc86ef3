"""A model's `forward` as a `torch.fx` graph, and what its tensors were in one run."""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx, nn

from ..common.checks import first_sentence
from ..draws.feeds import Call


def has_hooks(module: nn.Module) -> bool:
    """Whether a call does more than its class's `forward`."""
    return bool(module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module))


class _CallTracer(fx.Tracer):
    """Traces with the arguments that a call gives. The others keep their defaults, as `if mask is None` needs."""

    def __init__(self, call: Call, opaque: dict[nn.Module, str]) -> None:
        super().__init__()
        self._call, self._opaque = call, opaque

    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        return module in self._opaque or has_hooks(module) or super().is_leaf_module(module, name)

    def call_module(self, module: nn.Module, *args: Any) -> object:  # type: ignore[override]
        known = len(self._opaque)
        try:
            return super().call_module(module, *args)
        except Exception as error:  # a user's code raises whatever it likes
            if len(self._opaque) == known:  # only the innermost module is at fault
                self._opaque.setdefault(module, first_sentence(error))
            raise

    def create_args_for_root(self, forward: Callable[..., object], *_: object) -> tuple[Any, list[object]]:  # type: ignore[override]
        parameters = list(inspect.signature(forward).parameters.values())[1:]
        names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        count = len(self._call.args)
        names = [*names, *(f"input_{number}" for number in range(len(names), count))][:count]
        # In the order of the signature, so that a caller may give by place what the example gave by name.
        order = {p.name: place for place, p in enumerate(parameters)}
        names += sorted(self._call.kwargs, key=lambda name: order.get(name, len(order)))
        inputs = [self.create_proxy("placeholder", name, (), {}) for name in names]
        by_name = dict(zip(names[count:], inputs[count:], strict=True))
        return lambda root: forward(root, *inputs[:count], **by_name), [self.root]


def trace(model: nn.Module, call: Call) -> tuple[fx.Graph, dict[nn.Module, str]]:
    """The graph, and the modules that are single nodes in it since they cannot be traced, each with the reason."""
    if has_hooks(model):
        raise ValueError("it has a forward hook")
    opaque: dict[nn.Module, str] = {}
    while True:
        known = len(opaque)
        try:
            traced = _CallTracer(call, opaque).trace(model)
        except Exception:
            if len(opaque) == known:
                raise
        else:
            graph = fx.Graph()  # a traced graph names its tracer, and a pickle would then need qsgmc
            graph.output(graph.graph_copy(traced, {}))
            return graph, opaque


class Record(fx.Interpreter):
    """Runs the graph once, and keeps each tensor's shape and its first values along each axis."""

    def __init__(self, model: nn.Module, graph: fx.Graph, call: Call) -> None:
        super().__init__(model, graph=graph)
        self.shapes: dict[fx.Node, torch.Size] = {}
        # What a layer was given. It is taken at the call, since an activation may work in place.
        self.given: dict[fx.Node, list[Tensor]] = {}
        self._sizes: set[fx.Node] = set()
        names = [node.target for node in graph.find_nodes(op="placeholder")][len(call.args) :]
        self.outputs = self.run(*call.args, *(call.kwargs[name] for name in names))

    def run_node(self, node: fx.Node) -> object:
        if isinstance(first := self.env.get(source_of(node)), Tensor) and first.numel():  # type: ignore[arg-type]
            lines = (first.movedim(axis, -1)[(0,) * (first.ndim - 1)] for axis in range(first.ndim))
            self.given[node] = [line.clone() for line in lines] if first.layout is torch.strided else []
        value = super().run_node(node)
        if isinstance(value, Tensor) and not value.is_nested:
            self.shapes[node] = value.shape
        elif isinstance(value, int | torch.Size) and (node.target in _SIZE_OPERATIONS):
            self._sizes.add(node)
        return value

    def rewrite_flattening(self) -> None:
        """Turn `x.view(-1, 800)` and its like into `flatten(x, 1)`, which names no size."""
        for node in self.graph.nodes:
            before = self.shapes.get(source_of(node), torch.Size())  # type: ignore[arg-type]
            # If the second axis has length 1, the shapes do not tell whether it joined the first or the third.
            if node.target in ("view", "reshape", torch.reshape) and node.op != "call_module" and before[1:2] > (1,):
                retypes = any(isinstance(argument, torch.dtype) for argument in node.args)
                if self.shapes.get(node) == (before[0], before[1:].numel()) and not retypes:
                    node.op, node.target, node.args, node.kwargs = "call_function", torch.flatten, (node.args[0], 1), {}
        for node in reversed(self.graph.nodes):
            if node in self._sizes and not node.users:
                self.graph.erase_node(node)


_SIZE_OPERATIONS = ("size", "numel", getattr, operator.getitem, operator.mul, operator.floordiv, operator.add)


def source_of(node: fx.Node) -> fx.Node | None:
    """The node's first argument, if that is a node."""
    return node.args[0] if node.args and isinstance(node.args[0], fx.Node) else None
