"""The rules for convolutions and layer norms, forward and backward."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .tape import ZERO, Slots

Sizes = Sequence[int]


def _patches(values: np.ndarray, kernel: Sizes, stride: Sizes, padding: Sizes, dilation: Sizes, edge: int) -> Any:
    """From (batch, channel, ...) to (batch, place, what a filter sees there). The padding holds `edge`."""
    count = len(kernel)
    stride, padding, dilation = (np.broadcast_to(each, count) for each in (stride, padding, dilation))  # type: ignore[assignment]
    padded = np.pad(values, [(0, 0), (0, 0), *((size, size) for size in padding)], constant_values=edge)
    spans = [(size - 1) * step + 1 for size, step in zip(kernel, dilation, strict=True)]
    windows: Any = sliding_window_view(padded, spans, tuple(range(2, 2 + count)))  # type: ignore[call-overload]
    windows = windows[(..., *(slice(None, None, step) for step in (*stride, *dilation)))]
    return np.moveaxis(windows, 1, 1 + count).reshape(len(values), -1, values.shape[1] * math.prod(kernel))


def _flat(x: Slots, kept: int) -> Slots:
    """With all axes after the first so many as one."""
    return x.moved(np.reshape, (*x.ids.shape[:kept], -1))


def convolution(x: Slots, weight: Slots, bias: Slots | None, *options: Any) -> Slots | None:
    *geometry, transposed, _, groups = options
    if transposed or groups > 1:
        return None
    patches = x.moved(_patches, weight.ids.shape[2:], *geometry, ZERO)
    found = patches[:, None].dot(_flat(weight, 1)[:, None])
    return found if bias is None else found + bias[:, None]


def convolution_backward(g: Slots, x: Slots, weight: Slots, _: object, *options: Any) -> tuple[Slots, ...] | None:
    *geometry, transposed, _, groups, _ = options
    if transposed or groups > 1:
        return None
    # The padding's share goes to one more place, which is dropped.
    places = _patches(np.arange(x.ids.size).reshape(x.ids.shape), weight.ids.shape[2:], *geometry, x.ids.size)  # type: ignore[call-arg]
    by_place = _flat(g, 2).moved(np.swapaxes, 1, 2)
    for_patches = by_place[:, :, None].dot(_flat(weight, 1).moved(np.transpose))
    for_input = x.tape.constant(np.zeros(x.ids.size + 1)).added_at(places, for_patches)[:-1]
    by_channel = _flat(g.moved(np.swapaxes, 0, 1), 1)
    patches = _flat(Slots(x.tape, np.append(x.ids, np.int32(ZERO))[places]).moved(np.moveaxis, -1, 0), 1)
    return for_input, by_channel[:, None].dot(patches), by_channel.reduce("add", 1)


def _rows(x: Slots, shape: Sizes) -> Slots:
    return x.moved(np.reshape, (-1, math.prod(shape)))


def _row_means(x: Slots) -> Slots:
    return x.reduce("add", 1) / x.ids.shape[1]


def layer_norm(x: Slots, shape: Sizes, weight: Slots | None, bias: Slots | None, eps: float) -> tuple[Slots, ...]:
    """The result, the means and the reciprocals of the standard deviations."""
    mean = _row_means(x := _rows(x, shape))
    centred = x - mean
    scale = 1 / (_row_means(centred * centred) + eps).then("sqrt")
    found = centred * scale * (1.0 if weight is None else _rows(weight, shape))
    return found + (0.0 if bias is None else _rows(bias, shape)), mean, scale


def layer_norm_backward(
    g: Slots, x: Slots, shape: Sizes, mean: Slots, scale: Slots, weight: Slots | None, *_: object
) -> tuple[Slots, ...]:
    g, scale = _rows(g, shape), _rows(scale, [1])
    normed = (_rows(x, shape) - _rows(mean, [1])) * scale
    inner = g if weight is None else g * _rows(weight, shape)
    for_input = scale * (inner - _row_means(inner) - normed * _row_means(inner * normed))
    return for_input, (g * normed).reduce("add", 0), g.reduce("add", 0)
