"""A private copy of a user's model, so that nothing has to be put back, and no other thread sees a change."""

import copy
from collections.abc import Collection

from torch import Tensor, jit, nn

from ..common.checks import first_sentence
from ..common.distributed import is_sharded
from ..draws.models import plain_name, unwrap


def twin_of(model: nn.Module, own: Collection[str] = ()) -> nn.Module:
    """In eval mode, and with no gradients. It shares the memory of all parameters but those named in `own`."""
    model = unwrap(model)
    if any(map(is_sharded, model.parameters())):
        raise TypeError("the model is sharded; use a plain one, or one under DistributedDataParallel")
    owned = {id(tensor) for name, tensor in model.named_parameters() if plain_name(name) in own}
    scripted = (module for module in model.modules() if isinstance(module, jit.ScriptModule))
    if any(id(tensor) in owned for module in scripted for tensor in module.parameters()):
        raise TypeError("weights in TorchScript cannot be sampled; use the module that was scripted or traced")
    merging = [module for module in model.modules() if _may_merge(module)]
    owned |= {id(tensor) for module in merging for tensor in module.parameters(recurse=False)}
    stand_ins: dict[int, object] = {id(each): _stand_in(each, id(each) in owned) for each in model.parameters()}
    for module in model.modules():
        # A tensor that was worked out from a parameter cannot be copied.
        stand_ins |= {id(t): t.detach() for t in vars(module).values() if isinstance(t, Tensor) and not t.is_leaf}
    try:
        twin = copy.deepcopy(model, stand_ins)
    except Exception as error:
        raise TypeError(f"the model must allow copy.deepcopy, which said: {first_sentence(error)}") from error
    _evaluate(twin)
    return twin


def _stand_in(parameter: nn.Parameter, is_owned: bool) -> Tensor:
    if type(parameter) is not nn.Parameter and not is_owned:  # such as a quantised weight
        return parameter
    return nn.Parameter(parameter.detach().clone() if is_owned else parameter.detach(), requires_grad=False)


def _may_merge(module: nn.Module) -> bool:
    """Whether its `eval()` may merge or cache what follows from its weights, as some LoRA layers do."""
    has_weights = any(True for _ in module.parameters(recurse=False))
    return has_weights and type(module).train is not nn.Module.train and not hasattr(module, "running_mean")


def _evaluate(model: nn.Module) -> None:
    """By the flags, since a model's own `eval()` may write to the weights that it shares."""
    for module in filter(_may_merge, model.modules()):
        module.train()  # in which it reads its weights at each call
    for module in model.modules():
        module.training = _may_merge(module)
        if isinstance(module, nn.RNNBase):  # cuDNN gives its gradients only in train mode
            module.training, module.dropout = True, 0.0
