"""Bridge regression on the diabetes data: the paper's two tables, and effective draws beside NUTS."""

import itertools
import time
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import qsgmc
from qsgmc.hamiltonian.lp_map import to_weights
from qsgmc.mass import LogNormal
from qsgmc.priors import Lp

from .baselines import pyro_nuts, run_qhmc
from .harness import Bench, bars
from .problems import Bridge, ess_and_rhat

MUS = (0.1, 1, 10, 100)
# The paper's HMC/QHMC errors for each lambda, over MUS; then its seconds and error for each method.
PAPER_GRID = {
    0.1: ("4.20/5.14", "0.68/0.69", "0.29/0.29", "0.25/0.25"),
    1: ("0.71/1.05", "0.52/0.52", "0.30/0.30", "0.26/0.25"),
    10: ("0.51/0.51", "0.51/0.46", "0.51/0.49", "0.31/0.28"),
    100: ("0.64/0.48", "0.88/0.58", "0.72/0.50", "0.69/0.52"),
    1000: ("3.9/2.7", "30.4/23.6", "15.9/9.3", "2.4/0.8"),
}
PAPER_METHODS = {
    "S-QHMC": (3.9, 0.28),
    "D-QHMC": (4.1, 0.29),
    "HMC": (3.8, 0.31),
    "RMHMC": (9.8, 0.98),
    "NUTS": (98.3, 0.28),
}
ZEROS = torch.zeros(10, dtype=torch.float64)


def paper_run(bench: Bench, energy: Any, chains: int, strength: float, mass: Any, **options: Any) -> Tensor:
    """As in the paper: from zero, a burn-in of descent, and then as many paths of sampling."""
    paths = bench["paper_paths"]

    def descend_first(path: int, group: dict[str, Any]) -> bool:
        group["temperature"] = float(path >= paths)
        return path >= paths

    return run_qhmc(energy, ZEROS.repeat(chains, 1), 2 * paths, mass, descend_first, prior=Lp(strength), **options)


def grid(bench: Bench) -> None:
    problem, rows = Bridge(mu=1.0), []
    mus = torch.tensor(MUS).repeat_interleave(bench["grid_chains"])

    def energy(w: Tensor) -> Tensor:
        return mus * problem.loss(w)

    def errors(draws: Tensor) -> list[float]:
        return problem.test_error(draws.view(len(MUS), -1, 10).mean(1)).tolist()

    for strength in bench.progress(bench["lambdas"], "grid"):
        runs = [paper_run(bench, energy, len(mus), strength, law) for law in (1.0, LogNormal(0, bench["sigma"]))]
        found = [errors(draws) for draws in runs]
        exact = []
        for mu in MUS:
            options = {"chains": 16, "warmup": bench["warmup"] // 2, "draws": bench["draws"] // 2, "progress": False}
            draws = qsgmc.sample(
                lambda v, mu=mu: -mu * problem.loss(v["w"]), {"w": ZEROS}, priors={"w": Lp(strength)}, **options
            )
            exact.append(problem.test_error(draws["w"].mean((0, 1))).item())
        for index, mu in enumerate(MUS):
            ours = {"HMC": found[0][index], "QHMC": found[1][index], "sample()": exact[index]}
            rows.append({"lambda": strength, "mu": mu, **ours, "paper, HMC/QHMC": PAPER_GRID[strength][index]})
    bench.table("Half the test MSE of the mean weights", rows)


def nuts(bench: Bench, problem: Bridge, strength: float, mapped: bool) -> tuple[Tensor, float, int]:
    prior = Lp(strength)

    def energy(values: dict[str, Tensor]) -> Tensor:
        u = values["x"]
        if not mapped:
            return problem.loss(u) + prior.energy(u)
        weights, slope = to_weights(u.detach(), prior, 1.0)
        return problem.loss(weights + slope * (u - u.detach())) + u @ u / 2

    # On the weights nearly every tree runs to its full depth, so the depth is capped and the run is shorter.
    size = (bench["warmup"], bench["draws"]) if mapped else (bench["nuts_on_weights"],) * 2
    run = pyro_nuts(energy, {"x": ZEROS + 0.01}, *size, max_tree_depth=bench["tree_depth"])
    draws = torch.as_tensor(run.draws["x"])
    return to_weights(draws, prior, 1.0)[0] if mapped else draws, run.seconds, run.gradients


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("bridge", __doc__, argv)
    grid(bench)
    problem, rows, runs = Bridge(), [], {}
    for strength, method in bench.progress(
        itertools.product(bench["strengths"], ("sample()", "NUTS on w", "NUTS on u")), "ESS"
    ):
        if method == "sample()":
            sizes, start = {name: bench[name] for name in ("chains", "warmup", "draws")}, time.perf_counter()
            found = qsgmc.sample(
                lambda v: -problem.loss(v["w"]), {"w": ZEROS}, priors={"w": Lp(strength)}, progress=False, **sizes
            )
            runs[strength, method] = found["w"], time.perf_counter() - start, int(found.stats["n_steps"].sum())
        else:
            runs[strength, method] = nuts(bench, problem, strength, mapped=method.endswith("u"))
        draws, seconds, gradients = runs[strength, method]
        ess = ess_and_rhat(draws)[0]
        means = dict(zip(("BMI", "BP", "S5"), draws.mean((0, 1))[[2, 3, 8]].tolist(), strict=True))
        rows.append(
            {
                "lambda": strength,
                "method": method,
                "ESS": ess,
                "per gradient": ess / gradients,
                "per second": ess / seconds,
                **means,
            }
        )
    bench.table("Smallest bulk ESS at mu 100. Gradients count after warm-up, seconds with it", rows)

    laws = {
        "S-QHMC": LogNormal(0, bench["sigma"]),
        "D-QHMC": LogNormal(0, bench["sigma"], diagonal=True),
        "HMC": 1.0,
        "RMHMC": problem.x.T @ problem.x,
    }
    timed = {}
    for name, law in bench.progress(laws.items(), "time and error"):
        start = time.perf_counter()
        timed[name] = paper_run(bench, problem.loss, 1, 10, law), time.perf_counter() - start
    timed["NUTS"] = runs[10, "NUTS on w"][:2]
    table = [
        {
            "method": name,
            "draws": draws.shape[1],
            "seconds": seconds,
            "error": problem.test_error(draws.mean((0, 1))).item(),
        }
        | dict(zip(("paper's seconds", "paper's error"), PAPER_METHODS[name], strict=True))
        for name, (draws, seconds) in timed.items()
    ]
    bench.table("One chain at lambda 10 and mu 100", table)

    weights, speed = bench.panels(1, 2, 5.5, 3.5)
    weights.violinplot(runs[10, "sample()"][0].flatten(0, 1).numpy(), showmeans=True, showextrema=False)
    weights.set(title="The posterior at lambda 10, mu 100", xticks=range(1, 11), xticklabels=Bridge.FEATURES)
    bars(
        speed,
        {f"{row['method']}, lambda {row['lambda']}": row["per second"] for row in rows},
        "ESS per second",
        log=True,
    )
    bench.save_picture()


if __name__ == "__main__":
    main()
