"""The states of the pruning schedules."""

from typing import Any

import torch


def slim_state(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no first cut and no rules for the widths, and went by the sizes of the weights alone."""
    if state.get("format") != 1:
        return state
    return state | {"uniform": False, "multiple_of": 1, "start": 1.0, "effects": torch.zeros(0)}
