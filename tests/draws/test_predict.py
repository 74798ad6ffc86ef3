import copy

import arviz
import numpy as np
import pytest
import torch
from helpers import Job, assert_same
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import qsgmc
from qsgmc import SampleCollector, Samples, predict, predict_draws
from qsgmc.draws.tape import ForwardTape


@pytest.mark.filterwarnings("ignore:The sampler's gradients pass through dropout")
def test_buffers_are_in_the_draws_and_predict_uses_them():
    model, inputs = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout()), torch.randn(16, 2)
    sampler, outputs = qsgmc.QSGNHT(model.parameters(), num_data=16), []
    collector = SampleCollector(sampler, model)
    for _ in range(4):
        sampler.zero_grad()
        model.train()(inputs).square().mean().backward()
        sampler.step()
        outputs.append(model.eval()(inputs))
    assert collector.samples["1.num_batches_tracked"].tolist() == [[1, 2, 3, 4]]
    model[1].train()
    before = copy.deepcopy(model.state_dict())
    mean, std = qsgmc.predict(model, collector.samples, inputs)
    torch.testing.assert_close((mean, std), (torch.stack(outputs).mean(0), torch.stack(outputs).std(0, correction=0)))
    assert_same(model.state_dict(), before)
    assert [module.training for module in model] == [False, True, False]


def test_predict_averages_probabilities_not_logits():
    draws = Samples({"weight": torch.tensor([[0.99, 0.01], [0.5, 0.5]]).log().view(1, 2, 2, 1)})
    mean, _ = qsgmc.predict(nn.Linear(1, 2, bias=False), draws, torch.ones(1), transform=lambda out: out.softmax(-1))
    torch.testing.assert_close(mean, torch.tensor([0.745, 0.255]))
    with pytest.raises(ValueError, match="has shape"):
        qsgmc.predict(nn.Linear(2, 2), draws, torch.ones(2))
    with pytest.raises(ValueError, match="no draws"):
        qsgmc.predict(Job().model, Job().collector.samples, torch.ones(3))


def draws_of(model, chains=2, count=30):
    return Samples({name: p + 0.3 * torch.randn(chains, count, *p.shape) for name, p in model.named_parameters()})


def by_hand(model, samples, run):
    """A new model for each draw."""
    draws, found = dict(samples), []
    for index in np.ndindex(*(size := next(iter(draws.values())).shape[:2])):
        fresh = copy.deepcopy(model)
        fresh.load_state_dict({name: values[index] for name, values in draws.items()}, strict=False)
        with torch.no_grad():
            found.append(run(fresh.eval()))
    return torch.stack(found).unflatten(0, size)


class Last(nn.LSTM):
    def forward(self, x):
        return super().forward(x[:, None])[0][:, 0]


def hooked():
    model = nn.Linear(3, 2)
    model.register_forward_hook(lambda *arguments: arguments[2] + 1)
    return model


MODELS = {
    "plain": lambda: nn.Sequential(nn.Linear(3, 5), nn.Dropout(), nn.Tanh(), nn.Linear(5, 2)),
    "one that vmap cannot take": lambda: Last(3, 2, batch_first=True),
    "with a hook": hooked,
}


@pytest.mark.parametrize("name", MODELS)
def test_each_draws_output_over_a_loader_and_a_folder(name, tmp_path, monkeypatch):
    monkeypatch.setattr("qsgmc.draws.chunks._CHUNK_DRAWS", 12)
    model, inputs, together = MODELS[name](), torch.randn(10, 3), []
    honest = ForwardTape.replay_many
    monkeypatch.setattr(ForwardTape, "replay_many", lambda *a: together.append(None) or honest(*a))
    draws_of(model).save(tmp_path)
    samples, loader = Samples.load(tmp_path), DataLoader(TensorDataset(inputs, inputs), batch_size=4)
    expected = by_hand(model, samples, lambda model: model(inputs).softmax(-1))
    for given in (inputs, loader):
        torch.testing.assert_close(predict_draws(model, samples, given, transform=lambda y: y.softmax(-1)), expected)
    found = predict(model, samples, loader, transform=lambda y: y.softmax(-1))
    torch.testing.assert_close(found, (expected.mean((0, 1)), expected.std((0, 1), correction=0)))
    assert (len(together) > 3) == ("vmap" not in name)


def test_a_shuffled_loader_gives_all_draws_the_same_rows(tmp_path, small_chunks):
    Samples({"weight": torch.arange(1.0, 9).view(1, 8, 1, 1)}).save(tmp_path)
    loader = DataLoader([{"input": row} for row in torch.arange(1.0, 21)[:, None]], batch_size=6, shuffle=True)
    found = predict_draws(nn.Linear(1, 1, bias=False), Samples.load(tmp_path), loader)[0, :, :, 0]
    assert torch.equal(found, torch.arange(1.0, 9).outer(found[0])) and len(found[0].unique()) == 20


class Caching(nn.Linear):
    cache = None

    def __init__(self, clears):
        super().__init__(3, 2)
        self.clears = clears

    def train(self, mode=True):
        self.cache = None if mode and self.clears else self.cache
        return super().train(mode)

    def forward(self, x):
        self.cache = self.weight.exp() if self.cache is None else self.cache
        return x @ self.cache.T


class Merging(nn.Linear):
    """As some adapters do."""

    def train(self, mode=True):
        if mode != self.training:
            self.weight.data += self.bias[:, None] * (-1 if mode else 1)
        return super().train(mode)


@pytest.mark.parametrize("count", [3, 30])
@pytest.mark.parametrize("make", [lambda: Caching(True), lambda: Caching(False), lambda: Merging(3, 2)])
def test_a_module_that_caches_gives_each_draws_own_output(make, count):
    model, inputs = make(), torch.randn(4, 3)
    samples, untouched = draws_of(model, count=count), copy.deepcopy(model)
    if getattr(model, "clears", True):
        model.eval()(inputs)
    torch.testing.assert_close(predict_draws(model, samples, inputs), by_hand(untouched, samples, lambda m: m(inputs)))
    torch.testing.assert_close(model.eval()(inputs), untouched.eval()(inputs))


def test_a_transform_may_read_what_the_model_has_kept():
    model, inputs = Caching(True), torch.randn(4, 3)
    samples = draws_of(model)
    found = predict_draws(model, samples, inputs, transform=lambda _: model.cache * (not model.training))
    torch.testing.assert_close(found, samples["weight"].exp())


def test_update_bn_gives_each_draw_its_own_statistics():
    model, inputs = (
        nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 3), nn.BatchNorm1d(3)),
        torch.randn(24, 2),
    )
    samples, before = draws_of(model, count=10), copy.deepcopy(model.state_dict())
    loader = DataLoader(TensorDataset(inputs, inputs), batch_size=8)

    def with_torchs(model):
        torch.optim.swa_utils.update_bn(loader, model)
        return model(inputs)

    torch.testing.assert_close(
        predict_draws(model, samples, loader, update_bn=loader), by_hand(model, samples, with_torchs)
    )
    assert_same(model.state_dict(), before)
    assert model[1].momentum == 0.1 and not model[1]._forward_pre_hooks
    with pytest.raises(TypeError, match="update_bn must be training inputs"):
        predict(model, samples, inputs, update_bn=True)


def test_update_bn_weighs_a_short_last_batch_by_its_size():
    """On centred inputs the output at 0 is BatchNorm's bias, whatever the layer before it does."""
    model, inputs = nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1)), torch.linspace(-1, 1, 200)[:, None]
    samples, loader = draws_of(model, 1, 20), DataLoader(inputs, batch_size=64, shuffle=True)
    found = predict_draws(model, samples, torch.zeros(1, 1), update_bn=loader)
    torch.testing.assert_close(found[..., 0], samples["1.bias"], atol=1e-4, rtol=0)


def test_long_work_shows_its_progress_and_bad_batches_are_named(monkeypatch, capsys):
    model = nn.Linear(3, 2)
    samples, loader = draws_of(model), DataLoader(torch.randn(5, 3), batch_size=2)
    predict(model, samples, loader)
    assert not capsys.readouterr().err
    monkeypatch.setattr("qsgmc.draws.predict._QUIET", 0)
    predict(model, samples, loader)
    assert "/180" in capsys.readouterr().err
    with pytest.raises(ValueError, match="differ only in their first axis"):
        predict(model, samples, loader, transform=torch.sum)
    with pytest.raises(ValueError, match="no batch"):
        predict(model, samples, DataLoader([]))


def test_loo_is_that_of_a_conjugate_model():
    y = torch.randn(20, dtype=torch.float64)
    samples = Samples({"mean": y.mean() + torch.randn(4, 1000) / 20**0.5})
    likelihood = torch.distributions.Normal(samples["mean"][..., None], 1).log_prob(y)
    exact = torch.distributions.Normal((y.sum() - y) / 19, (1 + 1 / 19) ** 0.5).log_prob(y).sum()
    loo = arviz.loo(samples.to_arviz(log_likelihood={"y": likelihood}))
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(exact.item(), abs=0.1)
    with pytest.raises(ValueError, match=r"starting with \(4, 1000\)"):
        samples.to_arviz({"y": likelihood[0]})


def test_summary_is_numpys_and_splits_one_chain():
    x = torch.randn(1, 200, 2, 3)
    x[:, 100:, 1, 2] += 3
    table = Samples({"x": x, "count": torch.ones(1, 200, dtype=torch.long)}).summary(0.8)
    flat = x.double().view(200, 6).numpy()
    known = np.stack([flat.mean(0), flat.std(0, ddof=1), *np.quantile(flat, [0.1, 0.9], axis=0)], 1)
    np.testing.assert_allclose(table[["mean", "sd", "10%", "90%"]], known)
    assert table["r_hat"].idxmax() == "x[1, 2]" and table["r_hat"].max() > 1.5 and table["r_hat"].median() < 1.05


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_tensor_that_rests_at_another_value_in_each_chunk(on_disk, tmp_path, small_chunks):
    model = nn.Linear(1, 1)
    model.bias.requires_grad_(False)
    sampler, biases = qsgmc.SGLD([model.weight], num_data=1), [1.0] * 3 + [2.0] * 3 + [3.0] * 3
    model.weight.grad = torch.zeros(1, 1)
    with SampleCollector(sampler, model, directory=tmp_path if on_disk else None) as collector:
        for bias in biases:
            model.bias.fill_(bias)
            sampler.step()
    assert predict_draws(model, collector.samples, torch.zeros(1)).flatten().tolist() == biases


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("update_bn", [False, True])
@pytest.mark.parametrize("script", [torch.jit.script, lambda model: torch.jit.trace(model.eval(), torch.ones(2, 3))])
def test_a_scripted_model_predicts_as_the_plain_one(script, update_bn):
    model, inputs = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2)), torch.randn(5, 3)
    samples, scripted = draws_of(model), script(copy.deepcopy(model))
    if update_bn:
        with pytest.raises(TypeError, match="update_bn cannot reach"):
            predict(scripted, samples, inputs, update_bn=inputs)
    else:
        torch.testing.assert_close(predict_draws(scripted, samples, inputs), predict_draws(model, samples, inputs))
    assert_same(dict(scripted.state_dict()), dict(model.state_dict()))


@pytest.mark.parametrize("count", [3, 30])
def test_a_transform_that_runs_the_model_has_the_same_draw(count):
    model, inputs = MODELS["plain"](), torch.randn(4, 3)
    samples = draws_of(model, count=count)
    found = predict_draws(model, samples, inputs, transform=lambda y: y + model(2 * inputs))
    torch.testing.assert_close(found, by_hand(model, samples, lambda m: m(inputs) + m(2 * inputs)))


class Slope(nn.Linear):
    """The derivative of `sin(w x + b)`, as a physics-informed network takes it."""

    def forward(self, x):
        x = x.detach().requires_grad_()
        return torch.autograd.grad(super().forward(x).sin().sum(), x, create_graph=True)[0]


@pytest.mark.parametrize("count", [3, 30])
def test_derivatives_in_the_model_the_transform_or_a_function(count):
    samples, x = draws_of(Slope(1, 1), count=count), torch.randn(4, 1, requires_grad=True)
    w, b = samples["weight"], samples["bias"][..., None]
    known = w * (w * x.detach() + b).cos()

    def slope(y):
        return torch.autograd.grad(y.sin().sum(), x)[0]

    for found in (
        predict_draws(Slope(1, 1), samples, x),
        predict_draws(nn.Linear(1, 1), samples, x, transform=slope),
        predict_draws(lambda values, x: slope(x * values["weight"] + values["bias"]), samples, x),
    ):
        torch.testing.assert_close(found, known)
        assert not found.requires_grad


def test_a_derived_value_is_passed_over_but_not_a_weight_that_the_model_lacks():
    model, inputs = nn.Linear(3, 2), torch.randn(4, 3)
    draws = dict(draws_of(model))
    found = predict_draws(model, draws | {"norm": draws["bias"].abs()}, inputs)
    torch.testing.assert_close(found, predict_draws(model, draws, inputs))
    for other, names in (
        (model, {"weight": "weight", "bais": "bias"}),
        (model, {"weight": "weight", "bias": "bias", "head.bias": "bias"}),
        (nn.Linear(3, 2, bias=False), {"weight": "weight", "bias": "bias"}),
    ):
        with pytest.raises(ValueError, match="but the model has only"):
            predict(other, {name: draws[source] for name, source in names.items()}, inputs)


def test_a_function_gets_each_draw_and_the_inputs_as_they_are():
    samples, x = Samples({"a": torch.randn(2, 30), "b": torch.randn(2, 30, 3)}), torch.randn(10, 3)
    known = samples["a"][..., None] + samples["b"] @ x.T
    found = predict_draws(lambda values, pair: values["a"] + pair[0] @ values["b"] * pair[1], samples, (x, 1))
    torch.testing.assert_close(found, known)
    loader = DataLoader(TensorDataset(x, x), batch_size=4)
    mean, std = predict(lambda values, x: values["a"].item() + x @ values["b"], samples, loader, transform=torch.abs)
    torch.testing.assert_close((mean, std), (known.abs().mean((0, 1)), known.abs().std((0, 1), correction=0)))
    with pytest.raises(TypeError, match="update_bn needs a module"):
        predict(lambda *_: x, samples, x, update_bn=x)


@pytest.mark.parametrize("noise", [lambda: torch.randn(()), lambda: np.random.default_rng().normal()])
def test_a_random_function_has_its_own_noise_for_each_draw(noise):
    found = predict_draws(lambda values, _: 0 * values["a"] + noise(), {"a": torch.randn(1, 19)}, None)
    assert len(found.unique()) == 19


def test_arviz_gets_predictions_data_and_labels():
    samples, y = Samples({"effect": torch.randn(2, 50, 3)}), torch.tensor([1, 0, 1])
    predicted = samples["effect"].gt(0).long()
    labels = {"coords": {"school": ["a", "b", "c"]}, "dims": {"effect": ["school"], "y": ["school"]}}
    data = samples.to_arviz(posterior_predictive={"y": predicted}, observed_data={"y": y}, **labels)
    assert data.posterior["effect"].sel(school="b").values.tolist() == samples["effect"][..., 1].tolist()
    assert data.posterior_predictive["y"].sel(school="c").values.tolist() == predicted[..., 2].tolist()
    assert data.observed_data["y"].sel(school="b").item() == 0
    with pytest.raises(ValueError, match=r"posterior_predictive\['y'\] needs .* \(2, 50\)"):
        samples.to_arviz(posterior_predictive={"y": predicted[0]})
    with pytest.raises(ValueError, match=r"dims names \['efect'\]"):
        samples.to_arviz(dims={"efect": ["school"]})
