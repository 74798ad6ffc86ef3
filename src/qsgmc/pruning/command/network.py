"""The networks, their inputs, and how their predictions are scored."""

import operator
from typing import ClassVar, Self, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .data import CLASSES, SIDE
from .records import Scores

_CALIBRATION_BINS = 15


def normalise(images: Tensor) -> Tensor:
    return images.float().div_(255).sub_(0.1307).div_(0.3081)


class Classifier(nn.Module):
    """A chain of layers, in the order of `layers`, with a ReLU after all but the last."""

    # Of one input, and the units of the layers before the last.
    shape: ClassVar[tuple[int, ...]]
    units: ClassVar[tuple[int, ...]]
    weights: ClassVar[int]

    @property
    def layers(self) -> list[nn.Linear | nn.Conv2d]:
        return list(self.children())  # type: ignore[arg-type]

    def __init__(self, units: tuple[int, ...] = ()) -> None:
        """With `units`, it is narrower than the usual one."""
        super().__init__()

    @torch.no_grad()
    def narrowed(self, units: tuple[int, ...]) -> Self:
        """A new network with so many units of each layer, those with the largest weights. The rest are folded."""
        with torch.device("meta"):
            narrow = type(self)(units)
        tensors, earlier = {}, None
        for (name, layer), count in zip(self.named_children(), (*units, CLASSES), strict=True):
            weight, bias = cast(Tensor, layer.weight), cast(Tensor, layer.bias)
            order = weight.flatten(1).norm(dim=1).argsort(descending=True, stable=True)
            kept = order[:count].sort().values
            if earlier is not None:
                inputs, gone, constants = earlier
                blocks = weight.view(len(weight), len(inputs) + len(gone), -1)
                weight, bias = blocks[:, inputs], bias + blocks[:, gone].sum(2) @ constants
            tensors[f"{name}.weight"] = weight[kept].view(narrow.get_parameter(f"{name}.weight").shape)
            tensors[f"{name}.bias"], earlier = bias[kept], (kept, order[count:], bias[order[count:]].relu())
        narrow.load_state_dict(tensors, assign=True)
        return narrow

    @torch.no_grad()
    def dense(self, centre: Tensor) -> dict[str, Tensor]:
        """Plain tensors of the usual sizes, for the inputs themselves. It was trained on `inputs - centre`."""
        with torch.device("meta"):
            usual = type(self)().state_dict()
        tensors = {name: torch.zeros_like(blank, device="cpu") for name, blank in usual.items()}
        for name, tensor in tensors.items():
            values = operator.attrgetter(name)(self)
            if name == "fc1.bias" and len(self.shape) == 1:  # a convolution's inputs are not centred
                values = values - self.layers[0].weight @ centre
            tensor[tuple(map(slice, values.shape))] = values.cpu()
        return tensors


class Network(Classifier):
    """The paper's 784-200-10."""

    shape, units, weights = (SIDE * SIDE,), (200,), 158_800

    def __init__(self, units: tuple[int, ...] = units) -> None:
        super().__init__()
        self.fc1 = nn.Linear(SIDE * SIDE, units[0])
        self.fc2 = nn.Linear(units[0], CLASSES)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.fc2(self.fc1(inputs).relu())


class LeNet5(Classifier):
    """LeNet-5-Caffe, with a ReLU after each convolution too."""

    shape, units, weights = (1, SIDE, SIDE), (20, 50, 500), 430_500

    def __init__(self, units: tuple[int, ...] = units) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(1, units[0], 5)
        self.conv2 = nn.Conv2d(units[0], units[1], 5)
        self.fc1 = nn.Linear(16 * units[1], units[2])
        self.fc2 = nn.Linear(units[2], CLASSES)

    def forward(self, inputs: Tensor) -> Tensor:
        # Channels last, in which a CPU is twice as fast.
        x = inputs.reshape(-1, SIDE, SIDE, 1).permute(0, 3, 1, 2)
        x = F.max_pool2d(self.conv1(x), 2).relu()
        x = F.max_pool2d(self.conv2(x), 2).relu()
        return self.fc2(self.fc1(x.flatten(1)).relu())


NETWORKS: dict[str, type[Classifier]] = {"mlp": Network, "lenet5": LeNet5}


def score(probabilities: Tensor, labels: Tensor) -> Scores:
    """Accuracy, mean negative log-likelihood, and expected calibration error over equal bins of confidence."""
    probabilities, labels = probabilities.cpu().double(), labels.cpu()
    confidence, guesses = probabilities.max(1)
    right = (guesses == labels).double()
    bins = (confidence * _CALIBRATION_BINS).long().clamp(0, _CALIBRATION_BINS - 1)
    gaps = torch.bincount(bins, weights=right - confidence)
    likelihoods = probabilities.gather(1, labels[:, None]).clamp_min(torch.finfo(torch.float32).tiny)
    return {
        "accuracy": right.mean().item(),
        "nll": -likelihoods.log().mean().item(),
        "ece": gaps.abs().sum().item() / len(labels),
    }
