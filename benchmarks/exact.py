"""Minibatch posteriors with known answers, for the warm-up's benchmark and its tests.

Each runs many chains at once, with batches of their own, and returns its draws as (chain, draw, ...).
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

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
