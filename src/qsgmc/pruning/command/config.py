"""The settings of a pruning run. A default of None is chosen from the size of the training set, or steered."""

import difflib
import functools
import operator
from collections.abc import Callable, Collection
from dataclasses import Field, asdict, dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, cast

from ...common.checks import integer, readable_format, real
from ...common.toml import read_toml
from .data import DATASETS
from .network import NETWORKS
from .records import Table

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

T = TypeVar("T")
Section = TypeVar("Section", bound="DataclassInstance")

# Format 2 adds `network` and `prune.units`, and steers an open strength where `[prune]` gives a size.
# Format 3 adds `[teacher]`.
FORMAT = 3
SAMPLERS = ("qsgnht", "sgnht", "sghmc", "sgld", "paper")


def _setting(default: T | None, check: Callable[..., T], **bounds: object) -> T:
    return field(default=cast(T, default), metadata={"check": functools.partial(check, **bounds)})


def _hint(word: str, choices: Collection[str], prefix: str = "") -> str:
    near = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean {prefix + near[0]!r}?" if near else f"choose from {', '.join(choices)}"


def _choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"{name} cannot be {value!r}; {_hint(str(value), choices)}")
    return value.lower()


def _counts(name: str, value: object) -> tuple[int, ...]:
    if not isinstance(value, list | tuple):
        raise ValueError(f"{name} must be a list of whole numbers, such as [5, 10, 16], got {value!r}")
    return tuple(integer(f"each of {name}", count, 1) for count in value)


def _share(default: float) -> float:
    return _setting(default, real, at_least=0, at_most=1)


@dataclass(frozen=True)
class MassSettings:
    mu: float = _setting(0.0, real, at_least=-6, at_most=6)
    sigma: float = _setting(0.1, real, at_least=0)
    floor: float = _setting(0.25, real, at_least=0)
    path_length: int = _setting(5, integer, at_least=1)


@dataclass(frozen=True)
class TeacherSettings:
    batches: int = _setting(0, integer)
    lr: float = _setting(0.1, real, above=0)
    share: float = _share(0.5)
    softening: float = _setting(2.0, real, above=0)


@dataclass(frozen=True)
class SparsifySettings:
    batches: int = _setting(None, integer, at_least=1)
    lr: float = _setting(0.1, real, above=0)
    warmup: float = _share(0.05)
    decay: float = _share(0.4)
    clip: float = _setting(1.0, real, at_least=0)
    strength: float = _setting(None, real, at_least=0)
    ramp: float = _share(0.4)
    p: float = _setting(0.5, real, above=0, at_most=2)
    smoothing: float = _setting(0.01, real, at_least=0)


@dataclass(frozen=True)
class PruneSettings:
    threshold: float = _setting(0.01, real, at_least=0)
    keep: int = _setting(0, integer)
    units: tuple[int, ...] = _setting((), _counts)


@dataclass(frozen=True)
class SampleSettings:
    batches: int = _setting(None, integer, at_least=1)
    lr: float = _setting(0.03, real, above=0)
    temperature: float = _setting(1.0, real, at_least=0)
    prior_std: float = _setting(1.0, real, above=0)
    burn_in: float = _setting(0.3, real, at_least=0, below=1)
    draws: int = _setting(50, integer, at_least=1)


@dataclass(frozen=True)
class Config:
    format: int = _setting(1, integer)
    network: str = _setting("mlp", _choice, choices=tuple(NETWORKS))
    dataset: str = _setting("sample", _choice, choices=tuple(DATASETS))
    sampler: str = _setting("qsgnht", _choice, choices=SAMPLERS)
    seed: int = _setting(0, integer, at_most=2**63 - 1)
    batch_size: int = _setting(64, integer, at_least=1)
    momentum: float = _setting(0.9, real, above=0, below=1)
    shift: float = _share(0.0)
    validation: int = _setting(0, integer)
    mass: MassSettings = MassSettings()
    teacher: TeacherSettings = TeacherSettings()
    sparsify: SparsifySettings = SparsifySettings()
    prune: PruneSettings = PruneSettings()
    sample: SampleSettings = SampleSettings()

    def __post_init__(self) -> None:
        kind, units = NETWORKS[self.network], self.prune.units
        integer("prune.keep", self.prune.keep, 0, kind.weights)
        if units and (len(units) != len(kind.units) or any(map(operator.gt, units, kind.units))):
            raise ValueError(
                f"prune.units needs a number for each hidden layer of {self.network}, "
                f"at most {list(kind.units)}, got {list(units)}"
            )

    def sized(self, images: int) -> "Config":
        """This config with its open settings chosen for a training set of `images`."""

        def filled(section: Section, **defaults: float) -> Section:
            return replace(section, **{key: value for key, value in defaults.items() if getattr(section, key) is None})

        small = images <= 10_000
        sparsify = filled(self.sparsify, batches=1500 if small else 3600)
        if self.format == 1 or not (self.prune.keep or self.prune.units):
            sparsify = filled(sparsify, strength=min(images / 2000, 16.0))
        return replace(self, sparsify=sparsify, sample=filled(self.sample, batches=500 if small else 1400))

    def as_table(self) -> Table:
        table = asdict(self)
        table["prune"]["units"] = list(self.prune.units)
        if self.format < 3:
            del table["teacher"]
        if self.format == 1:
            del table["network"], table["prune"]["units"]
        return table


def _section(setting: Field[object]) -> "type[DataclassInstance] | None":
    return setting.type if isinstance(setting.type, type) and is_dataclass(setting.type) else None


def _keys(kind: "type[DataclassInstance]", prefix: str = "") -> list[str]:
    nested = [key for f in fields(kind) if (inner := _section(f)) for key in _keys(inner, f"{f.name}.")]
    return [prefix + f.name for f in fields(kind)] + nested


def _build(kind: type[Section], table: object, prefix: str = "") -> Section:
    if not isinstance(table, dict):
        raise ValueError(f"{prefix[:-1]} must be a table of settings, [{prefix[:-1]}], got {table!r}")
    known, values = {f.name: f for f in fields(kind)}, {}
    for key, value in table.items():
        if key not in known:
            misplaced = [name for name in _keys(Config) if name.rpartition(".")[2] == key]
            hint = f"did you mean {' or '.join(map(repr, misplaced))}?" if misplaced else _hint(key, known, prefix)
            raise ValueError(f"unknown key {prefix + key!r}; {hint}")
        if section := _section(known[key]):
            values[key] = _build(section, value, f"{key}.")
        elif value is not None:
            values[key] = known[key].metadata["check"](prefix + key, value)
    return kind(**values)


def from_table(table: Table) -> Config:
    """A checked config. Its format is at least the first that has all of its keys."""
    readable_format("the config", table.get("format", 1), FORMAT)
    try:
        config = _build(Config, table)
        needed = 3 if "teacher" in table else 2 if "network" in table or config.prune.units else 1
        return replace(config, format=max(config.format, needed))
    except TypeError as error:
        raise ValueError(str(error)) from None


def read_config(path: Path) -> Config:
    table = read_toml(path)
    try:
        return from_table(table)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def differences(ours: Config, theirs: Config) -> list[str]:
    """The settings in which two configs differ, apart from those that ours leaves open."""
    pairs = {key: map(operator.attrgetter(key), (ours, theirs)) for key in _keys(Config) if key != "format"}
    return [
        f"{key} is {mine!r}, but was {other!r}"
        for key, (mine, other) in pairs.items()
        if mine not in (None, other) and not is_dataclass(mine)
    ]
