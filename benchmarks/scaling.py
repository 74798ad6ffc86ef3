"""Time and peak memory at ten times the parameters, chains and draws. Each run has a process of its own (Linux)."""

import multiprocessing
import re
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import torch

import qsgmc

from .harness import Bench, bars
from .tasks import perceptron


def minibatch(size: int) -> None:
    x = torch.zeros(size, requires_grad=True)
    x.grad = torch.ones(size)
    sampler = qsgmc.QSGNHT([x], num_data=1000)
    for _ in range(50):
        sampler.step()


def exact(size: int = 1000, chains: int = 4, draws: int = 20) -> None:
    x = torch.randn(chains, size).requires_grad_()
    sampler = qsgmc.QHMC([x], chains=chains, warmup=30, path_length=3)

    def closure() -> torch.Tensor:
        x.grad = x.detach().clone()
        return x.grad.double().square().sum(1) / 2

    with qsgmc.SampleCollector(sampler, {"x": x}):
        for _ in range(30 + draws):
            sampler.step(closure)


def to_disk(draws: int) -> None:
    model = perceptron([784, 200, 10])
    for p in model.parameters():
        p.grad = torch.zeros_like(p)
    sampler = qsgmc.QSGNHT(model.parameters(), num_data=1000)
    with tempfile.TemporaryDirectory() as folder, qsgmc.SampleCollector(sampler, model, directory=folder):
        for _ in range(draws):
            sampler.step()


CASES = {
    "QSGNHT, parameters": minibatch,
    "QHMC, parameters": exact,
    "QHMC, chains": lambda count: exact(chains=count),
    "QHMC, draws in memory": lambda count: exact(size=2000, draws=count),
    "MNIST network, draws on disk": to_disk,
}


def megabytes(key: str) -> float:
    return int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def measure(case: str, size: int) -> tuple[float, float]:
    """Seconds, and the peak of resident memory over what a tiny run of the same case left."""
    torch.set_num_threads(1)
    CASES[case](2)
    before, start = megabytes("VmRSS"), time.perf_counter()
    CASES[case](size)
    return time.perf_counter() - start, megabytes("VmHWM") - before


def main(argv: Sequence[str] | None = None) -> None:
    bench, rows = Bench("scaling", __doc__, argv), []
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.scaling"])
    with context.Pool(1, maxtasksperchild=1) as pool:
        for case, size in bench.progress(bench["sizes"].items()):
            small, large = (pool.apply(measure, (case, n)) for n in (size, 10 * size))
            row = {
                "case": case,
                "size": f"{size:,}",
                "seconds": small[0],
                "at 10x": large[0],
                "time ratio": large[0] / small[0],
            }
            rows.append(row | {"MB": small[1], "MB at 10x": large[1], "memory ratio": large[1] / max(small[1], 1)})
    bench.table("Linear growth is a ratio of 10", rows)
    for axes, key in zip(bench.panels(1, 2, 5), ("time ratio", "memory ratio"), strict=True):
        bars(axes, {row["case"]: row[key] for row in rows}, f"{key} at ten times the size")
    bench.save_picture()


if __name__ == "__main__":
    main()
