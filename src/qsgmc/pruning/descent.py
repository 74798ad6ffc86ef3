"""What `Sparsify` and `Slim` share: a stage in which a sampler only descends, with an lr that rises and falls."""

from typing import cast

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.optim.optimizer import StateDict

from ..common.checks import integer, readable_format
from ..common.group import Group
from ..priors import Lp
from .strength import StageShape, peak_lr, trapezoid


class DescentSchedule(LRScheduler):
    """A subclass calls `_begin` first, and this class's `__init__` last."""

    _shape, _kinds = StageShape(), "QSGNHT, SGNHT, SGHMC or SGLD"

    def _takes(self, group: dict[str, object]) -> bool:
        return "fused" in group and "prior" in group

    def _begin(self, name: str, optimizer: Optimizer, steps: int, p: float) -> None:
        if not isinstance(optimizer, Optimizer) or not all(map(self._takes, optimizer.param_groups)):
            raise TypeError(f"{name} needs {self._kinds}, got {type(optimizer).__name__}")
        self.optimizer, self._steps, self._p = optimizer, integer("steps", steps, 1), Lp(0.0, p).p
        if not any(map(peak_lr, self._groups)):
            raise ValueError("the sampler's lr is 0, so no weight would move")
        if any(group.get("warmed") and group["temperature"] for group in self._groups):
            raise ValueError(f"this sampler's warm-up has tuned it for sampling; build a new one for {name}")

    @property
    def _groups(self) -> list[Group]:
        return cast(list[Group], self.optimizer.param_groups)

    def _travel(self) -> float:
        """The sum of the stage's lr over the mean size of a weight. A training has far more than a fine-tuning."""
        weights = [(p, group) for group in self._groups for p in group["params"] if p.requires_grad and p.ndim > 1]
        travel = sum(weight.numel() * self._steps * float(peak_lr(group)) for weight, group in weights)
        return travel / max(sum(weight.detach().abs().float().sum().item() for weight, _ in weights), 1e-30)

    @property
    def _progress(self) -> float:
        return (self.last_epoch + 0.5) / self._steps

    def get_lr(self) -> list[float | Tensor]:
        return [base * trapezoid(self._progress, self._shape.rise, self._shape.decay) for base in self.base_lrs]

    def _settings(self) -> dict[str, object]:
        raise NotImplementedError

    def _state(self, version: int) -> StateDict:
        return {"format": version, **self._settings(), "last_epoch": self.last_epoch, "base_lrs": list(self.base_lrs)}

    def _check_state(self, name: str, state: StateDict, newest: int) -> None:
        readable_format(f"this {name} state", state.get("format"), newest)
        for setting, value in self._settings().items():
            if state.get(setting) != value:
                raise ValueError(f"this state has {setting}={state.get(setting)!r}, but this {name} has {value!r}")
        if len(state.get("base_lrs", ())) != len(self._groups):
            raise ValueError(f"this {name} state is damaged, or is for another model")
        integer("last_epoch", state.get("last_epoch"))

    def _load_progress(self, state: StateDict) -> None:
        self.last_epoch, self.base_lrs = state["last_epoch"], list(state["base_lrs"])
        self._last_lr = self.get_lr()
        for group, lr in zip(self.optimizer.param_groups, self._last_lr, strict=True):
            group["lr"] = lr
