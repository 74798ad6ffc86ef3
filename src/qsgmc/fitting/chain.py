"""One chain of a fit: a warm-up, and then ever longer rounds of sampling, of which it keeps the last."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common import noise
from ..common.checks import SamplerWarning, first_sentence
from ..draws import verdict
from ..draws.collector import SampleCollector
from ..draws.diagnostics import FEWEST_JUDGED
from ..priors import Prior
from ..samplers.sgmcmc import QSGNHT
from . import ranks
from .energy import Energy, rms
from .layers import Layer
from .recipes import Recipe

# Of the probe's observations, at most so many are judged.
_MOST_JUDGED = 512


class Task(NamedTuple):
    """What all chains of a fit share. `draws` and `max_steps` are for each."""

    energy: Energy
    layers: list[Layer]
    recipe: Recipe
    prior: Prior | None
    draws: int
    max_steps: int


class Verdict(NamedTuple):
    """On a round. It `falls` if the chain was still on its way down."""

    ess: float
    drifts: bool
    falls: bool


@dataclass
class Place:
    """Where a chain stands. A try is one sampler's life; `step` counts its steps, and `spent` those of earlier ones."""

    seed: int
    warmup: int
    thin: int
    travelled: list[float]
    round_start: int
    step: int = 0
    spent: int = 0
    # The probe's NLLs during this round, and what the sampler has warned of in this try.
    watched: list[Tensor] = field(default_factory=list)
    said: list[str] = field(default_factory=list)


class Chain:
    """`number` counts from 0. Later chains start from the fresh layers' values in another order."""

    def __init__(self, task: Task, number: int, seed: int, state: dict[str, Any] | None = None) -> None:
        self._task, self._number, recipe = task, number, task.recipe
        first = Place(seed, recipe.warmup, recipe.steps // task.draws, [0.0] * len(task.layers), recipe.warmup)
        self.place = first if state is None else Place(**state["place"])
        self._begin_try()
        if state is not None:
            self._put(state["weights"])
            self._sampler.load_state_dict(state["sampler"])
            self._collect(state["collector"]["burn_in"])
            self.collector.load_state_dict(state["collector"])

    def state_dict(self) -> dict[str, Any]:
        return {
            "place": vars(self.place),
            "weights": self._task.energy.sampled,
            "sampler": self._sampler.state_dict(),
            "collector": self.collector.state_dict(),
        }

    @torch.no_grad()
    def _put(self, values: dict[str, Tensor]) -> None:
        for name, tensor in self._task.energy.sampled.items():
            tensor.copy_(values[name]) if name in values else tensor.zero_()

    def _begin_try(self) -> None:
        (energy, layers, recipe, prior, *_), place = self._task, self.place
        self._put(energy.start | (_reordered(energy, layers, place.seed) if self._number else {}))
        self._sampler = QSGNHT(
            recipe.groups(energy, layers, prior, place.travelled),
            num_data=energy.observations,
            temperature=recipe.temperature,
            warmup=place.warmup,
            seed=noise.mix(place.seed, place.spent),
            process_group=energy.ranks.group,
        )
        self._pieces = energy.examples.stream(noise.mix(place.seed, ranks.number(energy.ranks)), place.step)
        self._collect(burn_in=place.warmup)

    def _collect(self, burn_in: int) -> None:
        if hasattr(self, "collector"):
            self.collector.close()
        sampled = self._task.energy.sampled
        self.collector: SampleCollector = SampleCollector(self._sampler, sampled, burn_in=burn_in, thin=self.place.thin)

    @property
    def steps(self) -> int:
        return self.place.spent + self.place.step

    @property
    def steps_left(self) -> int:
        """In this round."""
        return self.place.round_start + self._task.draws * self.place.thin - self.place.step

    def step(self) -> None:
        energy, place = self._task.energy, self.place
        energy.backward(next(self._pieces))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SamplerWarning)
            self._sampler.step()
        for each in caught:
            if each.category is not SamplerWarning:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
            elif self._task.prior is not None:  # only then are the draws said to be of a posterior
                place.said.append(first_sentence(each.message))  # type: ignore[arg-type]
        place.step += 1
        # With few draws, the probe is watched between them too.
        gap = max(min(place.thin, self._task.draws * place.thin // FEWEST_JUDGED), 1)
        if place.step > place.round_start and not (place.step - place.round_start) % gap:
            nll = energy.probe_nll()
            place.watched.append(nll[:: math.ceil(len(nll) / _MOST_JUDGED)].clone())

    def verdict(self) -> Verdict:
        """Once a round is over. All ranks get the same."""
        watched = torch.stack(self.place.watched)
        evidence = verdict.weigh(watched[None]) if len(watched) >= FEWEST_JUDGED else None
        if evidence is None:
            found = [1.0, 0.0, 0.0, 0.0]
        else:
            early, late = watched.mean(1).tensor_split(2)
            found = [evidence.ess, evidence.shift, evidence.growth, (early.mean() - late.mean() - 2 * late.std()).item()]
        ess, shift, growth, fall = self._task.energy.mean(watched.new_tensor(found)).tolist()
        return Verdict(ess, shift > verdict.MOST_SHIFT or growth > verdict.MOST_GROWTH, fall > 0)

    def go_on(self) -> bool:
        """Begin another round, unless the last was good enough, or no longer one can be afforded."""
        (ess, drifts, falls), place, task = self.verdict(), self.place, self._task
        needed, left = task.draws / 3, task.max_steps - self.steps
        starts_anew = falls or bool(place.said)
        if starts_anew and left >= 2 * place.warmup + task.draws * place.thin:
            travelled = [rms(task.energy.weights[name] - task.energy.start[name] for name in each.names) for each in task.layers]
            warmup = 2 * place.warmup
            self.place = Place(place.seed, warmup, place.thin, travelled, warmup, spent=self.steps)
            self._begin_try()
            return True
        # Half as long again as seems needed, since a short round overrates itself.
        thin = min(math.ceil(place.thin * max(1.5 * needed / ess, 2)), left // task.draws)
        if (ess >= needed and not drifts and not falls) or thin <= place.thin:
            return False
        self.place = replace(place, thin=thin, round_start=place.step, watched=[])
        self._collect(burn_in=0)
        return True


def _reordered(energy: Energy, layers: list[Layer], seed: int) -> dict[str, Tensor]:
    """Independent values are as good a start in any order, whatever law they were drawn from."""
    generator, found = torch.Generator().manual_seed(seed), {}
    for name in (name for layer in layers if layer.mask is None for name in layer.names):
        start = energy.start[name]
        if start.ndim > 1:
            found[name] = start.flatten()[torch.randperm(start.numel(), generator=generator, device="cpu")].view(start.shape)
    return found
