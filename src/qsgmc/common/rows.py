"""A function of one row, applied to many."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch.utils._pytree import tree_leaves, tree_map


def each_row(function: Callable[..., Any], *arguments: Any, randomness: Literal["error", "different"] = "error") -> Any:
    """`torch.vmap`, or a loop where that cannot take the function. Arguments and results are nested tensors."""
    try:
        return torch.vmap(function, randomness=randomness)(*arguments)
    except Exception:  # vmap has no error class of its own; a real fault comes back in the loop
        rows = range(len(tree_leaves(arguments)[0]))
        found = [function(*tree_map(lambda tensor, row=row: tensor[row], arguments)) for row in rows]
        return tree_map(lambda *parts: torch.stack(parts), *found)
