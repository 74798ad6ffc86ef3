"""Whole runs on the device of `mock_device.py`, which must equal those on the CPU. `test_device.py` starts this."""

import functools
import json
import sys
import traceback
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from fitting.small import blobs, brief_fit, trained, with_head
from helpers import ALL_SETUPS, Job
from torch import nn
from torch.distributions import Normal, constraints

import qsgmc
from qsgmc import cli
from qsgmc.common import noise, precision
from qsgmc.draws import recorder
from qsgmc.langevin.backends.torch_ops import pieces
from qsgmc.priors import GroupLp, Lp

CPU, CASES = torch.device("cpu"), {}


def case(*variants):
    """A variant with "cuda" in its name runs on a device with float64, and one with "mps" on a device without."""

    def register(function):
        CASES.update({f"{function.__name__}-{v}": (function, v) for v in variants})

    return register


def assert_alike(run, device):
    found, known = run(device), run(CPU)
    torch.testing.assert_close(found, known, rtol=2e-3, atol=2e-4, equal_nan=True, check_dtype=False)


@case("cuda")
def the_device_refuses_what_an_accelerator_does(_, device, folder):
    x = torch.ones(2, device=device)
    for fault in (lambda: x + torch.ones(2), lambda: torch.cat([x, x.cpu()]), x.numpy, lambda: x.cpu()[x.long()]):
        with pytest.raises((AssertionError, RuntimeError, TypeError)):
            fault()


@case("cuda", "mps")
def a_frozen_base_leaves_the_device_only_when_it_changes(_, device, folder):
    model = nn.Sequential(nn.Linear(50, 50).requires_grad_(False), nn.Linear(50, 1)).to(device)
    sampler, inputs = qsgmc.SGLD(model.parameters(), num_data=1), torch.ones(50, device=device)
    with mock.patch.object(recorder, "to_host", wraps=recorder.to_host) as to_host:
        collector, outputs = qsgmc.SampleCollector(sampler, model), []
        for step in range(6):
            model[0].weight.data[1, 2] += step == 3
            model(inputs).sum().backward()
            sampler.step()
            outputs.append(model(inputs).item())
    assert [call.args[0].numel() for call in to_host.call_args_list] == [2500, 50, 2500]
    assert [model(inputs).item() for _ in qsgmc.each_draw(model, collector.samples)] == outputs


def job_on(device, setup, **collector):
    job = Job(setup)
    job.model, job.inputs = job.model.to(device), job.inputs.to(device)
    # In the order in which an accelerator takes them, so that each gets the same noise on both.
    *small, largest = sorted(job.model.parameters(), key=torch.numel)
    job.sampler = ALL_SETUPS[setup]([largest, *small] if "mask" in setup else [*small, largest])
    if "fused" in job.sampler.defaults:  # the CPU kernel has noise of its own
        for group in job.sampler.param_groups:
            group["fused"] = False
    job.collector = qsgmc.SampleCollector(job.sampler, job.model, **collector)
    return job


@case(
    *("QHMC-mask cuda", "HMC cuda", "QHMC-learning mps", "PaperQSGNHT mps"),
    *("QSGNHT-warmup mps", "QSGNHT-diagonal mps", "QSGNHT-mask cuda", "SGLD-mask-bf16 cuda"),
    *("QSGNHT-basis cuda", "QHMC-learned-scale mps"),
)
def a_loop_resumes_from_the_cpu_and_predicts(variant, device, folder):
    setup = variant.split()[0]

    def run(device):
        job = job_on(device, setup, directory=folder / device.type)
        job.sampler.load_state_dict((first := job_on(CPU, setup).run(2)).sampler.state_dict())
        job.model.load_state_dict(first.model.state_dict())
        job.run(job.sampler.defaults.get("warmup", 0) + 3).collector.close()
        mean, sd = qsgmc.predict(job.model, job.collector.samples, job.inputs)
        assert mean.device == sd.device == device and mean.isfinite().all()
        job_on(CPU, setup).sampler.load_state_dict(job.sampler.state_dict())
        return dict(job.collector.samples), mean.cpu(), sd.cpu()

    assert_alike(run, device)


@case("mps")
def chains_warm_up_and_pass_a_health_check(_, device, folder):
    def run(device):
        torch.manual_seed(0)
        model = qsgmc.Chains([nn.Linear(2, 1, bias=False) for _ in range(2)]).to(device)
        options = {"warmup": 10, "chains": 2, "fused": False, "seed": 0}
        sampler = qsgmc.QSGNHT(model.parameters(), num_data=9, **options)
        sampler.param_groups[0]["step"] = 88
        for _ in range(14):
            sampler.zero_grad()
            model(torch.eye(2, device=device)).square().sum().backward()
            sampler.step()
        return [p.detach().cpu() for p in model.parameters()], sampler.stats

    assert_alike(run, device)


@case("cuda", "mps")
def sample(_, device, folder):
    def run(device):
        data = torch.tensor([0.5, 1.5, -0.3], device=device)
        samples = qsgmc.sample(
            lambda v: Normal(v["mean"], v["sd"], validate_args=False).log_prob(data).sum() - v["sd"],
            {"mean": torch.zeros((), device=device), "sd": torch.ones((), device=device)},
            priors={"mean": Lp(1.0)},
            constraints={"sd": constraints.positive},
            **{"warmup": 14, "draws": 20, "chains": 2, "seed": 0, "progress": False},
        )
        return dict(samples), samples.stats

    assert_alike(run, device)


@case("mps")
def a_model_is_sparsified_pruned_and_compacted(_, device, folder):
    def run(device):
        torch.manual_seed(0)
        layers = nn.Linear(3, 4), nn.BatchNorm1d(4), nn.ReLU(), nn.Linear(4, 2)
        model, x = nn.Sequential(*layers).to(device), torch.randn(8, 3).to(device)
        groups = [{"params": model[:1].parameters(), "prior": GroupLp(1.0)}, {"params": model[1:].parameters()}]
        sampler = qsgmc.SGLD(groups, 0.1, num_data=8, fused=False)
        schedule = qsgmc.schedules.Sparsify(sampler, 4, keep=6)
        for _ in range(4):
            sampler.zero_grad()
            model(x).square().mean().backward()
            sampler.step()
            schedule.step()
        qsgmc.prune(model, keep=8)
        with warnings.catch_warnings(action="error"):
            small = qsgmc.compact(model, x)
        return schedule.strength, [p.detach().cpu() for p in (*small.parameters(), small(x))]

    assert_alike(run, device)


@case("cuda")
def a_model_is_cut_on_data(_, device, folder):
    def run(device):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 12), nn.Tanh(), nn.Linear(12, 2)).to(device)
        loader = torch.utils.data.DataLoader(x := torch.randn(64, 4), 32)
        small, sampler = qsgmc.compact(model, loader, cost=0.5), qsgmc.SGLD(model.parameters(), num_data=1, fused=False)
        qsgmc.schedules.Sparsify(sampler, 5, keep=30, model=model, example_inputs=loader).step()
        return [each(x.to(device)).detach().cpu() for each in (small, model)]

    assert_alike(run, device)


@case("cuda", "mps")
def sample_smc(_, device, folder):
    prior = Normal(torch.zeros(2, device=device), torch.ones(2, device=device), validate_args=False)
    samples = qsgmc.sample_smc(lambda v: -v["x"].square().sum() / 2, {"x": prior}, draws=200, seed=0, progress=False)
    assert samples.stats["log_evidence"].mean().item() == pytest.approx(-0.693, abs=0.1)


@case("mps")
def the_prune_command(_, device, folder):
    folder.mkdir()
    config = "shift = 0.2\n[sparsify]\nbatches = 6\n[prune]\nkeep = 20000\n[sample]\nbatches = 4\ndraws = 2\n"
    (folder / "short.toml").write_text(config, encoding="utf-8")

    def run(device):
        out = folder / device.type
        assert not cli.main(["prune", f"{folder}/short.toml", "--device", str(device), "--out", str(out)])
        result = json.loads((out / "result.json").read_text(encoding="utf-8"))
        assert result["device"] == str(device)
        return result["posterior_mean"]["accuracy"]

    assert run(device) == pytest.approx(run(CPU), abs=0.03)


@case("cuda", "mps", "cuda-regression")
def fit_takes_data_from_the_host_and_predicts_on_the_device(variant, device, folder):
    likelihood, (inputs, labels) = "regression" if "regression" in variant else "classification", blobs()
    model, data = trained(with_head(), blobs()), (inputs, torch.eye(3)[labels] if "regression" in variant else labels)
    posterior = brief_fit(model.to(device), data, likelihood, validation=data, directory=folder / "fit", max_steps=260)
    posterior.save(folder / "saved")
    found = posterior(inputs.to(device))
    assert found.mean.device == device and (found.mean.cpu().argmax(-1) == labels).float().mean() > 0.8
    known = qsgmc.Posterior.load(folder / "saved", model.cpu())(inputs)
    torch.testing.assert_close([each.cpu() for each in found], list(known), rtol=2e-3, atol=2e-4)


if __name__ == "__main__":
    from integration import mock_device

    root, outcomes = Path(sys.argv[1]), {}
    warnings.simplefilter("ignore", qsgmc.SamplerWarning)
    # A device that is written in Python can have no generator of its own.
    noise.generator = functools.partial(lambda honest, _, *rest: honest(CPU, *rest), noise.generator)
    pieces.ON_CPU = pieces.ON_ACCELERATOR
    for name, (function, variant) in CASES.items():
        if all(word in name for word in sys.argv[2:]):
            mock_device.has_float64 = "mps" not in variant
            precision._WITHOUT_FLOAT64 = set() if mock_device.has_float64 else {"mock"}
            try:
                function(variant, mock_device.DEVICE, root / name)
                outcomes[name] = "passed"
            except Exception:
                outcomes[name] = traceback.format_exc()
    (root / "outcomes.json").write_text(json.dumps(outcomes))
