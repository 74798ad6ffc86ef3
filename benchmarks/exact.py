"""Minibatch posteriors with known answers, for the warm-up's benchmark and its tests.

Each runs many chains at once, with batches of their own, and returns its draws as (chain, draw, ...).
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import qsgmc
from qsgmc.priors import Normal

ORDERS = ("shuffled", "independent", "fixed", "sorted", "full")


def batches(order: str, rows: int, size: int, chains: int) -> Iterator[Tensor]:
    """Row numbers as (chain, size). `fixed` repeats one random order, and `sorted` the order of the data."""
    fixed = torch.stack([torch.randperm(rows) for _ in range(chains)])
    while True:
        if order == "independent":
            yield torch.randint(rows, (chains, size))
        elif order == "shuffled":
            yield from torch.stack([torch.randperm(rows) for _ in range(chains)]).split(size, 1)
        else:
            ordered = torch.arange(rows).expand(chains, -1)
            yield from (fixed if order == "fixed" else ordered).split(rows if order == "full" else size, 1)


def run(
    gradient: Callable[[Tensor], Tensor], start: Tensor, steps: int, kind: Any = qsgmc.QSGNHT, **options: Any
) -> tuple[Tensor, dict[str, Tensor]]:
    """Every fifth step after the warm-up, or without one after the first third; and the last statistics."""
    w = start.clone().requires_grad_()
    sampler, draws = kind([w], chains=len(w), **options), []
    for step in range(steps):
        w.grad = gradient(w.detach())
        sampler.step()
        if step >= (options.get("warmup") or steps // 3) and step % 5 == 0:
            draws.append(w.detach().clone())
    return torch.stack(draws, 1), sampler.stats


class Regression:
    """Five columns whose scales span a factor of 300, with unit noise. The rows are sorted by their target."""

    def __init__(self, rows: int = 16_384, scales: tuple[float, float] = (0.1, 30.0)) -> None:
        generator = torch.Generator().manual_seed(0)
        x = torch.randn(rows, 5, generator=generator) * torch.logspace(*torch.tensor(scales).log10(), 5)
        y = x @ torch.tensor([3.0, -1.0, 0.5, 0.2, -0.1]) + torch.randn(rows, generator=generator)
        self.x, self.y = x[y.argsort()], y.sort().values
        precision = self.x.double().T @ self.x.double() + torch.eye(5) / 100
        self.mean = torch.linalg.solve(precision, self.x.double().T @ self.y.double())
        self.sd = precision.inverse().diag().sqrt()

    def sample(
        self, order: str, chains: int, steps: int, size: int = 128, **options: Any
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The draws in posterior sds from the posterior mean."""
        feed, square = batches(order, len(self.y), size, chains), (self.x.T @ self.x / len(self.y)).double()
        cross = self.x.double().T @ self.y.double() / len(self.y)

        def gradient(w: Tensor) -> Tensor:
            if order == "full":
                return (w.double() @ square - cross).float()
            rows = next(feed)
            x = self.x.index_select(0, rows.flatten()).view(*rows.shape, -1)
            return ((w[:, None] @ x.mT - self.y.take(rows)[:, None]) @ x)[:, 0] / rows.shape[1]

        draws, stats = run(gradient, torch.zeros(chains, 5), steps, num_data=len(self.y), prior=Normal(10), **options)
        return (draws - self.mean) / self.sd, stats


def embedding(order: str, chains: int, steps: int, rows: int = 4000, size: int = 32, **options: Any) -> Tensor:
    """One row in 90% of the examples and twenty in 0.5% each, under unit noise. The draws are in posterior sds."""
    generator = torch.Generator().manual_seed(0)
    tokens = torch.cat([torch.arange(1, 21).repeat(rows // 200), torch.zeros(rows * 9 // 10, dtype=torch.long)])
    y, feed = torch.randn(rows, generator=generator) + 1, batches(order, rows, size, chains)
    precision = tokens.bincount() + 1

    def gradient(w: Tensor) -> Tensor:
        batch = next(feed)
        seen = tokens.take(batch)
        return torch.zeros_like(w).scatter_add_(1, seen, (w.gather(1, seen) - y.take(batch)) / batch.shape[1])

    draws, _ = run(gradient, torch.zeros(chains, 21), steps, num_data=rows, prior=Normal(), **options)
    return (draws - tokens.bincount(y) / precision) * precision.sqrt()


class LinearLayer:
    """A layer that is linear in its weights, with unit noise. `features` are what each output is linear in.

    They are (example, place, feature), with more than one place for a convolution, and a last 1 for a bias.
    """

    def __init__(self, layer: nn.Module, x: Tensor, features: Tensor, std: float) -> None:
        self.layer, self._x, self._std = layer, x, std
        flat = features.flatten(0, 1).double()
        truth = 0.1 * torch.randn(flat.shape[1], len(layer.weight), dtype=torch.float64)
        y = flat @ truth + torch.randn(len(flat), len(layer.weight))
        self._y = y.view(len(x), -1, len(layer.weight)).mT.float()
        precision = flat.T @ flat + torch.eye(flat.shape[1]) / std**2
        self._mean = torch.linalg.solve(precision, flat.T @ y).T
        self._precisions, self._eigenvectors = torch.linalg.eigh(precision)

    @classmethod
    def dense(cls, x: Tensor, outputs: int, std: float, bias: bool = True) -> "LinearLayer":
        return cls(nn.Linear(x.shape[1], outputs, bias), x, F.pad(x, (0, int(bias)), value=1)[:, None], std)

    @classmethod
    def convolution(cls, images: Tensor, outputs: int, size: int, stride: int, std: float) -> "LinearLayer":
        patches = F.unfold(images, size, stride=stride).mT
        return cls(nn.Conv2d(images.shape[1], outputs, size, stride), images, F.pad(patches, (0, 1), value=1), std)

    def sample(self, steps: int, size: int, **options: Any) -> tuple[qsgmc.Samples, dict[str, Tensor]]:
        """One chain from a cold start, on shuffled epochs."""
        self.layer.reset_parameters()
        sampler = qsgmc.QSGNHT(self.layer.parameters(), num_data=len(self._x), prior=Normal(self._std), **options)
        collector, feed = qsgmc.SampleCollector(sampler, self.layer, thin=5), batches("shuffled", len(self._x), size, 1)
        for _ in range(steps):
            (rows,) = next(feed)
            sampler.zero_grad()
            errors = self.layer(self._x[rows]).flatten(1) - self._y[rows].flatten(1)
            (errors.square().sum() / (2 * len(rows))).backward()
            sampler.step()
        return collector.samples, sampler.stats

    def whitened(self, samples: qsgmc.Samples) -> Tensor:
        """In sds from the exact mean, as (draw, output, eigenvector). The loosest direction is the first."""
        draws = torch.cat([values[0].reshape(*values.shape[1:3], -1) for values in samples.values()], 2)
        return (draws - self._mean) @ self._eigenvectors * self._precisions.sqrt()


def six_columns(rows: int = 1024) -> Tensor:
    """Each is one shared normal plus 0.05 of its own."""
    return torch.randn(rows, 1) + 0.05 * torch.randn(rows, 6)


def wide_scale(x: Tensor, sd: float, outputs: int = 32, steps: int = 1800, **options: Any) -> list[float]:
    """The rms of a layer's weights under `Normal("learned")` at each step, over exact. The true ones have this `sd`."""
    y, layer = (
        x @ (sd * torch.randn(x.shape[1], outputs)) + torch.randn(len(x), outputs),
        nn.Linear(x.shape[1], outputs, False),
    )
    curvatures, eigenvectors = torch.linalg.eigh(x.double().T @ x.double())
    pulls = (eigenvectors.T @ x.double().T @ y.double()).square().sum(1)
    variances = torch.logspace(-6, 3, 4000, dtype=torch.float64)
    precisions = curvatures + 1 / variances[:, None]
    evidence = (pulls / precisions - outputs * (precisions * variances[:, None]).log()).sum(1) / 2
    exact = (evidence - variances.log() - 0.01 / variances).softmax(0) @ variances.sqrt()

    sampler = qsgmc.QSGNHT(layer.parameters(), 0.01, num_data=len(x), prior=Normal("learned"), warmup=1200, **options)
    feed, found = batches("shuffled", len(x), 128, 1), []
    for _ in range(steps):
        (rows,) = next(feed)
        sampler.zero_grad()
        ((layer(x[rows]) - y[rows]).square().sum(1).mean() / 2).backward()
        sampler.step()
        found.append((layer.weight.detach().square().mean().sqrt() / exact).item())
    return found


class LearnedScale:
    """A regression with unit noise under `Normal("learned")`, solved by quadrature over the prior's variance."""

    def __init__(self, rows: int = 64, columns: int = 16, sd: float = 0.2) -> None:
        generator = torch.Generator().manual_seed(0)
        self.x = torch.randn(rows, 1, generator=generator) + 0.7 * torch.randn(rows, columns, generator=generator)
        self.y = self.x @ (sd * torch.randn(columns, generator=generator)) + torch.randn(rows, generator=generator)
        self._curvatures, self._eigenvectors = torch.linalg.eigh(self.x.double().T @ self.x.double())

    def whitened(self, draws: Tensor, temperature: float = 1.0) -> Tensor:
        """In exact sds from the exact mean, along each eigenvector. The temperature acts on the likelihood."""
        pull = (self.x.T @ self.y).double() @ self._eigenvectors / temperature
        variances = torch.logspace(-5, 3, 2000, dtype=torch.float64)[:, None]
        precisions = self._curvatures / temperature + 1 / variances
        evidence = (pull.square() / precisions - (precisions * variances).log()).sum(1, keepdim=True) / 2
        # The inverse-gamma(1, 0.01) density of the variance's logarithm.
        weights = (evidence - variances.log() - 0.01 / variances).softmax(0)
        mean = (weights * pull / precisions).sum(0)
        variance = (weights * (1 / precisions + (pull / precisions - mean).square())).sum(0)
        return (draws.double() @ self._eigenvectors - mean) / variance.sqrt()

    def sample(self, chains: int, steps: int, size: int = 16, **options: Any) -> Tensor:
        feed = batches("shuffled", len(self.y), size, chains)

        def gradient(w: Tensor) -> Tensor:
            rows = next(feed)
            return ((w[:, None] @ self.x[rows].mT - self.y[rows][:, None]) @ self.x[rows])[:, 0] / size

        start = torch.zeros(chains, self.x.shape[1])
        draws, _ = run(gradient, start, steps, num_data=len(self.y), prior=Normal("learned"), **options)
        return self.whitened(draws, options.get("temperature", 1.0))
