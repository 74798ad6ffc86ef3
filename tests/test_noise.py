import numpy as np
import pytest
import torch
from helpers import assert_matches

import qsgmc
from qsgmc import _noise as noise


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
