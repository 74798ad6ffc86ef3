"""What a function does when torch raises over a value. Neither a trace nor `vmap` can follow an `except`.

So each such error that the function might catch is raised on purpose, once, to see what comes of it.
"""

import enum
import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# They raise unless what they test is true. `Uniform` has a check of its own on torch 2.7.
_VALIDATORS = ("torch.distributions.distribution", "torch.distributions.constraints", "torch.distributions.uniform")
# What these operations raise when a value is out of their range.
_ERRORS: dict[str, type[Exception]] = {
    "_linalg_check_errors": torch.linalg.LinAlgError,
    **dict.fromkeys(("index", "index_select", "index_put", "index_put_", "take", "embedding"), IndexError),
    **dict.fromkeys(("index_add", "index_copy", "index_fill", "nll_loss_forward"), IndexError),
    **dict.fromkeys(("gather", "scatter", "scatter_", "scatter_add", "binary_cross_entropy"), RuntimeError),
    **dict.fromkeys(("_linalg_eigh", "_linalg_svd", "cholesky", "cholesky_inverse"), torch.linalg.LinAlgError),
}


class Catches(enum.IntEnum):
    NOTHING = 0
    # It gives a density of 0 instead, as the error itself would.
    TO_REJECT = 1
    TO_GO_ON = 2


def _callers() -> Iterator[FrameType]:
    """From the innermost outward, without the tracer and torch's own machinery."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not what_it_catches.__code__:
        if not frame.f_globals.get("__name__", "").startswith((f"{__package__}.", "torch._", "torch.utils.")):
            yield frame
        frame = frame.f_back


def is_validation() -> bool:
    """Whether the present operation is a check of `torch.distributions`."""
    caller = next(_callers(), None)
    return caller is not None and caller.f_globals.get("__name__") in _VALIDATORS


class _Faults(TorchDispatchMode):
    """Notes the `sites` that can raise under some handler, by their stacks. It raises at the `chosen` one."""

    def __init__(self, chosen: object = None) -> None:
        super().__init__()
        self._chosen, self.sites = chosen, dict[object, None]()

    def __torch_dispatch__(self, op: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None) -> object:
        name = op.overloadpacket.__name__
        error = ValueError if name == "_local_scalar_dense" and is_validation() else _ERRORS.get(name)
        if error and any(frame.f_code.co_exceptiontable for frame in _callers()):
            site = error, *((frame.f_code, frame.f_lasti) for frame in _callers())
            self.sites[site] = None
            if site == self._chosen:
                raise error("Expected this value to satisfy the constraint (a trial of qsgmc's)")
        return op(*args, **(kwargs or {}))


def what_it_catches(log_density: Callable[[], Tensor]) -> Catches:
    with _Faults() as faults:
        log_density()
    found = Catches.NOTHING
    for site in faults.sites:
        try:
            with warnings.catch_warnings(action="ignore"), _Faults(site) as trial:
                result = log_density()
        except Exception:
            continue
        if site in trial.sites:  # else it was reached only once, as to fill a cache
            found = max(found, Catches.TO_GO_ON if float(result) > -math.inf else Catches.TO_REJECT)
    return found
