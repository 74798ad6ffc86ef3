"""Low-rank plus sparse denoising of scikit-image's `camera` (CC0, by Lav Varshney), with 20% of it set to white."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from skimage import data
from torch import Tensor

import qsgmc
from qsgmc.mass import LogNormal
from qsgmc.priors import Lp, Normal

from .baselines import pyro_nuts
from .harness import Bench

# The paper's PSNR at median masses 1, 10 and 100, on an image of its own.
PAPER = {"HMC": (17.03, 23.61, 14.94), "S-QHMC": (23.96, 23.98, 23.72), "D-QHMC": (24.06, 23.94, 23.80)}


class Model:
    """`mu / 2 * |Y - AB - S|^2 + |A|^2 / 2 + |B|^2 / 2 + 10 * |S|_(1/2)`, started at the SVD of `Y`."""

    def __init__(self, bench: Bench) -> None:
        image = torch.tensor(data.camera() / 255.0)
        self.clean = torch.nn.functional.adaptive_avg_pool2d(image[None], bench["side"])[0]
        self.noisy = torch.where(torch.rand(self.clean.shape) < 0.2, 1.0, self.clean)
        left, values, right = torch.linalg.svd(self.noisy)
        rank, self.mu = bench["rank"], bench["mu"]
        self.singular_values, roots = values[:rank], values[:rank].sqrt()
        self.start = {"a": left[:, :rank] * roots, "b": roots[:, None] * right[:rank]}
        # Zero would be a local minimum of the l-1/2 term, which no descent leaves.
        self.start["s"] = torch.rand_like(self.noisy)
        self.rounding = bench["rounding"]
        self.priors = {"a": Normal(1.0), "b": Normal(1.0), "s": Lp(bench["sparsity"])}

    def loss(self, v: dict[str, Tensor]) -> Tensor:
        return self.mu / 2 * (self.noisy - v["a"] @ v["b"] - v["s"]).square().sum()

    def psnr(self, image: Tensor) -> float:
        return -10 * math.log10((image.clamp(0, 1) - self.clean).square().mean().nan_to_num(1.0))

    def run(self, make: Any, steps: int, burn_in: int, masses: dict[str, Any] | None = None) -> Tensor:
        """The low-rank part, averaged over the steps after the burn-in."""
        v = {name: value.contiguous().clone().requires_grad_() for name, value in self.start.items()}
        own = {name: {"mass": masses[name]} if masses else {} for name in v}
        sampler, total = make([{"params": v[name], "prior": self.priors[name], **own[name]} for name in v]), 0.0

        # At the spike no path goes downhill, so the descents round its tip off, in the energy as in the force.
        sparse = sampler.param_groups[-1]
        descends = sparse["temperature"] == 0
        if descends:
            sparse["prior"] = None

        def closure() -> Tensor:
            sampler.zero_grad()
            loss = self.loss(v)
            if descends:
                loss = loss + self.priors["s"].strength * (v["s"].square() + self.rounding**2).sqrt().sqrt().sum()
            loss.backward()
            return loss

        for step in range(steps):
            try:
                sampler.step(closure)
            except FloatingPointError:
                return torch.full_like(self.clean, torch.nan)
            if step >= burn_in:
                total = total + (v["a"] @ v["b"]).detach()
        return total / (steps - burn_in)


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("denoising", __doc__, argv)
    model, paths = Model(bench), (bench["paths"], bench["burn_in"])
    jobs: dict[tuple[str, Any], Any] = {}
    for mu in bench["median_exponents"]:
        laws = {"HMC": 10.0**mu, "S-QHMC": LogNormal(mu, 1), "D-QHMC": LogNormal(mu, 1, diagonal=True)}
        for name, law in laws.items():
            # Temperature 0 is no momentum, as in the authors' code.
            jobs[f"{name}, T = 0", mu] = (lambda groups, law=law: qsgmc.QHMC(groups, mass=law, temperature=0), *paths)
        jobs["S-QHMC, T = 1", mu] = (
            lambda groups, law=laws["S-QHMC"]: qsgmc.QHMC(groups, mass=law, reparametrize=False),
            *paths,
        )
        law = LogNormal(mu, 0.25, 10.0**mu / 4)
        jobs["QSGNHT, T = 1", mu] = (
            lambda groups, law=law: qsgmc.QSGNHT(groups, bench["lr"], num_data=1, mass=law),
            *(5 * n for n in paths),
        )
    side, values = len(model.clean), model.singular_values
    metric = {"a": values.repeat(side), "b": values.repeat_interleave(side), "s": values.median()}
    jobs["RMHMC, T = 0", None] = (lambda groups: qsgmc.HMC(groups, temperature=0), *paths, metric)
    images = {key: model.run(*job) for key, job in bench.progress(jobs.items())}

    def energy(v: dict[str, Tensor]) -> Tensor:
        return model.loss(v) + sum(prior.energy(v[name]) for name, prior in model.priors.items())

    nuts = pyro_nuts(energy, model.start, *bench["nuts"], full_mass=False, max_tree_depth=bench["tree_depth"]).draws
    images["NUTS", None] = torch.as_tensor(nuts["a"] @ nuts["b"]).mean((0, 1))

    svd = model.start["a"] @ model.start["b"]
    images = {("clean", None): model.clean, ("corrupted", None): model.noisy, ("SVD", None): svd, **images}
    rows = []
    for axes, ((name, mu), image) in zip(
        panels := bench.panels(math.ceil(len(images) / 5), 5, 2.4, 2.6), images.items(), strict=False
    ):
        title = name if mu is None else f"{name}, m {10**mu}"
        if name != "clean":
            method, psnr = name.removesuffix(", T = 0"), model.psnr(image)
            paper = PAPER[method][mu] if method in PAPER else {"NUTS": 17.01, "RMHMC": 22.40}.get(method, "")
            gain = psnr - model.psnr(svd)
            rows.append(
                {
                    "method": name,
                    "median mass": "" if mu is None else 10**mu,
                    "PSNR": f"{psnr:.2f}",
                    "over SVD": gain,
                    "paper": str(paper),
                }
            )
            title += f"\n{psnr:.1f} dB"
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=9)
    for axes in panels:
        axes.axis("off")
    bench.table("PSNR in dB", rows)
    bench.save_picture()


if __name__ == "__main__":
    main()
