"""Whole runs of the classifiers of `benchmarks.networks`, timed in turns beside AdamW."""

import functools
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F

import qsgmc
from qsgmc.common.toml import read_toml
from qsgmc.priors import Normal

from .harness import CONFIGS, Bench, bars
from .learners import Learner, sampler_for
from .networks import make_task
from .pretrained_cases import text_encoder
from .pretrained_methods import batches

OPTIMIZERS: dict[str, Callable[[Learner], torch.optim.Optimizer]] = {
    "AdamW": lambda learner: torch.optim.AdamW(learner.model.parameters(), learner.spec["lr"]),
    "AdamW, fused": lambda learner: torch.optim.AdamW(learner.model.parameters(), learner.spec["lr"], fused=True),
    "QSGNHT": functools.partial(sampler_for, setting={}),
    "QSGNHT, directions 0, Normal(1)": functools.partial(sampler_for, setting={"directions": 0, "std": 1.0}),
}


def encoder(bench: Bench) -> dict[str, Any]:
    """All of MiniLM on CLINC150. The first steps are left out, since a new basis is renewed far more often."""
    spec = bench["encoder"]
    case = text_encoder(spec, bench.data_dir)
    size, rows = len(case.train.dataset), list(batches(case.train))

    def iteration(make: Callable[[Any], torch.optim.Optimizer]) -> Callable[[], None]:
        model, feed = case.model().eval(), itertools.cycle(rows)
        optimizer = make(model.parameters())

        def iterate() -> None:
            inputs, labels = next(feed)
            optimizer.zero_grad()
            F.cross_entropy(model(**inputs), labels).backward()
            optimizer.step()

        return iterate

    options = {"num_data": size, "prior": Normal(0.01, "start"), "warmup": spec["warmup"]}
    iterations = {
        "AdamW": iteration(lambda weights: torch.optim.AdamW(weights, 1e-5)),
        "QSGNHT": iteration(lambda weights: qsgmc.QSGNHT(weights, 1e-5, **options)),
    }
    seconds = dict.fromkeys(iterations, 0.0)
    for turn in bench.progress(range(1 + spec["turns"]), "MiniLM"):
        for method, iterate in iterations.items():
            start = time.perf_counter()
            for _ in range(spec["turn"]):
                iterate()
            seconds[method] += (time.perf_counter() - start) * bool(turn)
    base = seconds["AdamW"] / (spec["turns"] * spec["turn"])
    return {"AdamW": f"{1e3 * base:.0f} ms", "QSGNHT": seconds["QSGNHT"] / seconds["AdamW"]}


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("iteration", __doc__, argv)
    networks = read_toml(CONFIGS / "benchmarks" / "networks.toml")
    specs, columns = (networks["quick"] if bench.quick else networks)["tasks"], {}
    for name, axes in zip(bench.progress(bench["tasks"]), bench.panels(1, len(bench["tasks"]), 5), strict=True):
        spec = specs[name] | {"warmup": bench["warmup"]}
        try:
            task = make_task(spec, bench.data_dir)
        except FileNotFoundError as error:
            bench.fail(str(error))
        learners = {method: Learner(task, spec) for method in OPTIMIZERS}
        optimizers = {method: OPTIMIZERS[method](learner) for method, learner in learners.items()}
        # The sum over all steps, and no median, so that renewals and probes count. Only the first step is left out.
        for turn, steps in enumerate([1] + [bench["turn"]] * (bench["steps"] // bench["turn"])):
            for method, learner in learners.items():
                learner.train(steps, learner.backward, optimizers[method].step)
                learner.seconds *= bool(turn)
        base = learners["AdamW"].seconds
        ratios = {method: learner.seconds / base for method, learner in learners.items()}
        columns[name] = ratios | {"AdamW": f"{1e3 * base / bench['steps']:.1f} ms"}
        bars(axes, ratios, f"{name}: an iteration over AdamW's")
    try:
        columns |= {"all of MiniLM": encoder(bench)} if bench["encoder"] else {}
    except FileNotFoundError as error:
        bench.fail(str(error))
    rows = [
        {"optimizer": method} | {name: found.get(method, "") for name, found in columns.items()}
        for method in OPTIMIZERS
    ]
    bench.table("The mean iteration of a whole run, as a multiple of AdamW's", rows)
    bench.save_picture()


if __name__ == "__main__":
    main()
