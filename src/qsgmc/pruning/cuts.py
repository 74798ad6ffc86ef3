"""Takes groups of channels out of a copy of a model."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.conv import _ConvNd

from ..draws.models import tables_of
from .channels.ledger import all_tensors
from .channels.wiring import Product, Wiring
from .needs import folded, offsets
from .plain import copy_of

# What attention modules call the numbers that shrink with their heads.
_BY_HEADS = (
    *("num_heads", "n_heads", "n_head", "nhead", "heads", "num_attention_heads", "num_key_value_heads"),
    *("all_head_size", "split_size", "inner_dim", "attn_dim"),
)


def cut(model: nn.Module, wiring: Wiring, live: np.ndarray) -> nn.Module:
    small = copy_of(model)
    old = all_tensors(small)
    biases = {str(product.bias): product for product in wiring.products if _fold(small, old, product, wiring)}
    old = all_tensors(small)
    new = {name: tensor.detach() for name, tensor in old.items()}
    blocks = {}
    for product in wiring.products:
        if product.blocks > 1 and not (live[product.reads].all() and live[product.makes].all()):
            new[product.name] = _cut_blocks(new[product.name], product, live)
            blocks[product.name.rpartition(".")[0]] = int(live[product.makes].reshape(product.blocks, -1).any(1).sum())
    slots = {(name, 0): product.makes for name, product in biases.items()} | wiring.slots  # type: ignore[operator]
    for (name, axis), groups in slots.items():
        if not live[groups].all():
            new[name] = new[name].index_select(axis, _places(live[groups], new[name]))
    _put_in(small, {old[name]: tensor for name, tensor in new.items() if tensor.shape != old[name].shape})
    for path, count in blocks.items():
        if isinstance(layer := small.get_submodule(path), _ConvNd):
            _set_blocks(layer, count)
    _count_heads(small, wiring, live)
    return small


def _places(mask: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(mask.nonzero()[0]).to(like.device)


def _fold(model: nn.Module, tensors: dict[str, Tensor], product: Product, wiring: Wiring) -> bool:
    """Add what constant inputs give a layer to its bias. Returns whether that bias is new."""
    inputs = folded(product, wiring) & torch.from_numpy(~wiring.is_fixed()[product.reads])
    if not inputs.any() or product.name in wiring.shared or product.name not in tensors:
        return False
    weight, added = tensors[product.name], offsets(product, inputs)
    # An input that others still need is then no longer read here.
    own = product.within(weight)
    own.masked_fill_(inputs.view(product.blocks, 1, -1, 1).to(own.device), 0)
    if not added.any():
        return False
    path, _, name = str(product.bias).rpartition(".")
    if product.bias in tensors:
        tensors[product.bias].add_(added)
        return False
    setattr(model.get_submodule(path), name, nn.Parameter(added, weight.requires_grad))
    return True


def _cut_blocks(weight: Tensor, product: Product, live: np.ndarray) -> Tensor:
    """Along the second axis of a grouped kernel. A block that goes altogether keeps any places until then."""
    is_kept = live[product.makes if product.is_transposed else product.reads].reshape(product.blocks, -1)
    is_kept[~is_kept.any(1)] = is_kept[is_kept.any(1)][0]
    blocks = zip(weight.chunk(product.blocks), is_kept, strict=True)
    return torch.cat([block.index_select(1, _places(mask, weight)) for block, mask in blocks])


def _put_in(model: nn.Module, values: dict[Tensor, Tensor]) -> None:
    """In all the places of a tied tensor."""
    new = {
        old: nn.Parameter(value, old.requires_grad) if isinstance(old, nn.Parameter) else value
        for old, value in values.items()
    }
    for module in model.modules():
        places = [(table, key) for table in tables_of(module) for key, old in table.items() if old in new]
        earlier = {key: table[key].shape for table, key in places}
        for table, key in places:
            table[key] = new[table[key]]
        if places:
            _update_sizes(module, earlier)


def _update_sizes(module: nn.Module, earlier: dict[str, torch.Size]) -> None:
    """`earlier` has the shapes of those of its tensors that have been cut."""
    shape = getattr(module, next(iter(earlier)) if "weight" not in earlier else "weight").shape
    if isinstance(module, nn.Linear):
        module.out_features, module.in_features = module.weight.shape
    elif isinstance(module, _ConvNd):
        is_depthwise = module.groups == module.in_channels > 1 and "weight" in earlier
        _set_blocks(module, module.groups * shape[0] // earlier["weight"][0] if is_depthwise else module.groups)
    elif isinstance(module, _NormBase):
        module.num_features = shape[0]
    elif isinstance(module, nn.GroupNorm):
        module.num_groups, module.num_channels = module.num_groups * shape[0] // module.num_channels, shape[0]
    elif isinstance(module, nn.PReLU):
        module.num_parameters = shape[0]
    elif hasattr(module, "nf") and "weight" in earlier:  # Hugging Face's Conv1D
        vars(module).update(nx=shape[0], nf=shape[1])


def _set_blocks(layer: _ConvNd, count: int) -> None:
    layer.groups, sides = count, (len(layer.weight), layer.weight.shape[1] * count)
    layer.in_channels, layer.out_channels = sides if layer.transposed else sides[::-1]


def _count_heads(model: nn.Module, wiring: Wiring, live: np.ndarray) -> None:
    """For attention whose code is not a graph. A wrong guess fails the check of the cut."""
    shares = {}
    for product in wiring.products:
        if product.makes[0] in wiring.heads:
            shares[product.layer.rpartition(".")[0]] = int(live[product.makes].sum()), len(product.makes)
    for path, (kept, total) in shares.items():
        attributes = vars(model.get_submodule(path))
        for name in _BY_HEADS:
            if type(attributes.get(name)) is int:
                attributes[name] = attributes[name] * kept // total
