"""Torch's attention modules, written out so that `torch.fx` sees inside them.

`MultiheadAttention` needs its heads to fill its width, so it could not lose one. These are only ever traced.
"""

import math
from collections.abc import Callable
from typing import Any

import torch.nn.functional as F
from torch import nn


def is_boolean(mask: Any) -> Any:
    """As a tensor, since a dtype shows only when the graph runs. Only a boolean 2 equals 1."""
    return mask.new_full((), 2).eq(1)


def _additive(mask: Any, like: Any) -> Any:
    return mask.to(like.dtype).masked_fill(mask.ne(0) & is_boolean(mask), -math.inf)


def _attention(
    module: nn.MultiheadAttention,
    query: Any,
    key: Any,
    value: Any,
    key_padding_mask: Any = None,
    need_weights: bool = True,
    attn_mask: Any = None,
    average_attn_weights: bool = True,
    is_causal: bool = False,
) -> tuple[Any, None]:
    """It gives no weights. A model that uses them fails, and is then traced without this."""
    if module.bias_k is not None or module.add_zero_attn:
        raise NotImplementedError("it adds keys of its own")
    packed, bias = module.in_proj_weight, module.in_proj_bias
    if packed is not None and query is key is value:
        parts = F.linear(query, packed, bias).chunk(3, -1)
    else:
        apart = module.q_proj_weight, module.k_proj_weight, module.v_proj_weight
        weights, biases = apart if packed is None else packed.chunk(3), [None] * 3 if bias is None else bias.chunk(3)
        parts = tuple(F.linear(x, weights[place], biases[place]) for place, x in enumerate((query, key, value)))
    to_heads, back = ((0, 2, 1, 3), (0, 2, 1, 3)) if module.batch_first else ((1, 2, 0, 3), (2, 0, 1, 3))
    heads = [parts[place].unflatten(-1, (-1, module.head_dim)).permute(to_heads) for place in range(3)]
    mask = None if attn_mask is None else _additive(attn_mask, query)
    if key_padding_mask is not None:
        padding = _additive(key_padding_mask, query)[:, None, None]
        mask = padding if mask is None else mask + padding
    mixed = F.scaled_dot_product_attention(*heads, attn_mask=mask, dropout_p=module.dropout * module.training)  # type: ignore[misc]
    return module.out_proj(mixed.permute(back).flatten(2)), None


def _encoder_layer(
    layer: nn.TransformerEncoderLayer, src: Any, src_mask: Any = None, src_key_padding_mask: Any = None, **_: object
) -> Any:
    def attend(x: Any) -> Any:
        return layer.dropout1(layer.self_attn(x, x, x, key_padding_mask=src_key_padding_mask, attn_mask=src_mask)[0])

    def feed(x: Any) -> Any:
        return layer.dropout2(layer.linear2(layer.dropout(layer.activation(layer.linear1(x)))))

    for block, norm in ((attend, layer.norm1), (feed, layer.norm2)):
        src = src + block(norm(src)) if layer.norm_first else norm(src + block(src))
    return src


def _encoder(
    encoder: nn.TransformerEncoder, src: Any, mask: Any = None, src_key_padding_mask: Any = None, **_: object
) -> Any:
    for layer in encoder.layers:
        src = layer(src, src_mask=mask, src_key_padding_mask=src_key_padding_mask)
    return src if encoder.norm is None else encoder.norm(src)


FORWARDS: dict[type, Callable[..., Any]] = {
    nn.MultiheadAttention: _attention,
    nn.TransformerEncoderLayer: _encoder_layer,
    nn.TransformerEncoder: _encoder,
}
