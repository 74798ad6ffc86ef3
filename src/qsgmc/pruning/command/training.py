"""A pruning run, batch by batch: train any teacher, sparsify at temperature 0, prune, then sample what survives."""

import copy
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.utils.data import DataLoader, TensorDataset

from ...common.checks import SamplerWarning
from ...compat import runs
from ...draws.collector import SampleCollector
from ...draws.predict import predict
from ...draws.samples import size_of
from ...mass import LogNormal
from ...priors import Normal
from ...samplers.base import Sampler
from ...samplers.paper import PaperQSGNHT
from ...samplers.sgmcmc import QSGNHT, SGHMC, SGLD, SGNHT
from ..prune import prune
from .config import Config
from .data import Split
from .feed import Feed, hold_out
from .network import NETWORKS, Classifier, score
from .records import Progress, Result, RunState
from .stage import ConfiguredSparsify, distilled, for_teacher, sparsify_groups

_WITH_MOMENTUM: dict[str, Callable[..., Sampler]] = {"qsgnht": QSGNHT, "sgnht": SGNHT, "sghmc": SGHMC}
_ANY_NOISE = 1 - 1e-9
_HISTORY_POINTS = 40
_HISTORY_IMAGES = 2000
_SCORING_BATCH = 1000


class PruningRun:
    """All of a run's state. `advance()` takes one batch, until `done` reaches `total`."""

    def __init__(self, config: Config, train: Split, test: Split, device: torch.device) -> None:
        if config.validation:
            train, test = hold_out(train, config.validation)
        config = config.sized(len(train.labels))
        self.config, self.feed = config, Feed(train, config, device)
        self._test_inputs, self._test_labels = self.feed.inputs(test.images), test.labels
        self._pruned_at = config.teacher.batches + config.sparsify.batches
        self.done, self.total = 0, self._pruned_at + config.sample.batches
        self.history: list[Progress] = []
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(config.seed)
            self.model = NETWORKS[config.network]().to(device)
        self.collector: SampleCollector | None = None
        self._teacher: Classifier | None = None
        self._begin_descent(for_teacher(config) if config.teacher.batches else config)

    def _begin_descent(self, config: Config) -> None:
        self._begin_stage(functools.partial(sparsify_groups, self.model, config), temperature=0.0, seed=2 * config.seed)
        self._schedule = ConfiguredSparsify(self._stand_in if config.sampler == "paper" else self.sampler, config)

    def _begin_stage(self, groups: Callable[[], ParamsT], temperature: float, seed: int, **options: Any) -> None:
        """Make its sampler. `options` are its lr and its prior, unless a schedule sets those."""
        config, settings = self.config, self.config.mass
        law, size = LogNormal(settings.mu, settings.sigma, settings.floor), self.feed.size
        # The steps are large on purpose: the mean of the draws is the goal, and not their spread.
        options |= {"num_data": size, "temperature": temperature, "seed": seed, "noise_share": _ANY_NOISE}
        self.sampler: Sampler
        if config.sampler == "sgld":
            self.sampler = SGLD(groups(), **options)
        elif config.sampler != "paper":
            kind = _WITH_MOMENTUM[config.sampler]
            mass = law if kind is QSGNHT else 10**settings.mu
            options |= {"momentum": config.momentum, "mass": mass, "path_length": settings.path_length}
            self.sampler = kind(groups(), **options)
        else:
            # It takes no prior, so a stand-in holds the options. That never sees a gradient.
            self._stand_in = SGLD(groups(), **options)
            options = {"mass": law, "path_length": settings.path_length, "temperature": temperature / size}
            with warnings.catch_warnings(action="ignore", category=SamplerWarning):  # the report tells of the bias
                self.sampler = PaperQSGNHT(groups(), seed=seed, **options)

    def _begin_teaching(self) -> None:
        """The model goes on from the teacher's weights."""
        self._teacher = copy.deepcopy(self.model).requires_grad_(False)
        self._begin_descent(self.config)

    def _narrow(self) -> None:
        if self.config.prune.units:
            self.model = self.model.narrowed(self.config.prune.units)

    def _begin_sampling(self) -> None:
        settings = self.config.sample
        seed, prior = 2 * self.config.seed + 1, Normal(settings.prior_std)
        self._begin_stage(self.model.parameters, settings.temperature, seed, lr=settings.lr, prior=prior)
        thin = max(1, int((1 - settings.burn_in) * settings.batches) // settings.draws)
        burn_in = max(settings.batches - thin * settings.draws, int(settings.burn_in * settings.batches))
        self.collector = SampleCollector(self.sampler, dict(self.model.named_parameters()), burn_in=burn_in, thin=thin)

    def advance(self) -> None:
        if self.done < self._pruned_at:
            self._step(self.config.sparsify.clip)
            self._schedule.step()
        else:
            self._step(clip=0)
        self.done += 1
        if self.done == self.config.teacher.batches:
            self._begin_teaching()
        if self.done == self._pruned_at:
            self._narrow()
            keep = min(self.config.prune.keep, sum(layer.weight.numel() for layer in self.model.layers))
            report = prune(self.model, self.config.prune.threshold, keep=keep or None)
            if not all(kept for kept, _ in report.layers.values()):
                raise ValueError("pruning left a layer empty; change [prune], or lower sparsify.strength")
            self._begin_sampling()
        if self.done % math.ceil(self.total / _HISTORY_POINTS) == 0 or self.done == self.total:
            self._record()

    def _step(self, clip: float) -> None:
        inputs, labels = self.feed.batch(self.done)
        parameters = [parameter for group in self.sampler.param_groups for parameter in group["params"]]

        def closure() -> Tensor:
            self.sampler.zero_grad()
            if self._teacher is None:
                loss = F.cross_entropy(self.model(inputs), labels)
            else:
                loss = distilled(self.model(inputs), labels, self._teacher(inputs), self.config.teacher)
            loss.backward()
            if clip:
                torch.nn.utils.clip_grad_norm_(parameters, clip, foreach=True)
            return loss

        if isinstance(self.sampler, PaperQSGNHT):
            self._run_path(closure)
        else:
            self.sampler.step(closure)  # type: ignore[arg-type]

    def _run_path(self, closure: Callable[[], Tensor]) -> None:
        """A step of the paper's algorithm, which takes its prior in the loss, under the options of the stand-in."""
        options = self._stand_in.param_groups

        def closure_with_prior() -> Tensor:
            loss = closure().detach()
            for group in options:
                for weight in group["params"]:
                    weight.grad.add_(group["prior"].force(weight.detach()), alpha=1 / self.feed.size)
                    loss = loss + group["prior"].energy(weight.detach()) / self.feed.size
            return loss

        for group in self.sampler.param_groups:
            # The step size at which a path from rest moves about as far as one step of SGD at this lr.
            group["lr"] = math.sqrt(2 * options[0]["lr"]) / (self.config.mass.path_length - 1)
        self.sampler.step(closure_with_prior)  # type: ignore[arg-type]
        self._stand_in.zero_grad()
        self._stand_in.step()  # a scheduler warns unless its optimizer steps

    def _probabilities(self, images: int | None = None) -> Tensor:
        """On the first so many test images."""
        return torch.cat([self.model(batch) for batch in self._test_inputs[:images].split(_SCORING_BATCH)]).softmax(1)

    @torch.no_grad()
    def _record(self) -> None:
        threshold = self.config.prune.threshold if self.collector is None else 0.0
        left = sum(int((layer.weight.abs() > threshold).sum()) for layer in self.model.layers)
        accuracy = score(self._probabilities(_HISTORY_IMAGES), self._test_labels[:_HISTORY_IMAGES])["accuracy"]
        compression = self.model.weights / max(left, 1)
        self.history.append({"batches": self.done, "accuracy": accuracy, "compression": compression})

    @torch.no_grad()
    def finish(self) -> tuple[Result, dict[str, Tensor]]:
        """The results, and the dense tensors of the posterior-mean network, which the model now holds."""
        assert self.collector is not None
        samples = self.collector.samples
        batches = DataLoader(TensorDataset(self._test_inputs), _SCORING_BATCH)
        # The draws are scored as an ensemble, which makes no claim on error bars.
        with warnings.catch_warnings(action="ignore", category=SamplerWarning):
            ensemble, _ = predict(self.model, samples, batches, transform=lambda out: out.softmax(-1))
        for name, parameter in self.model.named_parameters():
            parameter.copy_(samples[name][0].mean(0))
        tensors = self.model.dense(self.feed.centre)
        left = sum(int(tensor.count_nonzero()) for tensor in tensors.values() if tensor.ndim > 1)
        result: Result = {
            "config": self.config.as_table(),
            "seed": self.config.seed,
            "batches": self.done,
            "draws": size_of(samples)[1],
            "scored_on": "validation" if self.config.validation else "test",
            "weights": self.model.weights,
            "weights_left": left,
            "compression": self.model.weights / left,
            "posterior_mean": score(self._probabilities(), self._test_labels),
            "ensemble": score(ensemble, self._test_labels),
            "history": self.history,
        }
        return result, tensors

    def state_dict(self) -> RunState:
        state: RunState = {
            "done": self.done,
            "history": self.history,
            "model": dict(self.model.state_dict()),
            "sampler": self.sampler.state_dict(),
            "collector": None if self.collector is None else self.collector.state_dict(),
            "schedule": self._schedule.state_dict() if self.collector is None else None,
        }
        if self._teacher is not None:
            state["teacher"] = dict(self._teacher.state_dict())
        return state

    def load_state_dict(self, state: RunState) -> None:
        if "teacher" in state:
            self.model.load_state_dict(state["teacher"])
            self._begin_teaching()
        if state["collector"] is not None:
            self._narrow()
            prune(self.model, threshold=0)
        self.model.load_state_dict(state["model"])
        if state["collector"] is not None:
            self._begin_sampling()
            assert self.collector is not None
            self.collector.load_state_dict(state["collector"])
        runs.load_sampler(self.sampler, state["sampler"])
        if state["collector"] is None:
            self._schedule.load_state_dict(runs.schedule_of(state, self._schedule.state_dict()))
        self.done, self.history = state["done"], state["history"]
