"""The step that QSGNHT, SGNHT, SGHMC and SGLD share."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, TypeVar

import torch
from torch import Tensor
from torch.optim.optimizer import StateDict

from ..common.distributed import is_sharded
from ..common.group import Group
from ..langevin import state as tensor_state
from ..langevin import warmup
from ..langevin.choice import Choice
from ..langevin.diagnostics import Readout
from ..langevin.faults import FaultLog
from ..langevin.health import Finding, Health, judge_warmup
from ..langevin.plan import Plan
from ..langevin.state import TensorState
from ..priors import power_law
from .base import Sampler

Loss = TypeVar("Loss")

# Steps between the checks that wait for an accelerator.
CHECK_EVERY = 100


class MinibatchSampler(Sampler):
    """One gradient for each step, and no accept decision."""

    state: dict[Tensor, TensorState]  # type: ignore[assignment]
    _later_options: ClassVar = {
        "mask": None,
        "warmup": 0,
        "noise_share": 0.2,
        "chains": None,
        "warmed": 0,
        "warm_lr": 0.0,
        "warm_tau": 0.0,
    }

    def _forget(self) -> None:
        super()._forget()
        self._plan: Plan | None = None
        self._faults, self._health = FaultLog(), Health()
        self._choice = Choice()
        self._warmup_to_judge = self._ranks_agree = False

    def _check_parameter(self, parameter: Tensor, group: Group) -> None:
        super()._check_parameter(parameter, group)
        if group["chains"] != self._chains:
            raise ValueError(f"all groups need one value of chains, got {self._chains} and {group['chains']}")
        if group["chains"] and is_sharded(parameter):
            raise TypeError("chains= does not take sharded weights, whose first axis is the one that is cut; use DDP")

    @torch.compiler.disable
    def step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:  # type: ignore[override]
        """Move the weights once along their gradients. Returns the loss of `closure`, if there is one."""
        # No `no_grad` here: the kernel needs none, and entering one is not free.
        groups, loss = self._groups, None
        self._check_groups(groups)
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        plan = self._plan if self._plan is not None and self._plan.holds(groups, self.state) else self._new_plan()
        if not self._ranks_agree and (plan.gated or self._choice.fell_back):
            plan = self._agree_with_ranks(plan)
        step, gradients = groups[0]["step"], plan.gradients()
        gates = self._faults.screen(step + 1, plan.driven, plan.faults(gradients), plan.gated, self._fault)
        self.state.update(plan.new_states)
        if not plan.batches:
            return loss
        warming = [group for group in groups if group["warmup"] and group["lr"] and not warmup.is_over(group)]
        for group in warming:
            warmup.prepare(group)
        if self._health.probe is not None:
            self._health.probe.record(plan.batches, gradients)
        plan.move(gradients, self._seed(plan.batches[0].device), step, gates)
        for group in groups:
            group["step"] = step + 1
        for group in warming:
            self._count_warmup(group)
        if (step + 1) % CHECK_EVERY == 0:
            self._check_health()
        elif self._warmup_to_judge and not gates:  # on the CPU there is no wait to put off
            self._judge_warmup()
        return loss

    def _new_plan(self) -> Plan:
        self._plan = None  # lets go of its tensors first
        for parameter, group in self._parameters():
            self._check_parameter(parameter, group)
        self._health.note_lrs(self._groups)
        self._plan = Plan(self._groups, self.state, self._describe, self._choice)
        if self._choice.warning:
            self._warn_once("kernel", self._choice.warning)
        return self._plan

    def _agree_with_ranks(self, plan: Plan) -> Plan:
        """Once: if the GPU kernel cannot run on one rank, it runs on none."""
        self._ranks_agree = True
        device = min(plan.gated or {plan.batches[0].device}, key=str)
        if self._ranks.any(self._choice.fell_back, device) and not self._choice.fell_back:
            self._choice.fall_back()
            return self._new_plan()
        return plan

    def _count_warmup(self, group: Group) -> None:
        warmup.count(group)
        if group["warmed"] == group["warmup"]:
            self._plan, self._warmup_to_judge = None, True
            for parameter in group["params"]:
                self.state.get(parameter, TensorState()).pop("spare", None)

    def _is_sampling(self) -> bool:
        return super()._is_sampling() and all(warmup.is_over(group) for group in self._groups if group["lr"])

    def state_dict(self) -> StateDict:
        packed = super().state_dict()
        packed["state"] = {key: tensor_state.for_checkpoint(state) for key, state in packed["state"].items()}
        return packed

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
        if self._warmup_to_judge:
            self._judge_warmup()
        self._report(self._health.check(self._groups, self.state, self._warned, self._describe))

    def _judge_warmup(self) -> None:
        self._warmup_to_judge = False
        self._report(judge_warmup(self._groups, self.state, self._describe))

    def _report(self, findings: Iterable[Finding]) -> None:
        for topic, message in list(findings):
            self._warn_once(topic, message)

    @property
    def stats(self) -> dict[str, Tensor]:
        """Each group's last `mass`, and each tensor's `kinetic_temperature`, `friction` and `noise_share`.

        With `chains`, each has a leading axis of them. A healthy kinetic temperature hovers around `temperature`.
        The friction is per step, as at a unit mass. A diagonal mass shows as NaN, and so does a tensor that has not
        moved, and `noise_share` at temperature 0. SGLD has only that, which without a warm-up is measured by step 200.
        """
        return {name: values if self._chains else values[0] for name, values in self._stats().items()}

    def _stats(self) -> dict[str, Tensor]:
        self._raise_pending()
        readout = Readout(self._groups, self.state)
        odds = readout.noise_odds()
        if "momentum" not in self.defaults:
            probed = readout.column([self._health.probed.get(number, math.nan) for number in range(odds.shape[1])])
            odds = odds.where(~odds.isnan(), probed)
            return {"noise_share": odds / (1 + odds)}
        return {
            "mass": readout.masses(),
            "kinetic_temperature": readout.kinetic_temperatures(),
            "friction": readout.frictions(),
            "noise_share": odds / (1 + odds),
        }

    def _draw_stats(self) -> dict[str, Tensor]:
        if "momentum" not in self.defaults:  # the probe's figure is no part of the state, so a resume would differ
            self._raise_pending()
            return {}
        stats = self._stats()
        sizes = torch.tensor([p.numel() for p, _ in self._parameters()], dtype=torch.float64, device="cpu")
        shares, mass = sizes / sizes[~stats["friction"][0].isnan()].sum(), stats.pop("mass")
        return {"mass": mass[:, 0], **{name: (values * shares).nansum(1) for name, values in stats.items()}}
