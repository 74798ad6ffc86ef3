import copy
import io

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import qsgmc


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
    for layers, error, message in [
        (["0", "1.wieght"], ValueError, "'1.wieght'.*nearest: .'1.weight'"),
        (["0.bias"], ValueError, "no trainable weight"),
        ([], ValueError, "empty"),
        ([model[0]], TypeError, "names"),
    ]:
        with pytest.raises(error, match=message):
            qsgmc.prune(model, layers=layers)
    model[2].weight = nn.Parameter(model[1].weight.T)
    with pytest.raises(ValueError, match="shares its memory"):
        qsgmc.prune(model)
    assert "0.weight" in model.state_dict()


@pytest.mark.parametrize("layers", [["1"], ("1.0.weight",), "1.0"])
def test_only_the_named_layers_are_pruned(layers):
    model = nn.Sequential(nn.Linear(2, 2), nn.Sequential(nn.Linear(2, 3)), *(nn.Linear(3, 3) for _ in range(9)))
    nn.utils.parametrizations.weight_norm(model[2])
    assert qsgmc.prune(model, keep=2, layers=layers).layers == {"1.0.weight": (2, 6)}
    assert model[1][0].weight.count_nonzero() == 2 and model[0].weight.all() and model[10].weight.all()


@pytest.mark.parametrize("change", [lambda model: qsgmc.prune(model, keep=5), qsgmc.densify])
def test_a_copy_is_not_changed_with_its_original(change):
    model = network()
    qsgmc.prune(model, keep=15)
    first, second, before = copy.deepcopy(model), copy.deepcopy(model), weights(model)
    change(model), change(first)
    assert torch.equal(weights(second), before) and torch.equal(weights(first), weights(model))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_weight_norm_is_never_left_to_divide_by_zero():
    layer = nn.utils.weight_norm(nn.Linear(8, 8))
    with pytest.raises(ValueError, match="remove_weight_norm"):
        qsgmc.prune(layer, keep=16)
    assert "weight_v" in layer.state_dict()
    qsgmc.prune(layer, keep=66)
    assert layer(torch.ones(8)).isfinite().all()


def tied():
    model = nn.Sequential(nn.Embedding(10, 4), nn.Linear(4, 4), nn.Linear(4, 10))
    model[2].weight = model[0].weight
    return model


def test_a_tied_weight_is_pruned_once_and_stays_tied():
    model, words = tied(), torch.arange(10)
    for keep in (30, 20):
        report = qsgmc.prune(model, keep=keep)
        assert (report.total, list(report.layers)) == (56, ["0.weight", "1.weight"])
        assert sum(p.numel() for p in model.parameters()) == keep + 14
    before, sampler = model[0].weight.detach(), qsgmc.SGLD(model.parameters(), num_data=10)
    model(words).square().mean().backward()
    sampler.step()
    assert torch.equal(model[0].weight, model[2].weight) and not torch.equal(model[0].weight, before)
    other = tied()
    qsgmc.prune(other, threshold=0)
    other.load_state_dict(model.state_dict())
    qsgmc.densify(other)
    assert other[0].weight is other[2].weight and torch.equal(other(words), model(words))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("make", [network, lambda: nn.LSTM(6, 3)])
def test_densify_gives_back_the_plain_class(make):
    model, fresh, x = make(), make(), torch.randn(2, 1, 6)
    qsgmc.prune(model, keep=20)
    expected = model(x)
    assert qsgmc.densify(model) is model
    assert list(model.state_dict()) == list(fresh.state_dict())
    assert list(map(type, model.modules())) == list(map(type, fresh.modules()))
    fresh.load_state_dict(model.state_dict())
    torch.save(model, saved := io.BytesIO())
    scripted = [] if isinstance(model, nn.LSTM) else [torch.jit.script(model)]  # torch cannot call a bare one
    for each in (fresh, *scripted, torch.load(io.BytesIO(saved.getvalue()), weights_only=False)):
        torch.testing.assert_close(each(x), expected)
