"""Sums discrete variables out of a product of factors, within their plates (Obermeyer and others, arXiv:1902.03210).

Pyro's own routine reads values into Python, so neither `vmap` nor a trace could take it.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor


class Factor(NamedTuple):
    """`values` are logarithms. They have an axis for each of the rising `variables`, and then those of plates."""

    values: Tensor
    variables: tuple[int, ...]
    # Each plate that it lies in, as its name, its axis from the right, and its size.
    plates: frozenset[tuple[str, int, int]]

    def over(self, variables: tuple[int, ...]) -> Tensor:
        return self.values[tuple(slice(None) if each in self.variables else None for each in variables)]

    def within(self, plates: frozenset[tuple[str, int, int]]) -> "Factor":
        """Its product over its other plates."""
        values = self.values
        for _, axis, size in sorted(self.plates - plates):
            values = values.sum(axis, keepdim=True) if values.shape[axis] == size else values * size
        return Factor(values, self.variables, plates)


def _summed_out(variable: int, factors: list[Factor]) -> Factor:
    variables = tuple(sorted({each for factor in factors for each in factor.variables}))
    total = functools.reduce(torch.add, (factor.over(variables) for factor in factors))
    rest = tuple(each for each in variables if each != variable)
    return Factor(total.logsumexp(variables.index(variable)), rest, factors[0].plates)


def log_sum(factors: list[Factor], plates_of: dict[int, frozenset[tuple[str, int, int]]]) -> Tensor:
    """`plates_of` has each variable's. The innermost plates go first, and the variables in the order of their sites."""
    totals = []
    while factors:
        plates = max((factor.plates for factor in factors), key=len)
        inner = [factor for factor in factors if factor.plates == plates]
        factors = [factor for factor in factors if factor.plates != plates]
        for variable in sorted(each for each, own in plates_of.items() if own == plates):
            if holders := [factor for factor in inner if variable in factor.variables]:
                inner = [factor for factor in inner if variable not in factor.variables]
                inner.append(_summed_out(variable, holders))
        for factor in inner:
            outer = frozenset().union(*(plates_of[each] for each in factor.variables))
            if not factor.variables:
                totals.append(factor.within(outer).values.sum())
            elif outer < plates:
                factors.append(factor.within(outer))
            else:
                raise ValueError("a site depends on discrete sites from other plates, which cannot be summed out")
    return functools.reduce(torch.add, totals)
