"""The learned basis and the learned prior on posteriors with known answers, and the memory of a basis."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.utils._pytree import tree_leaves

import qsgmc
from qsgmc.priors import Normal
from qsgmc.pruning.command import data

from .exact import LearnedScale, LinearLayer, six_columns, wide_scale
from .harness import Bench, bars
from .tasks import pixels


def problem_of(case: dict[str, Any], dataset: str) -> LinearLayer:
    if case["model"] == "six columns":
        return LinearLayer.dense(six_columns(), 1, 10.0, bias=False)
    x = pixels(data.load(dataset, None)[0].images[:10_000], case["side"])
    if case["model"] == "convolution":
        return LinearLayer.convolution(x.view(-1, 1, case["side"], case["side"]), 8, 7, 7, 0.5)
    return LinearLayer.dense(x, 10, 0.5)


def layers(bench: Bench) -> None:
    rows, found = [], {}
    for case in bench.progress(bench["layers"], "layers"):
        problem = problem_of(case, bench["dataset"])
        for directions in case["directions"]:
            options = {"lr": case["lr"], "warmup": case["warmup"], "directions": directions}
            with warnings.catch_warnings(record=True, action="always") as caught:
                runs = [problem.sample(case["steps"], case["batch"], **options) for _ in range(case.get("runs", 1))]
            variances = torch.cat([problem.whitened(samples) for samples, _ in runs]).var(0).mean(0)
            name = f"{case['model']} {case.get('side', '')}".strip() + f", {directions} directions"
            found[name] = variances.median().item()
            rows.append(
                {
                    "case": name,
                    "least": variances.min().item(),
                    "median": found[name],
                    "most": variances.max().item(),
                    "peak_noise_share": runs[-1][1]["peak_noise_share"].item(),
                    "warnings": sum(each.category is qsgmc.SamplerWarning for each in caught),
                }
            )
    bench.table("Variance over exact, along the eigenvectors of the exact posterior", rows)
    bars(bench.panels(1, 1, 7, 3.5)[0], found, "Median variance over exact")


def learned_scale(bench: Bench) -> None:
    rows = []
    for temperature in (1.0, 0.25):
        draws = LearnedScale().sample(
            bench["chains"], bench["steps"], lr=0.01, **bench["options"], temperature=temperature
        )
        variances, means = draws.var((0, 1)), draws.mean((0, 1))
        spread = {"least": variances.min(), "median": variances.median(), "most": variances.max()}
        row = {name: value.item() for name, value in {**spread, "worst mean": means.abs().max()}.items()}
        rows.append({"temperature": temperature, **row})
    bench.table("A learned scale beside quadrature: variance over exact, and the worst mean in sds", rows)


def wide_scales(bench: Bench) -> None:
    images, rows = data.load(bench["dataset"], None)[0].images[:2000], []
    inputs = {
        "196, standardised": pixels(images, 14),
        "784, standardised": pixels(images),
        "784, from 0 to 1": images.flatten(1) / 255,
    }
    for (name, x), sd in bench.progress(itertools.product(inputs.items(), (2.0, 0.03)), "wide scales"):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = wide_scale(x, sd, steps=bench["scale_steps"])
        shown = {f"step {step:,}": found[step - 1] for step in (1200, 1800, 3000) if step <= len(found)}
        rows.append({"pixels": name, "true sd": sd, **shown, "warnings": len(caught)})
    bench.table("The learned scale of a wide layer, over exact", rows)


def memory(bench: Bench) -> None:
    rows = []
    for shape in bench.progress(bench["wide"], "memory"):
        row: dict[str, Any] = {
            "weight": " by ".join(f"{side:,}" for side in shape),
            "its MB": 4e-6 * shape[0] * shape[1],
        }
        for directions in (0, 64):
            weight = nn.Parameter(torch.zeros(shape))
            sampler = qsgmc.QSGNHT([weight], num_data=1000, prior=Normal(), warmup=2, directions=directions)
            for _ in range(4):
                weight.grad = torch.randn(shape)
                sampler.step()
            held = [leaf for leaf in tree_leaves(dict(sampler.state[weight])) if isinstance(leaf, torch.Tensor)]
            row[f"state, MB, {directions} directions"] = 1e-6 * sum(tensor.nbytes for tensor in held)
        rows.append(row)
    bench.table("The state of one wide weight after its warm-up", rows)


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("correlated", __doc__, argv)
    try:
        layers(bench)
        wide_scales(bench)
    except FileNotFoundError as error:
        bench.fail(str(error))
    learned_scale(bench)
    memory(bench)
    bench.save_picture()


if __name__ == "__main__":
    main()
