"""Watches a function run on real tensors, backward passes too, and writes what depends on its inputs to a tape.

Slots are kept by storage, so views and writes in place need no rules. All that does not depend on the inputs is a
constant. Whatever would let Python see a value ends the trace, since a branch on it would be frozen.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from . import moves
from .rules import FOR_TRUTHS, RULES, Rule, truncated
from .tape import MOST_SLOTS, Instruction, Slots, Tape, TooLarge, Untraceable

_BLANKS = {"empty_like", "zeros_like", "ones_like", "full_like", "new_empty", "new_empty_strided", "new_zeros"}
_BLANKS |= {"new_ones", "new_full", "is_same_size"}
_COPIES: dict[str, Rule] = {
    "clone": lambda x, **_: x,
    "_to_copy": lambda x, **_: x,
    "copy": lambda _, x, non_blocking=False: x,
    "fill": lambda _, x: x,
    "zero": lambda x: x.tape.constant(0.0),
}
_TRUTHS = {"lt", "le", "gt", "ge", "eq", "ne", "isnan", "isinf", "logical_not", "all", "any", "_is_all_true"}
# These read memory without an operation that could be seen.
_PEEKS = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "__reduce_ex__", "__deepcopy__", "apply_"}
# They raise unless what they test is true, and that is a rejection.
_VALIDATORS = ("torch.distributions.distribution", "torch.distributions.constraints")
_READS = "branches on a value, or reads one into Python"


class _Peeks(TorchFunctionMode):
    def __init__(self, tracer: "Tracer") -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Rule, types: object, args: Sequence[Any] = (), kwargs: Any = None) -> object:
        name, tracer = getattr(func, "__name__", ""), self._tracer
        if (name in _PEEKS or name == "__bool__") and tracer.varies(args[0]):
            if name == "__bool__" and _is_validation():
                return tracer.require(args[0])
            tracer.give_up(Untraceable(_READS))
        elif name in ("tensor", "as_tensor", "new_tensor") and any(
            isinstance(data, list | tuple) and any(map(tracer.varies, tree_leaves(data))) for data in args
        ):
            tracer.give_up(Untraceable(_READS))
        return func(*args, **(kwargs or {}))


def _is_validation() -> bool:
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals["__name__"] in (__name__, "torch.utils._device"):
        frame = frame.f_back
    return frame is not None and frame.f_globals["__name__"] in _VALIDATORS


class Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.tape, self.operations = Tape(), 0
        self._valid = self.tape.constant(1.0)
        # By address. Each storage is kept alive, so that no other gets its address.
        self._held: dict[int, tuple[np.ndarray, torch.dtype, object]] = {}
        self._failure: Untraceable | None = None
        self._peeks = _Peeks(self)

    def __enter__(self) -> Self:
        self._peeks.__enter__()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._peeks.__exit__(*error)
        if self._failure is not None and error[0] is None:
            raise self._failure

    def give_up(self, failure: Untraceable) -> None:
        """The function runs on, since it might catch an error."""
        self._failure = self._failure or failure

    def varies(self, value: object) -> bool:
        return isinstance(value, Tensor) and _key(value) in self._held

    def require(self, truth: Tensor) -> bool:
        self._valid = self._valid.where(self.slots(truth).moved(np.reshape, ()), 0.0)
        with _disable_current_modes():
            return bool(truth)

    def validity(self) -> Tensor:
        """False for a chain for which torch's own checks would have raised by now."""
        with _disable_current_modes():
            self.bind(truth := torch.ones(1, dtype=torch.bool, device="cpu"), self._valid)
        return truth

    def _view(self, tensor: Tensor) -> np.ndarray:
        ids, dtype, _ = self._held[_key(tensor)]
        if dtype is not tensor.dtype or tensor.is_neg():
            raise Untraceable("views a tensor as another dtype")
        strides = [4 * stride for stride in tensor.stride()]
        return np.ndarray(tensor.shape, np.int32, ids, 4 * int(tensor.storage_offset()), strides)

    def slots(self, value: Any) -> Slots:
        if isinstance(value, Slots):
            return value
        if self.varies(value):
            return Slots(self.tape, self._view(value).copy())
        if isinstance(value, Tensor):
            if value.is_complex() or not value.is_cpu:
                raise Untraceable("uses complex numbers" if value.is_cpu else f"uses the device {value.device}")
            if value.numel() > MOST_SLOTS:
                raise TooLarge
            value = np.zeros(value.shape) if value._is_zerotensor() else value.detach().double().numpy(force=True)
        return self.tape.constant(value)

    def bind(self, tensor: Tensor, slots: Slots, is_new: bool = True) -> None:
        """From now on `tensor` stands for `slots`. Unless it `is_new`, the rest of its storage keeps its values."""
        if not tensor.numel():
            return
        if not self.varies(tensor):
            storage = tensor.untyped_storage()
            size = storage.nbytes() // tensor.element_size()
            ids = np.zeros(size, np.int32) if is_new else self.slots(tensor.detach().as_strided([size], [1], 0)).ids
            self._held[_key(tensor)] = ids, tensor.dtype, storage
        self._view(tensor)[...] = slots.ids.reshape(tensor.shape) if slots.ids.size == tensor.numel() else slots.ids

    def __torch_dispatch__(self, op: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None) -> object:
        kwargs = kwargs or {}
        if self._failure:
            return op(*args, **kwargs)
        # An operation that writes in place runs after its inputs have been noted.
        result = None if op._schema.is_mutable else op(*args, **kwargs)
        try:
            with torch._C.DisableTorchFunction():
                self._record(op, args, kwargs, result)
        except Untraceable as failure:
            self.give_up(failure)
        except Exception as error:  # a tensor or an argument of a kind that no rule foresaw
            self.give_up(Untraceable(f"calls {op} in a way that cannot be traced ({type(error).__name__})"))
        return op(*args, **kwargs) if op._schema.is_mutable else result

    def _record(self, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], result: Any) -> None:
        self.operations += 1
        if torch.Tag.nondeterministic_seeded in op.tags:
            raise Untraceable("draws random numbers")
        name, inputs = op.overloadpacket.__name__, [*args, *kwargs.values()]
        inputs += [part for each in inputs if isinstance(each, list | tuple) for part in each]
        if op.is_view or torch.Tag.inplace_view in op.tags or name in _BLANKS or not any(map(self.varies, inputs)):
            return
        if name == "_linalg_check_errors":
            self._valid = self.slots(args[0]).reduce("add").moved(np.reshape, ()).where(0.0, self._valid)
        elif op._schema.is_mutable:
            target = kwargs["out"] if "out" in kwargs else args[0]
            plain = getattr(torch.ops.aten, name.removesuffix("_"))
            (found,) = self._lowered(plain, op, args, {k: v for k, v in kwargs.items() if k != "out"}, [target])
            self.bind(target, found, is_new=False)
        elif not all(isinstance(each, Tensor) for each in tree_leaves(result)) or result is None:
            raise Untraceable(_READS)
        elif not all(map(self.varies, outputs := tree_leaves(result))):  # else it is a view by another name
            for tensor, found in zip(outputs, self._lowered(op.overloadpacket, op, args, kwargs, outputs), strict=True):
                if found is not None:
                    self.bind(tensor, found)

    def _lowered(
        self, plain: Any, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], outputs: list[Tensor]
    ) -> Sequence[Slots]:
        """`plain` is `op` without its writes in place."""
        name, dtype = plain.__name__, outputs[0].dtype
        if any(tensor.is_complex() for tensor in outputs):
            raise Untraceable("uses complex numbers")
        name = FOR_TRUTHS.get(name, name) if dtype is torch.bool else name
        found = None
        if rule := RULES.get(name) or _COPIES.get(name) or RULES.get(f"{name}.{op._overloadname}"):
            # A number may come first, as in 2 ** x.
            first, rest = self.slots(args[0]), [self.slots(a) if isinstance(a, Tensor) else a for a in args[1:]]
            rest = [self.slots(rest[0])] if name in ("xlogy", "special_xlog1py", "fill") else rest
            found = rule(first, *rest, **{k: self.slots(v) if isinstance(v, Tensor) else v for k, v in kwargs.items()})
        else:
            given = dict(zip((argument.name for argument in op._schema.arguments), args, strict=False)) | dict(kwargs)
            found = moves.moved(name, plain, given, self.slots, self.varies)
        if found is None:
            return self._left_to_torch(plain, op, args, kwargs, outputs)
        if isinstance(found, tuple):
            return found
        if dtype is torch.bool and name not in _TRUTHS:
            return [found.truth()]
        return [truncated(found) if name in _COPIES and not dtype.is_floating_point else found]

    def _left_to_torch(
        self, plain: Any, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], outputs: list[Tensor]
    ) -> Sequence[Slots]:
        leaves, structure = tree_flatten((args, dict(kwargs)))
        places = [place for place, leaf in enumerate(leaves) if self.varies(leaf)]
        dtypes = [leaves[place].dtype for place in places]
        if torch.Tag.dynamic_output_shape in op.tags and (plain is not torch.ops.aten.index or torch.bool in dtypes):
            raise Untraceable("makes a tensor whose shape depends on values")
        operands = tuple(self.slots(leaves[place]).ids for place in places)
        fixed = [leaf.detach().clone() if isinstance(leaf, Tensor) else leaf for leaf in leaves]

        def one(*values: Tensor) -> list[Tensor]:
            filled = list(fixed)
            for place, value, dtype in zip(places, values, dtypes, strict=True):
                filled[place] = value.to(dtype)
            positional, named = tree_unflatten(filled, structure)
            return tree_leaves(plain(*positional, **named))

        found = [self.tape.fresh(tensor.shape) for tensor in outputs]
        out = np.concatenate([each.ids.ravel() for each in found])
        self.tape.instructions.append(Instruction("torch", out, operands, function=torch.vmap(one)))
        return found

    def repeat(self, step: Callable[[Any], Any], state: Any) -> Any:
        """Trace `state = step(state)`, which each chain repeats while `state.going`. A state is a tuple of tensors."""
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            kept = [self.slots(tensor).then("copy") for tensor in state]
            state = type(state)(*(tensor.clone() for tensor in state))
            for tensor, slots in zip(state, kept, strict=True):
                self.bind(tensor, slots)
        self.tape.instructions.append(Instruction("begin", np.empty(0, np.int32), ()))
        after = step(state)
        old, new = (np.concatenate([each.ids.ravel() for each in side]) for side in (kept, map(self.slots, after)))
        going = self.slots(state.going).moved(np.reshape, ())
        self.tape.write("copy", old, going.where(Slots(self.tape, new), Slots(self.tape, old)).ids)
        self.tape.instructions.append(Instruction("repeat", old, (going.ids.ravel(),)))
        return state


def _key(tensor: Tensor) -> int:
    """0 for a tensor with no memory."""
    with torch._C.DisableTorchFunction():
        if tensor.layout is not torch.strided or tensor._is_zerotensor() or not tensor.numel():
            return 0
        return tensor.untyped_storage().data_ptr()
