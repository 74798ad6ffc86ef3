"""One side's basis, beside dense matrices."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qsgmc.langevin.basis import sides

LIKE = torch.empty(0, dtype=torch.float64)


def dense(side):
    """The basis vectors as columns."""
    count, length = side.moment.shape[:2]
    return side.rotate(torch.eye(length, dtype=side.moment.dtype).repeat(count, 1, 1))


def learned(side, draw, renewals, rate=0.5):
    for step in range(renewals):
        side.learn(side.rotate(draw()), rate)
        side = side.renewed(step)
    return side


SIZES = {"length": st.integers(2, 30), "directions": st.integers(1, 5), "rank": st.integers(0, 8)}


@given(**SIZES, scale=st.sampled_from([1e-12, 1.0, 1e10]))
def test_any_gradients_leave_it_orthogonal(length, directions, rank, scale):
    torch.manual_seed(0)
    mixing = scale * torch.randn(2, rank, length)
    side = learned(sides.axes(2, 3, length, directions, LIKE.float()), lambda: torch.randn(2, 3, rank) @ mixing, 4)
    basis, values = dense(side), torch.randn(2, 3, length)
    torch.testing.assert_close(basis.mT @ basis, torch.eye(length).expand(2, -1, -1))
    torch.testing.assert_close(side.unrotate(values.clone()), values @ basis.mT)


@given(**SIZES)
def test_a_renewal_carries_vectors_and_the_variances_of_its_directions_exactly(length, directions, rank):
    torch.manual_seed(0)
    mixing = torch.randn(1, rank, length).double()
    old = learned(sides.axes(1, 3, length, directions, LIKE), lambda: torch.randn(1, 3, rank).double() @ mixing, 2)
    old.learn(torch.randn(1, 3, length).double(), 0.5)
    new, values = old.renewed(9), torch.randn(1, 3, length).double()
    turn = dense(old).mT @ dense(new)
    torch.testing.assert_close(old.carry(values.clone(), new), values @ turn)
    carried, known = old.carry_variances(values.square(), new), values.square() @ turn.square()
    torch.testing.assert_close(new.along_directions(carried), new.along_directions(known))
    assert (carried >= 0).all()


@pytest.mark.parametrize("length", [12, 200])
def test_it_finds_the_loud_directions_where_the_first_axes_are_dead(length):
    loud = torch.linalg.qr(torch.randn(length - 4, 3))[0].T * torch.tensor([[100.0], [30.0], [10.0]])

    def draw():
        live = torch.randn(1, 500, 3) @ loud + torch.randn(1, 500, length - 4)
        return torch.cat([torch.zeros(1, 500, 4), live], 2)

    side = learned(sides.axes(1, 500, length, 3, LIKE.float()), draw, 12)
    sds = side.rotate(draw()).std(1)[0].sort(descending=True).values
    torch.testing.assert_close(sds[:3], torch.tensor([100.0, 30.0, 10.0]), rtol=0.15, atol=0)
    assert sds[3] < 1.3


@pytest.mark.parametrize("directions", [4, 64])
def test_columns_of_very_different_units_keep_their_own_scales(directions):
    scales = torch.logspace(-3, 3, 100)
    side = learned(sides.axes(1, 400, 100, directions, LIKE.float()), lambda: torch.randn(1, 400, 100) * scales, 10)
    sds = (dense(side)[0].square().T @ scales.square()).sqrt().sort().values
    torch.testing.assert_close(sds, scales, rtol=0.3, atol=0)


def test_the_reflectors_of_a_long_vector_stay_small():
    assert sides.axes(1, 1, 2**21, 64, torch.empty(0, device="meta")).reflectors.shape == (1, 2**21, 2)
