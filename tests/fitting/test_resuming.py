"""`fit` with a `directory`."""

import shutil

import pytest
import torch
from fitting.small import Counted, blobs, brief_fit, trained, with_head
from helpers import FIXTURES, assert_same
from torch import nn

from qsgmc.priors import Normal


@pytest.fixture(autouse=True)
def _always_due(monkeypatch):
    monkeypatch.setattr("qsgmc.fitting.checkpoint._SHARE", 1.0)


@pytest.mark.parametrize("stop", [70, 270])
@pytest.mark.parametrize("kind", ["tether", "prior"])
def test_the_same_call_goes_on_bit_for_bit(kind, stop, tmp_path):
    model = trained(with_head(), blobs())
    options = {"max_steps": 330, "draws": 6, "prior": Normal(torch.ones(1)) if kind == "prior" else None}
    whole = brief_fit(model, blobs(), all_steps := Counted(), seed=3, **options)
    with pytest.raises(KeyboardInterrupt):
        brief_fit(model, blobs(), Counted(stop), seed=3, directory=tmp_path, **options)
    (tmp_path / ".DS_Store").touch()
    for steps in (all_steps.steps - stop + 20, 0):
        assert_same(
            brief_fit(model, blobs(), counted := Counted(), directory=tmp_path, **options).samples, whole.samples
        )
        assert counted.steps == steps


def test_a_later_chain_goes_on_too(tmp_path, monkeypatch):
    monkeypatch.setattr("qsgmc.fitting.recipes._LEAST_WARMUP", 60)
    model, options = nn.Linear(4, 3), {"max_steps": 300, "draws": 6, "seed": 0}
    whole = brief_fit(model, blobs(), Counted(), **options).samples
    with pytest.raises(KeyboardInterrupt):
        brief_fit(model, blobs(), Counted(260), directory=tmp_path, **options)
    assert_same(brief_fit(model, blobs(), counted := Counted(), directory=tmp_path, **options).samples, whole)
    assert counted.steps == 50 and whole["bias"].shape[:2] == (3, 2)


def test_a_larger_max_steps_lengthens_a_run_that_fell_short(tmp_path):
    model = trained(nn.Linear(4, 3), blobs())
    assert brief_fit(model, blobs(), draws=30, directory=tmp_path).samples["bias"].shape[1] == 10
    assert brief_fit(model, blobs(), draws=30, directory=tmp_path, max_steps=200).samples["bias"].shape[1] == 30


def test_another_call_is_refused_and_overwrites_nothing(tmp_path):
    call = {"model": nn.Linear(4, 3), "data": blobs(), "seed": 1, "directory": tmp_path}
    brief_fit(**call)
    before = (tmp_path / "fit.safetensors").read_bytes()
    others = {
        "'weight' has other values": {"model": nn.Linear(4, 3)},
        "its data differs": {"data": blobs(seed=1)},
        "its seed differs": {"seed": 2},
        "its prior differs": {"prior": Normal()},
        "its draws differs": {"draws": 5},
    }
    for words, change in others.items():
        with pytest.raises(ValueError, match=words):
            brief_fit(**call | change)
    assert (tmp_path / "fit.safetensors").read_bytes() == before
    (tmp_path / "fit.safetensors").rename(tmp_path / "notes")
    with pytest.raises(FileExistsError, match="new or empty"):
        brief_fit(**call)


def exact_case():
    """With no random number, so that it is the same on every machine."""
    model, inputs = nn.Linear(2, 2), (torch.arange(80.0).view(40, 2) * 7 % 11 - 5) / 4
    model.load_state_dict({"weight": torch.eye(2), "bias": torch.zeros(2)})
    return model, (inputs, (inputs[:, 1] + torch.arange(40) % 3 - 1 > inputs[:, 0]).long())


def test_a_checkpoint_of_format_1_goes_on(tmp_path):
    """It was stopped at step 250 of 278."""
    folder = shutil.copytree(FIXTURES / "fit-1", tmp_path / "fit")
    samples = brief_fit(*exact_case(), counted := Counted(), directory=folder, max_steps=280).samples
    assert counted.steps == 28 and samples["weight"].shape == (1, 4, 2, 2)


@pytest.mark.parametrize("stop", [20, 200, 330])
def test_it_goes_on_with_its_anchor(stop, tmp_path, monkeypatch):
    monkeypatch.setattr("qsgmc.fitting.checkpoint._SHARE", 1.0)
    model, options = torch.nn.Linear(4, 3), {"prior": Normal(), "seed": 1, "max_steps": 240}
    whole = brief_fit(model, blobs(900), counted := Counted(), **options).samples
    assert counted.steps > 400  # two gradients for most steps
    with pytest.raises(KeyboardInterrupt):
        brief_fit(model, blobs(900), Counted(stop), directory=tmp_path, **options)
    assert_same(brief_fit(model, blobs(900), Counted(), directory=tmp_path, **options).samples, whole)
