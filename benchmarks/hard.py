"""`sample()` on hard posteriors: its errors, and how often its verdict is wrong."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

import qsgmc

from .harness import Bench, bars
from .problems import ess_and_rhat
from .targets import TARGETS, Target

# A run is wrong if a mean is off by more than this many sds, or an sd by more than this share.
MEAN_ERROR, SD_ERROR = 0.15, 0.2


def measure(target: Target, **options: Any) -> dict[str, float]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        samples = target.sample(**options)
    columns, known = target.columns(samples), target.reference
    (ess, r_hat), draws = ess_and_rhat(columns), columns.reshape(-1, columns.shape[-1])
    low, high = np.quantile(known, [0.01, 0.99], axis=0)
    # Against the spread between the chains, which are independent.
    beyond = [abs(values - known.mean(0)) > 2 * known.std(0) for values in (columns, known)]
    shares = beyond[0].mean(1)
    error = np.sqrt(shares.var(0, ddof=1) / len(shares) + beyond[1].var(0) / len(known))
    return {
        "mean": abs((draws.mean(0) - known.mean(0)) / known.std(0)).max(),
        "sd": abs(draws.std(0) / known.std(0) - 1).max(),
        "tail": 100 * min((draws < low).mean(0).min(), (draws > high).mean(0).min()),
        "beyond": abs((shares.mean(0) - beyond[1].mean(0)) / error).max(),
        "r_hat": r_hat,
        "ess": ess / samples.stats["n_steps"].sum().item(),
        "warned": any(each.category is qsgmc.SamplerWarning for each in caught),
    }


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("hard", __doc__, argv)
    folder, rows, verdicts = bench.data_dir / "posteriordb", [], {}
    for case in bench.progress(bench["cases"]):
        name, options = case.pop("name"), case
        try:
            target = TARGETS[name](folder)
        except FileNotFoundError as error:
            bench.fail(f"{error}; put a checkout of stan-dev/posteriordb in {folder}, or give --data-dir")
        seeds, short_runs = range(options.pop("seeds", bench["seeds"])), options.pop("short_runs", bench["short_runs"])
        runs = {"full": [measure(target, seed=seed, **options) for seed in seeds]}
        for short in short_runs:
            runs[f"warmup {short['warmup']}, {short['draws']} draws"] = [
                measure(target, seed=s, **short) for s in seeds
            ]
        for kind, found in runs.items():
            counts = verdicts.setdefault(kind, Counter())
            counts.update((run["mean"] > MEAN_ERROR or run["sd"] > SD_ERROR, run["warned"]) for run in found)
        each = {key: np.array([run[key] for run in runs["full"]]) for key in runs["full"][0]}
        rows.append(
            {
                "posterior": name,
                "mean error": each["mean"].max(),
                "sd error": each["sd"].max(),
                "thinnest 1% tail, %": each["tail"].min(),
                "beyond 2 sds, in standard errors": each["beyond"].max(),
                "R-hat": f"{each['r_hat'].max():.3f}",
                "ESS/gradient": each["ess"].mean(),
                "warned": f"{each['warned'].sum()} of {len(seeds)}",
            }
        )
    bench.table("The worst value over all seeds. ESS is the mean over seeds of the smallest", rows)
    bench.table(
        "The verdict",
        [
            {
                "runs": kind,
                "wrong runs that pass": f"{n[True, False]} of {n[True, False] + n[True, True]}",
                "right runs that warn": f"{n[False, True]} of {n[False, False] + n[False, True]}",
            }
            for kind, n in verdicts.items()
        ],
    )
    bars(
        bench.panels(1, 1, 6, 4)[0],
        {row["posterior"]: row["mean error"] for row in rows},
        "Worst error of a mean, in sds",
    )
    bench.save_picture()


if __name__ == "__main__":
    main()
