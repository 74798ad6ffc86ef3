"""Parts of a run, and the folders and names that it can have."""

import arviz
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import qsgmc
from qsgmc import Samples


def forward_slices(size):
    return st.slices(size).filter(lambda part: (part.step or 1) > 0 and range(size)[part])


@given(forward_slices(3), forward_slices(9), st.booleans())
def test_a_slice_is_that_of_every_tensor(tmp_path_factory, chains, draws, on_disk):
    tensors, stats = {"x": torch.randn(3, 9, 2), "still": torch.ones(3, 9)}, {"energy": torch.randn(3, 9)}
    samples = Samples(tensors, stats)
    if on_disk:
        samples.save(folder := tmp_path_factory.mktemp("draws"))
        samples = Samples.load(folder)
    part = samples[chains, draws]
    torch.testing.assert_close(dict(part), {name: each[chains, draws] for name, each in tensors.items()})
    assert part.stats["energy"].equal(stats["energy"][chains, draws])
    assert samples[chains]["x"].equal(tensors["x"][chains])


def test_an_index_that_would_drop_an_axis_is_refused():
    with pytest.raises(TypeError, match="two slices"):
        Samples({"x": torch.randn(2, 5)})[0, ::2]


def test_what_a_system_leaves_in_a_folder_is_no_obstacle(tmp_path):
    (tmp_path / "lost+found").mkdir()
    Samples({"x": (draws := torch.randn(1, 5))}).save(tmp_path)
    for name in (".DS_Store", "._draws-0.safetensors", "Thumbs.db"):
        (tmp_path / name).write_text("litter")
    assert Samples.load(tmp_path)["x"].equal(draws)


def test_a_name_with_a_slash_exports(monkeypatch):
    samples = Samples({"a/b": torch.randn(1, 5, 2)})
    assert len(samples.to_arviz(dims={"a/b": ["x/y"]}).posterior.data_vars) == 1
    # ArviZ 1.x needs a later Python than the oldest that is tested.
    monkeypatch.setattr(arviz, "__version__", "1.0.0")
    monkeypatch.setattr(arviz, "from_dict", lambda groups, **labels: (groups["posterior"], labels["dims"]))
    posterior, dims = samples.to_arviz(dims={"a/b": ["x/y"]})
    assert list(posterior) == list(dims) == ["a\N{DIVISION SLASH}b"] and "/" not in str(dims)


def test_predicting_during_the_warm_up_names_its_steps_left():
    model = nn.Linear(2, 1)
    sampler = qsgmc.QSGNHT(model.parameters(), num_data=10, warmup=600)
    collector = qsgmc.SampleCollector(sampler, model)
    for _ in range(7):
        model(torch.randn(2)).square().backward()
        sampler.step()
    with pytest.raises(ValueError, match="still in its warm-up, with 593 steps"):
        qsgmc.predict(model, collector.samples, torch.ones(2))
