"""Runs a module under the values of a draw, and leaves it as it was."""

import contextlib
import weakref
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.data import DataLoader

from ..common.checks import some_of
from ..common.distributed import is_sharded
from . import feeds
from .models import plain_name, tables_of, unwrap
from .runner import Runner, Transform, unchanged
from .samples import Samples, shapes_of, state_of
from .tape import Trust, Values

_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")
# Their `train` neither merges nor caches any weights.
_PLAIN_MODES = (nn.Module.__module__, "transformers.modeling_utils")
# For each model, by the signature of a tape. A trial costs a whole pass, which a request should not pay again.
_trusted: weakref.WeakKeyDictionary[nn.Module, dict[object, Trust]] = weakref.WeakKeyDictionary()


class ModuleRunner(Runner):
    """`update_bn` holds training inputs, on which each draw's BatchNorm statistics are worked out anew."""

    def __init__(self, model: nn.Module, update_bn: object) -> None:
        if not isinstance(update_bn, DataLoader | Tensor | tuple | Mapping | None):
            raise TypeError(f"update_bn must be training inputs, or a DataLoader of them, got {update_bn!r}")
        super().__init__()
        self.model, self.update_bn = unwrap(model), update_bn
        self._trusted = _trusted.setdefault(self.model, {})
        self._parts = list(self.model.modules())
        self._has_own_modes = any(map(_has_own_modes, self._parts))
        # A tied tensor has several names, and lies in several modules' tables.
        self.tensors: Values = {}
        self._places: dict[int, list[tuple[dict[str, Any], str]]] = defaultdict(list)
        self._unset: set[str] = set()
        for prefix, module in self.model.named_modules(remove_duplicate=False):
            for table in tables_of(module):
                for key, tensor in table.items():
                    name = plain_name(f"{prefix}.{key}".lstrip("."))
                    if tensor is None:
                        self._unset.add(name)
                    else:
                        self.tensors[name] = tensor
                        self._places[id(tensor)].append((table, key))
        if any(map(is_sharded, self.tensors.values())):
            raise TypeError("the model is sharded; build a plain one to put the draws into")
        self.device = next((tensor.device for tensor in self.tensors.values()), torch.device("cpu"))
        self._norms = {
            plain_name(f"{name}.".lstrip(".")): module
            for name, module in self.model.named_modules()
            if isinstance(module, _BatchNorm) and module.running_mean is not None
        }
        if update_bn is not None and self._has_scripted_norms():
            raise TypeError("update_bn cannot reach the BatchNorm layers of a scripted model; pass the plain model")

    def _has_scripted_norms(self) -> bool:
        return any(isinstance(part, torch.jit.ScriptModule) and hasattr(part, "running_mean") for part in self._parts)

    def names_among(self, samples: Samples) -> list[str]:
        """The model's own. Others, such as a derived value, are passed over unless they look like weights."""
        shapes = shapes_of(samples)
        names = [name for name in shapes if name in self.tensors]
        drawn = {id(self.tensors[name]) for name in names}
        open_shapes = {t.shape for t in self.tensors.values() if t.requires_grad and id(t) not in drawn}
        is_of_a_module = state_of(samples) is None
        strays = [
            name
            for name in shapes
            if name not in self.tensors
            and (not names or name in self._unset or shapes[name] in open_shapes or (is_of_a_module and "." in name))
        ]
        if strays:
            found, known = some_of(list(map(repr, strays))), some_of(list(map(repr, self.tensors)))
            raise ValueError(f"the draws hold {found}, but the model has only {known}")
        for name in names:
            if shapes[name] != self.tensors[name].shape:
                found = f"{shapes[name]} in a draw, but {tuple(self.tensors[name].shape)} in the model"
                raise ValueError(f"{name!r} has shape {found}; the draws need the model of one chain")
        return names

    def __enter__(self) -> Self:
        self._modes = [module.training for module in self._parts]
        self._train(True)
        self._before = self._after = self._attributes()
        return self

    def __exit__(self, *_: object) -> None:
        self._train(self._modes[0])
        for module, mode in zip(self._parts, self._modes, strict=True):
            if module.training is not mode:
                module.training = mode

    def _train(self, mode: bool) -> None:
        """torch's own `train` only sets a flag, but so slowly that it would show beside one short forward pass."""
        if self._has_own_modes:
            self.model.train() if mode else self.model.eval()
        else:
            for module in self._parts:
                vars(module)["training"] = mode

    def _attributes(self) -> list[dict[str, object]]:
        return [dict(vars(module)) for module in self._parts]

    def _put_back(self, attributes: list[dict[str, object]]) -> None:
        for module, saved in zip(self._parts, attributes, strict=True):
            vars(module).clear()
            vars(module).update(saved)

    def _place(self, values: Mapping[str, object]) -> None:
        for name, value in values.items():
            for table, key in self._places[id(self.tensors[name])]:
                table[key] = value

    @contextlib.contextmanager
    def _replaced(self, values: Mapping[str, object]) -> Iterator[None]:
        """Afterwards the modules have their own tensors and attributes again, so no cache outlives its draw."""
        try:
            self._place(values)
            yield
        finally:
            self._place(self.tensors)
            self._put_back(self._before)

    @contextlib.contextmanager
    def holding(self, values: Values) -> Iterator[None]:
        """The model in eval mode, with `values` in the places of its own."""
        with self._replaced(values):
            # A module may merge or cache in eval mode what follows from its weights, and undo that in `train()`.
            self._train(False)
            try:
                yield
            finally:
                self._train(True)

    def copy(self, name: str, value: Tensor) -> Tensor:
        own = self.tensors[name]
        if not own.requires_grad and (value.device, value.dtype) == (own.device, own.dtype):
            with contextlib.suppress(RuntimeError):  # not all memory allows it
                return torch._lazy_clone(value)  # which copies a frozen encoder only if the model writes to it
        return value.to(own, copy=True)

    def is_trained(self, name: str, value: Tensor) -> bool:
        return self.tensors[name].requires_grad

    def one(self, values: Values, inputs: object, transform: Transform = unchanged) -> Any:
        with self.holding(values):
            output = feeds.call(self.model, inputs)
            self._after = self._attributes()
            return transform(output)

    def is_worth_taping(self, stacked: Values, draws: int) -> bool:
        if any(hasattr(part, "_orig_mod") or isinstance(part, torch.jit.ScriptModule) for part in self._parts):
            return False
        drawn = {id(self.tensors[name]) for name in stacked}
        has_frozen_part = any(
            isinstance(each, nn.Parameter) and id(each) not in drawn for each in self.tensors.values()
        )
        return has_frozen_part or super().is_worth_taping(stacked, draws)

    def transformed(self, outputs: object, count: int, transform: Transform) -> list[object] | None:
        """With no tensors in the model, so that a transform which runs it fails, and cannot use the live weights."""
        with contextlib.suppress(Exception), self._replaced(dict.fromkeys(self.tensors, object())):
            self._put_back(self._after)
            return super().transformed(outputs, count, transform)
        return None

    def fresh_statistics(self, values: Values) -> Values:
        """Those of all BatchNorm layers under `values`, over `update_bn`. Each batch counts by its size."""
        if self.update_bn is None or not self._norms:
            return {}
        found = {
            prefix + name: getattr(norm, name).clone() for prefix, norm in self._norms.items() for name in _STATISTICS
        }
        seen = dict.fromkeys(self._norms.values(), 0)

        def weigh(norm: _BatchNorm, inputs: tuple[Tensor, ...]) -> None:
            seen[norm] += (size := inputs[0].numel())
            norm.momentum = size / seen[norm]

        with self.holding(values | found), contextlib.ExitStack() as hooks:
            for norm in seen:
                hooks.enter_context(norm.register_forward_pre_hook(weigh))
                norm.train().reset_running_stats()
            for batch in feeds.batches(self.update_bn, self.device):
                feeds.call(self.model, batch)
        return found


def _has_own_modes(module: nn.Module) -> bool:
    """Whether a change of its mode may do more than set its flag."""
    methods = module.train, module.eval, module.__setattr__
    return any(getattr(method, "__module__", None) not in _PLAIN_MODES for method in methods)
