"""The step that QSGNHT, SGNHT, SGHMC and SGLD share."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import StateDict

from ..common.distributed import Shards, is_sharded
from ..common.group import Group
from ..compat import tensor_states
from ..health.causes import CHECK_EVERY
from ..health.findings import Health
from ..health.members import Finding
from ..health.readout import Readout
from ..langevin import state as tensor_state
from ..langevin import warmup
from ..langevin.backends.choice import BackendChoice
from ..langevin.phases import phase_of
from ..langevin.plan import FaultLogs, Plan
from ..langevin.slots import needs_force
from ..langevin.snapshot import Snapshot
from ..langevin.state import TensorState
from .base import Sampler

Loss = TypeVar("Loss")


def _from_stored(stored: Mapping[str, object], group: Group) -> TensorState:
    return cast(TensorState, tensor_states.from_stored(stored, phase_of(group).tensors(group)))


class MinibatchSampler(Sampler):
    """One gradient for each step, and no accept decision."""

    state: dict[Tensor, TensorState]  # type: ignore[assignment]
    _other_options: ClassVar = {"mask": None, "warmed": 0, "warm_lr": 0.0, "warm_tau": 0.0}

    def _forget(self) -> None:
        super()._forget()
        self._plan: Plan | None = None
        self._fault_logs: FaultLogs = {}
        self._health, self._choice = Health(), BackendChoice()
        self._warmup_to_judge = self._ranks_agree = False

    def __getstate__(self) -> StateDict:
        packed = super().__getstate__()
        packed["state"] = self.state.copy()
        packed["state"].update({key: tensor_state.without_views(state) for key, state in self.state.items()})
        return packed

    def __setstate__(self, state: StateDict) -> None:
        super().__setstate__(state)
        for parameter, group in self._parameters():
            if parameter in self.state:
                self.state[parameter] = _from_stored(self.state[parameter], group)

    def _check_parameter(self, parameter: Tensor, group: Group) -> None:
        super()._check_parameter(parameter, group)
        if group["chains"] != self._chains:
            raise ValueError(f"all groups need one value of chains, got {self._chains} and {group['chains']}")
        if group["chains"] and is_sharded(parameter):
            raise TypeError("chains= does not take sharded weights, whose first axis is the one that is cut; use DDP")

    @torch.compiler.disable
    def step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:  # type: ignore[override]
        """Move the weights once along their gradients. Returns the loss of `closure`, if there is one."""
        # No `no_grad` here: the kernels need none, and entering one is not free.
        groups, loss = self._groups, None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._check_groups(groups)
        plan = self._plan
        if plan is None or not plan.holds(groups, self.state, self._options_version):
            plan = self._new_plan()
        elif plan.device_logs:
            self._refuse_graph_capture()
        if not plan.backends:
            self.state.update(plan.new_states)
            return loss

        seed, step = self._seed(plan.backends[0].device), groups[0]["step"]
        gradients = plan.check(seed, step, self._fault)
        self.state.update(plan.new_states)
        self._health.causes.observe(groups, step)
        probe = self._health.probe
        plan.move(gradients, self.state, seed, step, None if probe is None else probe.observe)
        if probe is not None:
            probe.end_step()

        late = [slot.group for slot in plan.newcomers if warmup.is_too_late_to_join(slot.group)]
        for group in groups:
            group["step"] = step + 1
            if late and any(group is each for each in late):
                self._restart_warmup(group)
            elif group["warmup"] and group["lr"] and not warmup.is_over(group):
                self._count_warmup(group)
        if plan.newcomers:
            self._last_newcomer = step + 1, plan.newcomers[0].number
        for log in plan.device_logs:
            log.put_off(step + 1, self._fault)
        if (step + 1) % CHECK_EVERY == 0:
            self._check_health()
        elif self._warmup_to_judge and not plan.device_logs:  # on the CPU there is no wait to put off
            self._judge_warmup()
        return loss

    def _refuse_graph_capture(self) -> None:
        try:
            is_capturing = torch.cuda.is_current_stream_capturing()
        except RuntimeError:  # there is no CUDA
            return
        if is_capturing:
            raise RuntimeError(
                f"{self._name}.step() cannot be captured in a CUDA graph, since every replay would repeat one step's "
                "noise. Capture the forward and backward passes, and call step() outside the graph"
            )

    def _new_plan(self) -> Plan:
        self._plan = None  # lets go of its tensors first
        if not all(tensor_state.is_on_host(parameter, group) for parameter, group in self._parameters()):
            self._refuse_graph_capture()
        for parameter, group in self._parameters():
            self._check_parameter(parameter, group)
        self._health.note_lrs(self._groups)
        snapshot = Snapshot(self._groups, self.state, self._options_version)
        plan = Plan(snapshot, self.state, self._choice, self._fault_logs, self._ranks, self._describe)
        if plan.backends and not self._ranks_agree and self._ranks.group is not None:
            self._ranks_agree = True
            if self._choice.agree(self._ranks, {backend.device for backend in plan.backends}):
                return self._new_plan()
        if self._choice.warning:
            self._warn_once("kernel", self._choice.warning)
        self._plan = plan
        return plan

    def _count_warmup(self, group: Group) -> None:
        phase = phase_of(group)
        warmup.count_step(group)
        if phase_of(group) is not phase:
            self._plan = None
            self._warmup_to_judge |= not warmup.is_running(group)
            tensor_state.enter_phase(list(filter(None, map(self.state.get, group["params"]))), group)

    def _restart_warmup(self, group: Group) -> None:
        """A new tensor needs a warm-up, and changes the posterior of the others."""
        group["warmed"], self._plan, self._warmup_to_judge = 0, None, False
        for parameter in group["params"]:
            if self.state.get(parameter):
                self.state[parameter] = tensor_state.restarted(parameter, group, self.state[parameter])

    def _expect_cycles(self) -> None:
        self._health.cycles = True

    def _is_sampling(self) -> bool:
        return super()._is_sampling() and all(warmup.is_over(group) for group in self._groups if group["lr"])

    def state_dict(self) -> StateDict:
        packed = super().state_dict()
        packed["state"] = {
            key: tensor_states.to_stored(tensor_state.without_views(state)) for key, state in packed["state"].items()
        }
        return packed

    def _restore(
        self, parameter: Tensor, saved: Mapping[str, object], group: Group, groups: list[Group]
    ) -> TensorState:
        return tensor_state.refill(parameter, group, _from_stored(saved, group))

    def _fault(self, step: int, number: int, outcome: str) -> Exception:
        group = list(self._parameters())[number][1]
        also = f", or the force of {type(group['prior']).__name__} on it," if needs_force(group) else ""
        return FloatingPointError(
            f"{self._name} step {step}: the gradient of {self._describe(number)}{also} is not finite "
            f"(NaN or infinity); {outcome}"
        )

    def _raise_pending(self) -> None:
        for log in self._fault_logs.values():
            log.raise_pending(self._fault)

    def _check_health(self) -> None:
        """The one place where a step waits for an accelerator."""
        self._raise_pending()
        if self._warmup_to_judge:
            self._judge_warmup()
        self._report(self._health.check(self._groups, self._readout, self._largest, self._warned, self._describe))

    def _largest(self, numbers: list[float]) -> list[float]:
        """Over all shards."""
        found = torch.tensor(numbers, dtype=torch.float32, device="cpu")
        for shards in dict.fromkeys(Shards.of(parameter) for parameter, _ in self._parameters()):
            shards.reduce(found, largest=True)
        return found.tolist()

    def _judge_warmup(self) -> None:
        self._warmup_to_judge = False
        self._report(self._health.judge_warmup(self._groups, self._readout(), self._describe))

    def _report(self, findings: Iterable[Finding]) -> None:
        for topic, message in list(findings):
            self._warn_once(topic, message)

    @property
    def stats(self) -> dict[str, Tensor]:
        """Each group's last `mass`, and each tensor's `kinetic_temperature`, `friction` and `noise_share`.

        With `chains`, each has a leading axis of them. A healthy kinetic temperature hovers around `temperature`.
        The friction is per step, as at a unit mass. A diagonal mass shows as NaN, and so does a tensor that has not
        moved, and `noise_share` at temperature 0. SGLD has only the shares, by step 200 if it has no warm-up.

        `peak_noise_share` is that of the worst direction found, over all tensors together. It is measured now and then.
        For up to 200 steps after sampling has begun or been resumed, it is only the largest `noise_share`.
        """
        stats = self._stats()
        if self._health.peak is None:
            peak = np.fmax.reduce(stats["noise_share"].numpy(), 1, initial=math.nan)
        else:
            peak = 1 - 1 / (1 + np.array(self._health.peak))
        stats["peak_noise_share"] = torch.from_numpy(peak)
        return {name: values if self._chains else values[0] for name, values in stats.items()}

    def _readout(self) -> Readout:
        """Waits for an accelerator."""
        plan = self._plan
        return Readout(
            self._groups,
            self.state,
            [each.table for each in plan.pipelines] if plan and plan.mirrors(self.state) else [],
        )

    def _stats(self) -> dict[str, Tensor]:
        return {name: torch.from_numpy(values).contiguous() for name, values in self._stat_arrays().items()}

    @np.errstate(all="ignore")
    def _stat_arrays(self) -> dict[str, np.ndarray]:
        self._raise_pending()
        readout = self._readout()
        odds = readout.noise_odds()
        if "momentum" not in self.defaults:
            probed = [self._health.probed.get(number, math.nan) for number in range(odds.shape[1])]
            odds = np.where(np.isnan(odds), probed, odds)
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
