"""What a finished run shows: a table and a picture."""

import io

from torch import Tensor

from .config import from_table
from .data import SIDE
from .records import Result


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
    if config.sampler == "paper":
        lines += ["", "The paper's Algorithm 3 is biased unless the mass is 1, so this ensemble is not the posterior."]
    return "\n".join(lines)


def picture(result: Result, first_layer: Tensor) -> bytes | None:
    """A PNG of the run's course and of the pixels still used, or None where matplotlib is not installed."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return None
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    accuracy, compression, pixels = figure.subplots(1, 3)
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
    counts = (first_layer != 0).sum(0).view(SIDE, SIDE)
    figure.colorbar(pixels.imshow(counts.numpy(), cmap="Blues"), label="weights on the pixel")
    pixels.set(title=f"{int(counts.count_nonzero())} of {SIDE * SIDE} pixels still used", xticks=[], yticks=[])
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()
