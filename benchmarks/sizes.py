"""`sample()` at ordinary sizes beside BlackJAX's NUTS, and at ten times the rows. Each run has a process of its own."""

import multiprocessing
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

import qsgmc
from qsgmc.draws.diagnostics import diagnose
from qsgmc.tracing import machine

from .baselines import NutsRun, blackjax_nuts
from .harness import Bench, bars
from .scaling import megabytes
from .sized_models import model_of

Case = dict[str, Any]
CHAINS = 4


def scores(run: NutsRun) -> dict[str, float]:
    found = [diagnose(torch.as_tensor(values)) for values in run.draws.values()]
    worst = {"ess": min(each.ess_bulk.min() for each in found), "r_hat": max(each.r_hat.max() for each in found)}
    return worst | {"seconds": run.seconds, "compiling": run.compile_seconds, "gradients": run.gradients}


def ours(case: Case, threads: int) -> dict[str, float]:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore")
    # Loads torch's lazy modules, as importing JAX has done for BlackJAX. All compiling is then paid for again.
    qsgmc.sample(lambda v: -(v["x"] ** 2), {"x": 0.0}, warmup=5, draws=5, progress=False)
    machine.interpreter.cache_clear()
    model = model_of(case["model"], case["rows"]).on(torch)
    before, start = megabytes("VmRSS"), time.perf_counter()
    draws = qsgmc.sample(*model, chains=CHAINS, warmup=case["warmup"], draws=case["draws"], seed=0, progress=False)
    seconds, peak, steps = time.perf_counter() - start, megabytes("VmHWM") - before, draws.stats["n_steps"].double()
    found = scores(NutsRun(dict(draws), seconds, int(steps.sum())))
    return found | {
        "MB": peak,
        "most steps": steps.max().item(),
        "slowest": (steps.amax(0).sum() / steps.mean(0).sum()).item(),
    }


def theirs(case: Case, threads: int) -> dict[str, float]:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", threads if case.get("split") else 1)
    model = model_of(case["model"], case["rows"])
    is_dense = sum(int(np.prod(shape)) for shape in model.shapes.values()) <= 100
    draws = case.get("their_draws", case["draws"])
    return scores(blackjax_nuts(*model.on(jax.numpy), CHAINS, case["warmup"], draws, is_dense))


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("sizes", __doc__, argv)

    def run(method: Any, case: Case) -> dict[str, float]:
        def work() -> dict[str, float]:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                return pool.apply(method, (case, bench["threads"]))

        return bench.kept([method.__name__, case], work)

    rows, ratios = [], {}
    for case in bench.progress(bench["beside"], "beside BlackJAX"):
        name, runs = f"{case['model']}, {case['rows']:,}", {"qsgmc": run(ours, case), "BlackJAX": run(theirs, case)}
        for method, found in runs.items():
            row = {"model, rows": name, "method": method, "ESS": round(found["ess"]), "R-hat": f"{found['r_hat']:.3f}"}
            seconds = found["seconds"] + found["compiling"]
            row |= {
                "ESS/gradient": found["ess"] / found["gradients"],
                "seconds": seconds,
                "ESS/s": found["ess"] / seconds,
            }
            rows.append(row | ({"without compiling": found["ess"] / found["seconds"]} if found["compiling"] else {}))
        ratios[name] = rows[-2]["ESS/s"] / rows[-1]["ESS/s"]
    bench.table("The worst value of each posterior. Gradients count after warm-up, seconds with it", rows)

    rows = []
    for case in bench.progress(bench["tenfold"], "at ten times the rows"):
        small, large = run(ours, case), run(ours, case | {"rows": 10 * case["rows"]})
        row = {"model": case["model"], "rows": f"{case['rows']:,}", "seconds": small["seconds"]}
        row |= {"time ratio": large["seconds"] / small["seconds"], "MB": small["MB"]}
        rows.append(row | {"memory ratio": large["MB"] / max(small["MB"], 1)})
    bench.table("At ten times the rows. Linear growth is a ratio of 10", rows)

    found, case = run(ours, bench["rough"]), bench["rough"]
    row = {"mean steps": found["gradients"] / (CHAINS * case["draws"]), "most steps": round(found["most steps"])}
    bench.table(
        "A draw of the 1-6-1 network",
        [row | {"slowest chain over the mean": found["slowest"], "seconds": found["seconds"]}],
    )
    bars(bench.panels(1, 1, 6, 3)[0], ratios, "ESS a second, over BlackJAX's with its compiling")
    bench.save_picture()


if __name__ == "__main__":
    main()
