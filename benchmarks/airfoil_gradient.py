"""The gradient of the stacked airfoil networks on the whole data set, by hand.

Autograd spends three times as long on these narrow layers, which adds up over 100,000 steps.
Every method gets this gradient, and a test checks it against autograd's.
"""

import math
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor, nn

from qsgmc.native.compiler import use_wide_vectors

from .tasks import LEAST_SD

# The rows that go through the network together, and the units of a layer. Narrower layers are padded with zeros.
TILE, WIDTH = 256, 16
f32, compiled = np.float32, numba.njit(fastmath=True, error_model="numpy", cache=True)
LOWEST = f32(-1e30)


@compiled
def _multiply(w: Any, bias: Any, values: Any, out: Any, rows: int, columns: int, least: Any) -> None:
    """`max(w @ values + bias, least)`, where `w` is 0 beyond its `rows` and `columns`."""
    use_wide_vectors()
    for o in range(rows):
        start = bias[o]
        for t in range(TILE):
            out[o, t] = start
        for i in range(0, columns, 4):  # four terms at a time stay in registers
            a, b, c, d, floor = w[o, i], w[o, i + 1], w[o, i + 2], w[o, i + 3], least if i + 4 >= columns else LOWEST
            for t in range(TILE):
                terms = a * values[i, t] + b * values[i + 1, t] + c * values[i + 2, t] + d * values[i + 3, t]
                out[o, t] = max(out[o, t] + terms, floor)


@compiled
def _add_products(slopes: Any, values: Any, weight_grad: Any, bias_grad: Any) -> None:
    use_wide_vectors()
    for o in range(len(bias_grad)):
        for i in range(0, weight_grad.shape[1], 4):
            a = b = c = d = total = f32(0)
            for t in range(TILE):
                slope = slopes[o, t]
                a, b = a + slope * values[i, t], b + slope * values[i + 1, t]
                c, d = c + slope * values[i + 2, t], d + slope * values[i + 3, t]
                total += slope
            weight_grad[o, i] += a
            if i + 3 < weight_grad.shape[1]:  # the widths are 5 and 16
                weight_grad[o, i + 1] += b
                weight_grad[o, i + 2] += c
                weight_grad[o, i + 3] += d
        bias_grad[o] += total


@compiled
def _gradients(weights: Any, biases: Any, x: Any, y: Any, weight_grads: Any, bias_grads: Any) -> None:
    use_wide_vectors()
    layers, none = len(weights), np.zeros(WIDTH, f32)
    values, slopes = np.zeros((layers + 1, WIDTH, TILE), f32), np.zeros((layers + 1, WIDTH, TILE), f32)
    forth, back = np.zeros((layers, WIDTH, WIDTH), f32), np.zeros((layers, WIDTH, WIDTH), f32)
    for chain in range(len(weights[0])):
        for layer in range(layers):
            for (o, i), w in np.ndenumerate(weights[layer][chain]):
                forth[layer, o, i] = back[layer, i, o] = w
        for start in range(0, len(y), TILE):
            count = min(TILE, len(y) - start)
            for i in range(x.shape[1]):
                for t in range(count):
                    values[0, i, t] = x[start + t, i]
            for layer in range(layers):
                (_, rows, columns), least = weights[layer].shape, f32(0) if layer + 1 < layers else LOWEST
                _multiply(forth[layer], biases[layer][chain], values[layer], values[layer + 1], rows, columns, least)
            slopes[layers, :2] = 0
            for t in range(count):
                error, raw = values[layers, 0, t] - y[start + t], values[layers, 1, t]
                small = math.exp(-abs(raw))
                sd = max(raw, f32(0)) + math.log1p(small) + f32(LEAST_SD)
                sigmoid = (f32(1) if raw > 0 else small) / (f32(1) + small)
                slopes[layers, 0, t] = error / (sd * sd) / len(y)
                slopes[layers, 1, t] = (1 - (error / sd) ** 2) / sd * sigmoid / len(y)
            for layer in range(layers - 1, -1, -1):
                below, slope = values[layer], slopes[layer]
                _add_products(slopes[layer + 1], below, weight_grads[layer][chain], bias_grads[layer][chain])
                if layer:
                    _multiply(back[layer], none, slopes[layer + 1], slope, WIDTH, weights[layer].shape[1], LOWEST)
                    for i in range(WIDTH):
                        for t in range(TILE):
                            slope[i, t] = slope[i, t] * f32(below[i, t] > 0)


def backward(stack: nn.Module, x: Tensor, y: Tensor) -> None:
    """Set each `grad` to that of the sum over chains of each one's mean `gaussian_loss`."""
    parameters = list(stack.parameters())
    values = [p.detach().numpy() for p in parameters]
    grads = [np.zeros_like(array) for array in values]
    _gradients(tuple(values[::2]), tuple(values[1::2]), x.numpy(), y.numpy(), tuple(grads[::2]), tuple(grads[1::2]))
    for parameter, grad in zip(parameters, grads, strict=True):
        parameter.grad = torch.from_numpy(grad)
