"""A pruned model as a smaller, plain one."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import torch
from torch import Tensor, fx, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from ..common.checks import first_sentence
from ..common.distributed import is_sharded
from ..draws.feeds import Call
from ..draws.models import unwrap
from .cuts import Cuts, undo_selections
from .graph import Record, trace
from .plain import plain_copy
from .spans import find_spans

T = TypeVar("T")
_MOST_NOTES = 5
Inputs = Tensor | Sequence[object] | Mapping[str, object]


def compact(model: nn.Module, example_inputs: Inputs) -> nn.Module:
    """A new module, in eval mode, with the outputs of `model` and without its dead units, channels and inputs.

    `example_inputs` is one batch: a tensor, a tuple of arguments, or a dict of them. The result takes the same
    arguments, with any batch size, and is made of torch's own classes. What is dead but cannot be proved safe to cut
    stays, and a warning names it. `model` is not changed.
    """
    call = _as_call(example_inputs)
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(f"compact needs a torch.nn.Module that is not scripted, got {type(model).__name__}")
    if any(map(is_sharded, model.parameters())):
        raise ValueError("compact does not take sharded weights; load the model whole first")
    model = unwrap(model)
    with torch.inference_mode(False), torch.no_grad():
        plain = plain_copy(model)
        try:
            expected = _run(plain, call)
        except Exception as error:  # a user's code raises whatever it likes
            raise ValueError(f"the model fails on example_inputs: {first_sentence(error)}") from error
        if not expected or not all(out.numel() and not out.isnan().any() for out in expected):
            raise ValueError("the model's outputs on example_inputs must hold tensors, neither empty nor NaN")
        try:
            small, notes = _cut(plain, call, expected)
        except Exception as error:
            small, notes = (
                plain_copy(model),
                [f"the whole model, since its forward cannot be followed ({first_sentence(error)})"],
            )
    if len(notes) > _MOST_NOTES + 1:
        notes[_MOST_NOTES:] = [f"and {len(notes) - _MOST_NOTES} more such parts"]
    if notes:
        warnings.warn(f"compact could not prove every cut safe, and left: {'; '.join(notes)}.", stacklevel=2)
    return small


def _as_call(inputs: Inputs) -> Call:
    if isinstance(inputs, Mapping):
        return Call((), dict(inputs))
    if isinstance(inputs, Tensor | tuple | list):
        return Call((inputs,) if isinstance(inputs, Tensor) else tuple(inputs), {})
    raise TypeError(
        f"example_inputs must be a tensor, a tuple of arguments or a dict of them, got {type(inputs).__name__}"
    )


def _seeded(seed: int, work: Callable[[], T]) -> T:
    """A forward may draw random numbers. The user's own stream is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return work()


def _copied(call: Call) -> Call:
    """A forward may change its inputs in place."""
    return tree_map_only(Tensor, torch.clone, call)


def _run(model: nn.Module, call: Call) -> list[Tensor]:
    args, kwargs = _copied(call)
    return _tensors(_seeded(0, lambda: model(*args, **kwargs)))


def _tensors(outputs: object) -> list[Tensor]:
    if dataclasses.is_dataclass(outputs) and not isinstance(outputs, Mapping):
        outputs = [getattr(outputs, field.name) for field in dataclasses.fields(outputs)]
    return [out for out in tree_leaves(outputs) if isinstance(out, Tensor)]


def _cut(model: nn.Module, call: Call, expected: list[Tensor]) -> tuple[nn.Module, list[str]]:
    # Under another seed than the check's, which so finds a random tensor that the trace took for a constant.
    graph, opaque = _seeded(1, lambda: trace(model, call))
    record = _seeded(0, lambda: Record(model, graph, _copied(call)))
    if not _agree(_tensors(record.outputs), expected, digits=0.8):  # the same operations, so next to no room
        raise ValueError("its trace gives other outputs")
    if undo_selections(model, graph, record):
        record = _seeded(0, lambda: Record(model, graph, _copied(call)))
    record.rewrite_flattening()
    notes = Cuts(model, graph, record, find_spans(model, graph, record)).notes
    names = {module: name for name, module in model.named_modules()}
    notes += [f"the inside of {names[module]}, which cannot be followed ({why})" for module, why in opaque.items()]
    small = fx.GraphModule(model, graph).eval()
    if not _agree(_run(small, call), expected, digits=1 / 3):  # only a net under the proof, with room for TF32
        raise ValueError("the cuts would change its outputs")
    return small, notes


def _agree(found: list[Tensor], expected: list[Tensor], digits: float) -> bool:
    """To this share of their dtype's digits, counted from the largest value."""

    def close(ours: Tensor, theirs: Tensor) -> bool:
        if not theirs.is_floating_point():
            return ours.equal(theirs)
        room = torch.finfo(theirs.dtype).eps ** digits * float(theirs.nan_to_num(posinf=0, neginf=0).abs().max())
        return torch.allclose(ours, theirs, rtol=0, atol=room)

    return [out.shape for out in found] == [out.shape for out in expected] and all(map(close, found, expected))
