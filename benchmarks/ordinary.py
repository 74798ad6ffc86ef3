"""Ordinary inputs and loops with known answers, each with a fault that users bring along, or with none.

Each runs as a user would write it, and returns its errors and all that the sampler, the collector and `predict` said.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import qsgmc
from qsgmc.priors import Normal

Loss = Callable[[Tensor, Tensor], Tensor]


class Outcome(NamedTuple):
    """`white` holds the draws, as (draw, direction), in exact sds from the exact mean."""

    white: Tensor
    said: list[str]

    @property
    def is_right(self) -> bool:
        """The bounds leave room for the chance errors of about 30 independent draws."""
        return bool(self.white.mean(0).abs().max() < 0.6 and self.white.std(0).log().abs().max() < math.log(1.6))


def epochs(rows: int, size: int, drop_last: bool = False) -> Iterator[Tensor]:
    while True:
        yield from torch.randperm(rows)[: rows - rows % size * drop_last].split(size)


def loop(
    model: nn.Module,
    x: Tensor,
    loss: Callable[[Tensor], Tensor],
    *,
    steps: int = 5000,
    batch: int = 200,
    thin: int = 10,
    drop_last: bool = False,
    before_step: Callable[[], object] = lambda: None,
    schedule: Callable[[torch.optim.Optimizer], Any] | None = None,
    **options: Any,
) -> tuple[Tensor, list[str]]:
    """`loss` takes row numbers. Returns the flat draws, and the warnings."""
    sampler = qsgmc.QSGNHT(model.parameters(), **{"lr": 0.01, "num_data": len(x), "warmup": 1000} | options)
    scheduler = schedule and schedule(sampler)
    with warnings.catch_warnings(record=True, action="always", category=qsgmc.SamplerWarning) as caught:
        collector = qsgmc.SampleCollector(sampler, model, thin=thin)
        for _, rows in zip(range(steps), epochs(len(x), batch, drop_last), strict=False):
            sampler.zero_grad()
            loss(rows).backward()
            before_step()
            sampler.step()
            scheduler and scheduler.step()
        qsgmc.predict(model, collector.samples, x[:100])
    draws = torch.cat([values[0].reshape(values.shape[1], -1) for values in collector.samples.values()], 1)
    return draws.double(), [str(each.message) for each in caught if each.category is qsgmc.SamplerWarning]


def squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return (outputs - targets).square() / 2


def poisson_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return outputs.exp() - targets * outputs


def logistic_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return F.softplus(outputs) - targets * outputs


def laplace_approximation(x: Tensor, y: Tensor, each_loss: Loss, std: float) -> tuple[Tensor, Tensor]:
    """The mode and the precision of a generalised linear model with a last bias, by Newton's method."""
    x, mode = F.pad(x.double(), (0, 1), value=1), torch.zeros(x.shape[1] + 1, dtype=torch.float64)
    for _ in range(100):
        outputs = (x @ mode).requires_grad_()
        (slopes,) = torch.autograd.grad(each_loss(outputs, y.double()).sum(), outputs, create_graph=True)
        (curvatures,) = torch.autograd.grad(slopes.sum(), outputs)
        precision = (x.T * curvatures) @ x + torch.eye(len(mode)) / std**2
        move = torch.linalg.solve(precision, x.T @ slopes.detach() + mode / std**2)
        mode = mode - move / (1 if each_loss is squared_error else max((x @ move).abs().max().item() / 4, 1))
        if move @ precision @ move < 1e-8:
            break
    return mode, precision


def whitened(draws: Tensor, mode: Tensor, precision: Tensor) -> Tensor:
    precisions, directions = torch.linalg.eigh(precision)
    return (draws - mode) @ directions * precisions.sqrt()


def linear_model(
    x: Tensor,
    y: Tensor,
    each_loss: Loss = squared_error,
    *,
    std: float = 10.0,
    reduce: Callable[[Tensor], Tensor] = torch.mean,
    dropout: float = 0.0,
    clip: Callable[[Iterator[nn.Parameter]], object] = lambda parameters: None,
    **options: Any,
) -> Outcome:
    """A `prior` in the options must be as wide as `std`, or both must be too wide to matter."""
    model = nn.Sequential(nn.Dropout(dropout), nn.Linear(x.shape[1], 1))

    def loss(rows: Tensor) -> Tensor:
        return reduce(each_loss(model(x[rows])[:, 0], y[rows]))

    options = {"prior": Normal(std), "before_step": lambda: clip(model.parameters())} | options
    draws, said = loop(model, x, loss, **options)
    return Outcome(whitened(draws, *laplace_approximation(x, y, each_loss, std)), said)


def regression(
    rows: int = 2000, size: float = 1.0, offset: float = 0.0, scales: tuple[float, ...] = (1,) * 4, **options: Any
) -> Outcome:
    """The true weights are about `size`."""
    x = torch.randn(rows, len(scales)) * torch.tensor(scales) + offset
    return linear_model(x, x @ (size * torch.linspace(1, -1, len(scales))) + size + torch.randn(rows), **options)


def counts(**options: Any) -> Outcome:
    """On an age in years and a flag. A cold start predicts counts of up to 1e27."""
    x = torch.stack([18 + 72 * torch.rand(2000), (torch.rand(2000) < 0.4).float()], 1)
    return linear_model(x, torch.poisson((x @ torch.tensor([0.02, 0.3]) - 0.5).exp()), poisson_error, **options)


def rare_class(unit: float = 1000, **options: Any) -> Outcome:
    """One row in a hundred is positive. One column is an age, and one an income in this `unit`."""
    x = torch.randn(10_000, 3)
    y = torch.bernoulli((x @ torch.tensor([0.8, -0.5, 0.3]) - 5).sigmoid())
    x = x * torch.tensor([1, 10, 2e4 / unit]) + torch.tensor([0, 45, 5e4 / unit])
    return linear_model(x, y, logistic_error, **options)


class _TwoVectors(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.first, self.second = nn.Parameter(torch.zeros(size)), nn.Parameter(torch.zeros(size))

    def forward(self, x: Tensor) -> Tensor:
        return x @ torch.cat([self.first, self.second])


def two_vectors(size: int = 150, **options: Any) -> Outcome:
    """On inputs that differ by 1%."""
    x, model = torch.randn(2000, size), _TwoVectors(size)
    x = torch.cat([x, x + 0.01 * torch.randn_like(x)], 1)
    y, precision = x @ (0.3 * torch.randn(2 * size)) + torch.randn(2000), x.double().T @ x.double()
    precision += torch.eye(2 * size)
    draws, said = loop(model, x, lambda rows: squared_error(model(x[rows]), y[rows]).mean(), prior=Normal(), **options)
    return Outcome(whitened(draws, torch.linalg.solve(precision, (x.T @ y).double()), precision), said)


class _Groups(nn.Module):
    def __init__(self, is_centred: bool) -> None:
        super().__init__()
        self.log_scale, self.values = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(40))
        self.is_centred = is_centred

    def forward(self, groups: Tensor) -> Tensor:
        return self.values[groups] * (1 if self.is_centred else self.log_scale.exp())

    def energy(self) -> Tensor:
        """The log scale has a normal prior of sd 2."""
        log_scale = self.log_scale * self.is_centred
        return (self.values / log_scale.exp()).square().sum() / 2 + 40 * log_scale + self.log_scale.square() / 8


def hierarchy(is_centred: bool = True, **options: Any) -> Outcome:
    """40 group means of 25 rows each, with the prior in the loss. It judges the log of their scale."""
    groups, model = torch.arange(1000) % 40, _Groups(is_centred)
    y = 0.25 * torch.randn(40)[groups] + torch.randn(1000)

    def loss(rows: Tensor) -> Tensor:
        return squared_error(model(groups[rows]), y[rows]).mean() + model.energy() / 1000

    draws, said = loop(model, groups, loss, **options)
    grid = torch.linspace(-12, 2, 2000, dtype=torch.float64)
    variances, squares = (2 * grid).exp() + 1 / 25, y.view(25, 40).mean(0).square().sum()
    weights = (-20 * variances.log() - squares / variances / 2 - grid.square() / 8).softmax(0)
    mean = weights @ grid
    return Outcome((draws[:, :1] - mean) / (weights @ (grid - mean).square()).sqrt(), said)


def _cosine(sampler: torch.optim.Optimizer) -> Any:
    return torch.optim.lr_scheduler.CosineAnnealingLR(sampler, 5000)


_WIDE = (1.0, 3.0, 10.0, 30.0)
# Each takes the options of `loop`.
CASES: dict[str, Callable[..., Outcome]] = {
    "a plain regression": regression,
    "full batches": lambda **more: regression(batch=2000, scales=_WIDE, **more),
    "columns near 2,000": lambda **more: regression(offset=2000, std=1e4, **more),
    "weights near 600": lambda **more: regression(size=600, std=1e4, prior=Normal("learned"), **more),
    "counts": counts,
    "a rare class": rare_class,
    "an income near 50,000": lambda **more: rare_class(unit=1, **more),
    "a hierarchy, not centred": lambda **more: hierarchy(is_centred=False, **more),
    "a hierarchy": hierarchy,
    "a clipped norm": lambda **more: regression(scales=_WIDE, clip=lambda p: nn.utils.clip_grad_norm_(p, 1), **more),
    "clipped values": lambda **more: regression(scales=_WIDE, clip=lambda p: nn.utils.clip_grad_value_(p, 1), **more),
    "dropout": lambda **more: regression(dropout=0.1, **more),
    "a summed loss": lambda **more: regression(reduce=torch.sum, **more),
    "a last batch of one row": lambda **more: regression(rows=2001, **more),
    "a decaying lr": lambda **more: regression(schedule=_cosine, **more),
    "300,000 rows": lambda **more: regression(rows=300_000, **more),
}
