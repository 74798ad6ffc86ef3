"""`sample_smc` on known evidences and modes, beside `sample()`, a fixed mass, BlackJAX, PyMC and pocoMC."""

import contextlib
import functools
import json
import os
import statistics
import subprocess
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy import stats
from torch.distributions import Distribution, HalfCauchy, HalfNormal, Normal, Uniform

import qsgmc

from .evidence_targets import TARGETS, Known
from .harness import Bench, bars
from .problems import Posterior, posterior

# For each posterior of posteriordb: the normal priors' sd, and the prior of its scale.
REAL_PRIORS = {
    "eight schools": ({"eta": 1.0, "mu": 5.0}, HalfCauchy(torch.tensor(5.0).double())),
    "arK": ({"alpha": 10.0, "beta": 10.0}, HalfCauchy(torch.tensor(2.5).double())),
    "sblrc": ({"beta": 10.0}, HalfNormal(torch.tensor(10.0).double())),
}


def prior_of(known: Known) -> Distribution:
    zeros = torch.zeros(known.size, dtype=torch.float64)
    return Uniform(zeros, 1) if known.sd is None else Normal(zeros, known.sd)


def ours(known: Known, **options: Any) -> qsgmc.Samples:
    return qsgmc.sample_smc(
        lambda v: known.log_likelihood(torch, v["x"]), {"x": prior_of(known)}, progress=False, **options
    )


def on_posterior(model: Posterior, **options: Any) -> qsgmc.Samples:
    sds, of_scale = REAL_PRIORS[model.name]
    priors = {name: Normal(torch.zeros(model.shapes[name]).double(), sd) for name, sd in sds.items()}
    priors, log_prob = priors | {model.scale: of_scale}, model.log_prob(torch)

    def log_likelihood(values: dict[str, torch.Tensor]) -> torch.Tensor:
        return log_prob(values) - sum(prior.log_prob(values[name]).sum() for name, prior in priors.items())

    return qsgmc.sample_smc(log_likelihood, priors, seed=0, progress=False, **options)


def _run(bench: Bench, name: str, is_fixed: bool, seed: int) -> dict[str, Any]:
    known, fixed = TARGETS[name], mock.patch("qsgmc.inference.smc.moves.DEFAULT_MASS", qsgmc.mass.Fixed())
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        fixed if is_fixed else contextlib.nullcontext(),
    ):
        samples = ours(known, seed=seed, draws=bench["draws"])
    return {
        "errors": (samples.stats["log_evidence"][:, 0] - known.log_evidence).tolist(),
        "weight": known.weight_error(samples["x"].flatten(0, 1).numpy()),
        "steps": samples.stats["n_steps"].double().mean().item(),
        "warned": any(each.category is qsgmc.SamplerWarning for each in caught),
    }


def _by_chains(known: Known, draws: int) -> float:
    """The error of a weight under `sample()`, from four draws of the prior."""
    prior = prior_of(known)
    starts = [{"x": prior.sample()} for _ in range(4)]

    def log_prob(v: dict[str, torch.Tensor]) -> torch.Tensor:
        return known.log_likelihood(torch, v["x"]) + prior.log_prob(v["x"]).sum()

    found = qsgmc.sample(log_prob, starts, draws=draws, warmup=draws // 2, progress=False)
    return known.weight_error(found["x"].flatten(0, 1).numpy())


def accuracy(bench: Bench) -> None:
    rows = []
    for name, seeds in bench.progress(bench["seeds"].items(), "accuracy"):
        for is_fixed in (False, True):
            runs = [
                bench.kept([name, is_fixed, seed], functools.partial(_run, bench, name, is_fixed, seed))
                for seed in range(seeds)
            ]
            errors, weights = np.array([run["errors"] for run in runs]), [run["weight"] for run in runs]
            covered = abs(errors.mean(1)) < stats.t(3).ppf(0.975) * errors.std(1, ddof=1) / 2
            row = {"target": name, "mass": "fixed" if is_fixed else "random", "runs": seeds}
            row |= {
                "RMS error": float(np.sqrt(np.mean(errors.mean(1) ** 2))),
                "worst": float(abs(errors.mean(1)).max()),
            }
            row |= {"covered": int(covered.sum()), "warned": sum(run["warned"] for run in runs)}
            row |= {"gradients": statistics.mean(run["steps"] for run in runs)}
            if TARGETS[name].modes is not None:
                row |= {"weight, mean": statistics.mean(weights), "weight, worst": max(weights)}
                row |= {} if is_fixed else {"weight, sample()": _by_chains(TARGETS[name], bench["draws"])}
            rows.append(row)
    bench.table("Errors of the log evidence and of the worst mode's weight", rows)


def real_posteriors(bench: Bench) -> None:
    rows = []
    for name in bench.progress(bench["posteriors"]):
        model = posterior(bench.data_dir / "posteriordb", name)
        errors = model.errors(model.columns(on_posterior(model, draws=bench["draws"])))
        rows.append({"posterior": name, "worst mean, sds": errors[0], "worst sd, share": errors[1]})
    bench.table("Beside Stan's draws", rows)


def _timed(bench: Bench, peer: str, name: str, count: int, seed: int) -> dict[str, Any]:
    python = bench["peers_python"] if peer in ("PyMC", "pocoMC") else sys.executable
    command = [python, Path(__file__).with_name("evidence_peers.py"), peer, name, str(count), str(seed)]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}
    try:
        found = subprocess.run(command, env=one_thread, stdout=subprocess.PIPE, check=True, timeout=bench["patience"])
    except subprocess.TimeoutExpired:
        return {"error": np.nan, "weight": np.nan, "seconds": float(bench["patience"])}
    return json.loads(found.stdout.splitlines()[-1])


def speed(bench: Bench) -> None:
    rows = []
    for name, axes in zip(bench["timed"], bench.panels(1, len(bench["timed"])), strict=True):
        for peer, seeds in bench.progress(bench["peers"].items(), name):
            if peer in ("PyMC", "pocoMC") and not Path(bench["peers_python"]).exists():
                print(f"{peer} is left out, since there is no {bench['peers_python']}")
                continue
            key = peer, name, 4 * bench["draws"]
            runs = [bench.kept([*key, seed], functools.partial(_timed, bench, *key, seed)) for seed in range(seeds)]
            row = {"target": name, "sampler": peer, "seconds": statistics.median(run["seconds"] for run in runs)}
            rows.append(row | {"RMS error": float(np.sqrt(np.mean([run["error"] ** 2 for run in runs])))})
        bars(axes, {row["sampler"]: row["seconds"] for row in rows if row["target"] == name}, f"{name}: seconds")
    bench.table("One run in a new process, with all compiling. An error of nan is a run that was stopped", rows)


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("evidence", __doc__, argv)
    accuracy(bench)
    try:
        real_posteriors(bench)
    except FileNotFoundError as error:
        bench.fail(str(error))
    speed(bench)
    bench.save_picture()


if __name__ == "__main__":
    main()
