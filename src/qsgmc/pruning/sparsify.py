"""The schedule of the first stage of pruning."""

import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import StateDict

from ..common.checks import integer, real, warn
from ..common.distributed import is_sharded, local
from ..priors import GroupLp, Lp, OnWeights
from . import goals, thinning, void
from .descent import DescentSchedule
from .pattern import Pattern, input_axis
from .refit.examples import surveyed
from .start import FirstCut, moved_tensors
from .strength import StrengthController, peak_lr, slice_dim, weights_of
from .survey import Inputs, surveying
from .survivors import find_uses

# A state has the lowest format that can hold it. Format 2 adds `pattern`, and format 3 has a `keep` but no steering.
_PLAIN_FORMAT, _PATTERN_FORMAT, _UNSTEERED_FORMAT = 1, 2, 3
_FORMAT = _UNSTEERED_FORMAT
# The share of the stage by which a target is met without steering. Until then, the weights that it would drop shrink as
# this power of the time that is left, unless the loss makes them outgrow others.
_ARRIVAL, _PACE = 0.6, 4.0
# The fewer weights are kept, the more a prior on all of them gains over their sizes, and the less travel it needs.
_TRAVEL_FOR_A_SHARE = 100.0


class Sparsify(DescentSchedule):
    """The first stage of pruning, over `steps` steps of a minibatch sampler. Call `step()` after each of them.

    The temperature is held at 0, and `lr` rises to its initial value, stays, and falls to 0. In the place of the
    sampler's prior, the weights get `Lp(strength, p)`, and the parameters of one dimension get none. A group whose
    prior is a `GroupLp` keeps that kind and its `dim`.

    Give `keep` or `strength`, or a `pattern` with or without one of them.

    Args:
        keep: The strength is steered so that about this many weights end above `prune`'s default threshold. In a
            fine-tuning, whose lr is too small to rebuild the weights, only those that are to go are shrunk.
        strength: The strength rises to this, and stays.
        pattern: As `(2, 4)`: of every 4 neighbouring inputs of a layer, all but 2 end at 0. The inputs lie along a
            weight's axis 1. A group's `pattern_dim` may name another axis, or be None to spare its weights.
        model: It tells which weights are embeddings, and which hold their inputs first.
        example_inputs: Real inputs of a trained `model`, best as a DataLoader. The first step then meets `keep` or the
            pattern at once, and refits the survivors to the model's own activations.
    """

    _pattern: Pattern | None = None
    _first_cut: FirstCut | None = None
    _arrival = _ARRIVAL
    _axes: Mapping[Tensor, int | None] = MappingProxyType({})

    def __init__(
        self,
        optimizer: Optimizer,
        steps: int,
        *,
        keep: int | None = None,
        strength: float | None = None,
        p: float = 0.5,
        pattern: tuple[int, int] | None = None,
        model: nn.Module | None = None,
        example_inputs: Inputs | None = None,
    ) -> None:
        self._begin("Sparsify", optimizer, steps, p)
        if pattern is not None and keep is None and strength is None:
            strength = 0.0
        if (keep is None) == (strength is None):
            raise ValueError("give Sparsify either keep, the number of weights to end with, or a fixed strength")
        if not (weights := weights_of(self._groups)):
            raise ValueError(
                "the sampler has no trainable weights of two or more dimensions; if the model is pruned, densify it"
            )
        for weight, group in weights:
            if (dim := slice_dim(group["prior"])) is not None:
                integer("the dim of GroupLp", dim, -(ndim := weight.ndim - bool(group["chains"])), ndim - 1)
        if not peak_lr(weights[0][1]):
            raise ValueError("the sampler's lr is 0, so no weight would move")
        self._pattern = None if pattern is None else Pattern.of(pattern)
        if model is not None:
            found = [list(uses.values()) for uses in find_uses(model)]
            self._axes = {uses[0].parameter: input_axis([use.module for use in uses]) for uses in found}
        if self._pattern is not None and not self._patterned():
            raise ValueError(
                f"pattern={pattern} fits no weight, since none has a multiple of {self._pattern.among} inputs"
            )
        total = sum(weight.numel() // (group["chains"] or 1) for weight, group in weights)
        self._keep = None if keep is None else integer("keep", keep, 1, total)
        self._strength = None if strength is None else real("strength", strength, at_least=0)
        if example_inputs is not None:
            self._prepare_cut(model, example_inputs)
        self._steerings = self._new_steerings() if self._steers() else []
        super().__init__(optimizer)
        self._watch_first_step()

    def _prepare_cut(self, model: nn.Module | None, example_inputs: Inputs) -> None:
        if model is None or (self._keep is None and self._pattern is None) or not self._are_plain():
            raise ValueError(
                "example_inputs need model=, and keep or a pattern; and no chains, masks, shards or GroupLp"
            )
        with surveying():
            survey, examples = surveyed(model, example_inputs)
        self._first_cut, self._arrival = FirstCut(model, survey, examples, moved_tensors(model, self._groups)), 0.0

    def _are_plain(self) -> bool:
        """Whether the weights can be ranked by their sizes alone."""
        return not any(
            group["chains"] or group["mask"] is not None or is_sharded(weight) or slice_dim(group["prior"]) is not None
            for weight, group in weights_of(self._groups)
        )

    def _steers(self) -> bool:
        """A prior on all weights needs a loss that can build up again those that matter."""
        if self._first_cut is not None:
            return False
        if self._keep is None or not self._are_plain():
            return True
        share = self._keep / sum(weight.numel() for weight, _ in weights_of(self._groups))
        return self._travel() >= _TRAVEL_FOR_A_SHARE * share

    def _new_steerings(self) -> list[tuple[slice, StrengthController]]:
        return [
            (part, StrengthController(self._groups[part], self._steps, goal, self._p, self._shape))
            for part, goal in self._goals()
        ]

    def _watch_first_step(self) -> None:
        """Only there are the weights and their gradients sure to be at hand together."""
        if not void.grouped_weights(self._groups):
            return
        before: list[Tensor] = []

        def copy_weights(*_: object) -> None:
            if not self.last_epoch:
                before[:] = [weight.detach().clone() for weight, *_ in void.grouped_weights(self._groups)]

        def check(*_: object) -> None:
            if before:
                values, before[:] = before.copy(), []
                void.warn_if_void(self._groups, values)

        self.optimizer.register_step_pre_hook(copy_weights)
        self.optimizer.register_step_post_hook(check)

    def _goals(self) -> list[tuple[slice, int]]:
        """Runs of groups that share one steered strength, each with the weights that it is to keep."""
        return [] if self._keep is None else [(slice(0, len(self._groups)), self._keep)]

    @property
    def strength(self) -> float:
        """That of the next step."""
        if self._steerings:
            return self._steerings[0][1].strength
        ramp = self._shape.ramp
        return (self._strength or 0.0) * min(1.0, self._progress / ramp if ramp else 1.0)

    def step(self, epoch: int | None = None) -> None:
        super().step(epoch)
        done = self.last_epoch
        if 0 < done <= self._steps:
            self._approach_target(done)
        for part, steering in self._steerings:
            if done == self._steps or (0 < done < self._steps and done % steering.every == 0):
                moved = {parameter for parameter, state in self.optimizer.state.items() if state.get("started")}
                if done < self._steps:
                    steering.steer(self._groups[part], moved, done)
                else:
                    groups = self._groups[part]
                    weights = [weight for weight, _ in weights_of(groups) if weight in moved]
                    goals.note(weights, steering.keep * (groups[0]["chains"] or 1), bool(void.grouped_weights(groups)))
                    _judge(steering.count(groups, moved, held=1), steering.keep)
        self._set_priors()

    def _patterned(self) -> dict[Tensor, int]:
        """The weights that get the pattern, each with the axis of its inputs."""
        if self._pattern is None:
            return {}
        found = {}
        for weight, group in weights_of(self._groups):
            dim = cast(int | None, group.get("pattern_dim", self._axes.get(weight, 1)))
            if dim is None:
                continue
            has_chains = bool(group["chains"])
            if self._pattern.fits(weight.shape[has_chains:], integer("pattern_dim", dim, 0, weight.ndim - 1)):
                found[weight] = dim + has_chains
        return found

    @torch.no_grad()
    def _approach_target(self, done: int) -> None:
        """That which no steered prior takes care of."""
        weights, is_last = [weight for weight, _ in weights_of(self._groups)], done == self._steps
        target = thinning.Target(weights, None if self._steerings else self._keep, self._pattern, self._patterned())
        if self._first_cut is not None:
            self._first_cut.make(functools.partial(thinning.cut_on_data, target, self._first_cut.moved))
            self._first_cut = None
        steps_left = round(self._arrival * self._steps) - done
        factor = max(1 - _PACE / steps_left, 0.0) if steps_left > 0 else 0.0
        for weight, survives in thinning.survivors(target, is_exact=is_last).items():
            values = local(weight)
            values.copy_(values.where(survives, values * factor))
        if is_last and target.keep is not None:
            goals.note(weights, target.keep, is_of_units=False)

    def _set_priors(self) -> None:
        strengths = [0.0 if self._steerings else self.strength] * len(self._groups)
        for part, steering in self._steerings:
            strengths[part] = [steering.strength] * len(strengths[part])
        smoothing = self._shape.smoothing
        for group, strength in zip(self._groups, strengths, strict=True):
            dim = slice_dim(group["prior"])
            prior = (
                Lp(strength, self._p, smoothing)
                if dim is None
                else GroupLp(strength, self._p, dim, smoothing=smoothing)
            )
            group.update({"prior": OnWeights(prior), "temperature": 0.0, "exploring": True})

    def _settings(self) -> dict[str, object]:
        pattern = None if self._pattern is None else tuple(self._pattern)
        return {"steps": self._steps, "keep": self._keep, "strength": self._strength, "p": self._p, "pattern": pattern}

    def state_dict(self) -> StateDict:
        """Tensors and plain data."""
        if self._keep and not self._steerings:
            state = self._state(_UNSTEERED_FORMAT)
        elif self._pattern is not None:
            state = self._state(_PATTERN_FORMAT)
        else:
            state = self._state(_PLAIN_FORMAT)
            del state["pattern"]
        return state | {"steerings": [steering.state_dict() for _, steering in self._steerings]}

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Before or after the sampler's. A state with other settings is refused, with nothing changed."""
        self._check_state("Sparsify", state_dict, _FORMAT)
        saved = state_dict.get("steerings", ())
        # The run goes on as it began, whatever size the weights have by now.
        steerings = [] if state_dict["format"] == _UNSTEERED_FORMAT else self._new_steerings()
        fits = (steering.fits(state) for (_, steering), state in zip(steerings, saved, strict=True))
        if len(saved) != len(steerings) or not all(fits):
            raise ValueError("this Sparsify state is damaged, or is for another model")
        for (_, steering), state in zip(steerings, saved, strict=True):
            steering.load_state_dict(state)
        self._load_progress(state_dict)
        self._steerings, self._first_cut = steerings, None if self.last_epoch else self._first_cut
        self._set_priors()


def _judge(count: float, keep: int) -> None:
    if not keep / goals.MISS <= count <= keep * goals.MISS:
        warn(
            f"Sparsify ended with {count:,.0f} weights above the threshold, not about keep={keep:,}. "
            "Give it more steps, or an lr at which the model trains well."
        )
