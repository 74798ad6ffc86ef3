"""How a module holds a pruned weight: as a parametrization whose parameter is the vector of surviving values."""

import re
from typing import Any, NamedTuple, SupportsIndex, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize


def _refuse_write(*_: object) -> None:
    raise RuntimeError(
        "this weight is pruned, so a change to it would be lost, as when LoRA is merged; "
        "call qsgmc.densify(model) first"
    )


class _ReadOnly(Tensor):
    @classmethod
    def __torch_function__(cls, function: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        if (
            args
            and isinstance(args[0], cls)
            and re.fullmatch(r"[a-z]\w*_|__(iadd|isub|imul|setitem)__", function.__name__)
        ):
            _refuse_write()
        with torch._C.DisableTorchFunctionSubclass():
            return function(*args, **(kwargs or {}))


class _Built(Tensor):
    """A pruned weight as its layer sees it. It is built anew at each look, so a write to it would be lost."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    data = property(lambda self: self.detach().as_subclass(_ReadOnly), _refuse_write)  # type: ignore[assignment]

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, object]) -> Tensor:
        return self.detach().clone()


class _Survivors(nn.Module):
    """Builds a dense weight from the vector of its surviving values."""

    positions: Tensor

    def __init__(self, mask: Tensor, order: tuple[str, ...]) -> None:
        super().__init__()
        self.shape = mask.shape
        # The names of the module's parameters, since an optimizer's state finds them by their place.
        self.order = order
        self.register_buffer("positions", mask.reshape(-1).nonzero()[:, 0])

    def forward(self, values: Tensor) -> Tensor:
        dense = values.new_zeros(self.shape.numel()).scatter_(0, self.positions, values).view(self.shape)
        if not torch.compiler.is_compiling() and type(dense) is Tensor:
            dense.__class__ = _Built
        return dense

    def right_inverse(self, dense: Tensor) -> Tensor:
        return dense.reshape(-1)[self.positions]


class Use(NamedTuple):
    """One of the places where a model holds a parameter. A tied one has several."""

    module: nn.Module
    name: str

    @property
    def holder(self) -> parametrize.ParametrizationList | None:
        return getattr(self.module, "parametrizations", {})[self.name] if self.is_parametrized else None

    @property
    def is_parametrized(self) -> bool:
        return parametrize.is_parametrized(self.module, self.name)

    @property
    def is_pruned(self) -> bool:
        return self.holder is not None and [type(step) for step in self.holder] == [_Survivors]

    @property
    def parameter(self) -> nn.Parameter:
        """Under a parametrization, the first of those that it is made from."""
        return getattr(self.module, self.name) if self.holder is None else next(self.holder.parameters())

    @property
    def values(self) -> Tensor:
        return getattr(self.module, self.name).detach()


def find_uses(model: nn.Module) -> list[dict[str, Use]]:
    """For each parameter, its uses by their full names."""
    found: dict[int, dict[str, Use]] = {}
    for prefix, module in model.named_modules(remove_duplicate=False):
        if not isinstance(module, parametrize.ParametrizationList):
            own = [name for name, _ in module.named_parameters(recurse=False, remove_duplicate=False)]
            for use in (Use(module, name) for name in (*own, *getattr(module, "parametrizations", ()))):
                if use.holder is None or any(True for _ in use.holder.parameters()):
                    found.setdefault(id(use.parameter), {})[f"{prefix}.{use.name}".lstrip(".")] = use
    return list(found.values())


def keep_only(uses: list[Use], mask: Tensor, saves_dense: bool = False) -> None:
    """Make one parameter the vector of its values under `mask`, in all its uses.

    With `saves_dense`, a state dict holds it as the plain class would, since `from_pretrained` skips unknown names.
    """
    restore([use for use in uses if use.is_pruned])
    shared = uses[0].parameter
    for use in uses[1:]:  # torch reshapes the parameter in place, so each use needs its own for a moment
        setattr(use.module, use.name, nn.Parameter(shared.detach()))
    for use in uses:
        own_class(use.module)
        others = getattr(use.module, "parametrizations", {}).values()
        earlier = [holder[0].order for holder in others if isinstance(holder[0], _Survivors)]
        survivors = _Survivors(mask, earlier[0] if earlier else tuple(_table(use.module)))
        parametrize.register_parametrization(use.module, use.name, survivors)
        assert use.holder is not None
        use.holder.original = shared
        use.holder.register_load_state_dict_pre_hook(_fit_saved_survivors)
        if saves_dense:
            use.holder.register_state_dict_post_hook(_save_dense)
        if _load_dense not in (hook.hook for hook in _load_hooks(use.module).values() if hasattr(hook, "hook")):
            use.module.register_load_state_dict_pre_hook(_load_dense)
    shared.grad = None


def _load_hooks(module: nn.Module) -> dict[int, Any]:
    return vars(module)["_load_state_dict_pre_hooks"]


def _save_dense(holder: parametrize.ParametrizationList, state_dict: dict[str, Tensor], prefix: str, _: object) -> None:
    owner, _, name = prefix.rpartition("parametrizations.")
    del state_dict[prefix + "original"], state_dict[prefix + "0.positions"]
    state_dict[owner + name.rstrip(".")] = holder().detach()


def _load_dense(module: nn.Module, state_dict: dict[str, Tensor], prefix: str, *_: object) -> None:
    """The values of a plain weight that are not 0 become the survivors."""
    for name, holder in getattr(module, "parametrizations", {}).items():
        dense = state_dict.get(prefix + name)
        if Use(module, name).is_pruned and dense is not None and dense.shape == holder[0].shape:
            values, own = state_dict.pop(prefix + name).reshape(-1), f"{prefix}parametrizations.{name}."
            state_dict[own + "0.positions"], state_dict[own + "original"] = values.nonzero()[:, 0], values[values != 0]


def _table(module: nn.Module) -> dict[str, nn.Parameter | None]:
    """torch's own, whose order no public method sets."""
    return vars(module)["_parameters"]


def restore(uses: list[Use]) -> None:
    """Make one pruned parameter dense again, in all its uses."""
    if not uses:
        return
    shared = uses[0].parameter
    for use in uses[1:]:
        assert use.holder is not None
        use.holder.original = nn.Parameter(shared.detach())
    for use in uses:
        assert use.holder is not None
        order, parameters = cast(_Survivors, use.holder[0]).order, _table(use.module)
        own_class(use.module)
        parametrize.remove_parametrizations(use.module, use.name)
        setattr(use.module, use.name, shared)
        for name in sorted(parameters, key=lambda name: order.index(name) if name in order else len(order)):
            parameters[name] = parameters.pop(name)
        for key, hook in list(_load_hooks(use.module).items()):
            if getattr(hook, "hook", None) is _load_dense and not parametrize.is_parametrized(use.module):
                del _load_hooks(use.module)[key]
    shared.grad = None


def own_class(module: nn.Module) -> None:
    """torch keeps a parametrized weight on a class that it made for the module, and a deep copy shares that class."""
    if parametrize.is_parametrized(module):
        kind = type(module)
        module.__class__ = type(kind.__name__, kind.__bases__, dict(vars(kind)))


def _fit_saved_survivors(
    holder: parametrize.ParametrizationList, state_dict: dict[str, Tensor], prefix: str, *_: object
) -> None:
    """Let a pruned model load a checkpoint that kept another number of weights."""
    values, positions = state_dict.get(prefix + "original"), state_dict.get(prefix + "0.positions")
    survivors = cast(_Survivors, holder[0])
    if values is None or positions is None or values.shape != positions.shape:
        return
    if values.shape != holder.original.shape:
        with torch.no_grad():
            holder.original.set_(holder.original.new_zeros(values.shape))  # type: ignore[call-overload]
        holder.original.grad = None
    if positions.shape != survivors.positions.shape:
        survivors.positions = survivors.positions.new_zeros(positions.shape)
