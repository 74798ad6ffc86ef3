"""The variance on a standard normal: of Algorithm 3 and QSGNHT over masses, and under gradient noise."""

from collections.abc import Sequence

import torch

import qsgmc

from .harness import Bench


def variance(method: str, mass: float, bench: Bench) -> float:
    x = torch.randn(10, dtype=torch.float64).requires_grad_()
    if method == "QSGNHT":
        sampler = qsgmc.QSGNHT(
            [x], 0.01, num_data=1, mass=qsgmc.mass.LogNormal(torch.tensor(mass).log10(), 0.25, mass / 4)
        )
        steps = 5 * bench["paths"]
    else:
        sampler = qsgmc.PaperQSGNHT(
            [x], bench["paper_lr"] * min(mass, 1) ** 0.5, mass=mass, metropolis="without" not in method
        )
        steps = bench["paths"]

    def closure() -> torch.Tensor:
        x.grad = x.detach().clone()
        return x.grad.square().sum() / 2

    squares = [sampler.step(closure).item() / 5 for _ in range(steps)]
    return torch.tensor(squares[steps // 5 :]).mean().item()


def under_gradient_noise(bench: Bench) -> None:
    methods = {
        "SGHMC": (qsgmc.SGHMC, {}),
        "SGNHT": (qsgmc.SGNHT, {}),
        "QSGNHT": (qsgmc.QSGNHT, {}),
        "QSGNHT, sigma 0.5, floor 0.1": (qsgmc.QSGNHT, {"mass": qsgmc.mass.LogNormal(0, 0.5, 0.1)}),
    }
    row = {}
    for name, (kind, options) in bench.progress(methods.items(), "gradient noise"):
        x, squares = torch.randn(1000).requires_grad_(), []
        sampler = kind([x], 0.01, num_data=1, **options)
        for _ in range(bench["paths"]):
            x.grad = x.detach() + 5.5 * torch.randn(1000)
            sampler.step()
            squares.append(x.detach().square().mean())
        row[name] = torch.stack(squares[len(squares) // 5 :]).mean().item()
    bench.table("Variance in 1,000 dimensions at lr 0.01, under gradient noise of sd 5.5", [row])


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("bias", __doc__, argv)
    methods = ("Algorithm 3", "Algorithm 3 without its Metropolis test", "QSGNHT")
    rows = [{"mass": m} | {name: variance(name, m, bench) for name in methods} for m in bench.progress(bench["masses"])]
    bench.table("Variance in ten dimensions; the truth is 1", rows)
    under_gradient_noise(bench)
    (axes,) = bench.panels(1, 1, 5, 3.5)
    for name in methods:
        axes.loglog(bench["masses"], [row[name] for row in rows], "o-", label=name)
    axes.axhline(1, color="black", linestyle=":")
    axes.set(xlabel="mass", ylabel="variance", title="N(0, I) in ten dimensions")
    axes.legend(fontsize=8)
    bench.save_picture()


if __name__ == "__main__":
    main()
