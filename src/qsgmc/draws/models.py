"""A model's tensors by name, whatever wraps the model."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from ..chains import STACKED, Chains
from ..common.distributed import whole
from .layout import DRAWS, Layout, layout_of

Model = nn.Module | Mapping[str, Tensor]


def unwrap(model: nn.Module) -> nn.Module:
    """The module inside `torch.compile`, DistributedDataParallel and DataParallel."""
    while True:
        if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
            model = model.module
        elif "_orig_mod" in model._modules:
            model = model.get_submodule("_orig_mod")
        else:
            return model


def plain_name(name: str) -> str:
    """A name without the marks of compiled submodules and of `Chains`."""
    return name.replace("_orig_mod.", "").replace(f"{STACKED}.", "")


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The parameters and the persistent buffers. A tied tensor appears once."""
    tensors: dict[str, Tensor] = dict(model.named_parameters())
    modules = dict(model.named_modules(remove_duplicate=False))  # a scripted one has no `get_submodule`
    for name, buffer in model.named_buffers():
        owner, _, own_name = name.rpartition(".")
        if own_name not in modules[owner]._non_persistent_buffers_set:
            tensors[name] = buffer
    return tensors


def tables_of(module: nn.Module) -> list[dict[str, Any]]:
    """Torch's own, of its parameters and its buffers. Unlike `setattr`, they take any value."""
    return [getattr(module, name) for name in ("_parameters", "_buffers")]


def draw_tensors(model: Model) -> dict[str, Tensor]:
    """By their keys in a draw."""
    tensors = named_tensors(model) if isinstance(model, nn.Module) else model
    if not tensors or not all(isinstance(name, str) and isinstance(t, Tensor) for name, t in tensors.items()):
        raise TypeError("model must hold at least one tensor, and nothing but tensors named by strings")
    return {DRAWS + plain_name(name): tensor for name, tensor in tensors.items()}


def draw_layout(model: Model, tensors: dict[str, Tensor], chains: int | None, sampled: list[Tensor]) -> Layout:
    """`tensors` are its `draw_tensors`. Those without an axis of chains get one."""
    if chains is None:
        with_axis = []
    elif isinstance(model, nn.Module):
        with_axis = sampled + _chain_tensors(model)
    else:
        with_axis = [tensor for tensor in tensors.values() if tensor.shape[:1] == (chains,)]
    has_axis, layout = set(map(id, with_axis)), {}
    for key, (dtype, shape) in layout_of(tensors).items():
        layout[key] = dtype, shape if id(tensors[key]) in has_axis else (chains or 1, *shape)
    return layout


def _chain_tensors(model: nn.Module) -> list[Tensor]:
    """The tensors that have a leading axis of chains, whether or not they are sampled."""
    stacks = [module for module in model.modules() if isinstance(module, Chains)]
    return [tensor for stack in stacks for tensor in (*stack.parameters(), *stack.buffers())]


@contextlib.contextmanager
def keeping_modes(model: nn.Module) -> Iterator[None]:
    """Each module is left in the mode that it has now."""
    modes = {module: module.training for module in model.modules()}
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def active_dropouts(model: nn.Module) -> list[str]:
    """The modules in training mode that drop values at random. Attention and recurrent layers hold only a rate."""

    def rates(module: nn.Module) -> list[object]:
        is_layer = "drop" in type(module).__name__.lower() or type(module).__name__ == "StochasticDepth"
        return [rate for name, rate in vars(module).items() if "drop" in name or (is_layer and name == "p")]

    return [
        plain_name(name) or "the model"
        for name, module in model.named_modules()
        if module.training and any(isinstance(rate, float) and 0 < rate < 1 for rate in rates(module))
    ]


def loose_pad_rows(model: nn.Module, masks: Mapping[Tensor, Tensor | None]) -> list[str]:
    """The sampled embeddings whose `padding_idx` row no mask holds still. `masks` has every sampled parameter."""
    names = []
    for name, module in model.named_modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.padding_idx is not None:
            weight = module.weight
            if weight in masks and weight.requires_grad:
                mask = masks[weight]
                if mask is None or whole(mask)[..., module.padding_idx, :].any():
                    names.append(plain_name(f"{name}.weight".lstrip(".")))
    return names
