"""QSGNHT with a warm-up beside AdamW, an ensemble of AdamW networks and IVON, at equal numbers of gradients."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import qsgmc

from . import airfoil_gradient, tasks
from .harness import Bench, bars
from .tasks import Task

Settings = dict[str, Any]
Scores = dict[str, dict[str, float]]


def make_task(spec: Settings, folder: Path, hold_out: bool) -> Task:
    if spec["model"] == "airfoil":
        return tasks.airfoil(folder, hold_out)
    if spec["model"] == "transformer":
        return tasks.characters(spec["size"])
    model = tasks.convnet if spec["model"] == "convnet" else lambda: tasks.perceptron([784, 200, 10])
    return tasks.images(spec["dataset"], spec["size"], model)


class Learner:
    """One network on shuffled batches; or, where the task has `chains`, that many on the whole data set."""

    def __init__(self, task: Task, spec: Settings) -> None:
        self.task, self.chains = task, spec.get("chains")
        self.model: nn.Module = (
            qsgmc.Chains([task.model() for _ in range(self.chains)]) if self.chains else task.model()
        )
        self._batches = self._shuffled(spec.get("batch_size", 0))

    def _shuffled(self, size: int) -> Iterator[Tensor]:
        while True:
            rows = len(self.task.train[0])
            yield from torch.randperm(rows)[: rows - rows % size].split(size)

    def backward(self) -> None:
        x, y = self.task.train
        if self.chains:
            airfoil_gradient.backward(self.model, x, y)
        else:
            rows = next(self._batches)
            self.model.zero_grad()
            self.task.loss(self.model(x[rows]), y[rows]).backward()

    @torch.no_grad()
    def outputs(self) -> list[Tensor]:
        """On the validation and test data, with a leading axis of networks."""
        self.model.eval()
        found = [
            self.model(x) if self.chains else torch.cat([self.model(part) for part in x.split(250)])[None]
            for x, _ in (self.task.validation, self.task.test)
        ]
        self.model.train()
        return found


def fit(learner: Learner, optimizer: Any, steps: int, backward: Callable[[], None]) -> None:
    """With a short rise of the lr, and then a cosine down to 0."""
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(20 * (step + 1) / steps, (1 + math.cos(math.pi * step / steps)) / 2)
    )
    for _ in range(steps):
        backward()
        optimizer.step()
        schedule.step()


def adamw(task: Task, spec: Settings, setting: Settings, members: int = 1) -> list[list[Tensor]]:
    found = []
    for _ in range(members):
        learner = Learner(task, spec)
        optimizer = torch.optim.AdamW(learner.model.parameters(), fused=True, **setting)
        fit(learner, optimizer, spec["steps"] // members, learner.backward)
        found.append(learner.outputs())
    return found


def ensemble(task: Task, spec: Settings, setting: Settings) -> list[list[Tensor]]:
    return adamw(task, spec, setting, 1 if "chains" in spec else 3)


def ivon(task: Task, spec: Settings, setting: Settings) -> list[list[Tensor]]:
    from ivon import IVON

    learner, found = Learner(task, spec), []
    optimizer = IVON(learner.model.parameters(), ess=task.num_data, **setting)

    def backward() -> None:
        with optimizer.sampled_params(train=True):
            learner.backward()

    fit(learner, optimizer, spec["steps"], backward)
    for _ in range(spec["draws"]):
        with optimizer.sampled_params():
            found.append(learner.outputs())
    return found


def ours(task: Task, spec: Settings, setting: Settings) -> list[list[Tensor]]:
    learner, found, options = Learner(task, spec), [], {"lr": spec["lr"], "warmup": spec["warmup"], **setting}
    prior = qsgmc.priors.Normal(options.pop("std", 1.0))
    sampler = qsgmc.QSGNHT(
        learner.model.parameters(), num_data=task.num_data, prior=prior, chains=learner.chains, **options
    )
    thin = (spec["steps"] - options["warmup"]) // spec["draws"]
    for left in reversed(range(spec["steps"])):
        learner.backward()
        sampler.step()
        if left % thin == 0 and left < thin * spec["draws"]:
            found.append(learner.outputs())
    return found


METHODS = {"AdamW": adamw, "ensemble": ensemble, "IVON": ivon, "QSGNHT": ours}


def attempt(bench: Bench, name: str, method: str, setting: Settings, seed: int, hold_out: bool = True) -> Scores:
    """The scores of one run."""
    spec = {key: value for key, value in bench["tasks"][name].items() if key not in (*METHODS, "seeds")}
    return bench.kept(
        [spec, method, setting, seed, hold_out], lambda: _scores(bench, spec, method, setting, seed, hold_out)
    )


def _scores(bench: Bench, spec: Settings, method: str, setting: Settings, seed: int, hold_out: bool) -> Scores:
    task = make_task(spec, bench.data_dir, hold_out)
    torch.manual_seed(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qsgmc.SamplerWarning)
        try:
            outputs = [torch.cat(parts) for parts in zip(*METHODS[method](task, spec, setting), strict=True)]
        except FloatingPointError:
            outputs = [output * math.nan for output in Learner(task, spec).outputs()]
    found = {"validation": task.scores(outputs[0], task.validation[1]), "test": task.scores(outputs[1], task.test[1])}
    if method == "ensemble":
        alone = [task.scores(output[None], task.test[1]) for output in outputs[1]]
        found["members"] = {score: statistics.mean(each[score] for each in alone) for score in alone[0]}
    found["warnings"] = {str(w.message): 1 for w in caught if w.category is qsgmc.SamplerWarning}
    return found


def summarise(runs: list[Scores], part: str = "test") -> dict[str, str]:
    row = {}
    for score in runs[0][part]:
        values = torch.tensor([run[part][score] * (-1 if score[0] == "-" else 1) for run in runs])
        row[score.lstrip("-")] = f"{values.mean():.3f}" + (f" ± {values.std():.3f}" if len(runs) > 1 else "")
    return row | {"warned": f"{sum(bool(run['warnings']) for run in runs)} of {len(runs)}"}


def words(setting: Settings) -> str:
    return ", ".join(f"{key} {value:g}" for key, value in setting.items())


def first_score(run: Scores, part: str) -> float:
    value = next(iter(run[part].values()))
    return math.inf if math.isnan(value) else value


def compare(bench: Bench, name: str, axes: Any) -> None:
    spec, seeds, results, trials = bench["tasks"][name], bench["tasks"][name].get("seeds", bench["seeds"]), {}, []
    rows = []
    for method in bench.progress([method for method in METHODS if method in spec], name):
        found = [first_score(attempt(bench, name, method, setting, seeds[0]), "validation") for setting in spec[method]]
        trials += [
            {"method": method, "setting": words(s), "validation": v} for s, v in zip(spec[method], found, strict=True)
        ]
        best = spec[method][found.index(min(found))]
        results[method] = runs = [attempt(bench, name, method, best, seed) for seed in seeds]
        if method == "ensemble" and "chains" in spec:
            rows.append({"method": "AdamW, one network", "setting": words(best), **summarise(runs, "members")})
        rows.append({"method": method, "setting": words(best), **summarise(runs)})
    # With nothing to choose, the airfoil networks train on the validation rows too.
    hold_out = "chains" not in spec
    results["defaults"] = [attempt(bench, name, "QSGNHT", {}, seed, hold_out) for seed in seeds]
    rows.append({"method": "QSGNHT, defaults", "setting": words({"lr": spec["lr"]}), **summarise(results["defaults"])})
    for factor in spec.get("lr_factors", bench["lr_factors"]):
        setting = {"lr": spec["lr"] * factor}
        run = attempt(bench, name, "QSGNHT", setting, seeds[0], hold_out)
        rows.append({"method": "QSGNHT, defaults", "setting": words(setting), **summarise([run])})
    bench.table(f"{name}: the candidates, on validation data; lower is better", trials)
    bench.table(f"{name}: test data, mean ± sd over seeds", rows)
    means = {method: statistics.mean(run["test"]["NLL"] for run in runs) for method, runs in results.items()}
    bars(axes, {method: value for method, value in means.items() if math.isfinite(value)}, f"{name}: test NLL")


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("networks", __doc__, argv)
    for name, axes in zip(bench["tasks"], bench.panels(1, len(bench["tasks"])), strict=True):
        try:
            compare(bench, name, axes)
        except FileNotFoundError as error:
            bench.fail(str(error))
    bench.save_picture()


if __name__ == "__main__":
    main()
