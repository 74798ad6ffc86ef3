"""The optimizers and samplers whose `step()` is timed."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

import qsgmc
from qsgmc.priors import Lp, Normal

DATA = 60_000
OPTIMIZERS: dict[str, Callable[[Any], Any]] = {
    "SGD": lambda p: torch.optim.SGD(p, 1e-3, momentum=0.9),
    "SGD, fused": lambda p: torch.optim.SGD(p, 1e-3, momentum=0.9, fused=True),
    "Adam": lambda p: torch.optim.Adam(p),
    "Adam, fused": lambda p: torch.optim.Adam(p, fused=True),
    "QSGNHT": lambda p: qsgmc.QSGNHT(p, num_data=DATA),
    "QSGNHT, Normal": lambda p: qsgmc.QSGNHT(p, num_data=DATA, prior=Normal()),
    "QSGNHT, Lp": lambda p: qsgmc.QSGNHT(p, num_data=DATA, prior=Lp(1.0)),
    "QSGNHT, learned mass": lambda p: warmed_up(qsgmc.QSGNHT(p, num_data=DATA, prior=Normal(), warmup=4, directions=0)),
    "QSGNHT, learned mass and scale": lambda p: warmed_up(
        qsgmc.QSGNHT(p, num_data=DATA, prior=Normal("learned"), warmup=4, directions=0)
    ),
    "QSGNHT, descending": lambda p: qsgmc.QSGNHT(p, num_data=DATA, prior=Normal(), warmup=10**9, directions=0),
    "QSGNHT, fused=False": lambda p: qsgmc.QSGNHT(p, num_data=DATA, fused=False),
}


def warmed_up(sampler: Any) -> Any:
    for _ in range(sampler.param_groups[0]["warmup"] + 2):
        sampler.step()
    return sampler


def step_alone(make: Callable[[Any], Any], model: nn.Module) -> Callable[[], Any]:
    params = list(model.parameters())
    for p in params:
        p.grad = 1e-4 * torch.randn_like(p)
    return make(params).step
