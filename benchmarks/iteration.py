"""Whole runs of the classifiers of `benchmarks.networks`, timed in turns beside AdamW."""

import functools
from collections.abc import Callable, Sequence

import torch

from qsgmc.common.toml import read_toml

from .harness import CONFIGS, Bench, bars
from .learners import Learner, sampler_for
from .networks import make_task

OPTIMIZERS: dict[str, Callable[[Learner], torch.optim.Optimizer]] = {
    "AdamW": lambda learner: torch.optim.AdamW(learner.model.parameters(), learner.spec["lr"]),
    "AdamW, fused": lambda learner: torch.optim.AdamW(learner.model.parameters(), learner.spec["lr"], fused=True),
    "QSGNHT": functools.partial(sampler_for, setting={}),
    "QSGNHT, directions 0, Normal(1)": functools.partial(sampler_for, setting={"directions": 0, "std": 1.0}),
}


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
    rows = [{"optimizer": method} | {name: found[method] for name, found in columns.items()} for method in OPTIMIZERS]
    bench.table("The mean iteration of a whole run, as a multiple of AdamW's", rows)
    bench.save_picture()


if __name__ == "__main__":
    main()
