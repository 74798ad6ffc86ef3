"""MNIST pruning: the shipped configs, and each sampler beside Adam with gradual magnitude pruning."""

import itertools
import json
import statistics
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file

from qsgmc.pruning.command import data, exports
from qsgmc.pruning.command.config import Config, read_config
from qsgmc.pruning.command.feed import Feed, hold_out
from qsgmc.pruning.command.network import Network, score
from qsgmc.pruning.command.training import PruningRun
from qsgmc.pruning.strength import trapezoid

from .harness import CONFIGS, Bench

# The paper's compression and accuracy.
PAPER = {"qsgnht": "54.2x, 96.6", "sgnht": "47.6x, 94.4", "sghmc": "32.2x, 95.2", "sgld": "30.8x, 93.2"}
CPU, WEIGHTS = torch.device("cpu"), Network.weights
Splits = tuple[data.Split, data.Split]
Scores = dict[str, Any]


def with_sampler(config: Config, splits: Splits, model_file: Path | None = None) -> Scores:
    run = PruningRun(config, *splits, CPU)
    try:
        while run.done < run.total:
            run.advance()
    except (FloatingPointError, ValueError):  # a setting that diverges or prunes a layer away has failed
        return {"accuracy": 0.0, "nll": float("nan"), "ensemble": 0.0, "left": config.prune.keep}
    result, tensors = run.finish()
    if model_file is not None:
        save_file(tensors, model_file)
    return {**result["posterior_mean"], "ensemble": result["ensemble"]["accuracy"], "left": result["weights_left"]}


def with_adam(config: Config, splits: Splits, lr: float, decay: float, end: float) -> Scores:
    """AdamW on the same batches, pruned along the cubic schedule of Zhu and Gupta from 5% of the run to its `end`."""
    train, test = hold_out(splits[0], config.validation) if config.validation else splits
    torch.manual_seed(config.seed)
    feed, model, total = Feed(train, config, CPU), Network(), config.sparsify.batches + config.sample.batches
    weights = [model.fc1.weight.detach(), model.fc2.weight.detach()]
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=decay, fused=True)
    masks, left = [torch.ones_like(weight) for weight in weights], WEIGHTS
    for batch in range(total):
        progress = (batch + 0.5) / total
        optimizer.param_groups[0]["lr"] = lr * trapezoid(progress, 0.05, 0.3)
        inputs, labels = feed.batch(batch)
        optimizer.zero_grad()
        F.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
        torch._foreach_mul_(weights, masks)
        if batch % max(total // 200, 1) == 0 and left > config.prune.keep:
            remaining = min(max((end - progress) / (end - 0.05), 0), 1) ** 3
            left = round(config.prune.keep + (WEIGHTS - config.prune.keep) * remaining)
            edge = torch.cat([weight.abs().flatten() for weight in weights]).kthvalue(WEIGHTS - left + 1).values
            masks = [(weight.abs() >= edge).float() for weight in weights]
    with torch.no_grad():
        scores = score(model(feed.inputs(test.images)).softmax(1), test.labels)
    return {**scores, "left": sum(int(weight.count_nonzero()) for weight in weights)}


def steered(config: Config) -> Config:
    return replace(config, sparsify=replace(config.sparsify, strength=None))


def shortened(bench: Bench, name: str, seed: int = 0) -> Config:
    """A name that ends in ", steered" is that config without its strength."""
    stem, _, steer = name.partition(", ")
    config = replace(read_config(CONFIGS / f"{stem}.toml"), seed=seed)
    if batches := bench.settings.get("batches"):
        sparsify, sample = (replace(stage, batches=batches) for stage in (config.sparsify, config.sample))
        config = replace(config, sparsify=sparsify, sample=sample)
    return steered(config) if steer else config


def attempt(bench: Bench, splits: Splits, method: str, setting: list[float], **changes: Any) -> Scores:
    """At the paper's budget. `setting` is a sampler's two lrs, or Adam's lr, weight decay and end of pruning."""
    config = replace(shortened(bench, "paper-budget, steered"), **changes)
    if method == "adam":
        return bench.kept([config.as_table(), setting], lambda: with_adam(config, splits, *setting))
    sparsify, sample = replace(config.sparsify, lr=setting[0]), replace(config.sample, lr=setting[1])
    config = replace(config, sampler=method, sparsify=sparsify, sample=sample)
    return bench.kept(config.as_table(), lambda: with_sampler(config, splits))


def shipped(bench: Bench, splits: Splits, name: str, seed: int) -> Scores:
    config = shortened(bench, name, seed)
    file = f"model-{zlib.crc32(json.dumps(config.as_table()).encode()):08x}.safetensors"
    return bench.kept(
        [name, config.as_table()], lambda: with_sampler(config, splits, bench.out / file) | {"file": file}
    )


def summarise(results: list[Scores]) -> Scores:
    def spread(key: str) -> str:
        values = [100 * result[key] for result in results]
        return f"{statistics.mean(values):.2f}" + (f" ± {statistics.stdev(values):.2f}" if len(values) > 1 else "")

    return {
        "weights": f"{statistics.mean(result['left'] for result in results):,.0f}",
        "accuracy": spread("accuracy"),
        "worst seed": f"{100 * min(result['accuracy'] for result in results):.2f}",
        "NLL": statistics.mean(result["nll"] for result in results),
        "ensemble": spread("ensemble") if "ensemble" in results[0] else "",
    }


def costs(made: list[exports.Exports]) -> Scores:
    return {
        "units, first seed": "-".join(map(str, made[0].costs["compact"]["units"])),
        "multiply-adds": f"{statistics.mean(each.costs['compact']['multiply_adds'] for each in made):,.0f}",
        "compact, kB": statistics.mean(len(each.compact) / 1000 for each in made),
        "sparse, kB": statistics.mean(len(each.sparse) / 1000 for each in made),
        "dense, ms": statistics.mean(1000 * each.timing["dense_seconds"] for each in made),
        "times as fast": statistics.mean(
            each.timing["dense_seconds"] / each.timing["compact_seconds"] for each in made
        ),
    }


def configs(bench: Bench, splits: Splits) -> None:
    runs = {
        name: [shipped(bench, splits, name, seed) for seed in bench["seeds"]]
        for name in bench.progress(bench["configs"], "configs")
    }
    rows = [{"config": name, **summarise(results)} for name, results in runs.items()]
    bench.table("The shipped configs: test accuracy in %, mean ± sd over seeds", rows)
    rows = []
    for name in bench.progress((name for name in runs if ", " not in name), "timing"):
        network, tensors = shortened(bench, name).network, [load_file(bench.out / r["file"]) for r in runs[name]]
        rows.append({"config": name, **costs([exports.make(network, each, splits[1].images) for each in tensors])})
    bench.table("Their compact networks: means over seeds, at a batch of 1,000", rows)


def tuned(bench: Bench, splits: Splits) -> dict[str, list[float]]:
    best, rows = {}, []
    for method, settings in bench.progress(bench["candidates"].items(), "tuning"):
        found = [
            attempt(bench, splits, method, s, seed=100, validation=bench["validation"])["accuracy"] for s in settings
        ]
        best[method] = settings[found.index(max(found))]
        rows += [
            {"method": method, "setting": s, "accuracy": f"{100 * a:.2f}"} for s, a in zip(settings, found, strict=True)
        ]
    bench.table("Tuning: validation accuracy of each candidate", rows)
    return best


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("pruning", __doc__, argv)
    try:
        splits = data.load(bench["dataset"], bench.data_dir)
    except (OSError, ValueError) as error:
        bench.fail(str(error))
    if bench["configs"]:
        configs(bench, splits)

    base, best, rows = shortened(bench, "paper-budget"), tuned(bench, splits), []
    curves: dict[str, dict[int, float]] = {method: {} for method in best}
    for method, setting in bench.progress(best.items(), "seeds"):
        results = [attempt(bench, splits, method, setting, seed=seed) for seed in bench["seeds"]]
        rows.append({"method": method, **summarise(results), "paper": PAPER.get(method, "")})
        curves[method][base.prune.keep] = 100 * results[0]["accuracy"]
    bench.table("At the paper's budget: test accuracy in %, mean ± sd over seeds", rows)

    for (method, setting), keep in bench.progress(itertools.product(best.items(), bench["other_sizes"]), "sizes"):
        result = attempt(bench, splits, method, setting, seed=bench["seeds"][0], prune=replace(base.prune, keep=keep))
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
