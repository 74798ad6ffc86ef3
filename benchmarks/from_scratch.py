"""`fit` from untrained models, on the tasks of `benchmarks.networks`."""

import functools
import time
import warnings

import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import qsgmc
from qsgmc.common.toml import read_toml

from . import networks, tasks
from .harness import CONFIGS, Bench
from .learners import Settings
from .networks import Scores


def airfoil_nll(outputs: Tensor, targets: Tensor) -> Tensor:
    return -torch.distributions.Normal(*tasks.mean_and_sd(outputs), validate_args=False).log_prob(targets)


def fitted(bench: Bench, spec: Settings, seed: int, options: Settings) -> Scores:
    """Airfoil is scored as its recipe is: on all training rows, by the plain mixture of the draws."""
    is_airfoil = spec["model"] == "airfoil"
    task = networks.make_task(spec, bench.data_dir, hold_out=not is_airfoil)
    torch.manual_seed(seed)
    model, validation = task.model(), None if is_airfoil else task.validation
    data = task.train if is_airfoil else DataLoader(TensorDataset(*task.train), spec["batch_size"], shuffle=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qsgmc.SamplerWarning)
        start, likelihood = time.process_time(), airfoil_nll if is_airfoil else "classification"
        posterior = qsgmc.fit(model, data, likelihood, validation=validation, progress=False, **options)
        seconds = time.process_time() - start
    said = {str(each.message): 1 for each in caught if "fit stopped" in str(each.message)}
    inputs, targets = task.test
    if is_airfoil:
        outputs = qsgmc.predict_draws(model, posterior.samples, inputs).flatten(0, 1)
    else:
        outputs = torch.cat([posterior(part).mean for part in inputs.split(250)]).clamp_min(1e-30).log()[None]
    return {"test": task.scores(outputs, targets) | {"seconds": seconds}, "warnings": said}


def runs_of(bench: Bench, name: str) -> list[Scores]:
    every, options = read_toml(CONFIGS / "benchmarks" / "networks.toml"), bench["untrained"][name]
    task = (every["quick"] if bench.quick else every)["tasks"][name]
    spec = {key: value for key, value in task.items() if not isinstance(value, list) or key == "widths"}
    return [
        bench.kept([spec, "fit", seed], functools.partial(fitted, bench, spec, seed, options))
        for seed in bench["seeds"]
    ]


def compare(bench: Bench) -> None:
    names = bench.progress(bench["untrained"], "untrained")
    rows = [{"task": name, **networks.summarise(runs_of(bench, name))} for name in names]
    bench.table("fit from an untrained model: test data, mean ± sd over seeds", rows)
