"""Ten chains of QSGNHT on full batches, beside MILE itself, on two public regression sets."""

import json
import statistics
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from . import learners, tasks
from .harness import Bench, bars
from .networks import Scores, summarise
from .tasks import Task


def ours(task: Task, spec: learners.Settings, seed: int) -> Scores:
    torch.manual_seed(seed)
    learner = learners.Learner(task, spec)
    scores = task.scores(learners.ours(learner, {})["test"], task.test[1])
    return {"test": scores | {"seconds": learner.seconds}, "warnings": {}}


def mile(task: Task, python: str, settings: learners.Settings, seed: int) -> Scores:
    with tempfile.TemporaryDirectory() as folder:
        data, outputs, start = Path(folder, "data.npz"), Path(folder, "outputs.npy"), time.perf_counter()
        np.savez(data, x=task.train[0], y=task.train[1], test=task.test[0])
        script = Path(__file__).with_name("mile.py")
        subprocess.run([python, "-I", script, data, outputs, json.dumps(settings | {"seed": seed})], check=True)
        scores = task.scores(torch.from_numpy(np.load(outputs)), task.test[1])
    return {"test": scores | {"seconds": time.perf_counter() - start}, "warnings": {}}


def runs_on(bench: Bench, name: str) -> dict[str, list[Scores]]:
    task, found, peer = tasks.regression(bench.data_dir, name, hold_out=False), {}, bench["MILE"]
    for run in bench.progress(bench["runs"], name):
        spec = bench["QSGNHT"] | {"steps": run["steps"]}
        found[f"QSGNHT, {run['steps']:,} gradients"] = [
            bench.kept([name, spec, seed], lambda spec=spec, seed=seed: ours(task, spec, seed)) for seed in run["seeds"]
        ]
    if Path(python := bench["mile_python"]).exists():
        found["MILE"] = [bench.kept([name, peer], lambda: mile(task, python, peer, 0))]
    else:
        print(f"MILE is left out, since there is no {python}")
    return found


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("full_batches", __doc__, argv)
    for name, axes in zip(bench["data"], bench.panels(1, len(bench["data"]), 5), strict=True):
        try:
            found = runs_on(bench, name)
        except FileNotFoundError as error:
            bench.fail(str(error))
        rows = [{"method": method} | summarise(runs) for method, runs in found.items()]
        bench.table(f"{name}: test data", [{key: row[key] for key in row if key != "warned"} for row in rows])
        means = {method: statistics.mean(run["test"]["RMSE"] for run in runs) for method, runs in found.items()}
        bars(axes, means, f"{name}: test RMSE")
    bench.save_picture()


if __name__ == "__main__":
    main()
