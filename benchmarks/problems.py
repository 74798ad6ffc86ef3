"""Posteriors with known answers: four from posteriordb, and the paper's bridge regression."""

import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

import qsgmc

POSTERIORS = {
    "eight schools": ("eight_schools", "eight_schools-eight_schools_noncentered"),
    "kidiq": ("kidiq", "kidiq-kidscore_momiq"),
    "arK": ("arK", "arK-arK"),
    "sblrc": ("sblrc", "sblrc-blr"),
}


@dataclass
class Posterior:
    """A model that runs on torch and on JAX alike. `scale` names its one positive variable."""

    name: str
    data: dict[str, np.ndarray]
    shapes: dict[str, tuple[int, ...]]
    scale: str
    # Stan's draws, as (draw, value).
    reference: np.ndarray

    def log_prob(self, xp: Any) -> Callable[[dict[str, Any]], Any]:
        """The log density of constrained values, in the array library `xp`."""
        d = {key: xp.asarray(value) for key, value in self.data.items()}

        def regression(v: dict[str, Any], offset: Any = None) -> Any:
            residuals = d["y"] - d["X"] @ v["beta"] if offset is None else d["y"] - d["X"] @ v["beta"] - offset
            return -(residuals @ residuals) / (2 * v["sigma"] ** 2) - len(d["y"]) * xp.log(v["sigma"])

        def schools(v: dict[str, Any]) -> Any:
            residuals = (d["y"] - v["mu"] - v["tau"] * v["eta"]) / d["sigma"]
            return -(residuals @ residuals + v["eta"] @ v["eta"]) / 2 - v["mu"] ** 2 / 50 - xp.log1p(v["tau"] ** 2 / 25)

        def cauchy(v: dict[str, Any]) -> Any:
            return -xp.log1p(v["sigma"] ** 2 / 2.5**2)

        return {
            "eight schools": schools,
            "kidiq": lambda v: regression(v) + cauchy(v),
            "arK": lambda v: regression(v, v["alpha"]) + cauchy(v) - (v["beta"] @ v["beta"] + v["alpha"] ** 2) / 200,
            "sblrc": lambda v: regression(v) - (v["beta"] @ v["beta"] + v["sigma"] ** 2) / 200,
        }[self.name]

    def columns(self, draws: Any) -> np.ndarray:
        """Draws by name as (chain, draw, value), in the order of `reference`."""
        values = {name: np.asarray(draws[name]) for name in self.shapes}
        values = {name: v.reshape(*v.shape[:2], -1) for name, v in values.items()}
        if "eta" in values:
            values["eta"] = values["mu"] + values["tau"] * values["eta"]
        return np.concatenate(list(values.values()), axis=-1)

    def errors(self, columns: np.ndarray) -> tuple[float, float]:
        """The worst error of a mean, in reference sds, and the worst relative error of an sd."""
        flat, sd = columns.reshape(-1, columns.shape[-1]), self.reference.std(0)
        return np.abs((flat.mean(0) - self.reference.mean(0)) / sd).max(), np.abs(flat.std(0) / sd - 1).max()

    def init(self) -> dict[str, Tensor]:
        """A cold start: zeros, and a scale of 1."""
        return {k: torch.full(shape, float(k == self.scale), dtype=torch.float64) for k, shape in self.shapes.items()}

    def sample(self, package: Any = qsgmc, **options: Any) -> qsgmc.Samples:
        bounds = {self.scale: constraints.positive}
        return package.sample(self.log_prob(torch), self.init(), constraints=bounds, progress=False, **options)


def _unzip(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(path.stem))


def read_posterior(folder: Path, data_name: str, draws_name: str) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The data, and Stan's draws as (draw, value)."""
    root = folder / "posterior_database"
    data = {k: np.array(v, dtype=float) for k, v in _unzip(root / f"data/data/{data_name}.json.zip").items()}
    chains = _unzip(root / f"reference_posteriors/draws/draws/{draws_name}.json.zip")
    reference = np.concatenate([np.array(list(chain.values())).T for chain in chains])
    return data, reference


def posterior(folder: Path, name: str) -> Posterior:
    """`folder` is a checkout of stan-dev/posteriordb."""
    data, reference = read_posterior(folder, *POSTERIORS[name])
    if name == "eight schools":
        return Posterior(name, data, {"eta": (8,), "mu": (), "tau": ()}, "tau", reference)
    if name == "kidiq":
        data = {"y": data["kid_score"], "X": np.stack([np.ones_like(data["mom_iq"]), data["mom_iq"]], axis=1)}
    elif name == "arK":
        lags, series = int(data["K"]), data["y"]
        data = {"y": series[lags:], "X": np.stack([series[lags - k : -k] for k in range(1, lags + 1)], axis=1)}
    shapes = ({"alpha": ()} if name == "arK" else {}) | {"beta": data["X"].shape[1:], "sigma": ()}
    return Posterior(name, data, shapes, "sigma", reference)


class Bridge:
    """`mu / 2 * mean squared error` on the first 300 rows of the diabetes data, standardised over all 442."""

    FEATURES = ("AGE", "SEX", "BMI", "BP", "S1", "S2", "S3", "S4", "S5", "S6")

    def __init__(self, mu: float = 100.0) -> None:
        from sklearn.datasets import load_diabetes

        x, y = (torch.tensor((a - a.mean(0)) / a.std(0)) for a in load_diabetes(return_X_y=True))
        self.mu, self.x, self.y, self._test = mu, x[:300], y[:300], (x[300:], y[300:])

    def loss(self, weights: Tensor) -> Tensor:
        return self.mu / 2 * (weights @ self.x.T - self.y).square().mean(-1)

    def test_error(self, weights: Tensor) -> Tensor:
        """What the paper calls MSE: half the mean squared error."""
        return (weights @ self._test[0].T - self._test[1]).square().mean(-1) / 2


def ess_and_rhat(columns: Any) -> tuple[float, float]:
    """The smallest bulk ESS and the largest R-hat of draws shaped (chain, draw, value)."""
    table = qsgmc.Samples({"x": torch.as_tensor(np.array(columns))}).summary()
    return table["ess_bulk"].min(), table["r_hat"].max()
