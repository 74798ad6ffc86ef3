import math

import pytest
import torch
from helpers import assert_matches, sample
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as D

from qsgmc import constraints
from qsgmc.inference.bijections import bijection

pytestmark = pytest.mark.filterwarnings("error:log_prob")


def normal(v):
    return -v["x"].square().sum() / 2


def wishart(x):
    return (x[0, 0] * x[1, 1] - x[0, 1] * x[1, 0]).log() - x.trace() / 2


HALF = math.sqrt(2 / math.pi)
# The constraint, the start, the log density, and the mean.
CASES = {
    "cat": (constraints.cat([constraints.positive, constraints.real], 0, [1, 2]), [1.0, 0, 0], normal, [HALF, 0, 0]),
    "stack": (constraints.stack([constraints.real, constraints.less_than(0)]), [[0.0], [-1]], normal, [[0], [-HALF]]),
    "ordered": (constraints.ordered, [0.0, 1, 2], normal, [-1.5 / math.pi**0.5, 0, 1.5 / math.pi**0.5]),
    "positive_ordered": (constraints.positive_ordered, [1.0, 2], lambda v: -v["x"].sum(), [0.5, 1.5]),
    "positive_definite": (constraints.positive_definite, torch.eye(2), lambda v: wishart(v["x"]), 5 * torch.eye(2)),
    "lower_cholesky": (constraints.lower_cholesky, torch.eye(2), normal, HALF * torch.eye(2)),
    "corr_cholesky": (constraints.corr_cholesky, torch.eye(2), lambda v: 0 * v["x"].sum(), [[1, 0], [0, math.pi / 4]]),
    "a transform": (D.ComposeTransform([D.ExpTransform(), D.AffineTransform(2, -1)]), 0.0, lambda v: v["x"], 1.0),
    "from positive values": (D.PowerTransform(torch.tensor(3.0)), 1.0, lambda v: -v["x"], 1.0),
}


@pytest.mark.parametrize("name", CASES)
def test_the_mean_is_the_known_one(name):
    constraint, start, log_prob, mean = CASES[name]
    draws = sample(log_prob, {"x": start}, constraints={"x": constraint}, draws=600)["x"]
    for found, known in zip(draws.mean(1).view(16, -1).T, torch.as_tensor(mean).flatten().tolist(), strict=True):
        assert_matches(found, known)
    # And with vmap in the place of a trace.
    options = {"constraints": {"x": constraint}, "warmup": 0, "draws": 2, "chains": 3}
    torch.testing.assert_close(*(sample(log_prob, {"x": start}, compile=c, **options)["x"] for c in (True, False)))


@given(st.sampled_from(["ordered", "positive_ordered", "positive_definite", "lower_cholesky"]), st.integers(1, 4))
def test_a_bijection_inverts_and_its_jacobian_is_autograds(name, size):
    constraint, is_matrix = getattr(constraints, name), "ordered" not in name
    transform, (rows, columns) = bijection("x", constraint), torch.tril_indices(size, size)
    free = torch.randn(3, len(rows) if is_matrix else size, dtype=torch.float64)
    values = transform(free)
    assert constraint.check(values).all()
    torch.testing.assert_close(transform.inv(values), free)
    jacobians = torch.vmap(torch.func.jacrev(lambda x: transform(x)[rows, columns] if is_matrix else transform(x)))(
        free
    )
    gaps = jacobians.slogdet().logabsdet - transform.log_abs_det_jacobian(free, values)
    torch.testing.assert_close(gaps, gaps[:1].expand(3))
