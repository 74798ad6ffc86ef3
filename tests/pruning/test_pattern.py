import contextlib
import copy

import pytest
import torch
import torch.nn.functional as F
from helpers import FIXTURES, assert_same
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import qsgmc
from qsgmc.schedules import Sparsify


@given(st.integers(2, 8), st.data())
def test_prune_keeps_the_largest_of_each_block_of_inputs(among, data):
    kept = data.draw(st.integers(1, among - 1))
    layers = [nn.Linear(2 * among, 3), nn.Conv2d(among, 2, 2), nn.ConvTranspose1d(among, 3, 2)]
    model = nn.ModuleList([*layers, nn.Linear(among + 1, 2), nn.Embedding(3, among)])
    before = [layer.weight.detach().clone() for layer in model]
    qsgmc.prune(model, pattern=(kept, among))
    for layer, old, dim in zip(layers, before, (1, 1, 0), strict=False):
        blocks = (each.movedim(dim, -1).reshape(-1, among).tolist() for each in (layer.weight, old))
        for block, values in zip(*blocks, strict=True):
            assert block == [value if value in sorted(values, key=abs)[-kept:] else 0 for value in values]
    assert_same([layer.weight.detach() for layer in model[3:]], before[3:])


def test_a_threshold_or_keep_cuts_further_and_bad_patterns_are_named():
    model = nn.Linear(4, 1)
    model.weight.data = torch.tensor([[0.001, 0.002, 0.003, 1.0]])
    for options, kept in (({}, 2), ({"threshold": 0.01}, 1), ({"keep": 1}, 1), ({"keep": 3}, 2)):
        assert qsgmc.prune(copy.deepcopy(model), pattern=(2, 4), **options).kept == kept
    for pattern, message in (((4, 4), "first number"), (4, "two whole numbers"), ((1, 3), "multiple of 3")):
        with pytest.raises((TypeError, ValueError), match=message):
            qsgmc.prune(model, pattern=pattern)
        with pytest.raises((TypeError, ValueError), match=message):
            Sparsify(qsgmc.SGLD(model.parameters(), num_data=1), 10, pattern=pattern)


def trained(model, x, y, steps, groups=None, **options):
    sampler = qsgmc.QSGNHT(groups or model.parameters(), lr=0.02, num_data=len(x))
    schedule = Sparsify(sampler, steps, **options)
    for _ in range(steps):
        sampler.zero_grad()
        F.mse_loss(model(x), y).backward()
        sampler.step()
        schedule.step()
    return schedule


def test_sparsify_lets_the_loss_choose_the_survivors():
    """The weights start largest just where the truth is 0."""
    model, x, truth = nn.Linear(16, 2), torch.randn(128, 16), torch.tensor([1.0, 0, 0, -1]).repeat(2, 4)
    model.weight.data = 1 - truth.abs()
    trained(model, x, x @ truth.T, 300, pattern=(2, 4))
    assert torch.equal(model.weight == 0, truth == 0)
    torch.testing.assert_close(model.weight, truth, atol=1e-3, rtol=0)


def test_the_weights_survive_torchs_own_packing():
    conversions = pytest.importorskip("torch.sparse._semi_structured_conversions")
    model = nn.Sequential(nn.Linear(64, 64), nn.Linear(64, 64), nn.Linear(64, 64))
    groups = [
        {"params": layer.parameters(), "pattern_dim": dim} for layer, dim in zip(model, (1, 0, None), strict=True)
    ]
    trained(model, torch.randn(8, 64), torch.randn(8, 64), 5, groups, pattern=(2, 4))
    for weight, fits in ((model[0].weight, True), (model[1].weight.T, True), (model[2].weight, False)):
        half = weight.detach().half().contiguous()
        packed = conversions.sparse_semi_structured_from_dense_cutlass(half)
        assert torch.equal(conversions.sparse_semi_structured_to_dense_cutlass(*packed), half) == fits


def test_a_state_of_format_2_loads_only_under_its_pattern():
    state, sampler = torch.load(FIXTURES / "sparsify-2.pt"), qsgmc.SGLD(nn.Linear(4, 1).parameters(), num_data=1)
    (schedule := Sparsify(sampler, 3, pattern=(2, 4))).load_state_dict(state)
    assert schedule.state_dict() == state and state["format"] == 2
    with pytest.raises(ValueError, match=r"pattern=\(2, 4\), but this Sparsify has None"):
        Sparsify(sampler, 3, strength=0).load_state_dict(state)


@pytest.mark.parametrize(("keep", "warns"), [(8, False), (3, True)])
def test_prune_warns_of_a_cut_far_from_the_steering(keep, warns):
    model, x = nn.Linear(40, 1), torch.randn(400, 40)
    trained(model, x, x[:, :8].sum(1, keepdim=True), 300, keep=8)
    with pytest.warns(qsgmc.SamplerWarning, match="3 weights.*steered to 8") if warns else contextlib.nullcontext():
        assert qsgmc.prune(model, keep=keep).kept == keep
