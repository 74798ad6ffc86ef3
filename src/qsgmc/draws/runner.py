"""Runs a model under the values of a draw, and leaves it as it was."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from ..common.work_count import WorkCount
from . import feeds
from .feeds import Call
from .models import named_tensors, plain_name

Values = dict[str, Tensor]
_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")
# Draws run together while their activations stay in the cache.
_MOST_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 2**21, 4, 256


class _Inside(nn.Module):
    """Lets any action run while `functional_call` has swapped the model's tensors."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, action: Callable[[], object]) -> object:
        # A module may cache in eval mode what follows from its weights, and clear that in `train()`.
        self.model.eval()
        try:
            return action()
        finally:
            self.model.train()


class Runner:
    """A context manager. Values go by their plain names, and must be copies that the model may write to."""

    def __init__(self, model: nn.Module) -> None:
        self.model, self._inside, self._parts = model, _Inside(model), list(model.modules())
        tensors = named_tensors(model)
        self.tensors = {plain_name(name): tensor for name, tensor in tensors.items()}
        self._names = {plain_name(name): f"model.{name}" for name in tensors}
        self.device = next((tensor.device for tensor in tensors.values()), torch.device("cpu"))
        self._norms = {
            plain_name(f"{name}.".lstrip(".")): module
            for name, module in model.named_modules()
            if isinstance(module, _BatchNorm) and module.running_mean is not None
        }
        # How many draws run together, once that has been tried.
        self.together: int | None = None

    def __enter__(self) -> "Runner":
        self._modes = [module.training for module in self._parts]
        self.model.train()
        self._before = self._after = self._attributes()
        return self

    def __exit__(self, *_: object) -> None:
        self.model.train(self._modes[0])
        for module, mode in zip(self._parts, self._modes, strict=True):
            module.training = mode

    def _attributes(self) -> list[dict[str, object]]:
        return [dict(vars(module)) for module in self._parts]

    def _put_back(self, attributes: list[dict[str, object]]) -> None:
        for module, saved in zip(self._parts, attributes, strict=True):
            vars(module).clear()
            vars(module).update(saved)

    def _within(self, values: Values, action: Callable[[], object]) -> Any:
        def run() -> object:
            result, self._after = action(), self._attributes()
            return result

        try:
            return torch.func.functional_call(self._inside, {self._names[n]: v for n, v in values.items()}, (run,))
        finally:  # for a cache that `train()` does not clear
            self._put_back(self._before)

    @contextlib.contextmanager
    def as_left(self) -> Iterator[None]:
        """With the attributes that the last call left on the modules, which a transform may read."""
        self._put_back(self._after)
        try:
            yield
        finally:
            self._put_back(self._before)

    def _keeps_tensors(self) -> bool:
        pairs = zip(self._before, self._after, strict=True)
        return any(
            value is not before.get(name) and any(isinstance(leaf, Tensor) for leaf in tree_leaves(value))
            for before, after in pairs
            for name, value in after.items()
        )

    def one(self, values: Values, call: Call) -> Any:
        return self._within(values, lambda: self.model(*call.args, **call.kwargs))

    def many(self, shared: Values, stacked: Values, call: Call) -> Any:
        """With an axis of draws in `stacked`, and in each tensor of the output."""
        return torch.vmap(lambda values: self.one(shared | values, call))(stacked)

    def try_together(self, shared: Values, stacked: Values, call: Call) -> None:
        """Set `together`, from a trial on the first of these draws."""
        self.together = 1
        if any(
            module._forward_hooks or module._forward_pre_hooks or hasattr(module, "_orig_mod") for module in self._parts
        ):
            return  # a hook may keep what it sees
        with contextlib.suppress(Exception), warnings.catch_warnings(action="error"):  # vmap has no error class
            with WorkCount() as work:
                expected = self.one(shared | {name: value[0].clone() for name, value in stacked.items()}, call)
            size = work.made + sum(value[0].numel() for value in stacked.values())
            if (count := min(_MOST_VALUES // max(size, 1), _MOST_DRAWS)) >= _FEWEST_DRAWS and not self._keeps_tensors():
                found = self.many(shared, {name: value[:1].clone() for name, value in stacked.items()}, call)
                torch.testing.assert_close(
                    [leaf[0] for leaf in tree_leaves(found)], tree_leaves(expected), rtol=1e-3, atol=1e-4
                )
                self.together = count

    def _has_scripted_norms(self) -> bool:
        return any(isinstance(part, torch.jit.ScriptModule) and hasattr(part, "running_mean") for part in self._parts)

    def fresh_statistics(self, values: Values, data: object) -> Values:
        """Those of all BatchNorm layers under `values`, over `data`. Each batch counts by its size."""
        if self._has_scripted_norms():
            raise TypeError("update_bn cannot reach the BatchNorm layers of a scripted model; pass the plain model")
        found = {
            prefix + name: getattr(norm, name).clone() for prefix, norm in self._norms.items() for name in _STATISTICS
        }
        seen = dict.fromkeys(self._norms.values(), 0)

        def weigh(norm: _BatchNorm, inputs: tuple[Tensor, ...]) -> None:
            seen[norm] += (size := inputs[0].numel())
            norm.momentum = size / seen[norm]

        def run() -> None:
            with contextlib.ExitStack() as hooks:
                for norm in seen:
                    hooks.enter_context(norm.register_forward_pre_hook(weigh))
                    norm.train().reset_running_stats()
                for call in feeds.calls(data, self.device):
                    self.model(*call.args, **call.kwargs)

        if found:
            self._within(values | found, run)
        return found


def unstacked(output: object, count: int) -> Iterator[Any]:
    leaves, structure = tree_flatten(output)
    return (tree_unflatten([leaf[index] for leaf in leaves], structure) for index in range(count))
