"""The schedule of the first stage of pruning."""

from typing import cast

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.optim.optimizer import StateDict

from ..common.checks import integer, readable_format, real, warn
from ..common.group import Group
from ..priors import GroupLp, Lp, OnWeights
from .strength import StageShape, StrengthController, peak_lr, slice_dim, trapezoid, weights_of

_FORMAT = 1
# Beyond this factor from `keep`, the count is not about `keep`.
_MISS = 1.33


class Sparsify(LRScheduler):
    """The first stage of pruning, over `steps` steps of a minibatch sampler. Call `step()` after each of them.

    The temperature is held at 0, and `lr` rises to its initial value, stays, and falls to 0. In the place of the
    sampler's prior, the weights get `Lp(strength, p)`, and the parameters of one dimension get none. A group whose
    prior is a `GroupLp` keeps that kind and its `dim`.

    Give one of:
        keep: The strength is steered so that about this many weights end above `prune`'s default threshold.
        strength: The strength rises to this, and stays.
    """

    _shape = StageShape()

    def __init__(
        self,
        optimizer: Optimizer,
        steps: int,
        *,
        keep: int | None = None,
        strength: float | None = None,
        p: float = 0.5,
    ) -> None:
        if not all("fused" in group and "prior" in group for group in getattr(optimizer, "param_groups", [{}])):
            raise TypeError(f"Sparsify needs QSGNHT, SGNHT, SGHMC or SGLD, got {type(optimizer).__name__}")
        if (keep is None) == (strength is None):
            raise ValueError("give Sparsify either keep, the number of weights to end with, or a fixed strength")
        self.optimizer, self._steps, self._p = optimizer, integer("steps", steps, 1), Lp(0.0, p).p
        if not (weights := weights_of(self._groups)):
            raise ValueError(
                "the sampler has no trainable weights of two or more dimensions; if the model is pruned, densify it"
            )
        for weight, group in weights:
            if (dim := slice_dim(group["prior"])) is not None:
                integer("the dim of GroupLp", dim, -(ndim := weight.ndim - bool(group["chains"])), ndim - 1)
        if not peak_lr(weights[0][1]):
            raise ValueError("the sampler's lr is 0, so no weight would move")
        if any(group["warmed"] and group["temperature"] for group in self._groups):
            raise ValueError("this sampler's warm-up has tuned it for sampling; build a new one for Sparsify")
        total = sum(weight.numel() // (group["chains"] or 1) for weight, group in weights)
        self._keep = None if keep is None else integer("keep", keep, 1, total)
        self._strength = None if strength is None else real("strength", strength, at_least=0)
        self._steerings = [
            (part, StrengthController(self._groups[part], self._steps, goal, self._p, self._shape))
            for part, goal in self._goals()
        ]
        super().__init__(optimizer)

    @property
    def _groups(self) -> list[Group]:
        return cast(list[Group], self.optimizer.param_groups)

    def _goals(self) -> list[tuple[slice, int]]:
        """Runs of groups that share one steered strength, each with the weights that it is to keep."""
        return [] if self._keep is None else [(slice(0, len(self._groups)), self._keep)]

    @property
    def _progress(self) -> float:
        return (self.last_epoch + 0.5) / self._steps

    @property
    def strength(self) -> float:
        """That of the next step."""
        if self._steerings:
            return self._steerings[0][1].strength
        ramp = self._shape.ramp
        return cast(float, self._strength) * min(1.0, self._progress / ramp if ramp else 1.0)

    def get_lr(self) -> list[float | Tensor]:
        return [base * trapezoid(self._progress, self._shape.rise, self._shape.decay) for base in self.base_lrs]

    def step(self, epoch: int | None = None) -> None:
        super().step(epoch)
        done = self.last_epoch
        for part, steering in self._steerings:
            if done == self._steps or (0 < done < self._steps and done % steering.every == 0):
                moved = {parameter for parameter, state in self.optimizer.state.items() if state.get("started")}
                if done < self._steps:
                    steering.steer(self._groups[part], moved, done)
                else:
                    _judge(steering.count(self._groups[part], moved, held=1), steering.keep)
        self._set_priors()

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
        return {"steps": self._steps, "keep": self._keep, "strength": self._strength, "p": self._p}

    def state_dict(self) -> StateDict:
        """Tensors and plain data."""
        return {
            "format": _FORMAT,
            **self._settings(),
            "last_epoch": self.last_epoch,
            "base_lrs": list(self.base_lrs),
            "steerings": [steering.state_dict() for _, steering in self._steerings],
        }

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Before or after the sampler's. A state with other settings is refused, with nothing changed."""
        readable_format("this Sparsify state", state_dict.get("format"), _FORMAT)
        for name, value in self._settings().items():
            if state_dict.get(name) != value:
                raise ValueError(f"this state has {name}={state_dict.get(name)!r}, but this Sparsify has {value!r}")
        lrs, saved = state_dict.get("base_lrs", ()), state_dict.get("steerings", ())
        fits = (steering.fits(state) for (_, steering), state in zip(self._steerings, saved, strict=True))
        if len(lrs) != len(self._groups) or len(saved) != len(self._steerings) or not all(fits):
            raise ValueError("this Sparsify state is damaged, or is for another model")
        self.last_epoch, self.base_lrs = integer("last_epoch", state_dict.get("last_epoch")), list(lrs)
        for (_, steering), state in zip(self._steerings, saved, strict=True):
            steering.load_state_dict(state)
        self._last_lr = self.get_lr()
        for group, lr in zip(self.optimizer.param_groups, self._last_lr, strict=True):
            group["lr"] = lr
        self._set_priors()


def _judge(count: float, keep: int) -> None:
    if not keep / _MISS <= count <= keep * _MISS:
        warn(
            f"Sparsify ended with {count:,.0f} weights above the threshold, not about keep={keep:,}. "
            "Give it more steps, or an lr at which the model trains well."
        )
