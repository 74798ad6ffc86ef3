"""The settings of a pruning run. A default of None is chosen from the size of the training set."""

import difflib
import functools
from collections.abc import Callable, Collection
from dataclasses import Field, asdict, dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, cast

from .._checks import integer, readable_format, real
from .._toml import read_toml
from .data import DATASETS
from .records import Table

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

T = TypeVar("T")
Section = TypeVar("Section", bound="DataclassInstance")

FORMAT = 1
SAMPLERS = ("qsgnht", "sgnht", "sghmc", "sgld", "paper")
WEIGHTS = 784 * 200 + 200 * 10


def _setting(default: T | None, check: Callable[..., T], **bounds: object) -> T:
    return field(default=cast(T, default), metadata={"check": functools.partial(check, **bounds)})


def _hint(word: str, choices: Collection[str], prefix: str = "") -> str:
    near = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean {prefix + near[0]!r}?" if near else f"choose from {', '.join(choices)}"


def _choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"{name} cannot be {value!r}; {_hint(str(value), choices)}")
    return value.lower()


def _share(default: float) -> float:
    return _setting(default, real, at_least=0, at_most=1)


@dataclass(frozen=True)
class MassSettings:
    mu: float = _setting(0.0, real, at_least=-6, at_most=6)
    sigma: float = _setting(0.1, real, at_least=0)
    floor: float = _setting(0.25, real, at_least=0)
    path_length: int = _setting(5, integer, at_least=1)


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
    keep: int = _setting(0, integer, at_most=WEIGHTS)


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
    dataset: str = _setting("sample", _choice, choices=tuple(DATASETS))
    sampler: str = _setting("qsgnht", _choice, choices=SAMPLERS)
    seed: int = _setting(0, integer, at_most=2**63 - 1)
    batch_size: int = _setting(64, integer, at_least=1)
    momentum: float = _setting(0.9, real, above=0, below=1)
    shift: float = _share(0.0)
    validation: int = _setting(0, integer)
    mass: MassSettings = MassSettings()
    sparsify: SparsifySettings = SparsifySettings()
    prune: PruneSettings = PruneSettings()
    sample: SampleSettings = SampleSettings()

    def sized(self, images: int) -> "Config":
        """This config with its open settings chosen for a training set of `images`."""

        def filled(section: Section, **defaults: float) -> Section:
            return replace(section, **{key: value for key, value in defaults.items() if getattr(section, key) is None})

        small = images <= 10_000
        sparsify = filled(self.sparsify, batches=1500 if small else 3600, strength=min(images / 2000, 16.0))
        return replace(self, sparsify=sparsify, sample=filled(self.sample, batches=500 if small else 1400))

    def as_table(self) -> Table:
        return {"format": FORMAT, **asdict(self)}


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
    """A checked config. A table without a `format` has the first."""
    readable_format("the config", table.get("format", 1), FORMAT)
    try:
        return _build(Config, {key: value for key, value in table.items() if key != "format"})
    except TypeError as error:
        raise ValueError(str(error)) from None


def read_config(path: Path) -> Config:
    table = read_toml(path)
    try:
        return from_table(table)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def differences(ours: Table, theirs: Table, prefix: str = "") -> list[str]:
    """The settings in which two whole tables differ, apart from those that ours leaves open."""
    found = []
    for key, value in ours.items():
        if isinstance(value, dict):
            found += differences(value, cast(Table, theirs[key]), f"{key}.")
        elif value not in (None, theirs[key]):
            found.append(f"{prefix}{key} is {value!r}, but was {theirs[key]!r}")
    return found
