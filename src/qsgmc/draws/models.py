"""A model's tensors by name, whatever wraps the model."""

from torch import Tensor, nn


def unwrap(model: nn.Module) -> nn.Module:
    """The module inside `torch.compile`, DistributedDataParallel and DataParallel."""
    while True:
        if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
            model = model.module
        elif (inner := model._modules.get("_orig_mod")) is not None:
            model = inner
        else:
            return model


def plain_name(name: str) -> str:
    """A name without the marks of compiled submodules."""
    return name.replace("_orig_mod.", "")


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The parameters and the persistent buffers. A tied tensor appears once."""
    tensors: dict[str, Tensor] = dict(model.named_parameters())
    for name, buffer in model.named_buffers():
        owner, _, own_name = name.rpartition(".")
        if own_name not in model.get_submodule(owner)._non_persistent_buffers_set:
            tensors[name] = buffer
    return tensors
