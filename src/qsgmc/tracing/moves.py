"""Operations that only move values. Run on the numbers of the slots, they say where each value ends up."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .rules import Rule
from .tape import Slots

# What they leave empty is 0, which is the number of the slot that holds 0.
_MOVES = {
    *("cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "constant_pad_nd", "block_diag"),
    *("index", "index_select", "gather", "take", "masked_select", "embedding", "index_put", "index_copy", "scatter"),
    "index_fill",
    *("select_backward", "slice_backward", "diagonal_backward", "select_scatter", "slice_scatter", "diagonal_scatter"),
}
_ADDING = ("index_add", "scatter_add")
# The arguments that hold values. The others say where they go.
_VALUES = {"self", "tensors", "src", "source", "values", "value", "weight", "grad_output"}
Arguments = Mapping[str, Any]


def moved(
    name: str, op: Rule, given: Arguments, slots: Callable[[object], Slots], varies: Callable[[object], bool]
) -> Slots | None:
    """The result of `op` on the arguments `given`, by name. None unless it is a move to places that are known."""
    if name not in _MOVES and name not in _ADDING:
        return None
    places = {key: value for key, value in given.items() if key not in _VALUES}
    if any(map(varies, tree_leaves(places))):
        return _to_varying_places(name, given, slots)
    if name in _ADDING or places.get("accumulate"):
        return _accumulated(name, given, slots)
    if "reduce" in places:
        return None
    tape = slots(0.0).tape
    numbers = {key: value for key, value in given.items() if key in _VALUES}
    numbers = tree_map_only(Tensor, lambda tensor: torch.from_numpy(np.array(slots(tensor).ids)), numbers)
    numbers |= {key: int(slots(value).ids) for key, value in numbers.items() if isinstance(value, int | float)}
    return Slots(tape, op(*({**given, **numbers}).values()).numpy())


def _to_varying_places(name: str, given: Arguments, slots: Callable[[object], Slots]) -> Slots | None:
    """The common cases: `gather`, `table[index]` and `values[mask] = number`."""
    if name == "gather":
        dim, place = given["dim"], slots(given["index"])
        table = slots(given["self"]).moved(np.expand_dims, -1).moved(np.swapaxes, dim % place.ids.ndim, -1)
        return place.take_from(table[tuple(map(slice, place.ids.shape))])
    if name not in ("index", "index_put") or len(given["indices"]) > 1:
        return None
    (index,) = given["indices"]
    if name == "index_put":
        is_fill = index.dtype is torch.bool and index.shape == given["self"].shape and not given["values"].ndim
        return (
            slots(index).where(slots(given["values"]), slots(given["self"]))
            if is_fill and not given.get("accumulate")
            else None
        )
    if index.dtype is torch.bool:
        return None
    table, place = slots(given["self"]), slots(index)
    place = (place < 0).where(place + len(table.ids), place)
    return place[(..., *[None] * (table.ids.ndim - 1))].take_from(table.moved(np.moveaxis, 0, -1))


def _accumulated(name: str, given: Arguments, slots: Callable[[object], Slots]) -> Slots:
    base = slots(given["self"])
    places = torch.arange(base.ids.size, device="cpu").view(base.ids.shape)
    if name == "index_put":
        return base.added_at(torch.ops.aten.index(places, given["indices"]).numpy(), slots(given["values"]))
    where = given["dim"], given["index"]
    if name == "index_add":
        return base.added_at(
            torch.ops.aten.index_select(places, *where).numpy(), slots(given["source"]) * slots(given.get("alpha", 1))
        )
    found = torch.ops.aten.gather(places, *where).numpy()
    return base.added_at(found, slots(given["src"])[tuple(map(slice, found.shape))])
