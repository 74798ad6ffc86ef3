"""What a finished run shows: a table and a picture."""

import io
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .config import from_table
from .data import SIDE
from .records import Costs, Result, Timing


def table(result: Result) -> str:
    config = from_table(result["config"])
    lines = [
        f"{config.sampler} on {config.dataset}, seed {result['seed']}, {result['batches']:,} batches",
        f"weights left  {result['weights_left']:,} of {result['weights']:,}",
        f"compression   {result['compression']:.1f}x",
        "",
        f"{result['scored_on'] + ' set':<22}{'accuracy':>9}{'NLL':>8}{'calibration error':>19}",
    ]
    rows = {"posterior mean": result["posterior_mean"], f"ensemble of {result['draws']}": result["ensemble"]}
    for label, scores in rows.items():
        lines.append(f"{label:<22}{scores['accuracy']:>9.2%}{scores['nll']:>8.3f}{scores['ece']:>19.3f}")
    if "costs" in result:
        lines += ["", *_cost_lines(result["costs"], result.get("timing"))]
    if config.sampler == "paper":
        lines += ["", "The paper's Algorithm 3 is biased unless the mass is 1, so this ensemble is not the posterior."]
    return "\n".join(lines)


def _cost_lines(costs: Costs, timing: Timing | None) -> list[str]:
    lines = [f"{'network':<9}{'units':>18}{'multiply-adds':>15}{'file, kB':>10}"]
    for label, cost in (("dense", costs["dense"]), ("compact", costs["compact"])):
        units = "-".join(map(str, cost["units"]))
        lines.append(f"{label:<9}{units:>18}{cost['multiply_adds']:>15,}{cost['bytes'] / 1000:>10,.1f}")
    if timing is not None:
        dense, compact = 1000 * timing["dense_seconds"], 1000 * timing["compact_seconds"]
        lines[0] += f"  inference, ms for {timing['batch']:,} images on the CPU"
        lines[1] += f"  {dense:.2f}"
        lines[2] += f"  {compact:.2f} ({dense / compact:.1f} times as fast)"
    return [*lines, f"{'sparse':<42}{costs['sparse_bytes'] / 1000:>10,.1f}"]


def picture(result: Result, first_layer: Tensor) -> bytes | None:
    """A PNG of the run's course and of what the first layer still uses, or None where matplotlib is not installed."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return None
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    accuracy, compression, used = figure.subplots(1, 3)
    history = result["history"]
    batches = [point["batches"] for point in history]
    accuracy.plot(batches, [100 * point["accuracy"] for point in history])
    accuracy.set(title="Accuracy of the current weights", xlabel="batches", ylabel="%")
    compression.semilogy(batches, [point["compression"] for point in history])
    compression.set(title="Compression", xlabel="batches", ylabel="all weights / weights left")
    for axes in (accuracy, compression):
        axes.axvline(
            from_table(result["config"]).sparsify.batches, color="grey", linestyle=":", label="pruned; sampling starts"
        )
    compression.legend(loc="lower right")
    if first_layer.ndim == 2:
        counts = (first_layer != 0).sum(0).view(SIDE, SIDE)
        figure.colorbar(used.imshow(counts.numpy(), cmap="Blues"), label="weights on the pixel")
        title = f"{int(counts.count_nonzero())} of {SIDE * SIDE} pixels still used"
    else:
        framed, size = F.pad(first_layer[:, 0], (1, 1, 1, 1), value=math.nan), float(first_layer.abs().max())
        grid = torch.cat([torch.cat(row.unbind(), 1) for row in framed.split(5)])
        used.set_facecolor("grey")
        figure.colorbar(used.imshow(grid.numpy(), cmap="RdBu", vmin=-size, vmax=size), label="weight")
        title = f"{int(first_layer.flatten(1).any(1).sum())} of {len(first_layer)} first filters still used"
    used.set(title=title, xticks=[], yticks=[])
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()
