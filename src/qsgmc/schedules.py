"""Learning-rate schedules for samplers."""

import math

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.optim.optimizer import StateDict

from .common.checks import integer, real
from .draws.collector import sampler_inside
from .pruning.slim import Slim
from .pruning.sparsify import Sparsify
from .samplers.base import SamplerView

__all__ = ["Cyclical", "Slim", "Sparsify"]


class Cyclical(LRScheduler):
    """Cyclical SG-MCMC (Zhang et al., arXiv:1902.03932). Call `step()` after each step of the sampler.

    In each cycle of `cycle_length` steps, `lr` falls along a cosine from its initial value towards 0. The first
    `exploration` share of the cycle runs at temperature 0, and a `SampleCollector` records only in the rest.
    """

    def __init__(self, optimizer: Optimizer, cycle_length: int, exploration: float = 0.8) -> None:
        self.cycle_length = integer("cycle_length", cycle_length, 1)
        self.exploration = real("exploration", exploration, at_least=0, below=1)
        if not all("exploring" in group for group in getattr(optimizer, "param_groups", [{}])):
            raise TypeError(f"Cyclical needs a qsgmc sampler, got {type(optimizer).__name__}")
        self.base_temperatures = [group["temperature"] for group in optimizer.param_groups]
        super().__init__(optimizer)

    def get_lr(self) -> list[float | Tensor]:
        phase = self.last_epoch % self.cycle_length / self.cycle_length
        return [base * (1 + math.cos(math.pi * phase)) / 2 for base in self.base_lrs]

    def step(self, epoch: int | None = None) -> None:
        # While the chain samples, the temperature is the user's to change.
        for index, group in enumerate(self.optimizer.param_groups):
            if not group["exploring"]:
                self.base_temperatures[index] = group["temperature"]
        super().step(epoch)
        self._set_temperatures()

    def load_state_dict(self, state_dict: StateDict) -> None:
        super().load_state_dict({**state_dict, "base_temperatures": list(state_dict["base_temperatures"])})
        # Building this scheduler put the optimizer at the start of a cycle.
        for group, lr in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = lr
        self._set_temperatures()

    def _set_temperatures(self) -> None:
        SamplerView(sampler_inside(self.optimizer)).expect_cycles()
        exploring = self.last_epoch % self.cycle_length < min(
            self.exploration * self.cycle_length, self.cycle_length - 1
        )
        for group, temperature in zip(self.optimizer.param_groups, self.base_temperatures, strict=True):
            group.update(exploring=exploring, temperature=0.0 if exploring else temperature)
