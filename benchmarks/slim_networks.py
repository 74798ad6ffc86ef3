"""The networks of `benchmarks.slimming`, for images of 16 by 16. `width` is a share of the usual one."""

import torch
from torch import Tensor, nn


def _convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1, groups: int = 1) -> nn.Module:
    layer = nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs))


def _narrowed(widths: tuple[int, ...], width: float) -> list[int]:
    return [max(1, round(each * width)) for each in widths]


def _classifier(layers: list[nn.Module], features: int) -> nn.Module:
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(features, 10))


class Residual(nn.Module):
    def __init__(self, inside: list[nn.Module], shortcut: nn.Module) -> None:
        super().__init__()
        self.inside, self.shortcut = nn.Sequential(*inside), shortcut

    def forward(self, x: Tensor) -> Tensor:
        return self.inside(x) + self.shortcut(x)


def resnet(width: float = 1) -> nn.Module:
    widths = _narrowed((16, 32, 64), width)
    layers, inputs = [_convolution(1, widths[0]), nn.ReLU()], widths[0]
    for outputs, stride in zip(widths, (1, 2, 2), strict=True):
        inside = [_convolution(inputs, outputs, stride=stride), nn.ReLU(), _convolution(outputs, outputs)]
        layers += [Residual(inside, nn.Identity() if stride == 1 else _convolution(inputs, outputs, 1, 2)), nn.ReLU()]
        inputs = outputs
    return _classifier(layers, inputs)


def mobilenet(width: float = 1) -> nn.Module:
    """Inverted residual blocks, as in MobileNetV2."""
    first, second, last = _narrowed((16, 32, 96), width)
    layers = [_convolution(1, first, stride=2), nn.ReLU6()]
    for inputs, outputs, stride in ((first, first, 1), (first, second, 2), (second, second, 1)):
        wide = 4 * inputs
        inside = [_convolution(inputs, wide, 1), nn.ReLU6(), _convolution(wide, wide, 3, stride, wide), nn.ReLU6()]
        inside.append(_convolution(wide, outputs, 1))
        layers.append(Residual(inside, nn.Identity()) if stride == 1 else nn.Sequential(*inside))
    return _classifier([*layers, _convolution(second, last, 1), nn.ReLU6()], last)


class Attention(nn.Module):
    """Its sizes come from its own attributes, as Torch-Pruning needs."""

    def __init__(self, features: int, heads: int) -> None:
        super().__init__()
        self.num_heads, self.qkv, self.out = heads, nn.Linear(features, 3 * features), nn.Linear(features, features)

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.qkv(x).unflatten(2, (3, self.num_heads, -1)).permute(2, 0, 3, 1, 4).unbind()
        return self.out(nn.functional.scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2))


class VisionTransformer(nn.Module):
    """Three layers on 16 patches. Each head has four features."""

    def __init__(self, width: float = 1) -> None:
        super().__init__()
        heads, hidden = _narrowed((16, 256), width)
        features, blocks = 4 * heads, []
        self.patches, self.places = nn.Conv2d(1, features, 4, 4), nn.Parameter(torch.randn(1, 16, features) / 10)
        for _ in range(3):
            feed = [nn.Linear(features, hidden), nn.GELU(), nn.Linear(hidden, features)]
            blocks += [[nn.LayerNorm(features), Attention(features, heads)], [nn.LayerNorm(features), *feed]]
        self.blocks = nn.Sequential(*(Residual(inside, nn.Identity()) for inside in blocks))
        self.norm, self.head = nn.LayerNorm(features), nn.Linear(features, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.norm(self.blocks(self.patches(x).flatten(2).transpose(1, 2) + self.places)).mean(1))


NETWORKS = {"residual": resnet, "MobileNet": mobilenet, "transformer": VisionTransformer}
