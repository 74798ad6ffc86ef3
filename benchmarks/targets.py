"""Posteriors that are hard to sample, each with reference draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import qsgmc
from qsgmc import constraints

from .problems import POSTERIORS, posterior, read_posterior

Values = dict[str, Tensor]
DOUBLE = {"dtype": torch.float64}
_EXACT_DRAWS = 200_000


@dataclass
class Target:
    log_prob: Callable[[Values], Tensor]
    init: Values
    # As (draw, value), for the values that are judged: those of `init`, or else all that `derived` gives.
    reference: np.ndarray
    constraints: dict[str, Any] = field(default_factory=dict)
    derived: Callable[[Values], Values] | None = None

    def sample(self, **options: Any) -> qsgmc.Samples:
        options = {"constraints": self.constraints, "derived": self.derived, "progress": False, **options}
        return qsgmc.sample(self.log_prob, self.init, **options)

    def columns(self, samples: qsgmc.Samples) -> np.ndarray:
        """As (chain, draw, value)."""
        names = [name for name in samples if name not in self.init] or list(self.init)
        return torch.cat([(draws := samples[name]).reshape(*draws.shape[:2], -1) for name in names], 2).numpy()


def _ones(**shapes: tuple[int, ...]) -> Values:
    return {name: torch.ones(shape, **DOUBLE) for name, shape in shapes.items()}


def _normal(x: Tensor, mean: Any, sd: Any) -> Tensor:
    """The log density of all of `x`, up to a constant."""
    return -(((x - mean) / sd) ** 2 / 2 + (sd.log() if isinstance(sd, Tensor) else 0)).sum()


def _read(folder: Path, data_name: str, draws_name: str) -> tuple[Values, np.ndarray]:
    data, reference = read_posterior(folder, data_name, draws_name)
    return {key: torch.from_numpy(value) for key, value in data.items()}, reference


def smooth(folder: Path, name: str) -> Target:
    model = posterior(folder, name)
    derived = (lambda v: {"all": _effects(v["mu"] + v["tau"] * v["eta"], v)}) if "eta" in model.shapes else None
    return Target(model.log_prob(torch), model.init(), model.reference, {model.scale: constraints.positive}, derived)


def _effects(theta: Tensor, v: Values) -> Tensor:
    return torch.cat([theta, v["mu"][None], v["tau"][None]])


def centred_schools(folder: Path) -> Target:
    d, reference = _read(folder, *POSTERIORS["eight schools"])

    def log_prob(v: Values) -> Tensor:
        prior = _normal(v["theta"], v["mu"], v["tau"]) + _normal(v["mu"], 0, 5) - torch.log1p(v["tau"] ** 2 / 25)
        return prior + _normal(d["y"], v["theta"], d["sigma"])

    reference[:, -1] = np.log(reference[:, -1])  # the neck shows only in the logarithm
    init, bounds = _ones(theta=(8,), mu=(), tau=()), {"tau": constraints.positive}
    return Target(
        log_prob, init, reference, bounds, lambda v: {"all": _effects(v["theta"], v | {"tau": v["tau"].log()})}
    )


def gp_pois_regr(folder: Path) -> Target:
    d, reference = _read(folder, "gp_pois_regr", "gp_pois_regr-gp_pois_regr")
    squares, jitter = (d["x"][:, None] - d["x"]) ** 2, 1e-10 * torch.eye(len(d["x"]), **DOUBLE)

    def latent(v: Values) -> Tensor:
        return torch.linalg.cholesky(v["alpha"] ** 2 * (-squares / (2 * v["rho"] ** 2)).exp() + jitter) @ v["white"]

    def log_prob(v: Values) -> Tensor:
        prior = 24 * v["rho"].log() - 4 * v["rho"] + _normal(v["alpha"], 0, 2) + _normal(v["white"], 0, 1)
        return prior + (d["k"] * (f := latent(v)) - f.exp()).sum()

    def derived(v: Values) -> Values:
        return {"all": torch.cat([v["rho"][None], v["alpha"][None], latent(v)])}

    init = _ones(rho=(), alpha=()) | {"white": torch.zeros_like(d["x"])}
    return Target(log_prob, init, reference, dict.fromkeys(("rho", "alpha"), constraints.positive), derived)


def hmm_example(folder: Path) -> Target:
    d, reference = _read(folder, "hmm_example", "hmm_example-hmm_example")
    centres = torch.tensor([3.0, 10.0], **DOUBLE)

    def log_prob(v: Values) -> Tensor:
        (forward, *emissions), moves = -((d["y"][:, None] - v["mu"]) ** 2) / 2, v["theta"].log().T
        for emission in emissions:
            forward = (forward + moves).logsumexp(1) + emission
        return forward.logsumexp(0) + _normal(v["mu"], centres, 1)

    init = {"theta": torch.full((2, 2), 0.5, **DOUBLE), "mu": torch.tensor([1.0, 2.0], **DOUBLE)}
    return Target(log_prob, init, reference, {"theta": constraints.simplex, "mu": constraints.positive_ordered})


def lotka_volterra(folder: Path) -> Target:
    """The logarithms of the populations, by the Runge-Kutta method in steps of half a year."""
    d, reference = _read(folder, "hudson_lynx_hare", "hudson_lynx_hare-lotka_volterra")
    observed, signs = torch.cat([d["y_init"][None], d["y"]]).log(), torch.tensor([1.0, -1.0], **DOUBLE)
    means, sds = torch.tensor([[1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]], **DOUBLE)

    def log_prob(v: Values) -> Tensor:
        growth, meeting = v["theta"][::2] * signs / 2, v["theta"][1::2] * -signs / 2
        path = [z := v["z_init"].log()]
        for _ in range(2 * len(d["y"])):
            slopes = [growth.addcmul(meeting, z.exp().flip(0))]
            for share in (0.5, 0.5, 1):
                slopes.append(growth.addcmul(meeting, z.add(slopes[-1], alpha=share).exp().flip(0)))
            path.append(z := z.add((slopes[0] + slopes[3]).add(slopes[1] + slopes[2], alpha=2), alpha=1 / 6))
        prior = _normal(v["theta"], means, sds) + _normal(v["sigma"].log(), -1, 1) + _normal(path[0], math.log(10), 1)
        return prior - v["sigma"].log().sum() - path[0].sum() + _normal(observed, torch.stack(path[::2]), v["sigma"])

    init = {"theta": means, "z_init": torch.full((2,), 10.0, **DOUBLE), **_ones(sigma=(2,))}
    return Target(log_prob, init, reference, dict.fromkeys(init, constraints.positive))


def one_comp_mm_elim_abs(folder: Path) -> Target:
    """By the implicit midpoint rule, which is a quadratic here, since the equation is stiff for a small `K_m`."""
    d, reference = _read(folder, "one_comp_mm_elim_abs", "one_comp_mm_elim_abs-one_comp_mm_elim_abs")
    times = torch.linspace(0, d["times"][-1], 3 * len(d["times"]) + 1, **DOUBLE)

    def log_prob(v: Values) -> Tensor:
        doses = (-v["k_a"] * times).exp().diff() * (-d["D"] / d["V"] / 2)
        path, k = [torch.zeros_like(v["K_m"])], v["K_m"]
        loss = k + times[1] * v["V_m"] / d["V"] / 2
        for dose in doses:
            gap = (level := path[-1] + dose) - loss
            path.append(gap + (gap * gap).addcmul(level, k, value=4).sqrt() - path[-1])
        prior = -torch.stack(list(v.values())).square().log1p().sum()
        return prior + _normal(d["C_hat"].log(), torch.stack(path[3::3]).log(), v["sigma"])

    # Their tails are too heavy for a mean, so their logarithms are judged.
    init = _ones(k_a=(), K_m=(), V_m=(), sigma=())
    bounds = dict.fromkeys(init, constraints.positive)
    return Target(log_prob, init, np.log(reference), bounds, lambda v: {"logs": torch.stack(list(v.values())).log()})


def _exact_normals(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def funnel(_: Path) -> Target:
    """Neal's. The other nine values are judged in units of their scale: their own sd would need a million draws."""
    return Target(
        lambda v: _normal(v["v"], 0, 3) + _normal(v["x"], 0, (v["v"] / 2).exp()),
        {"v": torch.zeros((), **DOUBLE), "x": torch.zeros(9, **DOUBLE)},
        _exact_normals(_EXACT_DRAWS, 10) * np.array([3] + [1] * 9),
        derived=lambda v: {"all": torch.cat([v["v"][None], v["x"] / (v["v"] / 2).exp()])},
    )


def banana(_: Path) -> Target:
    y, noise = _exact_normals(2, _EXACT_DRAWS)
    init = {"x": torch.zeros((), **DOUBLE), "y": torch.zeros((), **DOUBLE)}
    reference = np.stack([y**2 + 0.5 * noise, y], 1)
    return Target(lambda v: _normal(v["y"], 0, 1) + _normal(v["x"], v["y"] ** 2, 0.5), init, reference)


def autoregression(_: Path, size: int = 1000, rho: float = 0.99) -> Target:
    def log_prob(v: Values) -> Tensor:
        return _normal(v["x"][0], 0, 1) + _normal(v["x"][1:], rho * v["x"][:-1], math.sqrt(1 - rho**2))

    reference = np.broadcast_to(torch.special.ndtri((torch.arange(2000) + 0.5) / 2000)[:, None].numpy(), (2000, size))
    return Target(log_prob, {"x": torch.zeros(size, **DOUBLE)}, reference)


TARGETS: dict[str, Callable[[Path], Target]] = {
    **{name: lambda folder, name=name: smooth(folder, name) for name in POSTERIORS},  # type: ignore[misc]
    **{make.__name__: make for make in (gp_pois_regr, hmm_example, lotka_volterra, one_comp_mm_elim_abs)},
    **{"funnel": funnel, "centred schools": centred_schools, "banana": banana, "AR(1)": autoregression},
}
