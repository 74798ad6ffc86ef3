"""The step that QSGNHT, SGNHT, SGHMC and SGLD share, and their diagnostics."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Literal, TypeVar

import torch
from torch import Tensor

from .._group import Group
from ..langevin import masses, rule
from ..langevin import state as tensor_state
from ..langevin.faults import FaultLog
from ..langevin.plan import Plan
from ..langevin.state import TensorState
from ..priors import power_law
from .base import Sampler

Loss = TypeVar("Loss")

# Steps between the checks that wait for an accelerator.
CHECK_EVERY = 100
# A thermostat found at its bound this many checks in a row is not just absorbing the burn-in.
_CHECKS_AT_BOUND = 3


class MinibatchSampler(Sampler):
    """One gradient for each step, and no accept decision."""

    state: dict[Tensor, TensorState]  # type: ignore[assignment]

    def _forget(self) -> None:
        super()._forget()
        self._plan: Plan | None = None
        self._faults = FaultLog()
        self._checks_at_bound: Counter[int] = Counter()

    @torch.compiler.disable
    def step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:  # type: ignore[override]
        """Move the weights once along their gradients. Returns the loss of `closure`, if there is one."""
        # No `no_grad` here: the kernel needs none, and entering one is not free.
        groups, loss = self._groups, None
        self._check_groups(groups)
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        plan = self._plan
        if plan is None or not plan.holds(groups, self.state):
            self._plan = None  # lets go of its tensors first
            plan = self._plan = Plan(groups, self.state, self._describe)
        step, gradients = groups[0]["step"], plan.gradients()
        healthy = self._faults.screen(step + 1, plan.batches, plan.faults(gradients), self._fault)
        self.state.update(plan.new_states)
        if plan.batches:
            plan.move(gradients, self._seed(plan.batches[0].device), step, healthy)
            for group in groups:
                group["step"] = step + 1
            if (step + 1) % CHECK_EVERY == 0:
                self._check_health()
        return loss

    def _restore(
        self, parameter: Tensor, saved: Mapping[str, object], group: Group, groups: list[Group]
    ) -> TensorState:
        return tensor_state.refill(parameter, group, saved)

    def _fault(self, step: int, number: int, outcome: str) -> Exception:
        prior = list(self._parameters())[number][1]["prior"]
        also = f", or the force of {type(prior).__name__} on it," if prior and power_law(prior) is None else ""
        return FloatingPointError(
            f"{self._name} step {step}: the gradient of {self._describe(number)}{also} is not finite "
            f"(NaN or infinity); {outcome}"
        )

    def _raise_pending(self) -> None:
        self._faults.read(self._fault)

    def _check_health(self) -> None:
        """The one place where a step waits for an accelerator."""
        self._raise_pending()
        if "thermostat_mass" not in self.defaults or "thermostat" in self._warned:
            return
        for number, ((_, group), value) in enumerate(zip(self._parameters(), self._numbers("thermostat"), strict=True)):
            at_bound = rule.has_thermostat(group) and value > 0.98 * rule.thermostat_bounds(group)[1]
            self._checks_at_bound[number] = self._checks_at_bound[number] + 1 if at_bound else 0
            if self._checks_at_bound[number] >= _CHECKS_AT_BOUND:
                self._warn_once(
                    "thermostat",
                    f"The thermostat of {self._describe(number)} stays at its bound: minibatch noise alone is hotter "
                    "than the temperature, so the draws are too wide. Use a lower lr or a larger batch. "
                    "If the loss is still falling, burn in at temperature 0 first.",
                )

    def _numbers(self, key: Literal["thermostat", "kinetic"]) -> list[float]:
        """One state entry of every parameter, in one transfer from the device; NaN where there is none."""
        values = [self.state.get(parameter, TensorState()).get(key, math.nan) for parameter, _ in self._parameters()]
        tensors = [value for value in values if isinstance(value, Tensor)]
        fetched = iter(torch.stack([t.to(tensors[0].device) for t in tensors]).tolist() if tensors else ())
        return [next(fetched) if isinstance(value, Tensor) else value for value in values]

    @property
    def stats(self) -> dict[str, Tensor]:
        """The last step's `mass` for each group, and `kinetic_temperature` and `friction` for each tensor.

        A healthy kinetic temperature hovers around `temperature`. The friction is per step, as at a unit mass.
        A diagonal mass shows as NaN, and so does a tensor that has not moved. SGLD has none of these.
        """
        self._raise_pending()
        if "momentum" not in self.defaults:
            return {}
        groups = [group for _, group in self._parameters()]
        kinetic, thermostats = self._numbers("kinetic"), self._numbers("thermostat")
        values = {
            "mass": [self._last_mass(group) for group in self._groups],
            "kinetic_temperature": [k * g["num_data"] for k, g in zip(kinetic, groups, strict=True)],
            "friction": [-r * math.log(g["momentum"]) for r, g in zip(thermostats, groups, strict=True)],
        }
        return {name: torch.tensor(value, dtype=torch.float64, device="cpu") for name, value in values.items()}

    def _last_mass(self, group: Group) -> float:
        if masses.is_diagonal(group["mass"]):
            return math.nan
        path = max(self._steps - 1, 0) // group["path_length"]
        return float(masses.draw_on_host(group["mass"], group["seed"], path))

    def _draw_stats(self) -> dict[str, Tensor]:
        if not (stats := self.stats):
            return {}
        sizes = torch.tensor([p.numel() for p, _ in self._parameters()], dtype=torch.float64, device="cpu")
        shares = sizes / sizes[~stats["friction"].isnan()].sum()
        averages = {name: (stats[name] * shares).nansum()[None] for name in ("kinetic_temperature", "friction")}
        return {"mass": stats["mass"][:1], **averages}
