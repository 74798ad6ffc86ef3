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
from ..draws.diagnostics import FEWEST_JUDGED, ess_of_means
from ..draws.samples import Samples
from ..health.causes import CHECK_EVERY
from ..langevin.warmup import descent_steps
from ..priors import Prior
from ..samplers.sgmcmc import QSGNHT
from . import ranks
from .anchor import Anchor
from .early_stop import EarlyStop, may_overfit
from .energy import Energy, rms
from .layers import Layer
from .likelihoods import NOISE
from .recipes import Recipe, plain_warmup

# Of the probe's observations, at most so many are judged.
_MOST_JUDGED = 512


class FitSetup(NamedTuple):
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
class Position:
    """Where a chain stands. A try is one sampler's life; `step` counts its steps, and `spent` those of earlier ones."""

    seed: int
    warmup: int
    draws: int
    thin: int
    travelled: list[float]
    round_start: int
    step: int = 0
    spent: int = 0
    # The probe's NLLs during this round, and what the sampler has warned of in this try.
    watched: list[Tensor] = field(default_factory=list)
    said: list[str] = field(default_factory=list)
    is_anchored: bool = False

    @property
    def length(self) -> int:
        """Of this round."""
        return self.draws * self.thin


class Chain:
    """`number` counts from 0. Later chains start from the fresh layers' values in another order."""

    def __init__(self, setup: FitSetup, number: int, seed: int, state: dict[str, Any] | None = None) -> None:
        self._setup, self._number, recipe = setup, number, setup.recipe
        first = Position(
            seed, recipe.warmup, *_spread(setup.draws, recipe.steps), [0.0] * len(setup.layers), recipe.warmup
        )
        first.is_anchored = recipe.tries_anchor
        self.position = first if state is None else Position(**state["position"])
        self._begin_try()
        if state is not None:
            setup.energy.put(state["weights"])
            self._sampler.load_state_dict(state["sampler"])
            self._collect(state["collector"]["burn_in"])
            self.collector.load_state_dict(state["collector"])
            if self._anchor is not None:
                self._anchor.state = state["anchor"]
            if self._early_stop is not None:
                self._early_stop.state = state["early_stop"]

    def state_dict(self) -> dict[str, Any]:
        return {
            "position": vars(self.position),
            "weights": {name: each.detach().clone() for name, each in self._setup.energy.sampled.items()},
            "sampler": self._sampler.state_dict(),
            "collector": self.collector.state_dict(),
            "anchor": {} if self._anchor is None else self._anchor.state,
            "early_stop": {} if self._early_stop is None else self._early_stop.state,
        }

    def _begin_try(self) -> None:
        (energy, layers, recipe, prior, *_), position = self._setup, self.position
        energy.put(energy.start | (_reordered(energy, layers, position.seed) if self._number else {}))
        self._sampler = QSGNHT(
            recipe.groups(energy, layers, prior, position.travelled),
            num_data=energy.observations,
            warmup=position.warmup,
            seed=noise.mix(position.seed, position.spent),
            process_group=energy.ranks.group,
            **recipe.options(position.is_anchored),
        )
        self._anchor = Anchor(energy) if position.is_anchored else None
        self._descent = descent_steps(self._sampler.param_groups[0])  # type: ignore[arg-type]
        self._early_stop = EarlyStop(energy, self._descent) if recipe.kind != "tether" and may_overfit(energy) else None
        examples = energy.examples if self._anchor is None else self._anchor.examples
        self._pieces = examples.stream(noise.mix(position.seed, ranks.number(energy.ranks)), position.step)
        self._collect(burn_in=position.warmup)

    def _collect(self, burn_in: int) -> None:
        if hasattr(self, "collector"):
            self.collector.close()
        sampled = self._setup.energy.sampled
        self.collector: SampleCollector = SampleCollector(
            self._sampler, sampled, burn_in=burn_in, thin=self.position.thin, max_samples=self.position.draws
        )

    @property
    def steps(self) -> int:
        return self.position.spent + self.position.step

    @property
    def steps_left(self) -> int:
        """In this round."""
        return self.position.round_start + self.position.length - self.position.step

    def _heeds(self, warning: str) -> bool:
        """Only under a user's prior must the draws be exact. A fresh model's weights must at least arrive.

        A regression's noise, which comes after them, is pushed about by them all, and so seems to be on its way.
        """
        kind, position = self._setup.recipe.kind, self.position
        is_of_weights = f"parameter {len(self._setup.energy.weights)} " not in warning
        return kind == "prior" or (kind == "fresh" and is_of_weights and position.step < position.warmup + CHECK_EVERY)

    def _gradients(self) -> list[Tensor]:
        energy, piece = self._setup.energy, next(self._pieces)
        if self._early_stop is not None and (found := self._early_stop.gradients(self.position.step)) is not None:
            return found
        if self._anchor is None:
            return energy.gradients(piece, energy.examples.batches)
        # The first anchor lets the descent end close to the mode, and that is the second.
        if self.position.step in (self._descent // 2, self._descent):
            self._anchor.place()
        return self._anchor.gradients(piece)

    def step(self) -> None:
        energy, position = self._setup.energy, self.position
        energy.set_gradients(self._gradients())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SamplerWarning)
            self._sampler.step()
        for each in caught:
            if each.category is not SamplerWarning:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
            elif self._heeds(str(each.message)):
                position.said.append(first_sentence(each.message))  # type: ignore[arg-type]
        position.step += 1
        # With few draws, the probe is watched between them too.
        gap = max(min(position.thin, position.length // FEWEST_JUDGED), 1)
        if position.step > position.round_start and not (position.step - position.round_start) % gap:
            nll = energy.probe_nll()
            position.watched.append(nll[:: math.ceil(len(nll) / _MOST_JUDGED)].clone())

    def verdict(self) -> Verdict:
        """Once a round is over. All ranks get the same."""
        watched = torch.stack(self.position.watched)
        evidence = verdict.weigh(watched[None]) if len(watched) >= FEWEST_JUDGED else None
        if evidence is None:
            found = [1.0, 0.0, 0.0, 0.0]
        else:
            early, late = watched.mean(1).tensor_split(2)
            found = [
                min(evidence.ess, self._ess_of_weights()),
                evidence.shift,
                evidence.growth,
                (early.mean() - late.mean() - 2 * late.std()).item(),
            ]
        ess, shift, growth, fall = self._setup.energy.mean(watched.new_tensor(found)).tolist()
        return Verdict(ess, shift > verdict.MOST_SHIFT or growth > verdict.MOST_GROWTH, fall > 0)

    def _ess_of_weights(self) -> float:
        """Along their widest direction, which mixes slowest and shows least in the predictions.

        They count only under a user's prior, and only if the draws are enough to span all directions.
        """
        weights, draws = self._setup.energy.weights, self.position.draws
        size = sum(each.numel() for each in weights.values())
        if self._setup.prior is None or draws < FEWEST_JUDGED or draws <= size:
            return math.inf
        samples = self.collector.samples
        values = torch.cat([samples[name].reshape(draws, -1).cpu().double() for name in weights], 1)
        widest = torch.linalg.svd(values - values.mean(0), full_matrices=False).U[:, 0]
        return float(ess_of_means(widest.numpy()[None, None])[0])

    def go_on(self) -> bool:
        """Begin another round, unless the last was good enough, or no better one can be afforded."""
        (ess, drifts, falls), position, setup = self.verdict(), self.position, self._setup
        needed, left, warmup = setup.draws / 3, setup.max_steps - self.steps, 2 * position.warmup
        drops_anchor = self._anchor is not None and not self._anchor.pays()
        warmup = plain_warmup(setup.energy) if drops_anchor else warmup
        if (drops_anchor or position.said or (falls and setup.prior is not None)) and left >= warmup + position.length:
            self.position = Position(
                position.seed, warmup, position.draws, position.thin, self._travelled(), warmup, spent=self.steps
            )
            self.position.is_anchored = position.is_anchored and not drops_anchor
            self._begin_try()
            return True
        # Half as long again as seems needed, since a short round overrates itself.
        thin = math.ceil(position.length * max(1.5 * needed / ess, 2) / setup.draws)
        draws, thin = _spread(setup.draws, min(thin * setup.draws, left))
        if (ess >= needed and not drifts and not falls) or draws * thin <= position.length:
            return False
        self.position = replace(position, draws=draws, thin=thin, round_start=position.step, watched=[])
        self._collect(burn_in=0)
        return True

    def _travelled(self) -> list[float]:
        energy = self._setup.energy
        return [rms(energy.weights[name] - energy.start[name] for name in each.names) for each in self._setup.layers]

    def finish(self) -> Samples:
        """The last round's draws, with all else in which they differ from the user's model."""
        self.collector.close()
        energy, samples = self._setup.energy, self.collector.samples
        draws = {name: each.expand(1, self.position.draws, *each.shape) for name, each in energy.statistics.items()}
        draws = dict(samples) | draws
        if (noise_sd := energy.noise(draws.get(NOISE))) is not None:
            draws[NOISE] = noise_sd
        return Samples(draws, samples.stats)


def _spread(draws: int, steps: int) -> tuple[int, int]:
    """How many of them fit into so many steps, and the steps for each."""
    return min(draws, steps), max(steps // draws, 1)


def _reordered(energy: Energy, layers: list[Layer], seed: int) -> dict[str, Tensor]:
    """Independent values are as good a start in any order, whatever law they were drawn from."""
    generator, found = torch.Generator().manual_seed(seed), {}
    for name in (name for layer in layers if layer.mask is None for name in layer.names):
        start = energy.start[name]
        if start.ndim > 1:
            order = torch.randperm(start.numel(), generator=generator, device="cpu")
            found[name] = start.flatten()[order].view(start.shape)
    return found
