"""Finds the implementations of an interface, so that a new one is a new file and no edit elsewhere."""

import functools
import importlib
import pkgutil
from typing import TypeVar

T = TypeVar("T")


@functools.cache
def _import_modules(package: str) -> None:
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")


def descendants(base: type[T]) -> list[type[T]]:
    """All subclasses of `base` that are defined so far, the oldest first."""
    return [kind for child in base.__subclasses__() for kind in (child, *descendants(child))]


def implementations(base: type[T]) -> list[type[T]]:
    """The subclasses of `base`, once every module of its package is imported."""
    _import_modules(base.__module__.rpartition(".")[0])
    return descendants(base)
