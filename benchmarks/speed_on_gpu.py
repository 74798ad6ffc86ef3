"""`benchmarks.speed --device cuda`: check the GPU kernel against the CPU's, then time it beside fused optimizers."""

import torch
from torch import Tensor

import qsgmc
from qsgmc.priors import Lp

from .harness import Bench, bars, side_by_side
from .steppers import OPTIMIZERS, step_alone
from .tasks import perceptron

DTYPES = (torch.float32, torch.bfloat16, torch.float16)
# In steps of about 0.1, rounding stays far below this, and a wrong term or wrong noise far above it.
TOLERANCE = 1e-3


def chain(device: torch.device, dtype: torch.dtype, fused: bool | str, sizes: list[int], warmup: int) -> Tensor:
    """The float32 weights after a few steps along fixed gradients, which every dtype holds exactly."""
    params = [torch.zeros(size, device=device, dtype=dtype, requires_grad=True) for size in sizes]
    sampler = qsgmc.QSGNHT(
        params, 0.05, num_data=3, prior=Lp(1.0, 1.5), warmup=warmup, directions=0, seed=0, fused=fused
    )
    for step in range(warmup + 2):
        for p in params:
            p.grad = (torch.arange(p.numel()) * (step + 1) % 13 - 6.5).div(4).to(p)
        sampler.step()
    return torch.cat([sampler.state[p].get("master", p).detach().cpu() for p in params])


def check(bench: Bench) -> None:
    rows, sizes = [], bench["checked_sizes"]
    for warmup in (0, 4):
        known = chain(torch.device("cpu"), torch.float32, True, sizes, warmup)
        for dtype in DTYPES:
            try:
                gap = (chain(bench.device, dtype, "triton", sizes, warmup) - known).abs().max().item()
            except (RuntimeError, ValueError) as error:
                bench.fail(str(error))
            rows.append({"weights": dtype, "warmup": warmup, "largest difference": gap})
    bench.table(f"The GPU kernel beside the CPU kernel, on {sum(sizes):,} values", rows)
    if not all(row["largest difference"] < TOLERANCE for row in rows):
        bench.fail("the GPU kernel does not take the CPU kernel's steps; use fused=False, and please report this")


def run(bench: Bench) -> None:
    check(bench)
    device, columns = bench.device, {}
    backend = torch.get_device_module(device)
    for axes, model in zip(bench.panels(1, len(bench["gpu_models"]), 4.8, 4), bench["gpu_models"], strict=True):
        widths, dtype = model["widths"] * model.get("repeat", 1), getattr(torch, model.get("dtype", "float32"))
        steps = {name: step_alone(make, perceptron(widths).to(device, dtype)) for name, make in OPTIMIZERS.items()}
        seconds = side_by_side(steps, bench["rounds"], model["calls"], lambda: backend.synchronize(device))
        sizes = [p.numel() for p in perceptron(widths).parameters()]
        label, fused = f"{sum(sizes):,} in {len(sizes)} tensors, {dtype}", seconds["SGD, fused"]
        ratios = {name: time / fused for name, time in seconds.items()}
        columns[label] = {**ratios, "SGD, fused": f"{1e6 * fused:,.0f} us"}
        bars(axes, ratios, f"step() over fused SGD's\n{label}")
    rows = [{"optimizer": name} | {label: column[name] for label, column in columns.items()} for name in OPTIMIZERS]
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    bench.table(f"step() on {name}, as a multiple of fused SGD with momentum", rows)
    bench.save_picture()
