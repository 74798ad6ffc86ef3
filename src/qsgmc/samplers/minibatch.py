"""The step that QSGNHT, SGNHT, SGHMC and SGLD share: state, the check of the gradients, and diagnostics."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._distributed import is_sharded
from .._precision import widest
from ..langevin import masses
from ..langevin import rule as langevin
from ..langevin.backends import numba_cpu as fused
from ..langevin.batches import Batch, sort_into_batches
from .base import Sampler, State, copy_into
from .options import Group

# Steps between the checks that wait for an accelerator.
CHECK_EVERY = 100
# A thermostat found at its bound this many checks in a row is not just absorbing the burn-in.
_CHECKS_AT_BOUND = 3


class MinibatchSampler(Sampler):
    """One gradient for each step, and no accept decision."""

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move the weights once along their gradients. Returns the loss of `closure`, if there is one."""
        self._check_groups(self.param_groups)
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._advance()
        return loss

    def _advance(self) -> None:
        """Runs in the caller's grad mode: the kernel needs no `no_grad`, and entering one is not free."""
        batches: list[Batch] = []
        new_states: dict[Tensor, State] = {}
        first_index = 0
        for group in self.param_groups:
            states = [
                self._state_for(p, index, group, new_states) for index, p in enumerate(group["params"], first_index)
            ]
            if group["lr"] > 0:
                batches += sort_into_batches(group, first_index, states)
            first_index += len(states)
        step = self._steps
        healthy = self._check_gradients(batches, step + 1)
        self.state.update(new_states)
        if not batches:
            return
        seed = self._seed(batches[0].weights[0].device)
        for batch in batches:
            batch.step(seed, step, healthy.get(batch.weights[0].device) if healthy else None, self._cache)
        self._set_everywhere("step", step + 1)
        if (step + 1) % CHECK_EVERY == 0:
            self._check_health()

    def _state_for(self, parameter: Tensor, index: int, group: Group, new: dict[Tensor, State]) -> State | None:
        """The state of a parameter that takes part in this step. At lr 0 every trainable one gets its state."""
        if (parameter.grad is None and (group["lr"] > 0 or not parameter.requires_grad)) or not parameter.numel():
            return None
        state = self.state.get(parameter)
        if not state:
            state = new[parameter] = self._new_state(parameter, group)
        elif (held := state.get("momentum", state.get("master"))) is not None and not _suits(held, parameter):
            if held.shape != parameter.shape:
                raise ValueError(f"{self._describe(index)} has changed shape; build a new sampler, as after prune()")
            state = new[parameter] = self._fill(self._new_state(parameter, group), state)
        elif ("master" in state) != (parameter.element_size() < 4):
            state = new[parameter] = self._fill(self._new_state(parameter, group), state)
        return state

    @torch.no_grad()
    def _new_state(self, parameter: Tensor, group: Group) -> State:
        """`step_size` is a tensor under a diagonal mass; `thermostat` and `kinetic` are tensors on an accelerator."""
        state: State = {"started": False}
        dtype = torch.promote_types(parameter.dtype, torch.float32)
        if dtype is not parameter.dtype:
            state["master"] = parameter.detach().to(dtype)
        if "momentum" in group:
            state["momentum"] = torch.zeros_like(parameter, dtype=dtype)
            state["step_size"] = torch.zeros_like(state["momentum"]) if masses.is_diagonal(group["mass"]) else 0.0
            for key, value in (("thermostat", 1.0), ("kinetic", 0.0)):
                device = parameter.device
                state[key] = value if parameter.is_cpu else torch.full((), value, device=device, dtype=widest(device))
        return state

    @staticmethod
    @torch.no_grad()
    def _fill(state: State, saved: State) -> State:
        for key, blank in state.items():
            if key == "master" and key not in saved:
                continue
            value = saved[key]
            if key == "step_size":
                blank = torch.empty_like(state["momentum"]) if isinstance(value, Tensor) else 0.0
            if not isinstance(blank, Tensor):
                state[key] = type(blank)(value)
            else:
                state[key] = copy_into(blank, value) if isinstance(value, Tensor) else blank.fill_(value)
        return state

    def _restore(self, parameter: Tensor, saved: State, groups: list[Group]) -> State:
        return self._fill(self._new_state(parameter, groups[0]), saved)

    def _check_gradients(self, batches: list[Batch], step: int) -> dict[torch.device, Tensor]:
        """Raise for a bad gradient on the CPU. For each accelerator, return whether its gradients are finite."""
        on_device: dict[torch.device, list[tuple[Batch, Tensor]]] = {}
        for batch in batches:
            faults = batch.faults()
            if not batch.weights[0].is_cpu:
                on_device.setdefault(faults.device, []).append((batch, faults))
            elif any(found := faults.tolist()):
                index = next(index for index, fault in zip(batch.indices, found, strict=True) if fault)
                raise FloatingPointError(self._fault_message(step, index) + "; nothing was changed")
        healthy = {}
        for device, results in on_device.items():
            faults = torch.cat([faults for _, faults in results])
            healthy[device] = faults.sum() == 0
            indices = [index for batch, _ in results for index in batch.indices]
            self._cache.setdefault("unchecked", []).append((step, indices, faults))
        return healthy

    def _fault_message(self, step: int, index: int) -> str:
        return f"{self._name} step {step}: the gradient of {self._describe(index)} is not finite (NaN or infinity)"

    def _check_health(self) -> None:
        """The one place where a step waits for an accelerator."""
        if unchecked := self._cache.pop("unchecked", None):
            device = unchecked[0][2].device
            found = torch.cat([faults.to(device) for _, _, faults in unchecked]).tolist()
            places = ((step, index) for step, indices, _ in unchecked for index in indices)
            for (step, index), fault in zip(places, found, strict=True):
                if fault:
                    raise FloatingPointError(self._fault_message(step, index) + "; that step was skipped")
        if "thermostat_mass" not in self.defaults or "thermostat" in self._warned:
            return
        strikes = self._cache.setdefault("strikes", {})
        for index, ((_, group), value) in enumerate(zip(self._parameters(), self._numbers("thermostat"), strict=True)):
            at_bound = group["temperature"] > 0 and value > 0.98 * langevin.thermostat_bounds(group["momentum"])[1]
            strikes[index] = strikes.get(index, 0) + 1 if at_bound else 0
            if strikes[index] >= _CHECKS_AT_BOUND:
                self._warn_once(
                    "thermostat",
                    f"The thermostat of {self._describe(index)} stays at its bound: minibatch noise alone is hotter "
                    "than the temperature, so the draws are too wide. Use a lower lr or a larger batch. "
                    "If the loss is still falling, burn in at temperature 0 first.",
                )

    def _numbers(self, key: str) -> list[float]:
        """One state entry of every parameter, in one transfer from the device; NaN where there is none."""
        values = [self.state.get(parameter, {}).get(key, math.nan) for parameter, _ in self._parameters()]
        tensors = [value for value in values if isinstance(value, Tensor)]
        fetched = iter(torch.stack([t.to(tensors[0].device) for t in tensors]).tolist() if tensors else ())
        return [next(fetched) if isinstance(value, Tensor) else value for value in values]

    @property
    def stats(self) -> dict[str, Tensor]:
        """The last step's `mass` for each group, and `kinetic_temperature` and `friction` for each tensor.

        A healthy kinetic temperature hovers around `temperature`. The friction is per step, as at a unit mass.
        A diagonal mass shows as NaN, and so does a tensor that has not moved. SGLD has none of these.
        """
        if "momentum" not in self.defaults:
            return {}
        groups = [group for _, group in self._parameters()]
        kinetic, thermostats = self._numbers("kinetic"), self._numbers("thermostat")
        values = {
            "mass": [self._last_mass(group) for group in self.param_groups],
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


def _suits(held: Tensor, parameter: Tensor) -> bool:
    """Whether a state tensor still fits its parameter, which may have been moved or cast. The kernel trusts that."""
    if held.shape != parameter.shape or held.device != parameter.device:
        return False
    if held.dtype is not parameter.dtype:
        return held.dtype is torch.float32 and parameter.element_size() < 4
    return held.stride() == parameter.stride() or is_sharded(parameter) or not fused.applies(parameter)
