"""Masses and priors as values."""

import math

import pytest
import torch
from helpers import assert_matches

from qsgmc.langevin.masses import draw
from qsgmc.mass import Fixed, LogNormal, Mixture
from qsgmc.priors import Lp, Normal
from qsgmc.samplers.stored_values import decode, encode


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Fixed(0), "mass must be"),
        (lambda: Fixed([1, -1]), "diagonal mass"),
        (lambda: Fixed([[1, 2], [2, 1]]), "positive definite"),
        (lambda: Fixed([[2, 1], [0, 2]]), "symmetric"),
        (lambda: Fixed("heavy"), "number"),
        (lambda: Fixed(math.nan), "finite"),
        (lambda: LogNormal(sigma=-1), "sigma"),
        (lambda: LogNormal(mu=[0, 1]), "diagonal=True"),
        (lambda: LogNormal([0, 1], [1, 1, 1], diagonal=True), "one size"),
        (lambda: Mixture([]), "at least one"),
        (lambda: Mixture([1, 2], [1]), "weights"),
        (lambda: Mixture([1, 2], [0, 0]), "weights"),
        (lambda: Normal(0), "std"),
        (lambda: Normal(mean="first"), 'or "start"'),
        (lambda: Normal(mean=math.inf), "mean"),
        (lambda: Normal(mean="start").energy(torch.ones(1)), "only a sampler"),
        (lambda: Normal(mean=[1, 2]).force(torch.ones(3)), "does not broadcast"),
        (lambda: Lp(-1), "strength"),
        (lambda: Lp(1, p=2.5), "p must be"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    "value",
    [
        Fixed(torch.eye(2)),
        LogNormal([0, 1], 2, 0.1, True),
        Mixture([1, [1, 2]], [1, 3]),
        Normal(2),
        Normal(2, 3),
        Normal(mean=[1, 2]),
        Normal(mean="start"),
        Lp(3, 1, 0),
    ],
)
def test_values_survive_a_checkpoint(value):
    assert decode(encode(value)) == value
    assert value != Fixed(7.0)


def test_host_draws_follow_their_laws():
    def draws(law):
        return torch.tensor([draw(law, 1, path, None) for path in range(5000)])

    exponents = draws(LogNormal(1.0, 0.5)).log10()
    assert_matches(exponents, 1.0)
    assert_matches((exponents - 1).square(), 0.25)
    assert_matches(draws(LogNormal(0, 1, floor=1)) == 1, 0.5)
    assert_matches(draws(Mixture([1, 2, 5], [1, 3, 0])), 1.75)
