"""All that a collector may ask of a store."""

import os
from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from ...common.plugins import implementations
from ..chunks import Chunk
from ..layout import Draw, Layout

Destination = str | os.PathLike[str] | None


class Store(ABC):
    """Where ranks share a chain, each has a store, and only one of them `writes`."""

    # The first that takes a destination gets it.
    priority: ClassVar[int] = 0
    # Whether the draws outlive the process. Such a store must know its run from any other.
    durable: ClassVar[bool] = False
    # Whether this rank's draws are wanted.
    keeps = True

    @abstractmethod
    def __init__(self, destination: Destination, layout: Layout, max_samples: int | None, writes: bool) -> None: ...

    @classmethod
    @abstractmethod
    def takes(cls, destination: Destination) -> bool: ...

    def check(self) -> None:  # noqa: B027
        """Before each step: raise if its draw could not be kept."""

    def begin(self, layout: Layout, run: int) -> None:  # noqa: B027
        """After each step, if the store is durable. `run` is a number that tells this run from others."""

    @abstractmethod
    def append(self, draw: Draw) -> None:
        """It touches no file, so that no failure can cost the draw."""

    def flush_if_due(self) -> None:  # noqa: B027
        """After `begin` and `append`."""

    @abstractmethod
    def chunks(self) -> list[Chunk]:
        """The draws so far, the oldest first."""

    def newest(self) -> Draw:
        """The last draw, if it is at hand. The next one shares its tensors that have not changed."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Make the draws so far safe, and leave the destination to others."""

    @abstractmethod
    def checkpoint(self) -> dict[str, Tensor]:
        """The draws that a checkpoint must hold, since the store would not outlive the process with them."""

    @abstractmethod
    def resume(self, run: int | None, count: int, draws: dict[str, Tensor]) -> None:
        """Stand where `count` draws of `run` had been made, and `checkpoint` gave `draws`; or raise, unchanged."""


def open_store(destination: Destination, layout: Layout, max_samples: int | None, writes: bool) -> Store:
    for kind in sorted(implementations(Store), key=lambda kind: kind.priority):  # type: ignore[type-abstract]
        if kind.takes(destination):
            return kind(destination, layout, max_samples, writes)
    raise TypeError(f"directory must be a path or None, got {destination!r}")
