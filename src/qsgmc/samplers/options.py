"""The checks of a parameter group's options. Each returns its option as a plain, immutable value."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from ..common.checks import boolean, integer, real
from ..mass import Fixed, Mass
from ..priors import Prior

Checks = Mapping[str, Callable[[object], object]]
UNIT_MASS = Fixed(1.0)
DIRECTIONS = 64


def check_prior(value: object) -> Prior | None:
    if value is None or isinstance(value, Prior):
        return value
    raise TypeError(f"prior must be None, or an instance of qsgmc.priors.Prior such as Normal(1.0), got {value!r}")


def check_mass(value: object) -> Mass:
    return value if isinstance(value, Mass) else Fixed(value)  # type: ignore[arg-type]


def check_seed(seed: object) -> int:
    return integer("seed", seed, 0, 2**64 - 1)


def _mask(value: object) -> Tensor | None:
    value = torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value
    if value is None or (isinstance(value, Tensor) and value.dtype is torch.bool and value.layout is torch.strided):
        return value
    got = f"{value.dtype} in {value.layout}" if isinstance(value, Tensor) else repr(value)
    raise TypeError(f"mask must be a dense tensor of torch.bool, or None, got {got}")


def _fused(value: object) -> bool | str | None:
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str) and value == "triton":
        return "triton"
    raise TypeError(f'fused must be None, True, False or "triton", got {value!r}')


CHECKS: Checks = {
    "lr": lambda value: real("lr", value, at_least=0),
    "num_data": lambda value: real("num_data", value, above=0),
    "temperature": lambda value: real("temperature", value, at_least=0),
    "momentum": lambda value: real("momentum", value, above=0, below=1),
    "prior": check_prior,
    "mass": check_mass,
    "mask": _mask,
    "path_length": lambda value: integer("path_length", value, 1),
    "refresh": lambda value: real("refresh", value, at_least=0, at_most=1),
    "thermostat_mass": lambda value: real("thermostat_mass", value, above=0),
    "diffusion": lambda value: real("diffusion", value, at_least=0),
    "fused": _fused,
    "warmup": lambda value: integer("warmup", value),
    "noise_share": lambda value: real("noise_share", value, above=0, below=1),
    "directions": lambda value: integer("directions", value),
    "warmed": lambda value: integer("warmed", value),
    "warm_lr": lambda value: real("warm_lr", value, at_least=0),
    "warm_tau": lambda value: real("warm_tau", value, at_least=0),
    "chains": lambda value: None if value is None else integer("chains", value, 1),
    "reparametrize": lambda value: boolean("reparametrize", value),
    "metropolis": lambda value: boolean("metropolis", value),
}


def options_among(arguments: Mapping[str, object]) -> dict[str, object]:
    """The group options among a constructor's arguments."""
    return {name: value for name, value in arguments.items() if name in CHECKS}
