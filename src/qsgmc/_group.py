"""A parameter group, as torch holds it: a dict. Each sampler has only the options that it takes."""

from typing import TypedDict

from torch import Tensor

from .mass import Mass
from .priors import Prior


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
    # The minibatch samplers'.
    momentum: float
    refresh: float
    thermostat_mass: float
    fused: bool | None
    # QHMC's.
    warmup: int
    chains: int | None
    reparametrize: bool
    # PaperQSGNHT's.
    diffusion: float
    metropolis: bool
    # Equal in all groups, since checkpoint tools drop anything that is outside them.
    seed: int
    step: int
    # Set by a scheduler while the chain is not meant to give draws.
    exploring: bool
