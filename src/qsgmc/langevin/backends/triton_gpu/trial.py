"""The check of the kernels on their first use on a device: three small steps whose results are known."""

import math

import numpy as np
import torch
from torch import Tensor

from ...faults import FAULT, FaultLog
from ...rule import Numbers, Settings
from ...slots import Slot
from ..base import Backend, Workload
from .tables import CHUNK

# What `results` gives in Triton's interpreter, where the tests hold the kernels to the CPU kernel's steps.
_KNOWN = (
    *(1.0, 0.9014213, 0.4237972, 1.028409, 1.0, 0.5284368, 0.7822467, 0.5062138, 1.0),
    *(1.0, -9.504196, 21.03687, 2667.869, -12.27233, 160.1069, -6.281121),
    *(1.0, 2.985043, 7.728672),
)

_PLAIN = Settings(kick=0.3, step_size=0.4, friction=0.2, coupling=0.1, keep=0.8, fresh=0.6, tau=1.0)
_PLAIN = _PLAIN._replace(thermostat_speed=0.25, least_thermostat=-3.0, most_thermostat=5.0)
_NORMAL = _PLAIN._replace(prior_scale=0.5, prior_mean=0.25, learns_scale=1.0)
_SPARSE = {"prior_scale": 0.1, "prior_p": 0.5, "prior_smoothing": 0.25}
_DESCENT = Settings(descends=1.0, lr=0.1, mean_rate=1.0, squares_rate=1.0, most_growth=1.0, **_SPARSE)
_LEARNED = _PLAIN._replace(learned=1.0, base_friction=0.5, aim=0.2, tuned_tau=1.0, cap_per_length=3.0, limit=2.0)
_TUNING = _LEARNED._replace(
    rate=0.9, tunes=1.0, gain_speed=0.1, most_gain=9.0, allowance_speed=0.1, memory=0.5, **_SPARSE
)


def results(kind: type[Backend], device: torch.device, dtype: torch.dtype) -> list[float]:
    """Of a tensor with a whole and a ragged chunk and every feature, and of a tiny one with none."""

    def pattern(size: int, period: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Numbers that every dtype holds exactly."""
        return ((torch.arange(size, device=device) % period - period // 2) / 4).to(dtype)

    def plain_slot(number: int, size: int) -> Slot:
        weights, master = pattern(size, 17, dtype), None if dtype is torch.float32 else pattern(size, 17)
        return Slot(number, weights, {}, {}, weights, pattern(size, 5), master)

    size = CHUNK + 5
    full = plain_slot(0, size)._replace(centre=pattern(size, 3), mask=pattern(size, 7) != 0)
    of_phases = {name: pattern(size, 1) for name in ("squares", "growth", "last_gradient")}
    of_phases["gradient_mean"] = pattern(size, 11)
    slots = [full._replace(**of_phases), plain_slot(1, 3)]  # type: ignore[arg-type]
    rows = [Numbers(kinetic=1.0, heat=1.0, load=1.0, work=1.0, moving=s.weights.numel(), precision=0.8) for s in slots]
    numbers = torch.tensor(rows, dtype=torch.float64, device=device)
    settings, faults = np.zeros((2, 1, len(Settings._fields))), FaultLog(device, is_on_host=False)
    backend, seed, marks = kind(Workload([[slot] for slot in slots], settings, numbers, faults)), 0x0123456789ABCDEF, []
    backend.shard = 1
    for step, first in enumerate((_DESCENT, _TUNING, _TUNING)):
        gradients = [pattern(slot.weights.numel(), 11 + 2 * step, dtype) for slot in slots]
        if step == 2:  # this step must change nothing
            gradients[1][2] = math.nan
        settings[:, 0] = first, _NORMAL._replace(in_basis=float(step == 1))
        backend.check(gradients, seed, step)
        backend.move(gradients, seed, step)
        marks.append(int(faults.mark))

    kept = numbers[0, : Numbers._fields.index("moving")]
    found = [float(marks == [0, 0, FAULT - 1]), *kept.tolist()]
    for slot in slots:
        exact = slot.weights if slot.master is None else slot.master
        found.append(float(torch.equal(exact.to(dtype), slot.weights)))
        for values in (exact, slot.momentum, slot.squares, slot.gradient_mean, slot.growth, slot.last_gradient):
            if values is not None:  # a sum in which no value can hide
                found.append(math.fsum(value * (2 + math.cos(n)) for n, value in enumerate(values.tolist())))
    return found


def run(kind: type[Backend], device: torch.device, dtype: torch.dtype) -> str | None:
    """What is wrong, if anything."""
    for place, (found, known) in enumerate(zip(results(kind, device, dtype), _KNOWN, strict=True)):
        if not math.isclose(found, known, rel_tol=1e-5, abs_tol=2e-3):
            return f"it failed its check against known values (result {place} is {found:.7g}, not {known:.7g})"
    return None
