"""Finds the groups of channels that the model's outputs rest on."""

import numpy as np
import torch
from torch import Tensor

from .channels.wiring import Product, Wiring


def folded(product: Product, wiring: Wiring) -> Tensor:
    """The inputs whose part is the same for any input of the model, so that a bias can stand for it."""
    has_bias = product.bias is not None and not {product.name, product.bias} & wiring.shared
    return ~product.constants.isnan() if has_bias and not product.has_edges else product.constants.eq(0)


def links(product: Product) -> np.ndarray:
    """Which outputs have a weight on which inputs, as (block, output, input)."""
    return product.weights.ne(0).any(3).cpu().numpy()


def needed(wiring: Wiring, stays: np.ndarray) -> np.ndarray:
    """The groups that stay, those that they read, and as few more as leave each layer a regular shape."""
    live, count = stays.copy(), -1
    readers = [
        (product, links(product) & ~folded(product, wiring).view(product.blocks, 1, -1).numpy())
        for product in reversed(wiring.products)
    ]
    while count != live.sum():
        count = live.sum()
        for product, linked in readers:
            is_read = (linked & live[product.makes].reshape(product.blocks, -1, 1)).any(1)
            live[product.reads[is_read.ravel()]] = True
        if count == live.sum():
            _make_regular(wiring, live)
    return live


def _make_regular(wiring: Wiring, live: np.ndarray) -> None:
    """One repair at a time, since what it revives may make others needless."""
    for product in reversed(wiring.products):
        sides = [groups.reshape(product.blocks, -1) for groups in (product.makes, product.reads)]
        is_used = live[sides[0]].any(1) | live[sides[1]].any(1)
        is_used[0] |= not is_used.any()  # a layer cannot be empty
        for side in sides:
            width = max(live[side].sum(1).max(), 1)
            short = [block for block in side[is_used] if live[block].sum() < width]
            for block in short:  # the blocks of a grouped convolution must be alike
                live[block[~live[block]][: max(width - live[block].sum(), 0)]] = True
            if short:
                return
    for groups in wiring.slots.values():
        live[groups[0]] |= not live[groups].any()


def offsets(product: Product, inputs: Tensor) -> Tensor:
    """What those constant inputs add to each output."""
    values = product.constants.where(inputs, 0).view(product.blocks, -1, 1).to(product.weights)
    return torch.bmm(product.weights.sum(3), values).flatten()
