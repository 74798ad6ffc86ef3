"""QSGNHT with a warm-up on posteriors with known answers, and how well `predict` judges such runs."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import qsgmc
from qsgmc.langevin import phases
from qsgmc.priors import Normal

from . import ordinary, verdicts
from .exact import Regression, batches, embedding, run, six_columns
from .harness import Bench, bars


def variance(draws: Tensor) -> str:
    """Of draws in posterior sds, with its standard error over chains."""
    each = draws.square().flatten(1).mean(1)
    return f"{each.mean():.3f} ± {each.std() / math.sqrt(len(each)):.3f}"


def regressions(bench: Bench) -> None:
    problem, rows, found = Regression(), [], {}
    for case in bench.progress(bench["regressions"], "regression"):
        options = {"lr": 0.01, "warmup": bench["warmup"], "steps": bench["steps"], **case}
        kind = getattr(qsgmc, options.pop("sampler", "QSGNHT"))
        draws, stats = problem.sample(chains=bench["chains"], kind=kind, **options)
        name, columns = ", ".join(f"{key} {value}" for key, value in case.items()), draws.square().mean((0, 1))
        found[name] = columns.mean().item()
        row = {"case": name, "variance": variance(draws), "by column": f"{columns.min():.2f} to {columns.max():.2f}"}
        rows.append(
            row
            | {"mean error": draws.mean((0, 1)).abs().max().item(), "noise_share": stats["noise_share"].mean().item()}
        )
    bench.table("Linear regression on unscaled columns: variance over exact, and the worst mean in sds", rows)
    draws = embedding("shuffled", bench["chains"], bench["steps"], lr=0.01, warmup=bench["warmup"])
    bench.table("An embedding", [{"common row": variance(draws[..., 0]), "rare rows": variance(draws[..., 1:])}])
    bars(bench.panels(1, 1, 7, 3.5)[0], found, "Variance over exact", log=True)


def approximations(bench: Bench) -> None:
    """Full batches, where `s` follows the position, and is at its worst. The quartic has heavy gradient tails."""
    targets = {"x**2 / 2": (torch.clone, 1.0), "x**4 / 4": (lambda x: x**3, 2 * math.gamma(0.75) / math.gamma(0.25))}
    rows = []
    for name, (gradient, exact) in bench.progress(targets.items(), "approximations"):
        row: dict[str, Any] = {"energy": name}
        for clip in (phases.CLIP, 1e9):
            with mock.patch.object(phases, "CLIP", clip):
                options = {"lr": 0.01, "num_data": 1, "prior": Normal(1e3), "warmup": bench["warmup"], "seed": 0}
                draws, _ = run(gradient, torch.zeros(16, 64), bench["long_steps"], **options)
            first, *_, last = (draws / math.sqrt(exact)).chunk(4, 1)
            row |= (
                {"first quarter": variance(first), "last quarter": variance(last)}
                if clip < 1e9
                else {"the same, with no clip": variance(last)}
            )
        rows.append(row)
    bench.table("Variance over exact, as the adaptation of the mass fades", rows)


def small_network(bench: Bench) -> verdicts.Known:
    """1-6-1 with tanh and noise of sd 0.3, on 256 points with a gap in the middle."""
    x = torch.cat([torch.linspace(-2, -0.5, 128), torch.linspace(0.5, 2, 128)])
    y, grid = (2 * x).sin() + 0.3 * torch.randn(256), torch.linspace(-3, 3, 61)

    def network(w: Tensor, x: Tensor) -> Tensor:
        return ((x[..., None] * w[..., None, :6] + w[..., None, 6:12]).tanh() * w[..., None, 12:18]).sum(-1) + w[
            ..., 18:
        ]

    def exact(seed: int) -> Tensor:
        options = {
            "chains": max(bench["chains"] // 8, 2),
            "draws": bench["exact_draws"],
            "warmup": bench["exact_draws"],
            "seed": seed,
        }
        starts = [{"w": torch.randn(19) / 3} for _ in range(options["chains"])]
        return qsgmc.sample(
            lambda v: -(network(v["w"], x) - y).square().sum() / 0.18, starts, priors={"w": Normal()}, **options
        )["w"]

    feed = batches("shuffled", 256, 32, bench["chains"] // 4)

    def gradient(w: Tensor) -> Tensor:
        rows, w = next(feed), w.requires_grad_()
        return torch.autograd.grad((network(w, x[rows]) - y[rows]).square().mean(1).sum() / 0.18, w)[0]

    options = {"lr": 0.01, "num_data": 256, "prior": Normal(), "warmup": bench["warmup"]}
    ours, _ = run(gradient, torch.randn(bench["chains"] // 4, 19) / 3, bench["steps"], **options)
    truth, rows = network(exact(0).flatten(0, 1), grid), []
    for name, draws in (("QSGNHT, batches of 32", ours), ("sample(), another seed", exact(1))):
        curves = network(draws.flatten(0, 1), grid)
        gaps = {"mean": (curves.mean(0) - truth.mean(0)) / truth.std(0), "sd": curves.std(0) / truth.std(0) - 1}
        row = {f"{what}, RMS": gap.square().mean().sqrt().item() for what, gap in gaps.items()}
        rows.append(
            {"beside sample()": name} | row | {f"{what}, worst": gap.abs().max().item() for what, gap in gaps.items()}
        )
    bench.table("A small network's predictions: the gap in the mean, in sds, and in the sd, as a share", rows)
    return verdicts.Known(ours, lambda w: network(w, grid), truth.mean(0), truth.std(0))


def correlated_columns(bench: Bench, directions: int) -> verdicts.Known:
    """The predictions are for rows whose six columns are independent."""
    x, feed = six_columns(), batches("shuffled", 1024, 64, bench["chains"] // 2)
    y = x @ torch.randn(6) + torch.randn(1024)

    def gradient(w: Tensor) -> Tensor:
        rows = next(feed)
        return ((w[:, None] @ x[rows].mT - y[rows][:, None]) @ x[rows])[:, 0] / 64

    options = {"lr": 0.01, "num_data": 1024, "prior": Normal(10), "warmup": bench["warmup"], "directions": directions}
    draws, _ = run(gradient, torch.zeros(bench["chains"] // 2, 6), bench["steps"], **options)
    covariance = torch.linalg.inv(x.double().T @ x.double() + torch.eye(6) / 100)
    return verdicts.linear(draws, torch.randn(20, 6).double(), covariance @ (x.T @ y).double(), covariance)


def judged(bench: Bench, network: verdicts.Known) -> None:
    cases = {f"six columns, {directions} directions": correlated_columns(bench, directions) for directions in (64, 0)}
    cases["the 1-6-1 network"] = network
    rows = [{"runs": name} | verdicts.error_rates(known, bench["judged_draws"]) for name, known in cases.items()]
    bench.table("The warnings of predict", rows)


def ordinary_inputs(bench: Bench) -> None:
    rows = []
    for name, case in bench.progress(ordinary.CASES.items(), "ordinary inputs"):
        outcomes = []
        for seed in bench["seeds"]:
            torch.manual_seed(seed)
            outcomes.append(case(**bench["ordinary"]))
        counts = Counter((each.is_right, bool(each.said)) for each in outcomes)
        kinds = {
            "right": (True, False),
            "right, warned": (True, True),
            "wrong, warned": (False, True),
            "wrong": (False, False),
        }
        rows.append({"input": name} | {kind: counts[key] for kind, key in kinds.items()})
    bench.table("Runs on ordinary inputs, and whether anything warned", rows)


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("warmup", __doc__, argv)
    regressions(bench)
    approximations(bench)
    judged(bench, small_network(bench))
    ordinary_inputs(bench)
    bench.save_picture()


if __name__ == "__main__":
    main()
