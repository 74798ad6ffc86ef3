"""`fit` as users call it."""

import copy
import re
import warnings

import pytest
import torch
import torch.nn.functional as F
from fitting.small import Counted, Encoder, blobs, brief_fit, trained, with_head
from helpers import assert_same
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

import qsgmc
from qsgmc import SamplerWarning
from qsgmc.priors import Normal


def nll(probabilities, labels):
    return F.nll_loss(probabilities.log(), labels).item()


def test_an_overconfident_model_becomes_calibrated_and_is_left_as_it_was(capsys):
    train, validation, (inputs, labels) = blobs(60), blobs(300, 1), blobs(900, 2)
    model = trained(
        nn.Sequential(nn.Linear(4, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(), nn.Linear(32, 3)), train
    )
    model[1].eval()
    loader = DataLoader(TensorDataset(*train), 16, shuffle=True)

    def look():
        return model.state_dict(), [each.grad for each in model.parameters()], [m.training for m in model.modules()]

    before, generator = copy.deepcopy(look()), torch.get_rng_state()
    posterior = qsgmc.fit(model, loader, "classification", validation=validation, seed=0)
    assert_same(look(), before)
    assert torch.equal(torch.get_rng_state(), generator) and "fit: 100%" in capsys.readouterr().err
    assert set(posterior.samples) == dict(model.named_parameters()).keys()
    assert posterior.samples["0.weight"].shape == (1, 30, 32, 4)
    logits = model.eval()(inputs).detach()
    scaled = min(nll((logits / t).softmax(-1), labels) for t in torch.linspace(0.5, 8, 76))
    assert nll(posterior(inputs).mean, labels) < 1.03 * scaled < 0.9 * nll(logits.softmax(-1), labels)
    assert_same(posterior.train()(inputs), posterior(inputs))


@pytest.mark.slow
def test_the_draws_disagree_far_from_the_data():
    """On average, since one model's ratio has an sd of about 0.4."""

    def ratio():
        model = nn.Sequential(nn.Linear(4, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(), nn.Linear(32, 3))
        posterior = brief_fit(trained(model, blobs(60)), blobs(60), draws=30, max_steps=None)
        return posterior(20 * torch.randn(200, 4)).disagreement.mean() / posterior(blobs(900, 2)[0]).disagreement.mean()

    assert sum(ratio() for _ in range(8)) / 8 > 2


@pytest.mark.slow
def test_an_untrained_model_is_trained_first():
    inputs, labels = blobs(900, 2)
    model = nn.Sequential(nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 3))
    posterior = qsgmc.fit(model, blobs(), "classification", validation=blobs(300, 1), progress=False)
    # The true model is linear. This network does a third worse than that under Adam and temperature scaling.
    linear = torch.tensor(LogisticRegression().fit(*blobs()).predict_proba(inputs))
    assert nll(posterior(inputs).mean, labels) < 1.05 * nll(linear, labels)
    assert posterior.samples["0.weight"].shape[:2] == (3, 10) and not model[1].running_mean.any()


def test_a_lucky_start_is_not_taken_for_a_trained_model(monkeypatch):
    means, honest = [], qsgmc.fitting.chain.QSGNHT

    def noted(groups, **options):
        means.append(groups[0]["prior"].mean)
        return honest(groups, **options)

    monkeypatch.setattr(qsgmc.fitting.chain, "QSGNHT", noted)
    labels = torch.arange(600) % 10
    data = 4 * torch.randn(10, 30)[labels] + torch.randn(600, 30), labels
    for model in [*(nn.Linear(30, 10) for _ in range(12)), trained(nn.Linear(30, 10), data)]:
        brief_fit(model, data, max_steps=2)
    assert means == [0] * 12 + ["start"]


@pytest.mark.slow
def test_a_fresh_head_does_not_cost_the_trained_layer_below_it():
    body = trained(nn.Sequential(nn.Linear(64, 64), nn.Linear(64, 3)), (torch.randn(90, 64), torch.arange(90) % 3))[0]
    model = nn.Sequential(nn.Linear(4, 64).requires_grad_(False), body, nn.Linear(64, 3))
    draws = brief_fit(model, blobs(), max_steps=1800).samples["1.weight"]
    assert torch.cosine_similarity(draws[0, -1].flatten(), body.weight.flatten(), 0) > 0.9


def test_without_validation_it_says_so_once():
    with pytest.warns(SamplerWarning, match="not calibrated") as caught:
        posterior = qsgmc.fit(trained(nn.Linear(4, 3), blobs()), blobs(), "classification", draws=6, progress=False)
    posterior(blobs()[0])
    assert len(caught) == 1


@pytest.mark.parametrize(("steps", "kept"), [(2, 1), (30, 10), (120, 30)])
def test_at_max_steps_it_returns_what_it_has_and_warns(steps, kept):
    with pytest.warns(SamplerWarning) as caught:
        posterior = qsgmc.fit(nn.Linear(4, 3), blobs(), counted := Counted(), max_steps=steps)
    assert re.match("fit stopped after.*larger max_steps", str(caught.pop(SamplerWarning).message))
    assert posterior.samples["bias"].shape[1] == kept and steps * 0.9 <= counted.steps <= steps


def test_the_seed_settles_the_draws():
    model, loader = nn.Linear(4, 3), DataLoader(TensorDataset(*blobs()), 50, shuffle=True)
    first, same, other = (brief_fit(model, loader, seed=seed).samples for seed in (1, 1, 2))
    assert_same(first, same)
    assert not torch.equal(first["bias"], other["bias"])


def test_a_frozen_encoder_runs_about_once_a_row_and_changes_no_draw():
    model, data = trained(with_head(), blobs()), blobs(3000)
    Encoder.rows = 0
    whole = brief_fit(model, data, max_steps=300, seed=0)
    assert Encoder.rows < 1.2 * 3000
    alone = brief_fit(model[1], (model[0](data[0]), data[1]), max_steps=300, seed=0)
    torch.testing.assert_close(whole(data[0]).mean, alone(model[0](data[0])).mean, rtol=0, atol=0.15)


def test_the_features_of_augmented_rows_are_not_kept():
    class Noisy(Dataset):
        def __len__(self):
            return 64

        def __getitem__(self, row):
            return torch.randn(4), row % 3

    Encoder.rows = 0
    brief_fit(with_head(), DataLoader(Noisy(), 16), max_steps=60)
    assert Encoder.rows > 60 * 16


def test_a_padding_row_stands_still():
    model = nn.Sequential(nn.EmbeddingBag(5, 4, padding_idx=0), nn.Linear(4, 3))
    draws = brief_fit(model, (torch.randint(5, (30, 6)), torch.arange(30) % 3)).samples["0.weight"]
    assert not draws[:, :, 0].any() and (draws[0, 0, 1:] != draws[0, -1, 1:]).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_it_runs_on_the_models_device_and_in_its_dtype(dtype, device):
    if (device.type, dtype) == ("mps", torch.float64):
        pytest.skip("there is no float64 there")
    model, (inputs, labels) = trained(with_head(), blobs()).to(device, dtype), blobs()
    posterior = brief_fit(model, blobs(), validation=blobs(seed=1), max_steps=400)
    mean = posterior(inputs.to(device, dtype)).mean
    assert posterior.samples["1.bias"].dtype == dtype and mean.device.type == device.type
    assert (mean.argmax(-1).cpu() == labels).float().mean() > 0.8


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_needs_no_gradient_mode_from_its_caller(mode):
    model, data = with_head(), blobs()
    with mode():
        assert brief_fit(model, data, validation=data)(data[0]).mean.shape == (240, 3)


@pytest.mark.parametrize(
    ("model", "inputs", "targets", "shape"),
    [
        (lambda: nn.Linear(4, 1), (20, 4), (20,), (20, 1)),
        (lambda: nn.Linear(4, 5), (20, 7, 4), (20, 7), (20, 7, 5)),
        (lambda: nn.Conv1d(4, 5, 1), (20, 4, 7), (20, 7), (20, 5, 7)),
        (lambda: nn.Conv2d(4, 5, 1), (20, 4, 5, 5), (20, 5, 5), (20, 5, 5, 5)),
    ],
    ids=["one logit", "tokens", "channels first", "pixels"],
)
def test_labels_of_rows_tokens_and_pixels_are_counted_without_the_ignored(model, inputs, targets, shape, monkeypatch):
    inputs, labels, sizes = torch.randn(inputs), torch.randint(2, targets), []
    labels[:3] = -100
    honest = qsgmc.QSGNHT.__init__
    monkeypatch.setattr(qsgmc.QSGNHT, "__init__", lambda *a, **k: sizes.append(k["num_data"]) or honest(*a, **k))
    found = brief_fit(model(), (inputs, labels), validation=(inputs, labels))(inputs)
    assert sizes == [labels[3:].numel()] and found.mean.shape == shape and found.entropy.shape == targets


class Once(IterableDataset):
    def __init__(self):
        self.rows = zip(*blobs(), strict=True)

    def __iter__(self):
        return self.rows


def spoilt(part, value):
    data = [each.float() for each in blobs()]
    data[part][-1] = value
    return tuple(data)


def each_nll(outputs, targets):
    return F.cross_entropy(outputs, targets, reduction="none")


BAD = {
    "no parameter to sample": {"model": nn.Linear(4, 3).requires_grad_(False)},
    "must be a torch.nn.Module": {"model": torch.sin},
    "from 0 to 2.*got 3": {"data": spoilt(1, 3)},
    "from 0 to 2.*got -1": {"validation": spoilt(1, -1)},
    "output for data has a NaN": {"data": spoilt(0, torch.nan)},
    "output for validation has a NaN": {"validation": spoilt(0, torch.nan)},
    "targets have a NaN": {"data": (torch.ones(5, 4), torch.full((5, 3), torch.nan)), "likelihood": "regression"},
    "one output for each target": {"likelihood": "regression"},
    "gave no batch: it is empty": {"data": DataLoader([])},
    "read only once, but": {"data": iter([blobs()])},
    "or can be read only once": {"data": DataLoader(Once(), 16)},
    "must hold tensors": {"data": tuple(part.numpy() for part in blobs())},
    "equally many rows": {"data": (torch.ones(5, 4), torch.ones(4))},
    "DataLoader or a tuple": {"data": TensorDataset(*blobs())},
    'dict with "labels"': {"data": [{"input": torch.ones(2, 4)}]},
    "no label that is not ignored": {"data": (torch.ones(5, 4), torch.full((5,), -100))},
    "take no mean": {"likelihood": F.cross_entropy},
    "no gradient": {"likelihood": lambda outputs, targets: each_nll(outputs.detach(), targets)},
    '"classification", "regression" or': {"likelihood": "softmax"},
    "prior must be": {"prior": 1.0},
    "prior has shape": {"prior": Normal(torch.ones(7))},
    "draws must be": {"draws": 0},
    "would take .* GB.*Ask for fewer": {"draws": 10**13},
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_named_before_any_step(words, monkeypatch, tmp_path):
    monkeypatch.setattr("qsgmc.langevin.plan.Plan.move", None)
    arguments = {"model": nn.Linear(4, 3), "data": blobs(), "likelihood": "classification"} | BAD[words]
    with pytest.raises((TypeError, ValueError), match=words):
        qsgmc.fit(**arguments, directory=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:`torch.jit")
def test_torchscript_may_be_frozen_but_not_sampled():
    model, (inputs, labels) = with_head(), blobs()
    scripted = nn.Sequential(torch.jit.trace(model[0].layers, inputs), model[1])
    posterior = brief_fit(scripted, (inputs, labels))
    torch.testing.assert_close(posterior(inputs), qsgmc.Posterior(model, posterior.samples, "classification")(inputs))
    with pytest.raises(TypeError, match="TorchScript cannot be sampled"):
        brief_fit(torch.jit.trace(nn.Linear(4, 3), inputs), (inputs, labels))


@pytest.mark.slow
def test_a_transformers_model_with_lora_and_its_collator(monkeypatch):
    from peft import LoraConfig, get_peft_model
    from transformers import AutoTokenizer, DataCollatorForLanguageModeling, GPT2Config, GPT2LMHeadModel

    tokenizer = AutoTokenizer.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")
    rows = [tokenizer("one two three " * (1 + row % 3), return_token_type_ids=False) for row in range(12)]
    loader = DataLoader(rows, 4, shuffle=True, collate_fn=DataCollatorForLanguageModeling(tokenizer, mlm=False))
    base = GPT2LMHeadModel(GPT2Config(vocab_size=2200, n_positions=16, n_embd=16, n_layer=2, n_head=1))
    with warnings.catch_warnings(action="ignore"):
        model = get_peft_model(base, LoraConfig(r=2, target_modules=["c_attn"], task_type="CAUSAL_LM"))
    sizes, honest = [], qsgmc.QSGNHT.__init__
    monkeypatch.setattr(qsgmc.QSGNHT, "__init__", lambda *a, **k: sizes.append(k["num_data"]) or honest(*a, **k))
    posterior, batch = brief_fit(model, loader, validation=loader), next(iter(loader))
    assert sizes == [sum(len(row["input_ids"]) - 1 for row in rows)]
    assert posterior(**batch).mean.shape == (*batch["labels"].shape, 2200)
