"""Mends the sizes that a graph's code names, such as the 800 of `x.view(-1, 800)`, once its layers have been cut."""

import operator
from typing import Any

import torch
from torch import fx

Shapes = list[tuple[int, ...]]
_KINDS = {"view": "reshape", "reshape": "reshape", "unflatten": "unflatten", "split": "split"}
_FUNCTIONS = {torch.reshape: "reshape", torch.unflatten: "unflatten", torch.split: "split"}


def kind_of(node: fx.Node) -> str | None:
    return (_KINDS if node.op == "call_method" else _FUNCTIONS).get(node.target)  # type: ignore[arg-type,attr-defined]


def only_reshapes(node: fx.Node) -> bool:
    return kind_of(node) is not None or node.target in ("expand", operator.getitem)


class Resizer(fx.Interpreter):
    """Runs the graph once. `wanted` has, by a node's name, the shapes that its outputs should now have."""

    def __init__(self, module: fx.GraphModule, wanted: dict[str, Shapes]) -> None:
        super().__init__(module, garbage_collect_values=False)
        self._wanted = wanted

    def run_node(self, node: fx.Node) -> object:
        if shapes := self._wanted.get(node.name):
            getattr(self, f"_{kind_of(node)}")(node, shapes)
        return super().run_node(node)

    def _reshape(self, node: fx.Node, shapes: Shapes) -> None:
        given = node.args[1:]
        is_packed = len(given) == 1 and isinstance(self._value(given[0]), list | tuple)
        if sizes := self._mended(node, given[0] if is_packed else given, shapes[0]):
            node.args = node.args[0], sizes

    def _unflatten(self, node: fx.Node, shapes: Shapes) -> None:
        if len(node.args) == 3:
            first = self._value(node.args[1]) % self._value(node.args[0]).ndim
            if sizes := self._mended(node, node.args[2], shapes[0][first : first + len(self._value(node.args[2]))]):
                node.update_arg(2, sizes)

    def _split(self, node: fx.Node, shapes: Shapes) -> None:
        if len(node.args) > 1:
            axis = self._value(node.args[2] if len(node.args) > 2 else node.kwargs.get("dim", 0))
            is_one_size = isinstance(self._value(node.args[1]), int)
            given, wanted = [node.args[1]] if is_one_size else node.args[1], [shape[axis] for shape in shapes]
            if sizes := self._mended(node, given, wanted[:1] if is_one_size else wanted):
                node.update_arg(1, sizes[0] if is_one_size else sizes)

    def _value(self, argument: Any) -> Any:
        return fx.node.map_arg(argument, self.env.__getitem__)

    def _mended(self, node: fx.Node, given: Any, wanted: Any) -> tuple[Any, ...] | None:
        """None if they are right as they are. A size that is computed is scaled, since it may hold the batch's."""
        values = self._value(given)
        if len(values) != len(wanted) or all(value in (-1, size) for value, size in zip(values, wanted, strict=True)):
            return None
        sizes = []
        for place, (value, size) in enumerate(zip(values, wanted, strict=True)):
            old = self._insert(node, operator.getitem, given, place) if isinstance(given, fx.Node) else given[place]
            if value in (-1, size) or not isinstance(old, fx.Node):
                sizes.append(old if value in (-1, size) else size)
            else:
                sizes.append(self._insert(node, operator.floordiv, self._insert(node, operator.mul, old, size), value))
        return tuple(sizes)

    def _insert(self, before: fx.Node, function: Any, *arguments: Any) -> fx.Node:
        with self.graph.inserting_before(before):
            node = self.graph.call_function(function, arguments)
        self.env[node] = function(*self._value(arguments))
        return node
