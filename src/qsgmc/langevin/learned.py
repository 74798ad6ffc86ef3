"""The learned step of one batch: its coefficients, and their steering during warm-up."""

from typing import cast

import torch
from torch import Tensor

from ..common.group import Group
from . import rows as row_tools
from . import warmup
from .backends.base import Scaling
from .elementwise import Values
from .rows import Entry, Row, Rows
from .state import TensorState
from .warmup import Tuning


class LearnedStep:
    def __init__(self, group: Group, states: list[TensorState], rows: Rows) -> None:
        self._group, self._rows, self._states = group, rows, cast(list[dict[str, Entry]], states)
        self._tuning = [rows.join([state[name] for state in self._states]) for name in Tuning._fields]
        self._joined = rows.join([float(state["joined"]) for state in states])
        # What the coefficients were last worked out for.
        self._basis: warmup.Basis | None = None
        self._coefficients: list[Row] = []
        self.primed = states[0]["primed"]

    @property
    def friction(self) -> Row:
        """At a unit mass, as of the last call of `scaling`."""
        return self._coefficients[2]

    def scaling(self) -> Scaling:
        group = self._group
        if (basis := warmup.basis(group)) != self._basis:
            self._basis = basis
            self._coefficients = row_tools.several(lambda *t: warmup.coefficients(basis, Tuning(*t)), *self._tuning)
        return Scaling(
            self._coefficients[0], self._coefficients[1], self._joined, warmup.limit(group), group["temperature"] > 0
        )

    def steer(self, sums: list[Row], counts: Row, healthy: Tensor | None) -> None:
        """`sums` are a backend's `changes`, `loads` and `work`, the first and last over the injected heat's rate."""
        how = warmup.steering(self._group)

        def update(count: Values, reach: Values, friction: Values, *numbers: Values) -> Tuning:
            changes, loads, work, *tuning = numbers
            return warmup.steer(how, Tuning(*tuning), reach, friction, changes / count, loads / count, work / count)

        found = row_tools.several(update, counts, self._coefficients[0], self.friction, *sums, *self._tuning)
        if healthy is not None:
            found = [torch.where(healthy, *pair) for pair in zip(found, self._tuning, strict=True)]  # type: ignore[arg-type]
        self._tuning, self._basis = found, None
        for name, row in zip(Tuning._fields, found, strict=True):
            for state, entry in zip(self._states, self._rows.split(row), strict=True):
                state[name] = entry

    def mark_primed(self) -> None:
        self.primed = True
        for state in self._states:
            state["primed"] = True
