"""A model's tensors by name, whatever wraps the model."""

from collections.abc import Mapping

from torch import Tensor, nn

from ..chains import STACKED, Chains
from ..common.distributed import whole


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


def chain_tensors(model: nn.Module) -> list[Tensor]:
    """The tensors that have a leading axis of chains, whether or not they are sampled."""
    stacks = [module for module in model.modules() if isinstance(module, Chains)]
    return [tensor for stack in stacks for tensor in (*stack.parameters(), *stack.buffers())]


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
