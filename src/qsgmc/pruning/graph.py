"""A model's `forward` as a `torch.fx` graph."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from torch import fx, nn

from ..draws.feeds import Call
from ..draws.models import keeping_modes
from . import modes
from .configs import is_host
from .inlined import FORWARDS


def has_hooks(module: nn.Module) -> bool:
    """Whether a call does more than its class's `forward`."""
    return bool(module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module))


class _CallTracer(fx.Tracer):
    """Traces with the arguments that a call gives. The others keep their defaults, as `if mask is None` needs."""

    def __init__(self, call: Call, opaque: set[nn.Module], inlines: bool) -> None:
        super().__init__()
        self._call, self._opaque, self._forwards = call, opaque, FORWARDS if inlines else {}

    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        is_torchs = type(module) not in self._forwards and super().is_leaf_module(module, name)
        return module in self._opaque or has_hooks(module) or is_torchs or is_host(module)

    def call_module(self, module: nn.Module, forward: Callable[..., Any], *args: Any) -> object:  # type: ignore[override]
        known = len(self._opaque)
        if type(module) in self._forwards:
            forward = functools.partial(self._forwards[type(module)], module)
        try:
            return super().call_module(module, forward, *args)
        except Exception:  # a user's code raises whatever it likes
            if len(self._opaque) == known:  # only the innermost module is at fault
                self._opaque.add(module)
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
        forward = self._forwards.get(type(self.root), forward)
        return lambda root: forward(root, *inputs[:count], **by_name), [self.root]


def trace(model: nn.Module, call: Call, inlines: bool) -> fx.GraphModule:
    """A module that cannot be traced is a single node. If `inlines`, torch's attention modules are not."""
    if has_hooks(model):
        raise ValueError("it has a forward hook")
    opaque: set[nn.Module] = set()
    while True:
        known = len(opaque)
        try:
            training, _ = _traced(model, call, opaque, inlines, is_training=True)
            graph, owners = _traced(model, call, opaque, inlines, is_training=False)
        except Exception:
            if len(opaque) == known:
                raise
            continue
        dropouts, other = modes.differences(graph, training)
        if other is None:
            return modes.with_dropouts(fx.GraphModule(model, graph), dropouts).eval()
        if not (owner := owners.get(other)) or model.get_submodule(owner) in opaque:
            raise ValueError("its forward depends on its mode")
        opaque.add(model.get_submodule(owner))


def _traced(
    model: nn.Module, call: Call, opaque: set[nn.Module], inlines: bool, is_training: bool
) -> tuple[fx.Graph, dict[fx.Node, str]]:
    """The graph in one mode, and the module in which each node was made."""
    tracer, copies = _CallTracer(call, opaque, inlines), dict[fx.Node, fx.Node]()
    with keeping_modes(model):
        for module in model.modules():
            module.training = is_training
        traced = tracer.trace(model)
    graph = fx.Graph()  # a traced graph names its tracer, and a pickle would then need qsgmc
    graph.output(graph.graph_copy(traced, copies))
    return graph, {new: tracer.node_name_to_scope[old.name][0] for old, new in copies.items()}
