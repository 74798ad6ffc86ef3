import math

import arviz
import numpy as np
import pytest
import torch
from helpers import sample
from hypothesis import given
from hypothesis import strategies as st

from qsgmc import SamplerWarning
from qsgmc.draws.diagnostics import diagnose
from qsgmc.mass import Fixed


@given(st.integers(2, 5), st.integers(8, 90), st.sampled_from([-0.7, 0, 0.6, 0.97]), st.booleans(), st.integers(0, 9))
def test_diagnostics_are_arvizs(chains, draws, correlation, ties, seed):
    values = np.random.default_rng(seed).standard_normal((chains, draws, 3))
    for draw in range(1, draws):
        values[:, draw] += correlation * values[:, draw - 1]
    values = values.round() if ties else values
    data = arviz.convert_to_dataset(values)
    known = arviz.ess(data, method="bulk"), arviz.ess(data, method="tail", prob=(0.05, 0.95)), arviz.rhat(data)
    np.testing.assert_allclose(diagnose(torch.tensor(values)), [each["x"].values for each in known], rtol=1e-6)


def normal(v):
    return -v["x"].square().sum() / 2


def messages(log_prob=normal, init=None, **options):
    with pytest.warns(SamplerWarning) as caught:
        sample(log_prob, init or {"x": torch.zeros(2)}, **options)
    return " ".join(str(warning.message) for warning in caught)


def test_slow_mixing_is_judged_by_the_manuals_rule():
    assert "chains disagree about ['x']" in messages(warmup=0, mass=Fixed(1.0), chains=4)
    assert "ESS down to" in messages(warmup=0, mass=Fixed(0.01), chains=1, draws=150)


def test_derived_values_are_judged_too():
    def derived(v):
        return {"constant": torch.ones(2), "root": v["x"].sqrt()}

    assert messages(derived=derived) == "Some draws of ['root'] are not finite."
    # The variable mixes, and only the count knows of the order of the draws.
    calls = []
    found = messages(derived=lambda v: calls.append(float(v["x"][0])) or {"count": len(calls)}, chains=4, draws=256)
    assert "'count'" in found


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.filterwarnings("ignore:log_prob is not compiled")
def test_draws_that_never_move_always_warn(compile):
    centre = torch.tensor(1e7, dtype=torch.float64)
    options = {"warmup": 0, "draws": 20, "chains": 2, "compile": compile, "mass": Fixed(100.0)}
    assert "['x'] never move" in messages(lambda v: -50 * (v["x"] - centre) ** 2, {"x": centre.float()}, **options)


def test_paths_at_the_cap_warn():
    """The ripples call for steps of a ten-thousandth of the width."""
    assert "cap of 256 steps" in messages(lambda v: normal(v) + (20_000 * v["x"]).cos().sum() / 4, warmup=400, draws=20)


def test_a_random_or_coarse_density_warns():
    short = {"warmup": 0, "draws": 1, "compile": False}
    assert "two different losses" in messages(lambda v: normal(v) + torch.randn(()), chains=1, **short)
    assert "float64" in messages(lambda v: normal(v) + 1e7, **short)
    assert "even under the heaviest mass" in messages(lambda v: -math.exp(70) * v["x"].double().square().sum(), **short)
