"""The methods of `benchmarks.networks`. Each trains a `Learner`, and returns the outputs of its networks or draws."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import qsgmc
from qsgmc.langevin.warmup import descent_steps
from qsgmc.priors import Normal

from . import airfoil_gradient
from .tasks import Task

Settings = dict[str, Any]
# For each of a task's `inputs`, with a leading axis of networks.
Outputs = dict[str, Tensor]
# The training inputs on which a draw's BatchNorm statistics are worked out, and the inputs in one forward pass.
_NORM_ROWS, _ROWS_AT_ONCE = 2000, 250


class Learner:
    """One network on shuffled batches; or, where the task has `chains`, that many on the whole data set."""

    def __init__(self, task: Task, spec: Settings) -> None:
        self.task, self.spec, self.chains = task, spec, spec.get("chains")
        self._batches = self._shuffled(spec.get("batch_size", 0))
        # Those spent on training, without those spent on predictions.
        self.seconds = 0.0
        self.start_anew()

    def start_anew(self) -> None:
        copies = [self.task.model() for _ in range(self.chains or 1)]
        self.one_copy, self.model = copies[0], qsgmc.Chains(copies) if self.chains else copies[0]

    def _shuffled(self, size: int) -> Iterator[Tensor]:
        while True:
            rows = len(self.task.train[0])
            yield from torch.randperm(rows)[: rows - rows % size].split(size)

    def backward(self) -> None:
        x, y = self.task.train
        if self.chains:
            airfoil_gradient.backward(self.model, x, y)
        else:
            rows = next(self._batches)
            self.model.zero_grad()
            self.task.loss(self.model(x[rows]), y[rows]).backward()

    def train(self, steps: int, *actions: Callable[[], object]) -> None:
        start = time.perf_counter()
        for _ in range(steps):
            for action in actions:
                action()
        self.seconds += time.perf_counter() - start

    @property
    def norm_inputs(self) -> Tensor | None:
        has_norms = any(isinstance(module, nn.BatchNorm2d) for module in self.one_copy.modules())
        return self.task.train[0][:_NORM_ROWS] if has_norms else None

    @torch.no_grad()
    def outputs(self) -> Outputs:
        self.model.eval()
        found = {
            name: self.model(x) if self.chains else torch.cat(list(map(self.model, x.split(_ROWS_AT_ONCE))))[None]
            for name, x in self.task.inputs.items()
        }
        self.model.train()
        return found


def _joined(outputs: list[Outputs]) -> Outputs:
    return {name: torch.cat([each[name] for each in outputs]) for name in outputs[0]}


def _fit(learner: Learner, optimizer: Any, steps: int, backward: Callable[[], None]) -> None:
    """With a short rise of the lr, and then a cosine down to 0."""
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(20 * (step + 1) / steps, (1 + math.cos(math.pi * step / steps)) / 2)
    )
    learner.train(steps, backward, optimizer.step, schedule.step)


def adamw(learner: Learner, setting: Settings, members: int = 1) -> Outputs:
    found = []
    for member in range(members):
        if member:
            learner.start_anew()
        optimizer = torch.optim.AdamW(learner.model.parameters(), fused=True, **setting)
        _fit(learner, optimizer, learner.spec["steps"] // members, learner.backward)
        found.append(learner.outputs())
    return _joined(found)


def ensemble(learner: Learner, setting: Settings) -> Outputs:
    return adamw(learner, setting, 1 if learner.chains else 3)


def ivon(learner: Learner, setting: Settings) -> Outputs:
    from ivon import IVON

    optimizer, found = IVON(learner.model.parameters(), ess=learner.task.num_data, **setting), []

    def backward() -> None:
        with optimizer.sampled_params(train=True):
            learner.backward()

    _fit(learner, optimizer, learner.spec["steps"], backward)
    for _ in range(learner.spec["draws"]):
        with optimizer.sampled_params():
            if learner.norm_inputs is not None:
                torch.optim.swa_utils.update_bn([learner.norm_inputs], learner.model)
            found.append(learner.outputs())
    return _joined(found)


def sampler_for(learner: Learner, setting: Settings) -> qsgmc.QSGNHT:
    options = {name: learner.spec[name] for name in ("lr", "warmup", "std") if name in learner.spec} | setting
    prior, size = Normal(options.pop("std", "learned")), learner.task.num_data
    return qsgmc.QSGNHT(learner.model.parameters(), num_data=size, prior=prior, chains=learner.chains, **options)


def descent(learner: Learner, setting: Settings) -> Outputs:
    """The first part of a warm-up, and no sampling."""
    options = dict(setting)
    steps = options.pop("steps")
    length = next(length for length in itertools.count(steps) if descent_steps({"warmup": length}) == steps)
    learner.train(steps, learner.backward, sampler_for(learner, {**options, "warmup": length}).step)
    return learner.outputs()


def ours(learner: Learner, setting: Settings) -> Outputs:
    sampler, steps, draws = sampler_for(learner, setting), learner.spec["steps"], learner.spec["draws"]
    thin = (steps - sampler.defaults["warmup"]) // draws
    with qsgmc.SampleCollector(sampler, learner.model, burn_in=steps - thin * draws, thin=thin) as collector:
        learner.train(steps, learner.backward, sampler.step)
    inputs = learner.task.inputs
    loader = DataLoader(torch.cat(list(inputs.values())), _ROWS_AT_ONCE)
    # The verdict of `predict_draws` should be on probabilities, and their logs serve as logits.
    is_classifier = not learner.task.train[1].is_floating_point()
    transform = (lambda logits: logits.softmax(-1)) if is_classifier else None
    found = qsgmc.predict_draws(
        learner.one_copy, collector.samples, loader, transform=transform, update_bn=learner.norm_inputs
    ).flatten(0, 1)
    found = found.clamp_min_(torch.finfo(found.dtype).tiny).log_() if is_classifier else found
    return dict(zip(inputs, found.split([len(x) for x in inputs.values()], 1), strict=True))


METHODS = {"AdamW": adamw, "ensemble": ensemble, "IVON": ivon, "descent": descent, "QSGNHT": ours}
