"""A copy of a model whose layers hold their weights as ordinary parameters."""

import copy

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.utils._pytree import tree_leaves

from ..common.distributed import is_sharded
from ..draws.models import unwrap
from .configs import own_parametrizations
from .prune import densify
from .survivors import own_class


def copy_of(model: nn.Module) -> nn.Module:
    """A module may hold a weight that it computed in its last call, which deepcopy alone refuses."""
    held = (value for module in model.modules() for value in tree_leaves(vars(module)))
    return copy.deepcopy(model, {id(value): value.detach().clone() for value in held if type(value) is Tensor})


def plain_copy(model: nn.Module) -> nn.Module:
    """In eval mode. Each weight that torch computes from others becomes its value, unless a config needs it so."""
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(f"the model must be a torch.nn.Module that is not scripted, got {type(model).__name__}")
    if any(map(is_sharded, model.parameters())):
        raise ValueError("the model's weights are sharded; load it whole first")
    plain = densify(copy_of(unwrap(model)).eval())
    plain.zero_grad()
    expected = own_parametrizations(plain)
    for path, module in list(plain.named_modules()):
        for name in list(getattr(module, "parametrizations", ())):
            if f"{path}.parametrizations.{name}".lstrip(".") not in expected:
                _fix_parametrized(module, name)
        for hook in list(module._forward_pre_hooks.values()):
            if isinstance(hook, BasePruningMethod):
                torch.nn.utils.prune.remove(module, hook._tensor_name)
            elif isinstance(hook, WeightNorm):
                nn.utils.remove_weight_norm(module, hook.name)
            elif isinstance(hook, SpectralNorm):
                nn.utils.remove_spectral_norm(module, hook.name)
    return plain


def _fix_parametrized(module: nn.Module, name: str) -> None:
    holder = module.get_submodule(f"parametrizations.{name}")
    if isinstance(original := getattr(holder, "original", None), nn.Parameter):
        holder.original = nn.Parameter(original.detach(), original.requires_grad)  # another layer may share it
    own_class(module)
    with torch.enable_grad():  # else the result becomes a buffer
        parametrize.remove_parametrizations(module, name)
    # weight_norm leaves a hook for its old checkpoints, which cannot be pickled.
    for key, hook in list(module._load_state_dict_pre_hooks.items()):
        if getattr(getattr(hook, "hook", hook), "__name__", "") == "_weight_norm_compat_hook":
            del module._load_state_dict_pre_hooks[key]
