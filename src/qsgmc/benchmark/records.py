"""What a run stores: its state while it lasts, and its result."""

from typing import TypedDict

from torch import Tensor
from torch.optim.optimizer import StateDict

# A config as TOML or JSON holds it.
Table = dict[str, object]


class Scores(TypedDict):
    accuracy: float
    nll: float
    ece: float


class Progress(TypedDict):
    batches: int
    accuracy: float
    compression: float


class Result(TypedDict, total=False):
    format: int
    config: Table
    seed: int
    batches: int
    draws: int
    scored_on: str
    weights: int
    weights_left: int
    compression: float
    posterior_mean: Scores
    ensemble: Scores
    history: list[Progress]
    device: str


class RunState(TypedDict):
    done: int
    history: list[Progress]
    model: dict[str, Tensor]
    sampler: StateDict
    collector: StateDict | None


class Stored(Result, total=False):
    """A result, or a checkpoint: the config, the device and these."""

    data_dir: str | None
    data_crc32: int
    run: RunState
