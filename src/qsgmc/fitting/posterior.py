"""A model with draws of its weights, as a module that gives calibrated predictions."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from ..common.checks import warn
from ..common.distributed import Ranks
from ..draws.feeds import Call
from ..draws.models import named_tensors, plain_name
from ..draws.module_runner import ModuleRunner
from ..draws.moments import Moments
from ..draws.samples import Samples, distinct_draws, size_of, with_draws
from . import ensemble, storage
from .calibration import Calibration, Held, best_calibration
from .classification import Classification
from .ensemble import Ensemble, Passes
from .likelihoods import NOISE, Function, Likelihood, Prediction, Regression
from .ranks import ranks_of, total
from .source import Source
from .survey import check_batch
from .twin import twin_of

LikelihoodChoice = Literal["classification", "regression"] | Callable[[Any, Tensor], Tensor]
# A call holds the outputs of all draws only up to this many values. Beyond that it works them out twice.
_MOST_HELD = 2**22
# Calibration reads validation data until it holds this many values.
_MOST_VALIDATION = 2**26


def likelihood_of(choice: object) -> Likelihood:
    if isinstance(choice, Likelihood):
        return choice
    if callable(choice):
        return Function(choice)
    if choice not in ("classification", "regression"):
        raise ValueError(f'likelihood must be "classification", "regression" or a function, got {choice!r}')
    return Classification() if choice == "classification" else Regression()


class Posterior(nn.Module):
    """Takes the arguments of `model`, and returns a `Prediction` from all of `samples`. Threads may share it.

    It holds a copy of the model in eval mode, which shares the memory of the frozen weights.

    Args:
        model: Its weights, as they are now, give the outputs that `calibrate` starts from.
        samples: Those of a collector, or any draws under the model's names. A regression's noise is "noise_sd".
        likelihood: As in `fit`.
    """

    _noise: Tensor | None

    def __init__(self, model: nn.Module, samples: Mapping[str, Tensor], likelihood: LikelihoodChoice) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
        self._likelihood, self._samples = likelihood_of(likelihood), with_draws(samples)
        self._calibration, self._ranks = Calibration(), ranks_of(model)
        count = size_of(self._samples)[0] * size_of(self._samples)[1]
        draws = _draws_for(model, self._samples)
        stacked = {name: each.expand(count, *each.shape[1:]) for name, each in draws.items()}
        self._ensemble = Ensemble(twin_of(model, own=draws), stacked, self._likelihood.pick)
        self.register_buffer("_noise", None)
        if isinstance(self._likelihood, Regression) and NOISE in self._samples and NOISE not in draws:
            self._noise = self._samples[NOISE].flatten(0, 1).to(self._device)
        self.eval()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_ranks": Ranks(None)}

    @property
    def _device(self) -> torch.device:
        return next(iter(self._ensemble.draws.values())).device

    @property
    def samples(self) -> Samples:
        """The draws, which calibration leaves as they are."""
        return self._samples

    def extra_repr(self) -> str:
        numbers = ", ".join(f"{name}={value:.3g}" for name, value in self._calibration._asdict().items())
        return f"{self._likelihood.name}, draws={self._ensemble.count}, {numbers}"

    @torch.compiler.disable
    def forward(self, *args: Any, **kwargs: Any) -> Prediction:
        if isinstance(self._likelihood, Regression) and self._noise is None:
            warn(
                f'The draws have no "{NOISE}", so std leaves out the noise. Call calibrate(validation) to estimate it.'
            )
        with torch.no_grad():
            centre, passes = self._ensemble(Call(args, kwargs))
            if ensemble.is_traced() or self._ensemble.count * ensemble.size_of(centre) <= _MOST_HELD:
                held = ensemble.joined([outputs for _, outputs in passes()])
                return self._prediction(centre, lambda: iter([(0, held)]))
            return self._prediction(centre, passes)

    def _prediction(self, centre: Any, passes: Passes) -> Prediction:
        mean = self._mean(passes) if self._calibration.needs_mean else centre
        moments: list[Moments] = []
        for first, outputs in passes():
            noise = None if self._noise is None else self._noise[first : first + outputs.shape[0]]
            terms = self._likelihood.terms(self._calibration.drawn(centre, mean, outputs, noise))
            moments = moments or [Moments() for _ in terms]
            for each, term in zip(moments, terms, strict=True):
                each.add(term)
        return self._likelihood.prediction(moments, centre)

    def _mean(self, passes: Passes) -> Any:
        sums = None
        for _, outputs in passes():
            more = tree_map(lambda leaf: leaf.sum(0), outputs)
            sums = more if sums is None else tree_map(torch.add, sums, more)
        return tree_map(lambda leaf: leaf / self._ensemble.count, sums)

    def calibrate(self, validation: object) -> Self:
        """Fit a temperature, and how far to follow the draws' mean and their spread, on data that they have not seen.

        `validation` is as the data of `fit`. Of a very large set it reads a random part.
        """
        with torch.inference_mode(False), torch.no_grad(), torch.random.fork_rng([]):
            batches, errors = self._held(Source("validation", validation, self._ensemble.model))
            noise = self._noise
            if isinstance(self._likelihood, Regression) and NOISE not in self._samples:
                squares = self._ranks.mean(torch.stack(errors).mean(0))
                noise = squares.sqrt().expand(self._ensemble.count, *squares.shape).clone()
            self._calibration = best_calibration(batches, noise, lambda sums: total(self._ranks, sums, self._device))
        self._noise = noise
        return self

    def _held(self, source: Source) -> tuple[list[Held], list[Tensor]]:
        """Also each batch's mean squared error, for a regression."""
        batches, errors, size = [], [], 0
        for inputs, targets in source.epoch(0):
            centre, passes = self._ensemble(inputs)
            check_batch(source.name, self._likelihood, centre, targets)
            if not self._likelihood.count(targets):
                continue
            digest = self._likelihood.digest(centre, targets)
            draws = ensemble.joined([digest.keep(outputs) for _, outputs in passes()])
            batches.append(Held(digest.keep(tree_map(lambda leaf: leaf[None], centre)), draws, digest.nll))
            if isinstance(self._likelihood, Regression):
                errors.append(self._likelihood.squares(draws.mean(0), targets))
            if (size := size + ensemble.size_of(draws)) > _MOST_VALIDATION:
                break
        if not batches:
            raise ValueError("validation has no label that is not ignored")
        return batches, errors

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write it to a new or empty folder, without the frozen weights, and without any pickle."""
        stored = storage.SavedPosterior(
            likelihood=self._likelihood.name,
            axis=getattr(self._likelihood, "axis", None),
            calibration=tuple(self._calibration),
            chains=size_of(self._samples)[0],
            draws=self._ensemble.draws,
            centre=self._ensemble.centre,
            noise=self._noise,
            is_noise_drawn=NOISE in self._samples,
            stats=self._samples.stats,
            model=storage.description(self._ensemble.model, self._ensemble.draws),
        )
        storage.write(Path(directory), stored)

    @classmethod
    def load(cls, directory: str | os.PathLike[str], model: nn.Module) -> Self:
        """`model` must have the frozen weights of the one that was saved. Its other weights do not matter."""
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
        stored = storage.read(Path(directory), model)
        draws = stored.draws | ({NOISE: stored.noise} if stored.noise is not None and stored.is_noise_drawn else {})
        samples = Samples({name: each.unflatten(0, (stored.chains, -1)) for name, each in draws.items()}, stored.stats)
        kinds = Classification(stored.axis), Regression(), Function(None)
        likelihood: Any = next(kind for kind in kinds if kind.name == stored.likelihood)
        posterior = cls(with_weights(model, stored.centre), samples, likelihood)
        posterior._calibration, posterior._ranks = Calibration(*stored.calibration), ranks_of(model)
        posterior._noise = None if stored.noise is None else stored.noise.to(posterior._device)
        return posterior


def _draws_for(model: nn.Module, samples: Samples) -> dict[str, Tensor]:
    """Without the frozen weights that a collector took down too, unless the model's are other ones."""
    runner = ModuleRunner(model, None)
    drawn = {name: distinct_draws(samples, name) for name in runner.names_among(samples)}
    own = runner.tensors
    moved = {name: each for name, each in drawn.items() if len(each) > 1 or not own[name].equal(each[0].to(own[name]))}
    return moved or {name: each for name, each in drawn.items() if own[name].requires_grad} or drawn


def with_weights(model: nn.Module, weights: Mapping[str, Tensor]) -> nn.Module:
    """A twin that has them."""
    twin = twin_of(model, own=weights)
    for name, tensor in named_tensors(twin).items():
        if plain_name(name) in weights:
            tensor.copy_(weights[plain_name(name)])
    return twin
