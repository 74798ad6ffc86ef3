import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qsgmc.hamiltonian.lp_map import to_normals, to_weights
from qsgmc.priors import Lp


@pytest.mark.parametrize("p", [0.05, 0.1, 0.5, 0.7, 1.0, 2.0])
def test_map_matches_the_distribution_functions_into_the_far_tails(p):
    u = torch.tensor([1e-12, 1e-3, 0.3, 0.99, 1.01, 2.5, 8, 34.5, 40, 1000], dtype=torch.float64)
    weights, _ = to_weights(u, Lp(3, p), temperature=2.0)
    for value, s in zip(u.tolist(), (1.5 * weights**p).tolist(), strict=True):
        with mpmath.workdps(40):
            tail = mpmath.log(mpmath.gammainc(1 / p, s, mpmath.inf, regularized=True))
            assert float(tail / mpmath.log(mpmath.erfc(value / mpmath.sqrt(2)))) == pytest.approx(1, abs=1e-7)


@given(st.sampled_from([0.1, 0.5, 1.0, 1.5]), st.floats(1e-2, 1e3), st.floats(-35, 7), st.sampled_from([-1, 1]))
def test_map_inverts_and_reports_its_slope(p, strength, exponent, sign):
    u, prior = torch.tensor([sign * 10**exponent], dtype=torch.float64), Lp(strength, p)
    weights, slope = to_weights(u, prior, 0.5)
    torch.testing.assert_close(to_normals(weights, prior, 0.5), u, rtol=1e-9, atol=0)
    difference = to_weights(u * (1 + 1e-6), prior, 0.5)[0] - to_weights(u * (1 - 1e-6), prior, 0.5)[0]
    torch.testing.assert_close(slope, difference / (2e-6 * u), rtol=1e-5, atol=0)


def test_slope_at_zero_is_the_ratio_of_the_densities():
    weights, slope = to_weights(torch.zeros(1), Lp(1), 1.0)
    assert weights == 0 and to_normals(weights, Lp(1), 1.0) == 0
    assert slope.item() == pytest.approx(4 / (2 * torch.pi) ** 0.5, rel=1e-5)
