"""`Posterior` against each draw's outputs, worked out one by one."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from fitting.small import Encoder, blobs, brief_fit, each_output, head_draws, with_head
from helpers import FIXTURES, assert_same, python
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import qsgmc
from qsgmc import Posterior, SamplerWarning

INPUTS = blobs(12)[0]


def expected_of(logits):
    each = torch.distributions.Categorical(logits=logits)
    whole = torch.distributions.Categorical(each.probs.mean(0)).entropy()
    return each.probs.mean(0), each.probs.std(0, correction=0), whole, whole - each.entropy().mean(0)


class Odd(nn.Module):
    """Each `way` would fool a careless replay."""

    def __init__(self, way):
        super().__init__()
        self.way, self.encoder, self.head = way, Encoder(), nn.Linear(16, 3)

    def forward(self, inputs):
        features = self.encoder(inputs)
        logits = self.head(features)
        if self.way == "branch":
            return logits if self.head.bias[0] > 0 else -logits
        if self.way == "number":
            return logits * logits.std().item()
        if self.way == "writes to a feature":
            return features[:, :3].add_(logits)
        if self.way == "reuses a feature":
            return logits + self.head(features.mul_(2))
        if self.way == "index":
            return logits + features[:, :3][logits.argmax(0)].sum()
        return logits.relu_()


WAYS = ["plain", "branch", "number", "writes to a feature", "reuses a feature", "index"]


@pytest.mark.parametrize("way", WAYS)
def test_it_and_predict_give_what_each_draw_gives(way):
    draws = head_draws(model := Odd(way))
    logits, posterior = each_output(model, draws, INPUTS), Posterior(model, draws, "classification")
    for _ in range(2):
        torch.testing.assert_close(tuple(posterior(INPUTS)), expected_of(logits))
        torch.testing.assert_close(qsgmc.predict_draws(model, draws, INPUTS).flatten(0, 1), logits)


@pytest.mark.parametrize("serve", ["Posterior", "predict"])
def test_a_frozen_encoder_runs_once_for_all_draws(serve):
    draws = head_draws(model := with_head())
    model[0].register_forward_hook(lambda *_: None)
    call = (
        Posterior(model, draws, "classification") if serve == "Posterior" else lambda x: qsgmc.predict(model, draws, x)
    )
    call(INPUTS)
    Encoder.rows = 0
    call(INPUTS[:5])
    assert Encoder.rows == 5


@pytest.mark.parametrize("serve", ["Posterior", "predict"])
@pytest.mark.parametrize("way", ["plain", "branch"])
def test_threads_get_their_own_answers(serve, way):
    draws = head_draws(model := Odd(way))
    call = (
        Posterior(model, draws, "classification") if serve == "Posterior" else lambda x: qsgmc.predict(model, draws, x)
    )
    requests, before = list(torch.randn(60, 200, 4)), copy.deepcopy(model.state_dict())
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(call, requests))
    torch.testing.assert_close(found, list(map(call, requests)))
    assert_same(model.state_dict(), before)


def test_large_outputs_are_never_held_for_all_draws(monkeypatch):
    draws = head_draws(model := with_head(), draws=20)
    posterior = Posterior(model, draws, "classification").calibrate(blobs())
    expected, sizes = posterior(INPUTS), []
    monkeypatch.setattr("qsgmc.fitting.posterior._MOST_HELD", 100)
    monkeypatch.setattr("qsgmc.draws.tape._MOST_VALUES", 4 * 36)
    monkeypatch.setattr(torch.Tensor, "softmax", lambda x, axis: sizes.append(x.numel()) or torch.softmax(x, axis))
    torch.testing.assert_close(posterior(INPUTS), expected)
    assert max(sizes) == 4 * 36


def test_a_collectors_draws_of_a_whole_model():
    model, (inputs, labels) = with_head(), blobs()
    sampler = qsgmc.SGLD(model[1].parameters(), 0.01, num_data=240)
    collector = qsgmc.SampleCollector(sampler, model)
    for _ in range(5):
        sampler.zero_grad()
        F.cross_entropy(model(inputs), labels).backward()
        sampler.step()
    expected = expected_of(each_output(model, dict(collector.samples), INPUTS))
    for served in (model, with_head()):
        torch.testing.assert_close(tuple(Posterior(served, collector.samples, "classification")(INPUTS)), expected)


@settings(max_examples=8)
@given(st.floats(0.3, 3), st.integers(0, 100))
def test_calibration_undoes_any_temperature_and_never_loses_to_scaling(temperature, seed):
    torch.manual_seed(seed)
    model, inputs = nn.Linear(4, 3, bias=False), 3 * torch.randn(1500, 4)
    logits = model(inputs).detach()
    labels = torch.distributions.Categorical(logits=logits / temperature).sample()
    posterior = Posterior(model, head_draws(model, 1, 3), "classification")
    raw, found = posterior(inputs), posterior.calibrate((inputs, labels))(inputs)
    assert F.nll_loss(found.mean.log(), labels) < F.cross_entropy(logits / temperature, labels) + 0.002
    assert_same(found[2:], raw[2:])


def test_calibration_on_a_large_vocabulary_finds_the_temperature():
    model, inputs = nn.Linear(8, 3000), 6 * torch.randn(1000, 8)
    truth = (model(inputs).detach() / 1.5).softmax(-1)
    draws = {name: each.detach()[None, None] for name, each in model.named_parameters()}
    found = Posterior(model, draws, "classification").calibrate((inputs, truth.multinomial(1)[:, 0]))(inputs).mean
    assert F.kl_div(found.log(), truth, reduction="batchmean") < 0.01


def test_a_regression_adds_the_noise():
    draws = head_draws(model := with_head())
    outputs, noise = each_output(model, draws, INPUTS), torch.full((2, 5, 3), 0.5)
    mean, std, entropy, disagreement = Posterior(model, draws | {"noise_sd": noise}, "regression")(INPUTS)
    variance = outputs.var(0, correction=0) + 0.25
    torch.testing.assert_close((mean, std), (outputs.mean(0), variance.sqrt()))
    torch.testing.assert_close(entropy, (2 * math.pi * math.e * variance).log() / 2)
    torch.testing.assert_close(disagreement, (variance / 0.25).log() / 2)
    with pytest.warns(SamplerWarning, match="leaves out the noise"):
        Posterior(model, draws, "regression")(INPUTS)


def test_a_regression_without_drawn_noise_learns_it_from_validation():
    model, inputs = nn.Linear(4, 1), torch.randn(2000, 4)
    draws = {name: each.detach() + 0.01 * torch.randn(1, 5, *each.shape) for name, each in model.named_parameters()}
    posterior = Posterior(model, draws, "regression").calibrate((inputs, model(inputs)[:, 0] + 3 * torch.randn(2000)))
    assert posterior(inputs).std.mean().item() == pytest.approx(3, rel=0.07)


def test_a_function_gives_the_outputs_moments():
    draws = head_draws(model := with_head())
    outputs, found = each_output(model, draws, INPUTS), Posterior(model, draws, lambda y, t: y[:, 0] - t)(INPUTS)
    torch.testing.assert_close(tuple(found), (outputs.mean(0), outputs.std(0, correction=0), None, None))


@pytest.mark.parametrize("likelihood", ["classification", "regression"])
def test_it_is_saved_without_the_frozen_weights_and_refuses_another_model(likelihood, tmp_path):
    model = nn.Sequential(with_head(), nn.BatchNorm1d(3)).eval()
    data = blobs() if likelihood == "classification" else (blobs()[0], torch.randn(240, 3))
    posterior, other = brief_fit(model, data, likelihood, validation=data), copy.deepcopy(model)
    posterior.save(tmp_path)
    other[0][1].reset_parameters()
    for loaded in (Posterior.load(tmp_path, other), pickle.loads(pickle.dumps(posterior)), copy.deepcopy(posterior)):
        assert_same(loaded(INPUTS), posterior(INPUTS))
        torch.testing.assert_close(dict(loaded.samples), dict(posterior.samples))
    assert (tmp_path / "posterior.safetensors").stat().st_size < model[0][0].layers[2].weight.nbytes
    other[0][0].layers[2].weight[0, 0] += 1
    with pytest.raises(ValueError, match=r"another model.*'0.0.layers.2.weight' has other values"):
        Posterior.load(tmp_path, other)
    with pytest.raises(ValueError, match=r"another model than this Linear: it lacks"):
        Posterior.load(tmp_path, nn.Linear(4, 3))
    with pytest.raises(FileExistsError):
        posterior.save(tmp_path)


def test_a_posterior_of_format_1_loads():
    """Its two draws have the biases (1, 0) and (0, 3), under a weight that is frozen at the identity."""
    model = nn.Linear(2, 2)
    model.weight.data = torch.eye(2)
    found = Posterior.load(FIXTURES / "posterior-1", model)(torch.tensor([[1.0, 0.0]]))
    torch.testing.assert_close(tuple(found), expected_of(torch.tensor([[[2.0, 0.0]], [[1.0, 3.0]]])))


@pytest.mark.slow
def test_it_loads_in_a_new_process(tmp_path):
    torch.manual_seed(1)
    posterior = brief_fit(with_head(), blobs(), validation=blobs())
    posterior.save(tmp_path)
    code = "import sys, torch, qsgmc; from fitting.small import *; torch.manual_seed(1)\n"
    code += "print(qsgmc.Posterior.load(sys.argv[1], with_head())(blobs(12)[0]).mean.tolist())"
    assert python("-c", code, tmp_path).strip() == str(posterior(INPUTS).mean.tolist())


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["classification", "regression"])
def test_torch_export_and_onnx_give_equal_outputs(likelihood):
    data = blobs() if likelihood == "classification" else (blobs()[0], torch.randn(240, 3))
    posterior, other = brief_fit(with_head(), data, likelihood, validation=data), torch.randn(7, 4)
    shapes = torch.export.ShapesCollection()
    shapes[INPUTS] = {0: torch.export.Dim.DYNAMIC}
    program = torch.export.export(posterior, (INPUTS,), dynamic_shapes=shapes)
    torch.testing.assert_close(tuple(program.module()(other)), tuple(posterior(other)))
    # The encoder's two activations, and not those of each draw.
    assert sum("tanh" in str(node.target) for part in program.graph_module.modules() for node in part.graph.nodes) == 2
    found = torch.onnx.export(program, dynamo=True)(other)
    torch.testing.assert_close(tuple(found), tuple(posterior(other)), rtol=1e-4, atol=1e-5)
