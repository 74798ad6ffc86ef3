"""Follows one run of a model, operation by operation."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from . import layers, rules
from .labelled import Labelled
from .ledger import Ledger, storage_of
from .wiring import OUTPUTS, Groups, WeightAxis, Wiring

Layer = nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d
# These read only the shape, the dtype or the device.
_FACTORIES = {"new_zeros", "new_ones", "new_empty", "new_full", "zeros_like", "ones_like", "empty_like", "full_like"}
_NAMES = {"native_layer_norm": "LayerNorm", "native_group_norm": "GroupNorm", "safe_softmax": "softmax"}


def tensors_in(tree: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


class ChannelWatch(TorchDispatchMode):
    """`data` are the inputs on whose values no branch may rest, since another input might then take another way."""

    def __init__(self, model: nn.Module, data: list[Tensor]) -> None:
        super().__init__()
        self._model, self._ledger = model, Ledger(model)
        # By a tensor's id, with the number of writes to its storage at that time.
        self._seen: dict[int, tuple[Labelled, int]] = {}
        self._writes: Counter[int] = Counter()
        self._data = {id(tensor): tensor for tensor in data}
        self._open = [""]
        # By the name of a module.
        self._touched: dict[str, list[Tensor]] = defaultdict(list)
        self.branching: list[str] = []
        # By a tensor's id: the slot of the weight that has just made it.
        self._made_by: dict[int, WeightAxis] = {}

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        with contextlib.ExitStack() as hooks:
            for name, module in list(self._model.named_modules())[1:]:
                hooks.enter_context(module.register_forward_pre_hook(lambda _, x, name=name: self._enter(name, x)))
                hooks.enter_context(module.register_forward_hook(self._leave, always_call=True))
            with self:
                yield

    def _enter(self, name: str, inputs: object) -> None:
        self._open.append(name)
        self._touched[name] += [self.labelled(tensor).labels for tensor in tensors_in(inputs)]

    def _leave(self, *_: object) -> None:
        self._open.pop()

    def labelled(self, tensor: Tensor) -> Labelled:
        if id(tensor) not in self._seen:
            return Labelled.plain(tensor)
        found, writes = self._seen[id(tensor)]
        # A write through another view may have ended a constant.
        is_stale = writes != self._writes[storage_of(tensor)]
        return found._replace(is_constant=Labelled.plain(tensor).is_constant) if is_stale else found

    def forget_constants(self, tensor: Tensor) -> None:
        self._writes[storage_of(tensor)] += 1

    def _operand(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(self._operand, value))
        return self.labelled(value) if isinstance(value, Tensor) and not self._ledger.origin(value) else value

    def __torch_dispatch__(self, func: OpOverload, types: object, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        kwargs, ledger, name = kwargs or {}, self._ledger, rules.name_of(func)
        if name == "cat" and any(part.numel() for part in args[0]):  # a cache of keys starts with an empty part
            args = [part for part in args[0] if part.numel() or part.dtype is not args[0][-1].dtype], *args[1:]
        inputs = tensors_in((args, kwargs))
        if not inputs or name in _FACTORIES or (func.is_view and ledger.origin(args[0])):
            return func(*args, **kwargs)
        operands, named = tuple(map(self._operand, args)), {key: self._operand(value) for key, value in kwargs.items()}
        if func._schema.is_mutable and isinstance(operands[0], Labelled):
            operands = (operands[0]._replace(values=args[0].clone()), *operands[1:])
        labels = [self.labelled(tensor).labels for tensor in inputs]
        out = func(*args, **kwargs)
        outputs, ledger.operation, products = tensors_in(out), _NAMES.get(name, name), len(ledger.products)
        if func._schema.is_mutable:
            self._writes.update(map(storage_of, outputs))

        is_dense = all(
            each.layout is torch.strided and not each.is_nested and each.numel() for each in inputs + outputs[:1]
        )
        is_known = outputs and is_dense and "out" not in kwargs
        found = rules.follow(ledger, func, operands, named, out) if is_known else None
        if found is None:
            layers.unfollowed(ledger, name, inputs)
            for tensor, own in zip(inputs, labels, strict=True):
                ledger.hold(own)
                ledger.use(tensor, [])
        found = found or []
        for each in (*found, *map(Labelled.plain, outputs[len(found) :])):
            self._seen[id(each.values)] = each, self._writes[storage_of(each.values)]
        self._touched[self._open[-1]] += labels + [each.labels for each in found]
        self._note_layer(name, args, outputs, is_product=len(ledger.products) > products)
        if any(id(tensor) in self._data or isinstance(tensor, nn.Parameter) for tensor in inputs):
            self._data |= {id(tensor): tensor for tensor in outputs}
            if not outputs or name == "nonzero":
                self.branching.append(self._open[-1])
        return out

    def _note_layer(self, name: str, args: Any, outputs: list[Tensor], is_product: bool) -> None:
        ledger, module = self._ledger, self._open[-1]
        if is_product and type(self._model.get_submodule(module)) in Layer.__args__:
            product, prefix = ledger.products[-1], f"{module}.".lstrip(".")
            if product.name == f"{prefix}weight" and product.bias is None:
                product.bias = f"{prefix}bias"
        if name in ("convolution", "addmm", "mm") and (origin := ledger.origin(args[1 if name != "addmm" else 2])):
            axis = int(args[6] and args[8] == 1) if name == "convolution" else origin.axes.get(1, (0,))[0]
            self._made_by[id(outputs[0])] = WeightAxis(origin.name, axis)
        elif "batch_norm" in name and id(args[0]) in self._made_by:
            ledger.normalised.add(self._made_by[id(args[0])])

    def close(self, outputs: list[Tensor]) -> tuple[Wiring, Groups]:
        """The result, and the group of each label."""
        for tensor in outputs:
            self._ledger.hold(self.labelled(tensor).labels, OUTPUTS)
            self._ledger.use(tensor, [])
        for branching in dict.fromkeys(self.branching):
            reason = f"{branching or 'the whole model'}, which branches on a value"
            for name, touched in self._touched.items():
                if not branching or f"{name}.".startswith(f"{branching}."):
                    self._ledger.hold(
                        torch.cat([labels.flatten() for labels in touched] or [torch.zeros(0).int()]), reason
                    )
        return self._ledger.close()


class Fingerprint(TorchDispatchMode):
    """The plain numbers of a run's arithmetic, and its heads' widths. A cut that changes one has changed the model."""

    def __init__(self) -> None:
        super().__init__()
        self.numbers: list[object] = []

    def __torch_dispatch__(self, func: OpOverload, types: object, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if rules.is_elementwise(func):
            self.numbers += [repr(each) for each in args if isinstance(each, int | float)]
        elif rules.name_of(func).startswith("scaled_dot_product"):
            self.numbers += [args[0].shape[-1], (kwargs or {}).get("scale")]
        return func(*args, **(kwargs or {}))
