"""What a run stores: its state while it lasts, and its result."""

from typing import NotRequired, TypedDict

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


class Cost(TypedDict):
    # The inputs that the first layer reads, and each layer's units.
    units: list[int]
    multiply_adds: int
    bytes: int


class Costs(TypedDict):
    dense: Cost
    compact: Cost
    sparse_bytes: int


class Timing(TypedDict):
    format: int
    batch: int
    threads: int
    dense_seconds: float
    compact_seconds: float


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
    costs: Costs
    # It has a file of its own, so that equal runs have equal results.
    timing: Timing


class RunState(TypedDict):
    done: int
    history: list[Progress]
    model: dict[str, Tensor]
    sampler: StateDict
    collector: StateDict | None
    # Since format 2.
    schedule: NotRequired[StateDict | None]
    # Once a teacher has been trained.
    teacher: NotRequired[dict[str, Tensor]]


class Stored(Result, total=False):
    """A result, or a checkpoint: the config, the device and these."""

    data_dir: str | None
    data_crc32: int
    run: RunState
