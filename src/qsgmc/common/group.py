"""A parameter group, as torch holds it: a dict. Each sampler has only the options that it takes."""

from typing import Literal, TypeAlias, TypedDict

from torch import Tensor

from ..mass import Mass
from ..priors import Prior

Fused: TypeAlias = bool | Literal["triton"] | None


class Group(TypedDict, total=False):
    params: list[Tensor]
    param_names: list[str]
    lr: float
    num_data: float
    temperature: float
    prior: Prior | None
    mass: Mass
    mask: Tensor | None
    path_length: int
    warmup: int
    chains: int | None
    # The minibatch samplers'.
    momentum: float
    refresh: float
    thermostat_mass: float
    fused: Fused
    noise_share: float
    directions: int
    # The steps of their warm-up so far, and the `lr` and `temperature / num_data` that it tunes for.
    warmed: int
    warm_lr: float
    warm_tau: float
    # QHMC's.
    reparametrize: bool
    # PaperQSGNHT's.
    diffusion: float
    metropolis: bool
    # Equal in all groups, since checkpoint tools drop anything that is outside them.
    seed: int
    step: int
    # Set by torch's schedulers.
    initial_lr: float
    # Set by a scheduler while the chain is not meant to give draws.
    exploring: bool
