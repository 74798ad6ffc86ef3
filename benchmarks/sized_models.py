"""Posteriors of ordinary sizes, on simulated data. Each runs on torch and on JAX alike, in free variables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

Values = dict[str, Any]


class SizedModel(NamedTuple):
    shapes: dict[str, tuple[int, ...]]
    data: dict[str, np.ndarray]
    # Of the array library, the data in its arrays, and the values.
    formula: Callable[[Any, Values, Values], Any]

    def on(self, xp: Any) -> tuple[Callable[[Values], Any], Values]:
        """The log density, and a start at zero."""
        data = {name: xp.asarray(values) for name, values in self.data.items()}
        start = {name: xp.asarray(np.zeros(shape)) for name, shape in self.shapes.items()}
        return lambda values: self.formula(xp, data, values), start


def _normal(xp: Any, residuals: Any, log_sd: Any) -> Any:
    return -((residuals * xp.exp(-log_sd)) ** 2 / 2 + log_sd).sum()


def _standard(*values: Any) -> Any:
    return -sum((each**2).sum() for each in values) / 2


def _softplus(xp: Any, x: Any) -> Any:
    return torch.nn.functional.softplus(x) if xp is torch else xp.logaddexp(x, 0)


def logistic(rows: int, random: np.random.Generator) -> SizedModel:
    """25 inputs, any two with a correlation of 0.3."""
    inputs = 0.7**0.5 * random.standard_normal((rows, 25)) + 0.3**0.5 * random.standard_normal((rows, 1))
    labels = random.logistic(size=rows) < inputs @ random.normal(0, 0.4, 25)

    def formula(xp: Any, d: Values, v: Values) -> Any:
        logits = d["X"] @ v["beta"]
        return (d["y"] * logits - _softplus(xp, logits)).sum() + _standard(v["beta"] / 2.5)

    return SizedModel({"beta": (25,)}, {"X": inputs, "y": labels.astype(float)}, formula)


def groups(rows: int, random: np.random.Generator) -> SizedModel:
    """A regression with an intercept for each of 1,000 groups."""
    group, x = random.integers(1000, size=rows), random.standard_normal(rows)
    y = random.normal(1, 0.7, 1000)[group] + 0.5 * x + random.standard_normal(rows)

    def formula(xp: Any, d: Values, v: Values) -> Any:
        fit = _normal(xp, d["y"] - v["effects"][d["group"]] - v["slope"] * d["x"], v["log_sigma"])
        priors = _standard(v["mean"] / 5, v["slope"] / 5, v["log_tau"], v["log_sigma"])
        return fit + _normal(xp, v["effects"] - v["mean"], v["log_tau"]) + priors

    shapes = {"effects": (1000,), "mean": (), "slope": (), "log_tau": (), "log_sigma": ()}
    return SizedModel(shapes, {"group": group, "x": x, "y": y}, formula)


def volatility(rows: int, random: np.random.Generator) -> SizedModel:
    """Daily returns, whose log sd is an AR(1) series."""
    level = np.zeros(rows)
    for day in range(1, rows):
        level[day] = 0.95 * level[day - 1] + 0.2 * random.standard_normal()

    def formula(xp: Any, d: Values, v: Values) -> Any:
        offsets = v["level"] - v["mean"]
        steps = _normal(xp, offsets[1:] - xp.tanh(v["memory"]) * offsets[:-1], v["log_sigma"])
        priors = _standard(offsets[0], v["mean"] / 5, v["memory"] - 1, v["log_sigma"] + 1)
        return _normal(xp, d["y"], v["level"]) + steps + priors

    shapes = {"level": (rows,), "mean": (), "memory": (), "log_sigma": ()}
    return SizedModel(shapes, {"y": np.exp(level) * random.standard_normal(rows)}, formula)


def horseshoe(rows: int, random: np.random.Generator) -> SizedModel:
    """A regression on 200 inputs, of which ten matter, in the non-centred form."""
    inputs = random.standard_normal((rows, 200))
    y = inputs[:, :10] @ random.choice([-0.5, 0.5], 10) + random.standard_normal(rows)

    def formula(xp: Any, d: Values, v: Values) -> Any:
        weights = v["z"] * xp.exp(v["log_local"] + v["log_global"]) / 20
        cauchy = sum((v[name] - _softplus(xp, 2 * v[name])).sum() for name in ("log_local", "log_global"))
        return _normal(xp, d["y"] - d["X"] @ weights, v["log_sigma"]) + cauchy + _standard(v["z"], v["log_sigma"])

    shapes = {"z": (200,), "log_local": (200,), "log_global": (), "log_sigma": ()}
    return SizedModel(shapes, {"X": inputs, "y": y}, formula)


def gaussian_process(rows: int, random: np.random.Generator) -> SizedModel:
    """The three scales of a squared-exponential kernel with noise. The function is summed out."""
    x = random.uniform(-5, 5, rows)
    data = {"squares": (x[:, None] - x) ** 2, "eye": np.eye(rows), "y": np.sin(x) + random.normal(0, 0.3, rows)}

    def formula(xp: Any, d: Values, v: Values) -> Any:
        size, length, noise = xp.exp(2 * v["log_scales"])
        factor = xp.linalg.cholesky(size * xp.exp(d["squares"] * (-0.5 / length)) + (noise + 1e-6) * d["eye"])
        if xp is torch:
            white = torch.linalg.solve_triangular(factor, d["y"][:, None], upper=False)
        else:
            from jax.scipy.linalg import solve_triangular

            white = solve_triangular(factor, d["y"], lower=True)
        return _standard(white, v["log_scales"]) - xp.log(xp.diagonal(factor)).sum()

    return SizedModel({"log_scales": (3,)}, data, formula)


def network(rows: int, random: np.random.Generator) -> SizedModel:
    """A 1-6-1 network with tanh units, whose rough posterior calls for many retries."""
    x = random.uniform(-2, 2, rows)

    def formula(xp: Any, d: Values, v: Values) -> Any:
        output = xp.tanh(d["x"][:, None] * v["first"] + v["shift"]) @ v["second"] + v["offset"]
        return _standard((d["y"] - output) / 0.1, *v.values())

    shapes = {"first": (6,), "shift": (6,), "second": (6,), "offset": ()}
    return SizedModel(shapes, {"x": x, "y": np.sin(2 * x) + random.normal(0, 0.1, rows)}, formula)


MODELS = {each.__name__: each for each in (logistic, groups, volatility, horseshoe, gaussian_process, network)}


def model_of(name: str, rows: int) -> SizedModel:
    return MODELS[name](rows, np.random.default_rng(0))
