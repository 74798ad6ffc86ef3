"""The check of the kernels on their first use on a device: three small steps whose results are known."""

import math

import torch
from torch import Tensor

from ....priors import PowerLaw
from ...rule import Pace
from ...warmup import Basis, Descent, Steering
from ..base import Key, Slot
from ..resident import FAULT, GIVEN, KEPT, Gate, Learning, Order, ResidentBackend, Thermostat
from .tables import CHUNK

# What `results` gives in Triton's interpreter, where the tests hold the kernels to the CPU kernel's steps.
_KNOWN = (
    *(1.0, 0.9955254, 0.6420343, 1.030371, 1.0, 0.5302631, 0.8009113, 0.496162, 1.129773),
    *(1.0, -10.10674, 13.54469, 2667.874, -6.280126),
    *(1.0, -7.424091, 9.06512),
)

_PLAIN = Order(PowerLaw(0.5, 2.0, 0.0, 0.25), Pace(0.8, 0.3, 0.6, 0.4, 0.2, 0.1, 1.0), Thermostat(4.0, -3.0, 5.0))
_SPARSE = PowerLaw(0.1, 0.5, 0.25)
_DESCENDING = Order(_SPARSE, learning=Learning(descends=True), descent=Descent(0.1, 1.0, 1.0, True))
_TUNING = _PLAIN._replace(
    prior=_SPARSE,
    learning=Learning(True, 2.0, True, 0.9, steers=True),
    basis=Basis(0.5, 0.2, 1.0, 0.0, 3.0, 0.0),
    steering=Steering(0.2, 1.0, 0.1, 9.0, 0.1, 0.5),
)


def results(backend: type[ResidentBackend], device: torch.device, dtype: torch.dtype) -> list[float]:
    """Of a tensor with a whole and a ragged chunk and every feature, and of a tiny one with none."""

    def pattern(size: int, period: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Numbers that every dtype holds exactly."""
        return ((torch.arange(size, device=device) % period - period // 2) / 4).to(dtype)

    def slot(number: int, size: int, learns: bool) -> Slot:
        master = None if dtype is torch.float32 else pattern(size, 17)
        centre, mask, squares, spare = pattern(size, 3), pattern(size, 7) != 0, pattern(size, 1), pattern(size, 1)
        plain = Slot(number, pattern(size, 17, dtype), pattern(size, 5), master, None, None, None, None, float(size))
        return plain._replace(centre=centre, mask=mask, squares=squares, spare=spare) if learns else plain

    slots = [slot(0, CHUNK + 5, True), slot(1, 3, False)]
    sizes = [float(each.weights.numel()) for each in slots]
    start = [[1.0, 1.0]] * len(KEPT) + [{"joined": [0.0, 0.0]}.get(name, sizes) for name in GIVEN]
    kernels = backend(slots, [1, 1], 1, torch.tensor(start, dtype=torch.float64, device=device))
    log = torch.zeros(4, dtype=torch.int32, device=device)
    for step, order in enumerate((_DESCENDING, _TUNING, _TUNING)):
        gradients = [pattern(each.weights.numel(), 11 + 2 * step, dtype) for each in slots]
        if step == 2:  # this step must change nothing
            gradients[1][2] = math.nan
        kernels.locate(list(gradients))
        kernels.check([order, _PLAIN], Key(0x0123456789ABCDEF, 1, step), Gate(log, step))
        kernels.move(Gate(log, step), None)

    found = [float(log.tolist() == [0, 0, FAULT - 1, 0]), *kernels.numbers[: len(KEPT), 0].tolist()]
    for each in slots:
        exact = each.weights if each.master is None else each.master
        found.append(float(torch.equal(exact.to(dtype), each.weights)))
        for values in (exact, each.momentum, each.squares, each.spare):
            if values is not None:  # a sum in which no value can hide
                found.append(math.fsum(value * (2 + math.cos(n)) for n, value in enumerate(values.tolist())))
    return found


def run(backend: type[ResidentBackend], device: torch.device, dtype: torch.dtype) -> str | None:
    """What is wrong, if anything."""
    for place, (found, known) in enumerate(zip(results(backend, device, dtype), _KNOWN, strict=True)):
        if not math.isclose(found, known, rel_tol=1e-5, abs_tol=2e-3):
            return f"it failed its check against known values (result {place} is {found:.7g}, not {known:.7g})"
    return None
