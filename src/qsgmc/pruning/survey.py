"""A plain copy of a model, the analysis of its channels, and cuts of it that are checked on the example."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.utils.data import DataLoader

from ..common import noise
from ..common.checks import first_sentence
from ..draws.feeds import Call
from . import configs, cuts, resizing
from .channels.ledger import varying_axes
from .channels.watch import ChannelWatch, Fingerprint, tensors_in
from .graph import trace
from .plain import copy_of
from .selections import undo_selections

T = TypeVar("T")
Inputs = Tensor | Sequence[object] | Mapping[str, object] | DataLoader
# The reason for which a group stays if its cut fails the check.
UNCUTTABLE = "code that names its size"


class Unfollowable(ValueError):
    """The model runs, but not while it is watched."""


@contextlib.contextmanager
def surveying() -> Iterator[None]:
    """Torch's fused attention would hide the layers inside it."""
    was_fast = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_fast)


class Survey:
    """Make and use it inside `surveying()`. Its `model` is a graph, or a plain copy where no true graph is found."""

    def __init__(self, plain: nn.Module, call: Call) -> None:
        """It takes over `plain`, which is a `plain_copy`."""
        self._call = call
        try:
            expected = self._outputs(plain)
        except Exception as error:  # a user's code raises whatever it likes
            raise ValueError(f"the model fails on example_inputs: {first_sentence(error)}") from error
        if not expected or not all(out.numel() and not out.isnan().any() for out in expected):
            raise ValueError("the model's outputs on example_inputs must hold tensors, neither empty nor NaN")
        self.model: nn.Module = self._graph(plain, expected) or plain
        try:
            self._analyse()
        except Exception as error:
            raise Unfollowable(f"the model's forward cannot be followed ({first_sentence(error)})") from error
        self.hosts, self.knobs = tuple(configs.hosts_in(self.model)), tuple(configs.knobs_of(self.model))
        tensors = dict(self.model.named_parameters())
        for product in self.wiring.products:
            if product.bias not in tensors and configs.lies_in(product.name, self.hosts):
                product.bias = None  # `from_pretrained` would drop a new one

    def example(self) -> Call:
        return self._call.cloned()

    def _in_order(self, graph: fx.GraphModule, call: Call) -> list[object]:
        names = [node.target for node in graph.graph.find_nodes(op="placeholder")][len(call.args) :]
        return [*call.args, *(call.kwargs[name] for name in names)]

    def _outputs(self, model: nn.Module) -> list[Tensor]:
        return output_tensors(_seeded(0, lambda: self._call.run(model)))

    def _graph(self, plain: nn.Module, expected: list[Tensor]) -> fx.GraphModule | None:
        if hasattr(plain, "save_pretrained"):  # a Hugging Face model is of more use as itself
            return None
        for inlines in (True, False):
            with contextlib.suppress(Exception):
                # Under another seed than the check's, which so finds a random tensor that was taken for a constant.
                found = _seeded(1, lambda: trace(plain, self._call, inlines))  # noqa: B023
                if agree(self._outputs(found), expected, digits=0.6):
                    undo_selections(found, self._in_order(found, self.example()))
                    return found
        return None

    def _analyse(self) -> None:
        model, call = self.model, self.example()
        given = tensors_in((call.args, [value for name, value in call.kwargs.items() if "mask" not in name]))
        watch = ChannelWatch(model, [tensor for tensor in given if tensor.is_floating_point()])
        resized: dict[str, list[Tensor]] = {}

        class Run(fx.Interpreter):
            def run_node(self, node: fx.Node) -> object:
                value = super().run_node(node)
                if resizing.kind_of(node):
                    resized[node.name] = tensors_in(value)
                # A number such as the batch's size looks like a constant in one run.
                has_number = any(isinstance(self.env[each], int | float) for each in node.all_input_nodes)
                if has_number and isinstance(value, Tensor) and not resizing.only_reshapes(node):
                    watch.forget_constants(value)
                return value

        def run() -> object:
            with watch.watching():
                if isinstance(model, fx.GraphModule):
                    return Run(model).run(*self._in_order(model, call))
                return model(*call.args, **call.kwargs)

        self.wiring, group_of = watch.close(output_tensors(_seeded(0, run)))
        # By a node's name: the shape and the groups of each of its outputs.
        self._resized = {
            name: [(tensor.shape, group_of[watch.labelled(tensor).labels.numpy()]) for tensor in tensors]
            for name, tensors in resized.items()
        }

    def _attempt(self, live: np.ndarray, expected: tuple[list[Tensor], list[object]]) -> nn.Module | None:
        with contextlib.suppress(Exception):  # a user's code raises whatever it likes
            small = cuts.cut(self.model, self.wiring, live)
            configs.describe(small, self.model, self.knobs)
            if isinstance(small, fx.GraphModule):
                wanted = {name: [_cut_shape(*each, live) for each in found] for name, found in self._resized.items()}
                _seeded(0, lambda: resizing.Resizer(small, wanted).run(*self._in_order(small, self.example())))
                small.recompile()
            outputs, numbers = self._fingerprint(small)
            # An accelerator may multiply in TF32.
            if numbers == expected[1] and agree(outputs, expected[0], digits=0.55 if outputs[0].is_cpu else 1 / 3):
                return small
        return None

    def _fingerprint(self, model: nn.Module) -> tuple[list[Tensor], list[object]]:
        with Fingerprint() as found:
            return self._outputs(model), found.numbers

    def cut(self, choose: Callable[[np.ndarray], np.ndarray]) -> nn.Module:
        """A copy with only the groups that `choose` finds live, given those that must stay.

        Where the model's code cannot follow a layer's cut, that layer stays whole, and is noted in `wiring.fixed`.
        """
        wiring, expected = self.wiring, self._fingerprint(self.model)
        if (small := self._attempt(live := choose(wiring.is_fixed()), expected)) is not None:
            return small
        small, stays, tried = copy_of(self.model), np.ones(wiring.count, bool), wiring.is_fixed()
        for product in wiring.products:
            layer = np.unique(product.makes[~tried[product.makes]])
            tried[layer], stays[layer] = True, False
            if live[layer].all():
                continue
            if (smaller := self._attempt(choose(stays), expected)) is not None:
                small = smaller
            else:
                stays[layer] = True
                wiring.fixed |= dict.fromkeys(layer.tolist(), UNCUTTABLE)
        return small


def _cut_shape(shape: torch.Size, groups: np.ndarray, live: np.ndarray) -> tuple[int, ...]:
    is_live = torch.from_numpy(np.asarray(live[groups]))
    axes = varying_axes(is_live)
    return tuple(
        int(is_live.movedim(axis, 0).reshape(size, -1).any(1).sum()) if axis in axes else size
        for axis, size in enumerate(shape)
    )


def as_call(inputs: object) -> Call:
    if not isinstance(inputs, Tensor | tuple | list | Mapping):
        raise TypeError(
            "example_inputs must be a tensor, a tuple of arguments, a dict of them or a DataLoader, "
            f"got {type(inputs).__name__}"
        )
    return Call.of(tuple(inputs) if isinstance(inputs, list) else inputs)


def _seeded(seed: int, work: Callable[[], T]) -> T:
    """A forward may draw random numbers. The user's own stream is left as it was."""
    with noise.seeded((seed,), 0):
        return work()


def output_tensors(outputs: object) -> list[Tensor]:
    if dataclasses.is_dataclass(outputs) and not isinstance(outputs, Mapping):
        outputs = [getattr(outputs, field.name) for field in dataclasses.fields(outputs)]
    return tensors_in(outputs)


def agree(found: list[Tensor], expected: list[Tensor], digits: float) -> bool:
    """To this share of their dtype's digits, counted from the largest value."""

    def close(ours: Tensor, theirs: Tensor) -> bool:
        if not theirs.is_floating_point():
            return ours.equal(theirs)
        room = torch.finfo(theirs.dtype).eps ** digits * float(theirs.nan_to_num(posinf=0, neginf=0).abs().max())
        return torch.allclose(ours, theirs, rtol=0, atol=room)

    return [out.shape for out in found] == [out.shape for out in expected] and all(map(close, found, expected))
