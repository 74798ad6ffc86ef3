"""`sample()` on four real posteriors: its error against Stan, and its effective draws beside Pyro and BlackJAX."""

import importlib
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

import qsgmc

from .baselines import NutsRun, blackjax_nuts, pyro_nuts
from .harness import Bench, bars
from .problems import Posterior, ess_and_rhat, posterior
from .release import release


def ours(bench: Bench, model: Posterior, chains: int, package: Any = qsgmc) -> NutsRun:
    # So that every run pays for all of its compiling.
    importlib.import_module(f"{package.__name__}.tracing.machine").interpreter.cache_clear()
    start = time.perf_counter()
    draws = model.sample(package, chains=chains, warmup=bench["warmup"], draws=bench["draws"])
    seconds = time.perf_counter() - start
    return NutsRun({name: draws[name].numpy() for name in draws}, seconds, int(draws.stats["n_steps"].sum()))


def theirs(bench: Bench, model: Posterior, library: str) -> NutsRun:
    if library == "Pyro":
        xp: Any = torch
    else:
        import jax

        jax.config.update("jax_enable_x64", True)
        xp = jax.numpy
    log_prob = model.log_prob(xp)

    def log_density(values: dict[str, Any]) -> Any:
        return log_prob({**values, model.scale: xp.exp(values[model.scale])}) + values[model.scale]

    init = {name: xp.asarray(np.zeros(shape)) for name, shape in model.shapes.items()}
    if library == "Pyro":
        run = pyro_nuts(lambda values: -log_density(values), init, *bench["pyro"])
    else:
        run = blackjax_nuts(log_density, init, bench["chains"][-1], bench["warmup"], bench["draws"])
    return run._replace(draws={**run.draws, model.scale: np.exp(run.draws[model.scale])})


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("posteriordb", __doc__, argv)
    folder = bench.data_dir / "posteriordb"
    if not folder.is_dir():
        bench.fail(f"there is no {folder}; put a checkout of stan-dev/posteriordb there, or give --data-dir")
    rows, panels = [], bench.panels(1, len(bench["posteriors"]), 4.4)
    old = release(bench) if bench["beside"] else None
    for package in filter(None, (qsgmc, old)):  # loads torch's lazy modules, which no timing should pay for
        posterior(folder, bench["posteriors"][0]).sample(package, warmup=20, draws=20)
    for axes, name in zip(panels, bench.progress(bench["posteriors"]), strict=True):
        model, speeds = posterior(folder, name), {}
        runs = {f"qsgmc, {chains} chains": ours(bench, model, chains) for chains in bench["chains"]}
        if old is not None:
            runs |= {
                f"{bench['beside']}, {chains} chains": ours(bench, model, chains, old) for chains in bench["chains"]
            }
        runs |= {
            "Pyro, 1 chain": theirs(bench, model, "Pyro"),
            f"BlackJAX, {bench['chains'][-1]} chains": theirs(bench, model, "BlackJAX"),
        }
        for method, run in runs.items():
            columns = model.columns(run.draws)
            (ess, rhat), (mean_error, sd_error) = ess_and_rhat(columns), model.errors(columns)
            row = {
                "posterior": name,
                "method": method,
                "mean error": mean_error,
                "sd error": sd_error,
                "R-hat": f"{rhat:.3f}".replace("nan", ""),
            }
            row |= {"ESS/gradient": ess / run.gradients, "seconds": run.seconds, "ESS/s": ess / run.seconds}
            speeds[method] = row["ESS/s"]
            if run.compile_seconds:
                speeds["... with compiling"] = row["with compiling"] = ess / (run.seconds + run.compile_seconds)
            rows.append(row)
        bars(axes, speeds, f"{name}: ESS per second", log=True)
    bench.table("The worst value of each posterior. Gradients count after warm-up, seconds with it", rows)
    bench.save_picture()


if __name__ == "__main__":
    main()
