"""QSGNHT beside AdamW, an ensemble of AdamW networks, IVON and its own descent, at equal numbers of gradients."""

import math
import statistics
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

import qsgmc

from . import tasks
from .harness import Bench, bars
from .learners import METHODS, Learner, Settings
from .tasks import Task

Scores = dict[str, dict[str, float]]
# The entries of a task that say which runs to make, and those that only the samplers read.
_CHOICES, _FOR_SAMPLERS = (*METHODS, "seeds"), ("lr", "warmup", "std")


def make_task(spec: Settings, folder: Path, hold_out: bool = True) -> Task:
    if spec["model"] == "airfoil":
        return tasks.regression(folder, "airfoil", hold_out)
    if spec["model"] == "transformer":
        return tasks.characters(spec["size"])
    if spec["model"] == "convnet":
        return tasks.images(spec["dataset"], spec["size"], 28, folder, tasks.convnet)
    widths = spec["widths"]
    return tasks.images(spec["dataset"], spec["size"], math.isqrt(widths[0]), folder, lambda: tasks.perceptron(widths))


def attempt(bench: Bench, name: str, method: str, setting: Settings, seed: int, hold_out: bool = True) -> Scores:
    """The scores of one run."""
    unread = _CHOICES if method in ("descent", "QSGNHT") else (*_CHOICES, *_FOR_SAMPLERS)
    spec = {key: value for key, value in bench["tasks"][name].items() if key not in unread}
    return bench.kept(
        [spec, method, setting, seed, hold_out], lambda: _scores(bench, spec, method, setting, seed, hold_out)
    )


def _scores(bench: Bench, spec: Settings, method: str, setting: Settings, seed: int, hold_out: bool) -> Scores:
    task = make_task(spec, bench.data_dir, hold_out)
    torch.manual_seed(seed)
    learner = Learner(task, spec)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qsgmc.SamplerWarning)
        try:
            outputs = METHODS[method](learner, setting)
        except FloatingPointError:
            outputs = {name: values * math.nan for name, values in learner.outputs().items()}
    found = {part: task.scores(outputs[part], getattr(task, part)[1]) for part in ("validation", "test")}
    if task.unusual:
        found["test"] |= tasks.unusual_scores(outputs, task.test[1])
    found["test"]["seconds"] = learner.seconds
    if method == "ensemble":
        alone = [task.scores(output[None], task.test[1]) for output in outputs["test"]]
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
    return ", ".join(f"{key} {value}" for key, value in setting.items())


def first_score(run: Scores, part: str) -> float:
    value = next(iter(run[part].values()))
    return math.inf if math.isnan(value) else value


def compare(bench: Bench, name: str, axes: Any) -> None:
    spec, seeds, results, trials = bench["tasks"][name], bench["tasks"][name].get("seeds", bench["seeds"]), {}, []
    rows = []
    # Once a setting is chosen, the airfoil networks train on the validation rows too.
    hold_out = "chains" not in spec
    for method in bench.progress([method for method in METHODS if method in spec], name):
        best, *others = candidates = spec[method]
        if others:
            found = [first_score(attempt(bench, name, method, each, seeds[0]), "validation") for each in candidates]
            pairs = zip(candidates, found, strict=True)
            trials += [{"method": method, "setting": words(each), "validation": score} for each, score in pairs]
            best = candidates[found.index(min(found))]
        results[method] = runs = [attempt(bench, name, method, best, seed, hold_out) for seed in seeds]
        if method == "ensemble" and "chains" in spec:
            rows.append({"method": "AdamW, one network", "setting": words(best), **summarise(runs, "members")})
        rows.append({"method": method, "setting": words(best), **summarise(runs)})
    results["defaults"] = [attempt(bench, name, "QSGNHT", {}, seed, hold_out) for seed in seeds]
    rows.append({"method": "QSGNHT, defaults", "setting": words({"lr": spec["lr"]}), **summarise(results["defaults"])})
    if trials:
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
