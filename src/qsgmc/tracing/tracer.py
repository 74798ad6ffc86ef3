"""Watches a function run on real tensors, backward passes too, and writes what depends on its inputs to a tape.

Slots are kept by storage, so views and writes in place need no rules. All that does not depend on the inputs is a
constant. Whatever would let Python see a value ends the trace, since a branch on it would be frozen.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from . import moves
from .errors import is_validation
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
_PEEKS = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "__reduce_ex__", "__deepcopy__", "apply_", "map_"}
_PEEKS |= {"__bool__", "__float__", "__int__", "__index__", "__complex__", "untyped_storage", "storage"}
# These do so with the tensors in a list.
_MAKERS = {"tensor", "as_tensor", "asarray", "new", "new_tensor"}
# A slot is a float64, which holds every whole number below this.
_EXACT = 2.0**53
_READS = "branches on a value, or reads one into Python"


class _Peeks(TorchFunctionMode):
    def __init__(self, tracer: "Tracer") -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Rule, types: object, args: Sequence[Any] = (), kwargs: Any = None) -> object:
        name, tracer = getattr(func, "__name__", ""), self._tracer
        if name in _PEEKS and any(map(tracer.varies, args)):
            if name == "__bool__" and is_validation():
                return tracer.require(args[0])
            tracer.give_up(Untraceable(_READS))
        elif name in _MAKERS:
            lists = [data for data in (*args, *(kwargs or {}).values()) if isinstance(data, list | tuple)]
            if any(map(tracer.varies, tree_leaves(lists))):
                tracer.give_up(Untraceable(_READS))
        return func(*args, **(kwargs or {}))


class Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.tape, self.operations = Tape(), 0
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
        self.tape.require(self.slots(truth))
        with _disable_current_modes():
            return bool(truth)

    def validity(self) -> Tensor:
        """False for a chain for which torch's own checks would have raised by now."""
        with _disable_current_modes():
            self.bind(truth := torch.ones(1, dtype=torch.bool, device="cpu"), self.tape.valid)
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
            with torch._C.DisableTorchFunction():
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
            self.tape.require(self.slots(args[0]).equals(0.0))
        elif op._schema.is_mutable:
            written = [n for n, each in enumerate(op._schema.arguments) if each.alias_info and each.alias_info.is_write]
            if written != [0]:
                raise Untraceable(f"has {name} write into a tensor that it is given, as by out=")
            (found,) = self._lowered(getattr(torch.ops.aten, name.removesuffix("_")), op, args, kwargs, [args[0]])
            self.bind(args[0], found, is_new=False)
        elif not all(isinstance(each, Tensor | None) for each in tree_leaves(result)) or result is None:
            raise Untraceable(_READS)
        elif not all(map(self.varies, outputs := tree_leaves(result))):  # else it is a view by another name
            # A backward pass gives None for the gradients that are not needed.
            for tensor, found in zip(outputs, self._lowered(op.overloadpacket, op, args, kwargs, outputs), strict=True):
                if found is not None and tensor is not None:
                    self.bind(tensor, found)

    def _lowered(
        self, plain: Any, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], outputs: list[Tensor]
    ) -> Sequence[Slots]:
        """`plain` is `op` without its writes in place."""
        dtypes = [tensor.dtype for tensor in outputs if tensor is not None]
        if any(dtype.is_complex for dtype in dtypes):
            raise Untraceable("uses complex numbers")
        if coarse := [dtype for dtype in dtypes if dtype.is_floating_point and dtype.itemsize < 4]:
            raise Untraceable(f"rounds to {coarse[0]}")
        name, dtype = plain.__name__, dtypes[0]
        found = self._by_rule(name, plain, op, args, kwargs, dtype) if _suits_slots(name, dtype, kwargs) else None
        if found is None:
            found = self._left_to_torch(plain, op, args, kwargs, outputs)
        elif not isinstance(found, tuple):
            if dtype is torch.bool and name not in _TRUTHS:
                found = found.truth()
            found = (truncated(found) if dtype is torch.int64 else found,)
        if dtype is torch.int64:
            self.tape.require(found[0].abs() < _EXACT)
        return found

    def _by_rule(
        self, name: str, plain: Any, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], dtype: torch.dtype
    ) -> Any:
        name = FOR_TRUTHS.get(name, name) if dtype is torch.bool else name
        if rule := RULES.get(name) or _COPIES.get(name) or RULES.get(f"{name}.{op._overloadname}"):
            # A number may come first, as in 2 ** x.
            first, rest = self.slots(args[0]), [self.slots(a) if isinstance(a, Tensor) else a for a in args[1:]]
            rest = [self.slots(rest[0])] if name in ("xlogy", "special_xlog1py", "fill") else rest
            return rule(first, *rest, **{k: self.slots(v) if isinstance(v, Tensor) else v for k, v in kwargs.items()})
        given = dict(zip((argument.name for argument in op._schema.arguments), args, strict=False)) | dict(kwargs)
        return moves.moved(name, plain, given, self.slots, self.varies)

    def _left_to_torch(
        self, plain: Any, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], outputs: list[Tensor]
    ) -> Sequence[Slots]:
        leaves, structure = tree_flatten((args, dict(kwargs)))
        places = [place for place, leaf in enumerate(leaves) if self.varies(leaf)]
        dtypes = [_widened(leaves[place].dtype) for place in places]
        if torch.Tag.dynamic_output_shape in op.tags and (plain is not torch.ops.aten.index or torch.bool in dtypes):
            raise Untraceable("makes a tensor whose shape depends on values")
        operands = tuple(self.slots(leaves[place]).ids for place in places)
        fixed = [_widened(leaf) for leaf in leaves]

        def one(*values: Tensor) -> list[Tensor]:
            filled = list(fixed)
            for place, value, dtype in zip(places, values, dtypes, strict=True):
                filled[place] = value.to(dtype)
            positional, named = tree_unflatten(filled, structure)
            results = zip(tree_leaves(plain(*positional, **named)), is_given, strict=True)
            return [result for result, is_wanted in results if is_wanted]

        is_given = [tensor is not None for tensor in outputs]
        found = [self.tape.fresh([0] if tensor is None else tensor.shape) for tensor in outputs]
        out = np.concatenate([each.ids.ravel() for each in found])
        self.tape.instructions.append(
            Instruction("torch", out, operands, function=torch.vmap(one), label=plain.__name__)
        )
        return found

    def repeat(self, step: Callable[[Any], Any], state: Any) -> Any:
        """Trace `state = step(state)`, which each chain repeats while `state.going`. A state is a tuple of tensors."""
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            kept = [self.slots(tensor).then("copy") for tensor in tree_leaves(state)]
            state = tree_map(torch.clone, state)
            for tensor, slots in zip(tree_leaves(state), kept, strict=True):
                self.bind(tensor, slots)
        self.tape.mark("begin")
        after, going = step(state), self.slots(state.going).moved(np.reshape, ())
        chosen = [going.where(self.slots(new), old) for new, old in zip(tree_leaves(after), kept, strict=True)]
        self.tape.mark("fence")
        for old, new in zip(kept, chosen, strict=True):
            self.tape.write("copy", old.ids, new.ids)
        out = np.concatenate([each.ids.ravel() for each in kept])
        self.tape.instructions.append(Instruction("repeat", out, (going.ids.ravel(),)))
        return state


def _suits_slots(name: str, dtype: torch.dtype, kwargs: Mapping[str, Any]) -> bool:
    """Whether float64 arithmetic gives a result of `dtype`. Short integers wrap around, and whole powers round."""
    if dtype.is_floating_point:
        return True
    casts_first = kwargs.get("dtype") is not None and name != "_to_copy"
    return dtype in (torch.bool, torch.int64) and name not in ("pow", "fmod") and not casts_first


def _widened(value: Any) -> Any:
    """A copy in float64. A backward pass may look for a result among the inputs, so it must not be rounded."""
    if isinstance(value, Tensor):
        return value.detach().to(_widened(value.dtype), copy=True)
    return torch.float64 if value is torch.float32 else value


def _key(tensor: Tensor) -> int:
    """0 for a tensor with no memory."""
    with torch._C.DisableTorchFunction():
        if tensor.layout is not torch.strided or tensor._is_zerotensor() or not tensor.numel():
            return 0
        return tensor.untyped_storage().data_ptr()
