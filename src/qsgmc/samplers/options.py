"""The options of a parameter group: their checks, and their form in a checkpoint."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from .._checks import boolean, integer, real
from ..mass import Fixed, LogNormal, Mass, Mixture
from ..priors import Lp, Normal, Prior

Group = dict[str, Any]
UNIT_MASS = Fixed(1.0)

_VALUES: dict[str, Any] = {kind.__name__: kind for kind in (Fixed, LogNormal, Mixture, Normal, Lp)}


def _prior(value: Any) -> Prior | None:
    if value is None or isinstance(value, Prior):
        return value
    raise TypeError(f"prior must be qsgmc.priors.Normal, qsgmc.priors.Lp or None, got {value!r}")


CHECKS: dict[str, Callable[[Any], Any]] = {
    "lr": lambda value: real("lr", value, at_least=0),
    "num_data": lambda value: real("num_data", value, above=0),
    "temperature": lambda value: real("temperature", value, at_least=0),
    "momentum": lambda value: real("momentum", value, above=0, below=1),
    "prior": _prior,
    "mass": lambda value: value if isinstance(value, Mass) else Fixed(value),
    "path_length": lambda value: integer("path_length", value, 1),
    "refresh": lambda value: real("refresh", value, at_least=0, at_most=1),
    "thermostat_mass": lambda value: real("thermostat_mass", value, above=0),
    "diffusion": lambda value: real("diffusion", value, at_least=0),
    "fused": lambda value: None if value is None else boolean("fused", value),
    "warmup": lambda value: integer("warmup", value),
    "chains": lambda value: None if value is None else integer("chains", value, 1),
    "reparametrize": lambda value: boolean("reparametrize", value),
    "metropolis": lambda value: boolean("metropolis", value),
}


def options_among(arguments: dict[str, Any]) -> Group:
    """The group options among a constructor's arguments."""
    return {name: value for name, value in arguments.items() if name in CHECKS}


def check_seed(seed: Any) -> int:
    return integer("seed", seed, 0, 2**64 - 1)


def encode(value: Any) -> Any:
    """A mass or a prior as data that `torch.load(weights_only=True)` takes; anything else as it is.

    A tuple, because `torch.distributed.checkpoint` would split a dict into keys that a fresh sampler may lack.
    """
    if not isinstance(value, Mass | Prior):
        return value
    arguments = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mixture):
        arguments["masses"] = tuple(part.mass for part in value.masses)
    return type(value).__name__, arguments


def decode(stored: Any) -> Any:
    if stored is None:
        return None
    try:
        name, arguments = stored
        return _VALUES[name](**arguments)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the state holds a mass or prior that cannot be read: {stored!r}") from error
