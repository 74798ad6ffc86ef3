"""MNIST pruning: the shipped configs, and each sampler beside Adam with gradual magnitude pruning."""

import itertools
import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F

from qsgmc.benchmark import data
from qsgmc.benchmark.config import WEIGHTS, Config, read_config
from qsgmc.benchmark.feed import Feed, hold_out
from qsgmc.benchmark.network import Network, score
from qsgmc.benchmark.training import Run, lr_share

from .harness import CONFIGS, Bench

# The paper's compression and accuracy.
PAPER = {"qsgnht": "54.2x, 96.6", "sgnht": "47.6x, 94.4", "sghmc": "32.2x, 95.2", "sgld": "30.8x, 93.2"}
CPU = torch.device("cpu")
Splits = tuple[data.Split, data.Split]


def with_sampler(config: Config, splits: Splits) -> dict[str, Any]:
    run = Run(config, *splits, CPU)
    try:
        while run.done < run.total:
            run.advance()
    except (FloatingPointError, ValueError):  # a setting that diverges or prunes a layer away has failed
        return {"accuracy": 0.0, "nll": float("nan"), "ensemble": 0.0, "left": config.prune.keep}
    result, _ = run.finish()
    return {**result["posterior_mean"], "ensemble": result["ensemble"]["accuracy"], "left": result["weights_left"]}


def with_adam(config: Config, splits: Splits, lr: float, decay: float) -> dict[str, Any]:
    """AdamW on the same batches, pruned along the cubic schedule of Zhu and Gupta between 5% and 70% of the run."""
    train, test = hold_out(splits[0], config.validation) if config.validation else splits
    torch.manual_seed(config.seed)
    feed, model, total = Feed(train, config, CPU), Network(), config.sparsify.batches + config.sample.batches
    weights = [model.fc1.weight.detach(), model.fc2.weight.detach()]
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=decay, fused=True)
    masks = [torch.ones_like(weight) for weight in weights]
    for batch in range(total):
        progress = (batch + 0.5) / total
        optimizer.param_groups[0]["lr"] = lr * lr_share(progress, 0.05, 0.3)
        inputs, labels = feed.batch(batch)
        optimizer.zero_grad()
        F.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
        torch._foreach_mul_(weights, masks)
        if batch % max(total // 200, 1) == 0 and progress < 0.75:
            remaining = min(max((0.7 - progress) / 0.65, 0), 1) ** 3
            keep = round(config.prune.keep + (WEIGHTS - config.prune.keep) * remaining)
            edge = torch.cat([weight.abs().flatten() for weight in weights]).kthvalue(WEIGHTS - keep + 1).values
            masks = [(weight.abs() >= edge).float() for weight in weights]
    with torch.no_grad():
        scores = score(model(feed.inputs(test.images)).softmax(1), test.labels)
    return {**scores, "left": sum(int(weight.count_nonzero()) for weight in weights)}


def attempt(method: str, base: Config, splits: Splits, setting: list[float], **changes: Any) -> dict[str, Any]:
    """`setting` is a sampler's two lrs and its strength, or Adam's lr and weight decay."""
    config = replace(base, **changes)
    if method == "adam":
        return with_adam(config, splits, *setting)
    # Holding images out must not make the prior stronger beside the mean loss.
    strength = setting[2] * (1 - config.validation / len(splits[0].labels))
    sparsify, sample = replace(config.sparsify, lr=setting[0], strength=strength), replace(config.sample, lr=setting[1])
    return with_sampler(replace(config, sampler=method, sparsify=sparsify, sample=sample), splits)


def summarise(results: list[dict[str, Any]]) -> dict[str, Any]:
    def spread(key: str) -> str:
        values = [100 * result[key] for result in results]
        return (
            f"{statistics.mean(values):.2f} ± {statistics.stdev(values):.2f}" if len(values) > 1 else f"{values[0]:.2f}"
        )

    row = {
        "compression": WEIGHTS / statistics.mean(result["left"] for result in results),
        "accuracy": spread("accuracy"),
    }
    row |= {"worst seed": f"{100 * min(result['accuracy'] for result in results):.2f}"}
    return row | {
        "NLL": statistics.mean(r["nll"] for r in results),
        "ensemble": spread("ensemble") if "ensemble" in results[0] else "",
    }


def shortened(bench: Bench, name: str) -> Config:
    config = read_config(CONFIGS / f"{name}.toml")
    if batches := bench.settings.get("batches"):
        return replace(
            config, sparsify=replace(config.sparsify, batches=batches), sample=replace(config.sample, batches=batches)
        )
    return config


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("pruning", __doc__, argv)
    try:
        splits = data.load(bench["dataset"], bench.data_dir)
    except (OSError, ValueError) as error:
        bench.fail(str(error))
    rows = []
    for name in bench.progress(bench["configs"], "configs"):
        results = [with_sampler(replace(shortened(bench, name), seed=seed), splits) for seed in bench["config_seeds"]]
        rows.append({"config": name, **summarise(results)})
    if rows:
        bench.table("The shipped configs: test accuracy in %, mean ± sd over seeds", rows)

    base, best, trials, rows = shortened(bench, "paper-budget"), {}, [], []
    for method, settings in bench.progress(bench["candidates"].items(), "tuning"):
        found = [
            attempt(method, base, splits, setting, seed=100, validation=bench["validation"])["accuracy"]
            for setting in settings
        ]
        best[method] = settings[found.index(max(found))]
        trials.append(
            {"method": method}
            | {
                str(n): f"{setting}: {100 * a:.2f}"
                for n, (setting, a) in enumerate(zip(settings, found, strict=True), 1)
            }
        )
    bench.table("Tuning: validation accuracy of each candidate", trials)
    curves: dict[str, dict[int, float]] = {method: {} for method in best}
    for method, setting in bench.progress(best.items(), "seeds"):
        results = [attempt(method, base, splits, setting, seed=seed) for seed in bench["seeds"]]
        rows.append({"method": method, **summarise(results), "paper": PAPER.get(method, "")})
        curves[method][base.prune.keep] = 100 * results[0]["accuracy"]
    bench.table("At the paper's budget: test accuracy in %, mean ± sd over seeds", rows)

    for (method, setting), keep in bench.progress(itertools.product(best.items(), bench["other_sizes"]), "sizes"):
        # The weights that survive fall about in proportion to the strength.
        scaled = setting if method == "adam" else [*setting[:2], setting[2] * base.prune.keep / keep]
        result = attempt(method, base, splits, scaled, seed=bench["seeds"][0], prune=replace(base.prune, keep=keep))
        curves[method][keep] = 100 * result["accuracy"]
    curves = {method: dict(sorted(points.items())) for method, points in curves.items()}
    rows = [
        {"method": method} | {f"{keep:,} weights": f"{a:.2f}" for keep, a in points.items()}
        for method, points in curves.items()
    ]
    bench.table("Test accuracy against weights left, one seed, not tuned again", rows)
    (axes,) = bench.panels(1, 1, 6, 3.8)
    for method, points in curves.items():
        axes.semilogx(
            list(points),
            list(points.values()),
            "o-",
            label="Adam, gradual pruning" if method == "adam" else method.upper(),
        )
    axes.plot(WEIGHTS / 54.2, 96.6, "k*", markersize=10, label="QSGNHT in the paper")
    axes.set_xticks(list(points), [f"{keep:,}\n{WEIGHTS / keep:.0f}x" for keep in points])
    axes.minorticks_off()
    axes.set(
        xlabel="weights left, and compression",
        ylabel="test accuracy, %",
        title="784-200-10 on MNIST, 5,000 batches of 64",
    )
    axes.legend(fontsize=8)
    bench.save_picture()


if __name__ == "__main__":
    main()
