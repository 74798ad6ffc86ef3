import copy

import pytest
import torch
from helpers import assert_same
from torch import nn

import qsgmc
from qsgmc import Samples, each_draw, predict_draws

pytestmark = pytest.mark.filterwarnings("ignore:The sampler's gradients pass through dropout")


def network():
    model = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 3))
    model[3].weight = model[0].weight
    return model


def pruned():
    qsgmc.prune(model := nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 3)), keep=20)
    return model


class Recurrent(nn.GRU):
    def forward(self, x):
        return super().forward(x)[0]


def collected(model, **options):
    """Draws, and a copy of the model at each."""
    sampler, copies = qsgmc.SGLD(model.parameters(), 0.01, num_data=8), []
    with qsgmc.SampleCollector(sampler, model, **options) as collector:
        for _ in range(5):
            sampler.zero_grad()
            model(torch.randn(8, 3)).square().mean().backward()
            sampler.step()
            copies.append(copy.deepcopy(model).eval())
    return Samples.stack([collector.samples] * 2), copies


@pytest.mark.parametrize("make", [network, pruned, lambda: Recurrent(3, 2)])
def test_outputs_and_gradients_are_those_of_each_draw(make, tmp_path, small_chunks):
    model, inputs, visited = make(), torch.randn(4, 3), []
    samples, copies = collected(model, directory=tmp_path)
    parameters = list(model.parameters())
    for chain, draw in each_draw(model, samples):
        visited.append((chain, draw))
        model(inputs).square().sum().backward()
        expected = torch.autograd.grad(copies[draw](inputs).square().sum(), list(copies[draw].parameters()))
        torch.testing.assert_close([parameter.grad for parameter in parameters], list(expected))
    assert sorted(visited) == [(chain, draw) for chain in range(2) for draw in range(5)]


@pytest.mark.parametrize("ending", ["last", "break", "error"])
def test_however_the_loop_ends_the_model_is_as_it_was(ending):
    model = network()
    samples, _ = collected(model)
    model[2].eval()

    def condition():
        gradients = [(id(p), p.data_ptr(), p.grad.clone()) for p in model.parameters()]
        return copy.deepcopy(dict(model.state_dict())), gradients, [part.training for part in model.modules()]

    def loop():
        for _, draw in each_draw(model, {"0.weight": samples["0.weight"]}):
            model.train()(torch.randn(4, 3)).sum().backward()
            torch.optim.SGD(model.parameters(), 1.0).step()
            if draw == 2 and ending == "break":
                break
            assert draw != 2 or ending != "error"

    before = condition()
    try:
        loop()
    except AssertionError:
        assert_same(condition(), before)
    assert_same(condition(), before)


def test_a_resting_weight_that_the_body_changes_is_put_in_again():
    model = nn.Linear(3, 1)
    model.bias.requires_grad_(False)
    samples, _ = collected(model)
    bias = model.bias.item()
    for _ in each_draw(model, samples):
        assert model.bias.item() == bias
        model.bias.add_(1)
    assert model.bias.item() == bias


def test_update_bn_is_that_of_torch():
    model, inputs = network(), torch.randn(16, 3)
    samples, copies = collected(model)
    for _, draw in each_draw(model, samples, update_bn=inputs):
        torch.optim.swa_utils.update_bn([inputs], copies[draw])
        torch.testing.assert_close(model(inputs), copies[draw](inputs))


def test_draws_under_both_names_of_a_tied_weight():
    model, inputs = network(), torch.randn(4, 3)
    samples, copies = collected(model)
    draws, expected = {**samples, "3.weight": samples["0.weight"]}, torch.stack([each(inputs) for each in copies])
    torch.testing.assert_close(predict_draws(model, draws, inputs)[0], expected)
    torch.testing.assert_close(torch.stack([model(inputs) for _ in each_draw(model, draws)][:5]), expected)


def test_bad_input_is_refused_before_the_loop():
    with pytest.raises(ValueError, match="has shape"):
        each_draw(nn.Linear(2, 2), {"bias": torch.zeros(1, 1, 3)})
    with pytest.raises(TypeError, match="needs a module"):
        each_draw(print, {"bias": torch.zeros(1, 1, 3)})
