"""From positions to named draws, and to what a user derives from them."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ..common import noise
from ..common.rows import each_row
from .space import Space
from .starts import Values

Derived = Callable[[Values], Mapping[str, Tensor]]
_MOST_DRAWS, _MOST_NUMBERS = 256, 2**20


def _in_blocks(function: Callable[[Values, int], Values], draws: Values, first: int) -> Values:
    """`function` of rows of draws, where `draws` are (chain, draw, ...) from number `first` on.

    A draw has the same place in the same block however a run was split, so that it is also rounded alike.
    """
    chains, count = next(iter(draws.values())).shape[:2]
    numbers = chains * sum(values.shape[2:].numel() for values in draws.values())
    size, parts = max(1, min(_MOST_DRAWS, _MOST_NUMBERS // max(numbers, 1))), []
    for start in range(first // size * size, first + count, size):
        wanted = torch.arange(start - first, start - first + size, device="cpu")
        rows = {name: values[:, wanted.clamp(0, count - 1)].flatten(0, 1) for name, values in draws.items()}
        kept = slice(max(first - start, 0), first + count - start)
        parts.append({name: v.cpu().unflatten(0, (chains, size))[:, kept] for name, v in function(rows, start).items()})
    return {name: torch.cat([part[name] for part in parts], 1) for name in parts[0]}


def named(space: Space, positions: Tensor, first: int) -> Values:
    if not positions.shape[1]:
        return {v.name: v.start.cpu().expand(len(positions), 0, *v.start.shape) for v in space.variables}

    def values(rows: Values, _: int) -> Values:
        return each_row(space.values, space.spikes.weights(rows[""].to(space.start))[0])

    return _in_blocks(values, {"": positions}, first)


def checked(derived: Derived, values: Values) -> Values:
    found = derived(dict(values))
    if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
        raise TypeError(f"derived must return a dict of tensors by name, got {found!r}")
    if taken := [name for name in found if name in values]:
        raise ValueError(f"derived returns {taken}, but variables have those names")
    return {name: torch.as_tensor(value) for name, value in found.items()}


def derive(derived: Derived, draws: Values, seed: int, device: torch.device) -> Values:
    """Any random numbers that it draws follow from `seed`."""

    def values(rows: Values, start: int) -> Values:
        with noise.seeded((seed, noise.DERIVED), start):
            rows = {name: values.to(device) for name, values in rows.items()}
            return each_row(lambda row: checked(derived, row), rows, randomness="different")

    return _in_blocks(values, draws, 0)
