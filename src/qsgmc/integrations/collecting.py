"""What the callbacks share: one collection of draws that outlives each training run's optimizer."""

import os
from collections.abc import Iterable

import torch
from torch import nn
from torch.optim.optimizer import StateDict

from ..common.checks import integer, warn
from ..draws.collector import SampleCollector, sampler_inside, samples_in, whole_state, why_no_draws
from ..draws.samples import Samples
from ..samplers.base import SamplerView
from ..schedules import Cyclical

# An lr below this share of the largest at which a step was sampled has decayed.
DECAYED = 0.9
DECAY = "A falling lr slows the chain until its draws are all alike, and the posterior looks too narrow."
CLIPPING = "Gradient clipping changes the posterior that is sampled."


class Collecting:
    # The model of the last training run or loaded checkpoint.
    _model: nn.Module | None = None
    _is_attached = False

    def __init__(
        self,
        *,
        burn_in: int = 0,
        thin: int = 1,
        max_samples: int | None = None,
        directory: str | os.PathLike[str] | None = None,
    ) -> None:
        self._burn_in, self._thin = integer("burn_in", burn_in), integer("thin", thin, 1)
        self._max_samples = None if max_samples is None else integer("max_samples", max_samples, 1)
        self._directory = directory
        self._collector: SampleCollector | None = None
        # A collector's state from a checkpoint, until the next training run takes it up.
        self._restored: StateDict | None = None
        self._chain: SamplerView | None = None
        self._peaks: dict[int, float] | None = None
        self._steps = 0

    @property
    def samples(self) -> Samples:
        """The draws so far, of all training runs."""
        if self._restored is not None and self._directory is None:
            return samples_in(self._restored, self._model)
        if self._collector is not None:
            return self._collector.samples
        if self._directory is None:
            raise ValueError(
                "there are no draws before training has begun; or, if it spawns processes, without directory="
            )
        return Samples.load(self._directory)

    def _collected(self) -> StateDict | None:
        """The state to put into a checkpoint."""
        return self._restored or (None if self._collector is None else self._collector.state_dict())

    def _attach(self, optimizer: torch.optim.Optimizer, model: nn.Module, schedulers: Iterable[object]) -> None:
        state = self._restored
        if state is None and self._collector is not None:
            state = whole_state(self._collector)
            if state["count"] and self._model not in (None, model):
                warn(
                    f"This callback holds {state['count']} draws of another model object, and adds the new ones to "
                    "them, with no new burn-in. For a separate run or trial, make a new callback."
                )
        self._detach()
        options = {"burn_in": self._burn_in, "thin": self._thin, "max_samples": self._max_samples}
        collector = SampleCollector(optimizer, model, directory=self._directory, **options)  # type: ignore[arg-type]
        try:
            if state is not None:
                collector.load_state_dict(state)
        except Exception:
            collector.close()
            raise
        self._collector, self._restored, self._chain = collector, None, SamplerView(sampler_inside(optimizer))
        self._peaks = None if any(isinstance(each, Cyclical) for each in schedulers) else {}
        self._steps = state["steps"] if state else 0
        self._model, self._is_attached = model, True

    def _watch_lr(self, groups: list[StateDict], cure: str) -> None:
        """Warns, once, of an `lr` that falls while draws are recorded."""
        self._steps += 1
        if self._peaks is None or self._chain is None or self._steps <= self._burn_in or not self._chain.is_sampling:
            return
        for index, group in enumerate(groups):
            peak = self._peaks[index] = max(self._peaks.get(index, 0.0), float(group["lr"]))
            if group["lr"] < DECAYED * peak:
                self._peaks = None
                return warn(f"lr has fallen from {peak:.3g} to {group['lr']:.3g} while sampling. {DECAY} {cure}")

    def _detach(self) -> None:
        self._is_attached = False
        if self._collector is not None:
            self._collector.close()

    def _finish(self) -> None:
        """At the end of a training run."""
        self._detach()
        if self._collector is not None and (reason := why_no_draws(self._collector)):
            warn(f"The run has ended with no draws, since {reason}. Train for longer, and let nothing stop it early.")


def check_num_data(groups: list[StateDict], examples: int | None, ranks: int) -> None:
    if not examples or ranks == 1:
        return
    for num_data in {group.get("num_data") for group in groups}:
        if num_data and abs(num_data - examples / ranks) < 1:
            warn(
                f"num_data={num_data:g} is one device's share of the {examples} examples, so the posterior is too "
                "wide. Give the size of the whole data set."
            )
