"""Masses, priors and masks as data that `torch.load(weights_only=True)` takes.

Each is a tuple, because `torch.distributed.checkpoint` would split a dict into keys that a fresh sampler may lack.
A built-in value is its name and its arguments. A user's prior is its class's name, those of its attributes that are
plain data, and the names of the others. Reading one imports nothing, and calls no class that a file names.
"""

import copy
import dataclasses

import numpy as np
import torch
from torch import Tensor

from .. import mass, priors
from ..common.plugins import descendants
from ..mass import Mass, Mixture
from ..priors import Normal, OnWeights, Prior

_BUILT_IN = {name: getattr(module, name) for module in (mass, priors) for name in module.__all__}
# Private, but stored states and pickles of a sampler under `Sparsify` hold this name.
_BUILT_IN["OnWeights"] = OnWeights
_ATOMS = (type(None), bool, int, float, str, Tensor, torch.dtype, torch.device, torch.Size)


def _is_plain(value: object) -> bool:
    if type(value) is dict:
        return _is_plain(list(value.items()))
    return all(map(_is_plain, value)) if type(value) in (tuple, list) else type(value) in _ATOMS  # type: ignore[call-overload]


def _attributes(value: object) -> dict[str, object]:
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    found = {field.name: getattr(value, field.name) for field in fields} | vars(value)
    return {name: item.item() if isinstance(item, np.generic) else item for name, item in found.items()}


def _full_name(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def encode(value: object) -> object:
    if isinstance(value, Tensor):
        return ("mask", value.clone())
    if isinstance(value, Prior) and type(value) not in _BUILT_IN.values():
        attributes = _attributes(value)
        plain = {name: item for name, item in attributes.items() if _is_plain(item)}
        with torch.no_grad():
            copied = {
                name: item.clone() if isinstance(item, Tensor) else copy.deepcopy(item) for name, item in plain.items()
            }
        return _full_name(type(value)), copied, tuple(name for name in attributes if name not in plain)
    if not isinstance(value, Mass | Prior):
        return value
    kind = next(base for base in type(value).__mro__ if base in _BUILT_IN.values())
    arguments = {field.name: getattr(value, field.name) for field in dataclasses.fields(kind)}
    if isinstance(value, Mixture):
        arguments["masses"] = tuple(part.mass for part in value.masses)
    if isinstance(value, OnWeights):
        arguments["prior"] = encode(value.prior)
    if isinstance(value, Normal) and value == Normal(value.std):
        del arguments["mean"]  # as in format 1
    return kind.__name__, arguments


def decode(stored: object, present: object = None) -> object:
    """`present` is what the group holds now. It supplies the parts of a user's prior that are not plain data."""
    match stored:
        case None:
            return None
        case ("mask", Tensor() as mask):
            return mask.clone()
        case ("OnWeights", {"prior": ("Lp" | "GroupLp", _) as inner}):
            return OnWeights(decode(inner))  # type: ignore[arg-type]
        case (str(name), dict(arguments)) if name in _BUILT_IN:
            try:
                return _BUILT_IN[name](**arguments)
            except (TypeError, ValueError) as error:
                raise ValueError(f"the state holds a mass or prior that cannot be read: {stored!r}") from error
        case (str(name), dict(attributes), *lacking):
            return _users_prior(name, attributes, bool(lacking and lacking[0]), present)
    raise ValueError(f"the state holds a mass, prior or mask that cannot be read: {stored!r}")


def _users_prior(name: str, attributes: dict[str, object], incomplete: bool, present: object) -> Prior:
    # Not by module, since a script's classes are in `__main__` only until it is imported.
    short = name.rpartition(":")[2].rpartition(".")[2]
    if isinstance(present, Prior) and type(present) not in _BUILT_IN.values() and type(present).__name__ == short:
        prior = copy.copy(present)
    elif not incomplete and (kinds := [k for k in descendants(Prior) if _full_name(k) == name]):  # type: ignore[type-abstract]
        prior = object.__new__(kinds[-1])
    else:
        raise ValueError(f"this state has a prior of the class {short}; build the sampler with one, then load it")
    for key, value in copy.deepcopy(attributes).items():
        held = getattr(prior, key, None)
        object.__setattr__(
            prior, key, value.to(held.device) if isinstance(held, Tensor) and isinstance(value, Tensor) else value
        )
    return prior


def adopt(present: object, loaded: object) -> bool:
    """Load into a mask or a mutable prior that the user may still hold, and change later. False if it is neither."""
    if isinstance(present, Tensor) and isinstance(loaded, Tensor):
        return type(present) is type(loaded) and present.equal(loaded.to(present.device))
    frozen = getattr(getattr(present, "__dataclass_params__", None), "frozen", False)
    if frozen or not isinstance(present, Prior) or type(present) is not type(loaded):
        return False
    for key, value in _attributes(loaded).items():
        object.__setattr__(present, key, value)
    return True
