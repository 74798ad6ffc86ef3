"""The cost of `predict` and `summary`, and the cost and size of an adapter's draws, beside an earlier commit."""

import copy
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

import qsgmc

from .harness import Bench, bars, side_by_side
from .release import release
from .tasks import perceptron


def draws_of(package: Any, model: torch.nn.Module, chains: int, count: int) -> Any:
    shapes = {name: (chains, count, *p.shape) for name, p in model.named_parameters()}
    return package.Samples({name: 0.3 * torch.randn(shape) for name, shape in shapes.items()})


def adapter_bytes(package: Any, count: int) -> float:
    """For each draw after the first, of a rank-2 adapter on a frozen 512 by 1,024 weight."""
    tensors = {"base": torch.randn(512, 1024), "a": torch.zeros(2, 512), "b": torch.zeros(512, 2)}
    for name in "ab":
        tensors[name].requires_grad_().grad = torch.zeros_like(tensors[name])
    sampler, sizes = package.SGLD([tensors["a"], tensors["b"]], num_data=1), []
    with (
        tempfile.TemporaryDirectory() as folder,
        package.SampleCollector(sampler, tensors, directory=folder) as collector,
    ):
        for steps in (1, count):
            for _ in range(steps):
                sampler.step()
            collector.state_dict()
            sizes.append(sum(path.stat().st_size for path in Path(folder).iterdir()))
    return (sizes[1] - sizes[0]) / count


def adapter_job(package: Any, model: torch.nn.Module) -> tuple[Any, Any]:
    """A sampler whose every step is a draw, and its collector. The model is never run."""
    adapter = [p for p in model.parameters() if p.requires_grad]
    for parameter in adapter:
        parameter.grad = torch.zeros_like(parameter)
    sampler = package.SGLD(adapter, num_data=1)
    return sampler, package.SampleCollector(sampler, model, max_samples=10)


def frozen_base(bench: Bench, packages: dict[str, Any]) -> None:
    layers, width = bench["base"]
    base = [torch.nn.Linear(width, width, bias=False).requires_grad_(False) for _ in range(layers)]
    model = torch.nn.Sequential(*base, torch.nn.Linear(width, max(width // 16, 1), bias=False))
    shared, rows = copy.deepcopy(model), []
    for parameter in shared[:-1].parameters():
        parameter.numpy()  # its memory can now be written to unseen, so it is compared at every draw
    jobs = {name: adapter_job(package, copy.deepcopy(model)) for name, package in packages.items()}
    jobs["qsgmc, on shared memory"] = adapter_job(qsgmc, shared)
    for sampler, _ in jobs.values():
        sampler.step(), sampler.step()
    seconds = side_by_side({name: sampler.step for name, (sampler, _) in jobs.items()}, bench["rounds"], 1)
    for name, (_, collector) in jobs.items():
        stored = [value for _, value in collector.state_dict()["draws"] if isinstance(value, torch.Tensor)]
        size = sum(value.nbytes for value in stored) / 1e6
        rows.append({"package": name, "a step with its draw, ms": 1e3 * seconds[name], "its state, MB": size})
    bench.table(f"A frozen base of {layers} by {width} by {width} values, under a sampled head", rows)


def summary_seconds(package: Any, widths: list[int], count: int) -> float:
    samples, start = draws_of(package, perceptron(widths), 2, count // 2), time.perf_counter()
    samples.summary()
    return time.perf_counter() - start


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("draws", __doc__, argv)
    packages = {"qsgmc": qsgmc} | ({bench["beside"]: release(bench)} if bench["beside"] else {})
    model, inputs = perceptron([5, 16, 16, 16, 16, 2]), torch.randn(301, 5)
    samples = {name: draws_of(package, model, 10, bench["draws"] // 10) for name, package in packages.items()}
    actions = {name: lambda name=name: packages[name].predict(model, samples[name], inputs) for name in packages}
    seconds, rows = side_by_side(actions, bench["rounds"], 1), []
    for name, package in packages.items():
        summary_seconds(package, [2, 2], 8)  # imports
        rows.append(
            {"package": name, "predict, ms": 1e3 * seconds[name], "adapter, bytes a draw": adapter_bytes(package, 40)}
        )
        # The earlier commit would take minutes on the larger one.
        for widths in bench["summarised"][: None if package is qsgmc else 1]:
            size = sum(p.numel() for p in perceptron(widths).parameters())
            rows[-1][f"summary of {size:,} values, s"] = summary_seconds(package, widths, 100)
    bench.table(f"predict: {bench['draws']} draws of the airfoil network on 301 rows. summary: 100 draws", rows)
    frozen_base(bench, packages)
    bars(bench.panels(1, 1)[0], {name: 1e3 * time for name, time in seconds.items()}, "predict, ms")
    bench.save_picture()


if __name__ == "__main__":
    main()
