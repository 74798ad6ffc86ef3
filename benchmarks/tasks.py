"""The networks and data sets of `benchmarks.networks`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from qsgmc.pruning.command import data

Split = tuple[Tensor, Tensor]
# A regression network's sd is the softplus of its second output, plus this.
LEAST_SD = 1e-6
# How many shifted images there are, and how many unfamiliar ones.
_UNUSUAL = 2000


@dataclass
class Task:
    train: Split
    validation: Split
    test: Split
    model: Callable[[], nn.Module]
    # The mean negative log-likelihood of one model's outputs.
    loss: Callable[[Tensor, Tensor], Tensor]
    # Of the outputs of several models or draws, stacked. The first score is the one to tune on; lower is better.
    scores: Callable[[Tensor, Tensor], dict[str, float]]
    # For images: the first of the test images "shifted", and as many "unfamiliar" ones.
    unusual: dict[str, Tensor] = field(default_factory=dict)

    @property
    def inputs(self) -> dict[str, Tensor]:
        """All that a method must predict."""
        return {"validation": self.validation[0], "test": self.test[0], **self.unusual}

    @property
    def num_data(self) -> int:
        return self.train[1].numel()


def mean_and_sd(outputs: Tensor) -> tuple[Tensor, Tensor]:
    return outputs[..., 0], F.softplus(outputs[..., 1]) + LEAST_SD


def gaussian_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    mean, sd = mean_and_sd(outputs)
    return (sd.log() + ((targets - mean) / sd).square() / 2).mean() + math.log(2 * math.pi) / 2


def gaussian_scores(outputs: Tensor, targets: Tensor) -> dict[str, float]:
    """LPPD is the mean log of the mixture's density. NLL scores one Gaussian with the mixture's mean and variance."""
    mean, sd = mean_and_sd(outputs.double())
    each = torch.distributions.Normal(mean, sd, validate_args=False).log_prob(targets)
    variance = mean.var(0, correction=0) + sd.square().mean(0)
    whole = torch.distributions.Normal(mean.mean(0), variance.sqrt(), validate_args=False)
    return {
        "-LPPD": math.log(len(each)) - each.logsumexp(0).mean().item(),
        "RMSE": (mean.mean(0) - targets).square().mean().sqrt().item(),
        "NLL": -whole.log_prob(targets).mean().item(),
    }


def class_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    return F.cross_entropy(outputs.flatten(0, -2), targets.flatten())


def _mixture(outputs: Tensor) -> Tensor:
    return outputs.log_softmax(-1).logsumexp(0) - math.log(len(outputs))


def class_scores(outputs: Tensor, targets: Tensor) -> dict[str, float]:
    mixture = _mixture(outputs)
    return {
        "NLL": class_loss(mixture, targets).item(),
        "accuracy": (mixture.argmax(-1) == targets).double().mean().item(),
    }


def unusual_scores(outputs: dict[str, Tensor], targets: Tensor) -> dict[str, float]:
    """The AUROC is the chance that an unfamiliar image gets a higher entropy than a test image."""
    count = outputs["shifted"].shape[1]
    known, strange = (
        torch.special.entr(_mixture(outputs[name][:, :count].double()).exp()).sum(-1) for name in ("test", "unfamiliar")
    )
    return {
        "NLL, shifted": class_scores(outputs["shifted"], targets[:count])["NLL"],
        "AUROC": (strange[:, None] > known).double().mean().item(),
    }


def perceptron(widths: list[int]) -> nn.Module:
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def regression(folder: Path, name: str, hold_out: bool) -> Task:
    """A UCI set, as in scikit-learn-contrib/bde. Without `hold_out`, the validation rows are training rows too."""
    from sklearn.model_selection import train_test_split

    train, test = train_test_split(np.loadtxt(folder / "uci" / f"{name}.data"), test_size=0.2, random_state=0)
    train, test = ((part - train.mean(0)) / train.std(0) for part in (train, test))
    rest, validation = train_test_split(train, test_size=0.15, random_state=0)
    parts = (torch.tensor(part, dtype=torch.float32) for part in (rest if hold_out else train, validation, test))
    splits = [(part[:, :-1].contiguous(), part[:, -1].contiguous()) for part in parts]
    widths = [train.shape[1] - 1, 16, 16, 16, 16, 2]
    return Task(*splits, lambda: perceptron(widths), gaussian_loss, gaussian_scores)


def convnet() -> nn.Module:
    def block(inputs: int, outputs: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, 2, 1), nn.BatchNorm2d(outputs), nn.ReLU()]

    return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *block(1, 16), *block(16, 32), nn.Flatten(), nn.Linear(1568, 10))


def pixels(images: Tensor, side: int = 28, shift: int = 0) -> Tensor:
    """From bytes, moved down and right by `shift`, averaged to `side` by `side`, and standardised."""
    squares = F.pad(images.view(-1, 1, 28, 28) / 255, (shift, -shift, shift, -shift))
    return (F.avg_pool2d(squares, 28 // side).flatten(1) - 0.286) / 0.353


def images(dataset: str, size: int, side: int, folder: Path, model: Callable[[], nn.Module]) -> Task:
    """The first `size` training images, but never the last twelfth, which is for validation.

    The unfamiliar images are MNIST's digits, from `folder`. For the sample of MNIST they are its own, inverted.
    """
    train, test = data.load(dataset, None)
    strange = 255 - test.images if dataset == "sample" else data.load("mnist", folder)[1].images
    x, edge = pixels(train.images, side), len(train.images) * 11 // 12
    size = min(size, edge)
    splits = (x[:size], train.labels[:size]), (x[edge:], train.labels[edge:]), (pixels(test.images, side), test.labels)
    unusual = {"shifted": pixels(test.images[:_UNUSUAL], side, 2), "unfamiliar": pixels(strange[:_UNUSUAL], side)}
    return Task(*splits, model, class_loss, class_scores, unusual)


class Transformer(nn.Module):
    def __init__(self, letters: int, context: int, width: int = 48) -> None:
        super().__init__()
        self.letters, self.places = nn.Embedding(letters, width), nn.Parameter(torch.randn(context, width) / 10)
        options = {"dropout": 0.0, "batch_first": True, "norm_first": True}
        self.layers = nn.ModuleList(nn.TransformerEncoderLayer(width, 2, 2 * width, **options) for _ in range(2))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, letters))
        self.register_buffer("causal", nn.Transformer.generate_square_subsequent_mask(context), persistent=False)

    def forward(self, text: Tensor) -> Tensor:
        x = self.letters(text) + self.places
        for layer in self.layers:
            x = layer(x, self.causal, is_causal=True)
        return self.head(x)


def characters(size: int, context: int = 32) -> Task:
    """The help topics that ship with Python, without their repeated paragraphs, in windows that do not overlap."""
    paragraphs = dict.fromkeys(" ".join(part.split()) for name in sorted(topics) for part in topics[name].split("\n\n"))
    letters, text = torch.tensor(list(" ".join(paragraphs).encode("ascii", "ignore"))).unique(return_inverse=True)
    windows = text.unfold(0, context + 1, context + 1)
    windows = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))]
    parts = windows[1200:][: size // context], windows[:600], windows[600:1200]
    splits = [(part[:, :-1], part[:, 1:]) for part in parts]
    return Task(*splits, lambda: Transformer(len(letters), context), class_loss, class_scores)
