"""The paper's synthetic targets, each scored against its exact distribution."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from qsgmc.mass import LogNormal, Mixture

from .baselines import Energy, randomised, run_qhmc, tempered
from .harness import Bench, bars


class Exact:
    """The distribution `exp(-energy)` on a line, by quadrature."""

    def __init__(self, energy: Energy, reach: float) -> None:
        grid = torch.linspace(-reach, reach, 400_001, dtype=torch.float64)
        self.grid, self.weights = grid.numpy(), (-energy(grid[:, None])).softmax(0).numpy()

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.grid, self.weights.cumsum())

    def draw_on(self, axes: Any, draws: dict[str, Tensor], span: tuple[float, float], title: str) -> None:
        for label, values in draws.items():
            axes.hist(values.flatten().numpy(), 60, span, density=True, histtype="step", label=label)
        axes.plot(
            self.grid[::200], self.weights[::200] / (self.grid[1] - self.grid[0]), "k--", linewidth=1, label="exact"
        )
        axes.set(xlim=span, title=title, xlabel="x")
        axes.legend(fontsize=7)


def ks(draws: Tensor, cdf: Any) -> float:
    return stats.ks_1samp(draws.flatten().numpy(), cdf, method="asymp").statistic


def second_half(
    bench: Bench, energy: Energy, start: list[float], mass: Any, control: Any = None, **options: Any
) -> Tensor:
    points = torch.tensor(start, dtype=torch.float64).repeat(bench["chains"], 1)
    draws = run_qhmc(energy, points, bench["paths"], mass, control, **options)
    return draws[:, draws.shape[1] // 2 :]


def lp_targets(bench: Bench, panels: list[Any]) -> None:
    rows = []
    for (p, strength), mu in bench.progress(itertools.product(bench["lp_targets"], bench["median_exponents"]), "l-p"):
        exact = stats.gennorm(p, scale=strength ** (-1 / p))

        def energy(x: Tensor, p: float = p, strength: float = strength) -> Tensor:
            return strength * x[:, 0].abs() ** p

        laws = {"HMC": 10.0**mu, "QHMC": LogNormal(mu, bench["sigma"])}
        scores = {name: ks(second_half(bench, energy, [0.1], law), exact.cdf) for name, law in laws.items()}
        rows.append({"energy": f"{strength:g} abs(x)^{p:g}", "median mass": 10.0**mu, **scores})
    bench.table("l-p targets: KS distance", rows)
    for axes, (name, own) in zip(panels, itertools.groupby(rows, lambda row: row["energy"]), strict=False):
        points = list(own)
        for method in ("HMC", "QHMC"):
            axes.loglog([row["median mass"] for row in points], [row[method] for row in points], "o-", label=method)
        axes.set(title=name, xlabel="median mass", ylabel="KS distance", ylim=(1e-3, 1))
        axes.legend()


def two_slopes(bench: Bench, axes: Any) -> None:
    rows = []
    for slope in bench.progress((1, 1000), "two slopes"):
        row: dict[str, Any] = {"energy": f"{slope} abs(x)"}
        # At lr 0.03 neither mass can move on the steep slope at all, so the paper's picture needs a smaller one.
        for name, law in {"HMC, m = 0.01": 0.01, "HMC, m = 1": 1.0, "QHMC, either": Mixture([0.01, 1.0])}.items():
            draws = second_half(
                bench, lambda x, s=slope: s * x[:, 0].abs(), [0.1 / slope], law, lr=bench["two_slopes_lr"]
            )
            row[name] = ks(slope * draws, stats.laplace.cdf)
        rows.append(row)
    bench.table(f"A gentle and a steep slope, lr {bench['two_slopes_lr']}: KS distance", rows)
    bars(
        axes, {name: max(row[name] for row in rows) for name in list(rows[0])[1:]}, "Two slopes: the worse KS distance"
    )


def spiky_well(bench: Bench, axes: Any) -> None:
    def energy(x: Tensor) -> Tensor:
        x = x[:, 0]
        return (-x - 3).relu() + (x - 1).relu() + 8 * (x * (x - 1)).clamp_max(0)

    exact, rows = Exact(energy, 30), []
    for mu in bench.progress(bench["well_exponents"], "well"):
        laws = {"HMC": 10.0**mu, "QHMC": LogNormal(mu, bench["sigma"])}
        draws = {name: second_half(bench, energy, [0.0], law) for name, law in laws.items()}
        rows.append({"median mass": 10.0**mu, **{name: ks(values, exact.cdf) for name, values in draws.items()}})
    bench.table("The smooth and spiky well: KS distance", rows)
    exact.draw_on(axes, draws, (-7, 5), f"Spiky well, median mass {10.0**mu:g}")


def double_well(bench: Bench, escapes: Any, densities: Any) -> None:
    def energy(x: Tensor) -> Tensor:
        return x[:, 0] ** 4 - 4 * x[:, 0] ** 2

    exact, rows, pooled = Exact(energy, 4), [], {}
    start = torch.full((bench["particles"], 1), 2**0.5, dtype=torch.float64)
    methods = {"HMC": (1.0, None), "tempered HMC": (1.0, tempered)} | {
        f"QHMC, sigma {s}": (LogNormal(0, s), None) for s in (1, 2, 3)
    }
    for name, (law, control) in bench.progress(methods.items(), "double well"):
        draws = pooled[name] = run_qhmc(energy, start, bench["paths"], law, control)[..., 0]
        escaped = (draws < 0).cummax(1).values.double().mean(0)
        distances = [
            stats.wasserstein_distance(chain, exact.grid[::200], None, exact.weights[::200]) for chain in draws
        ]
        rows.append(
            {
                "method": name,
                "escaped by a fifth of the run": escaped[len(escaped) // 5].item(),
                "Wasserstein, 20th percentile": np.percentile(distances, 20),
                "median": np.median(distances),
                "KS, all particles": ks(draws[:, draws.shape[1] // 2 :], exact.cdf),
            }
        )
        escapes.plot(np.linspace(0, bench["paths"], len(escaped)), escaped, label=name)
    bench.table("The double well, median mass 1", rows)
    escapes.set(title="Double well: share escaped", xlabel="paths")
    escapes.legend(fontsize=7)
    exact.draw_on(
        densities, {name: pooled[name] for name in ("HMC", "tempered HMC", "QHMC, sigma 2")}, (-2.5, 2.5), "Double well"
    )


def two_dimensions(
    bench: Bench, title: str, energy: Energy, cdfs: list[Any], methods: dict[str, Any], axes: Any
) -> None:
    rows = []
    for name, (law, control) in bench.progress(methods.items(), title):
        draws = second_half(bench, energy, [0.0, 0.0], law, control)
        single = [max(ks(chain[:, i], cdf) for i, cdf in enumerate(cdfs)) for chain in draws]
        pooled = max(ks(draws[..., i], cdf) for i, cdf in enumerate(cdfs))
        rows.append({"method": name, "one chain, median": np.median(single), "all chains": pooled})
    bench.table(f"{title}: KS distance of the worse coordinate", rows)
    bars(axes, {row["method"]: row["one chain, median"] for row in rows}, f"{title}: KS")


def gaussians(bench: Bench, first: Any, second: Any) -> None:
    wide = torch.tensor([0.01, 1.0], dtype=torch.float64)
    methods = {
        "HMC": (0.01, None),
        "randomised HMC": (0.01, randomised()),
        "RMHMC": (0.1 * wide.diag(), None),
        "S-QHMC": (LogNormal(-2, 1), None),
        "D-QHMC": (LogNormal([-3, -1], 1, diagonal=True), None),
    }
    two_dimensions(
        bench,
        "Ill-conditioned",
        lambda x: x.square() @ wide / 2,
        [stats.norm(0, 10).cdf, stats.norm.cdf],
        methods,
        first,
    )

    def mixture(x: Tensor) -> Tensor:
        return -torch.logaddexp(-x.square() @ wide / 2, -x.square() @ wide.flip(0) / 2)

    methods = {
        "HMC": (0.02, None),
        "randomised HMC": (0.02, randomised()),
        "RMHMC": (0.1 * wide.flip(0).diag(), None),
        "D-QHMC": (LogNormal(-2, 1, diagonal=True), None),
        "M-QHMC": (Mixture([0.1 * wide.diag(), 0.1 * wide.flip(0).diag()]), None),
    }
    two_dimensions(
        bench,
        "Two Gaussians",
        mixture,
        [lambda x: (stats.norm.cdf(x) + stats.norm.cdf(x / 10)) / 2] * 2,
        methods,
        second,
    )


def adaptation(bench: Bench, axes: Any) -> None:
    def energy(x: Tensor) -> Tensor:
        return (-x[:, 0]).relu() + bench["right_slope"] * x[:, 0].relu()

    # The library has no mass that depends on the position, so each chain takes one of two paths from its place.
    def explicit() -> Tensor:
        x, draws = torch.full((bench["chains"], 1), 0.1, dtype=torch.float64), []
        for _ in range(bench["paths"]):
            x = torch.where(x < 0, run_qhmc(energy, x, 1, 0.1)[:, 0], run_qhmc(energy, x, 1, 1.0)[:, 0])
            draws.append(x)
        return torch.stack(draws[len(draws) // 2 :], 1)

    exact = Exact(energy, 30)
    draws = {"explicit": explicit(), "implicit": second_half(bench, energy, [0.1], Mixture([0.1, 1.0]))}
    rows = [
        {"adaptation": name, "KS": ks(x, exact.cdf), "share above 0": (x > 0).double().mean().item()}
        for name, x in draws.items()
    ]
    bench.table(
        "A mass chosen by position, or at random", [*rows, {"adaptation": "exact", "share above 0": 1 - exact.cdf(0.0)}]
    )
    exact.draw_on(axes, draws, (-5, 2), "Mass adaptation")


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("synthetic", __doc__, argv)
    panels = bench.panels(2, 5)
    lp_targets(bench, panels[:3])
    two_slopes(bench, panels[3])
    spiky_well(bench, panels[4])
    double_well(bench, *panels[5:7])
    gaussians(bench, *panels[7:9])
    adaptation(bench, panels[9])
    bench.save_picture()


if __name__ == "__main__":
    main()
