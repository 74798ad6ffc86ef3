import pickle
import shutil

import pytest
import torch
from helpers import FIXTURES, assert_same, sample

import qsgmc
from qsgmc import Samples, constraints
from qsgmc.inference import chain, thinning
from qsgmc.priors import Lp

pytestmark = pytest.mark.filterwarnings("ignore::qsgmc.SamplerWarning")


def log_prob(v):
    return -(v["x"] / v["scale"]).square().sum() / 2 - v["scale"] - 2 * v["scale"].log()


def derived(v):
    return {"length": v["x"].norm(), "new": v["x"] + torch.randn(2), "is_large": v["scale"] > 1}


def run(log_prob=log_prob, size=2, **options):
    model = {"constraints": {"scale": constraints.positive}, "priors": {"x": Lp(0.1)}}
    return sample(
        log_prob, {"x": torch.ones(size), "scale": 1.0}, **model | {"chains": 3, "warmup": 50, "draws": 30} | options
    )


@pytest.mark.parametrize(
    "options",
    [{"derived": derived}, {"size": 210, "chains": 8}, {"compile": False, "warmup": 1, "draws": 8}],
    ids=["derived", "low rank", "eager"],
)
def test_a_saved_run_goes_on_as_an_unbroken_one(options, tmp_path, monkeypatch):
    monkeypatch.setattr(thinning, "lengthened", lambda *_: (2, 3))
    whole, draws = run(**options), options.get("draws", 30)
    run(**options | {"draws": 7}).save(tmp_path)
    assert_same(run(**options | {"draws": draws - 7, "seed": None, "resume": Samples.load(tmp_path)}), whole)


@pytest.mark.parametrize("call", [1, 12, 30, 50, 52])
def test_ctrl_c_carries_the_draws_and_the_same_call_finishes_the_run(call, monkeypatch, tmp_path):
    whole, honest, calls = run(draws=150), chain.MarkovKernel.advance, []

    def advance(*arguments):
        calls.append(result := honest(*arguments))
        if len(calls) == call:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(chain.MarkovKernel, "advance", advance)
    with pytest.raises(KeyboardInterrupt) as caught:
        run(draws=150)
    (held := caught.value.samples).save(tmp_path)
    count = held["x"].shape[1]
    assert (count > 0) == (call > 50) and torch.equal(held["x"], whole["x"][:, :count])
    assert_same(run(draws=150, resume=Samples.load(tmp_path)), whole)
    assert_same(run(draws=150 - count, resume=pickle.loads(pickle.dumps(held))), whole)


def test_derived_values_are_each_draws_own():
    def branching(v):
        return {"sign": 1 if v["x"][0] > 0 else -1, **derived(v)}

    for function in (derived, branching):
        draws = run(derived=function, warmup=0)
        torch.testing.assert_close(draws["length"], draws["x"].norm(dim=-1))
        assert 0.8 < (draws["new"] - draws["x"]).std() < 1.2 and torch.equal(draws["is_large"], draws["scale"] > 1)
    assert torch.equal(draws["sign"], draws["x"][..., 0].sign().long())


def test_a_fault_in_derived_does_not_lose_the_draws():
    with pytest.raises(ZeroDivisionError) as caught:
        run(derived=lambda v: {"y": 1 / int(v["scale"] == 1)}, warmup=0)
    assert_same(caught.value.samples, run(warmup=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_prob": lambda v: log_prob(v) - v["scale"]}, "another model"),
        ({"size": 3}, r"shape \(2,\) in resume"),
        ({"chains": 2}, "3 chains"),
    ],
)
def test_another_model_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(resume=run(warmup=0, draws=2), **options)


def test_a_result_without_a_state_goes_on_after_a_new_warmup():
    earlier = run(warmup=0, draws=5)
    found = run(resume=Samples(earlier, earlier.stats))
    assert found["x"].shape == (3, 35, 2) and torch.equal(found["x"][:, :5], earlier["x"])


def without_lp(samples, **draws):
    return Samples({**samples, **draws}, {name: values for name, values in samples.stats.items() if name != "lp"})


def test_only_an_old_draw_on_the_edge_of_its_constraint_gets_no_log_density():
    earlier = run(warmup=0, draws=5)
    scale, known = earlier["scale"].clone(), earlier.stats["lp"].clone()
    scale[1, 2], known[1, 2] = 0, torch.nan
    found = run(resume=without_lp(earlier, scale=scale), warmup=0, draws=1)
    torch.testing.assert_close(found.stats["lp"][:, :5], known, equal_nan=True, atol=1e-3, rtol=0)


def test_the_models_own_error_at_an_old_draw_is_raised():
    def fussy(v):
        if v["scale"] > 1e5:
            raise ValueError("no table for this scale")
        return log_prob(v)

    earlier = run(warmup=0, draws=5)
    scale = earlier["scale"].index_fill(1, torch.tensor(2), 1e6)
    with pytest.raises(ValueError, match="no table"):
        run(fussy, resume=without_lp(earlier, scale=scale), warmup=0, draws=1)


def test_a_stored_state_of_format_1_goes_on_and_a_damaged_one_is_named(tmp_path):
    folder = shutil.copytree(FIXTURES / "sampled-1", tmp_path / "draws")
    earlier = Samples.load(folder)
    found = qsgmc.sample(
        lambda v: -v["x"].square().sum(), {"x": torch.ones(2)}, draws=3, resume=earlier, progress=False
    )
    assert torch.equal(found["x"][:, :4], earlier["x"]) and len(found.stats["step_size"].unique()) == 1
    torch.testing.assert_close(found.stats["lp"].float(), -found["x"].square().sum(2))
    content = (path := folder / "resume.safetensors").read_bytes()
    path.write_bytes(content[:-30] + bytes([content[-30] ^ 1]) + content[-29:])
    with pytest.raises(ValueError, match=r"resume\.safetensors is damaged"):
        Samples.load(folder)
