import numpy as np
import pytest
import torch
from helpers import assert_matches
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qsgmc
from qsgmc.common import noise
from qsgmc.langevin import masses
from qsgmc.mass import Fixed, LogNormal, Mixture


def test_the_cpu_generator_runs_on_the_whole_key():
    twister = np.random.MT19937()
    twister.state = {"bit_generator": "MT19937", "state": {"key": noise.wide_key((1, 2, 3), 624), "pos": 624}}
    drawn = torch.rand(2000, generator=noise.generator(torch.device("cpu"), (1, 2), 3))
    assert (drawn * 2**24).tolist() == (twister.random_raw(2000) % 2**24).tolist()


@pytest.mark.parametrize("size", [20_000, 200_000])
def test_no_seed_is_a_shifted_copy_of_another(size):
    def move(seed, step):
        x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
        x.grad, sampler = torch.zeros_like(x), qsgmc.SGLD([x], 0.5, num_data=1, seed=seed)
        sampler.param_groups[0]["step"] = step
        sampler.step()
        assert_matches(x.square(), 1)
        return x

    # With 32 bits of seed, one of these pairs is the same noise.
    for first, second in ((9, 726), (726, 9)):
        assert_matches(move(first, 0) * move(second, 3949), 0)


@given(
    law=st.sampled_from([LogNormal(0.5, 1.0), Mixture([1, 2, 7], [1, 2, 3]), Fixed(3)]),
    seed=st.integers(0, 2**64 - 1),
    path=st.integers(0, 2**40),
)
def test_the_chains_masses_are_those_that_each_would_draw_alone(law, seed, path):
    def alone(chain):
        quantile = noise.uniform(seed, noise.MASS, path, chain)
        if isinstance(law, Mixture):
            return 1 if quantile < 1 / 6 else 2 if quantile < 1 / 2 else 7
        return 3 if isinstance(law, Fixed) else 10 ** (0.5 + stats.norm.ppf(quantile))

    assert np.broadcast_to(masses.draw(law, seed, path, 9), 9).tolist() == pytest.approx(list(map(alone, range(9))))
