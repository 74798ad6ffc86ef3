import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import qsgmc
from qsgmc.benchmark.network import Network, score


def network():
    return nn.Sequential(nn.Conv1d(1, 2, 3), nn.Flatten(), nn.Linear(8, 3))


def weights(model):
    return torch.cat([model[0].weight.flatten(), model[2].weight.flatten()]).detach()


def train(model, sampler, steps):
    for _ in range(steps):
        sampler.zero_grad()
        model(torch.ones(2, 1, 6)).square().mean().backward()
        sampler.step()


@given(st.integers(0, 30), st.floats(0, 0.6))
def test_keeps_the_largest_and_can_prune_again(keep, threshold):
    model = network()
    before, bias = weights(model), model[2].bias.clone()
    report = qsgmc.prune(model, keep=keep)
    largest = before * (before.abs().argsort(descending=True).argsort() < keep)
    assert (report.kept, report.total) == (keep, 30) and torch.equal(weights(model), largest)
    report = qsgmc.prune(model, threshold)
    assert torch.equal(weights(model), largest * (largest.abs() >= threshold)) and torch.equal(model[2].bias, bias)
    assert sum(p.numel() for p in model.parameters()) == report.kept + 5


def test_pruned_weights_never_return():
    model = network()
    assert qsgmc.prune(model, keep=15).compression == 2
    dropped, sampler = weights(model) == 0, qsgmc.QSGNHT(model.parameters(), num_data=1)
    train(model, sampler, 100)
    other = network()
    qsgmc.prune(other, threshold=0)
    other.load_state_dict(copy.deepcopy(model.state_dict()))
    other_sampler = qsgmc.QSGNHT(other.parameters(), num_data=1)
    other_sampler.load_state_dict(sampler.state_dict())
    train(model, sampler, 20)
    train(other, other_sampler, 20)
    assert torch.equal(weights(other) == 0, dropped) and torch.equal(weights(other), weights(model))


def test_a_sampler_from_before_pruning_is_refused():
    model = network()
    sampler = qsgmc.QSGNHT(model.parameters(), num_data=1)
    train(model, sampler, 1)
    qsgmc.prune(model, keep=15)
    with pytest.raises(ValueError, match="build a new sampler"):
        train(model, sampler, 1)


def test_bad_input_changes_nothing():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2), nn.Linear(2, 2))
    with pytest.raises(ValueError, match="keep must be at most 12"):
        qsgmc.prune(model, keep=13)
    model[2].weight = model[1].weight
    with pytest.raises(ValueError, match="tied"):
        qsgmc.prune(model)
    assert "0.weight" in model.state_dict()


def test_scores():
    scores = score(torch.tensor([[0.9, 0.1], [0.9, 0.1], [0.25, 0.75]]), torch.tensor([0, 1, 1]))
    assert scores == pytest.approx({"accuracy": 2 / 3, "nll": 0.898543, "ece": (0.8 + 0.25) / 3}, rel=1e-5)


def test_dense_tensors_undo_the_centring():
    model, plain, centre, inputs = Network(), Network(), torch.randn(784), torch.randn(5, 784)
    plain.load_state_dict(model.dense(centre))
    torch.testing.assert_close(plain(inputs), model(inputs - centre))
