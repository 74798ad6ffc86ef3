"""The paper's 784-200-10 network, its inputs, and how its predictions are scored."""

import torch
from torch import Tensor, nn

from .data import CLASSES, SIDE
from .records import Scores

_CALIBRATION_BINS = 15


def normalise(images: Tensor) -> Tensor:
    return images.float().div_(255).sub_(0.1307).div_(0.3081)


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.fc1 = nn.Linear(SIDE * SIDE, 200)
        self.fc2 = nn.Linear(200, CLASSES)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.fc2(self.fc1(inputs).relu())

    @torch.no_grad()
    def dense(self, centre: Tensor) -> dict[str, Tensor]:
        """Plain tensors of this network, which was trained on `inputs - centre`, for the inputs themselves."""
        tensors = {
            "fc1.weight": self.fc1.weight,
            "fc1.bias": self.fc1.bias - self.fc1.weight @ centre,
            "fc2.weight": self.fc2.weight,
            "fc2.bias": self.fc2.bias,
        }
        return {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items()}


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
