"""The warm-up of `QHMC` and `sample()`. It replaces the tensors of a `PathTuning`, and never writes into them.

1. Search (the first 40%). Unit mass, a step size for each chain, and a preconditioner renewed every few paths
   from the differences between successive draws. Any path that goes far downhill is taken.
2. Learn (to 85%). The real mass law and one step size. The preconditioner is renewed from each chain's spread
   around its own mean, in growing windows, and the path is sized to the widest direction.
3. Settle. Only the step size and the path length still change.
"""

import math

import torch
from torch import Tensor

from ..common.precision import exact
from . import low_rank, preconditioner, rescue
from .metric import Metric
from .state import PathTuning
from .transition import BREAKDOWN, MAX_STEPS, RETRIES, Outcome, Place, Rules, plain_rules

TARGET_ACCEPTANCE = 0.7
# The length of a path, in standard deviations of the widest direction.
PATH_WIDTHS = 1.5
# Above this many values the preconditioner is diagonal, so that time and memory stay linear.
MAX_DENSE = 200
_SEARCH_STEPS = 8
_SEARCH_END, _WINDOW_ENDS = 0.4, (0.48, 0.6, 0.85)
# A step that is longer than the typical one by more than the exponential of this may break down on any target. That
# says nothing about the geometry, and is not worth a retry.
_LIGHT = 0.5


def start(chains: int, size: int, paths: int, like: Tensor) -> PathTuning:
    """The state before the first path. `like` is a float64 tensor on the right device."""
    dense = 1 < size <= MAX_DENSE and chains * paths >= 20 * size
    factor = like.new_ones(size).diag() if dense else like.new_ones(size)
    return {
        "paths": 0,
        "factor": factor,
        "log_step": like.new_zeros(chains),
        "steps": _SEARCH_STEPS,
        "duration": PATH_WIDTHS,
        "lightness": 0.0,
        "adapted": 0,
        "count": 0,
        "position_mean": like.new_zeros(chains, size),
        "gradient_mean": like.new_zeros(chains, size),
        "positions": torch.zeros_like(factor),
        "gradients": torch.zeros_like(factor),
        "reach": like.new_zeros(size),
        "widest": like.new_ones(size) / math.sqrt(size),
        "widest_sum": like.new_zeros(size),
        "widest_variance": 0.0,
        "earlier_energy": like.new_full((chains,), torch.inf),
    }


def is_searching(tuning: PathTuning, total: int) -> bool:
    return tuning["paths"] < int(_SEARCH_END * total)


def energy_range(size: int) -> float:
    """A fall by more than this is not one of equilibrium."""
    return 10 + 5 * math.sqrt(size)


def tuned(tuning: PathTuning, masses: Metric, searching: bool, temperature: float) -> tuple[Metric, Rules, Tensor]:
    """The metric, the rules and the most retries of the next paths. `masses` has all chains' rows for each in turn."""
    like, rules = masses.steps, plain_rules(tuning["steps"], temperature)
    scales = tuning["log_step"].exp()
    scales = scales if like.shape[:1] == scales.shape else scales.repeat(len(like) // len(scales))
    metric = masses.scaled(scales)._replace(preconditioner=tuning["factor"].to(like))
    if len(tuning.get("gains", ())):
        metric = metric._replace(low_rank=low_rank.LowRank(tuning["directions"].to(like), tuning["gains"].to(like)))
    if searching or not temperature:
        return metric, rules._replace(downhill=energy_range(like.shape[1]) * temperature), torch.zeros_like(scales)
    is_heavy = exact(masses.lightness) <= tuning["lightness"] + _LIGHT
    return metric, rules._replace(breakdown=BREAKDOWN * temperature), is_heavy.to(scales.dtype) * RETRIES


def learn(
    tuning: PathTuning,
    total: int,
    start: Place,
    outcome: Outcome,
    lightness: Tensor,
    lr: float,
    temperature: float = 1.0,
    target: float = TARGET_ACCEPTANCE,
) -> Tensor | None:
    """Learn from one path. If it is time for a rescue, return for each chain the one whose place it takes."""
    searching, acceptance, after = is_searching(tuning, total), outcome.first_acceptance, outcome.place
    if not searching and outcome.strayed.any():
        # A path that crosses the edge of the support in its retry too says nothing about the step.
        acceptance = acceptance.masked_fill(outcome.strayed & ~outcome.broke & (outcome.acceptance == 0), target)
    tuning["paths"] += 1
    if searching:
        _search(tuning, start, after, acceptance, lr, temperature)
    else:
        _adapt_step(tuning, tuning["paths"] - int(_SEARCH_END * total), acceptance, lightness.mean().item(), target)
        ends = [int(share * total) for share in _WINDOW_ENDS]
        if tuning["paths"] <= ends[-1]:
            _add_draws(tuning, *_in_thermal_units(temperature, after.position, after.gradient))
        if tuning["paths"] in ends and tuning["count"] >= 5:
            _end_learning_window(tuning, last=tuning["paths"] == ends[-1])
        stride = lr * math.exp(min(tuning["log_step"][0].item() + tuning["lightness"], 300))
        tuning["steps"] = max(2, round(min(tuning["duration"] / max(stride, 1e-300), MAX_STEPS)))
    return rescue.sources(tuning, total, after, temperature)


def _in_thermal_units(temperature: float, *tensors: Tensor) -> list[Tensor]:
    return [exact(each) if temperature == 1 else exact(each) / math.sqrt(temperature) for each in tensors]


def _search(tuning: PathTuning, start: Place, end: Place, acceptance: Tensor, lr: float, temperature: float) -> None:
    # A path with no chance at all says that the step is far too large.
    tuning["log_step"] = tuning["log_step"] + (acceptance - TARGET_ACCEPTANCE) - 0.7 * (acceptance < 1e-30)
    differences = _in_thermal_units(temperature, end.position - start.position, end.gradient - start.gradient)
    moves, changes = preconditioner.whiten(tuning["factor"], *differences)
    chains, size = moves.shape
    # Far from the mode one path can outweigh all others, so each is scaled down to the size of a thermal move.
    weights = ((moves * changes).abs().sum(1, keepdim=True) / size).clamp_min(1).rsqrt()
    _add_spreads(tuning, (weights * moves).nan_to_num(0, 0, 0), (weights * changes).nan_to_num(0, 0, 0))
    tuning["reach"] = tuning["reach"] + moves.square().sum(0)
    window = min(max(5, 2 * size // chains), 25) if tuning["factor"].ndim == 2 else 8
    if tuning["count"] >= window:
        _renew(tuning, 30 * (tuning["reach"] / (chains * window)).sqrt(), lr)


def _adapt_step(tuning: PathTuning, since_search: int, acceptance: Tensor, lightness: float, target: float) -> None:
    """Robbins-Monro, with a gain that falls more slowly while the acceptance is far off."""
    if since_search == 1:
        _forget_window(tuning)
        tuning["log_step"] = torch.zeros_like(tuning["log_step"]) + (tuning["log_step"].median() - lightness)
    tuning["lightness"] += (lightness - tuning["lightness"]) / since_search
    error = acceptance.mean().item() - target
    # Near 1 the acceptance hardly answers to the step.
    error *= max(1.0, (1 - TARGET_ACCEPTANCE) / (1 - target)) ** 0.5
    tuning["log_step"] = tuning["log_step"] + error * 3 / (tuning["adapted"] + 3) ** 0.9
    tuning["adapted"] += abs(error) < 0.28 or len(acceptance) < 4


def _add_spreads(tuning: PathTuning, positions: Tensor, gradients: Tensor) -> None:
    tuning["positions"] = tuning["positions"] + preconditioner.scatter(tuning["factor"], positions)
    tuning["gradients"] = tuning["gradients"] + preconditioner.scatter(tuning["factor"], gradients)
    tuning["count"] += 1


def _add_draws(tuning: PathTuning, positions: Tensor, gradients: Tensor) -> None:
    """Welford's update around each chain's own mean, so that separate modes do not pass for one wide one."""
    count, factor = tuning["count"] + 1, tuning["factor"]
    offsets = positions - tuning["position_mean"], gradients - tuning["gradient_mean"]
    tuning["position_mean"] = tuning["position_mean"] + offsets[0] / count
    tuning["gradient_mean"] = tuning["gradient_mean"] + offsets[1] / count
    positions, gradients = (part * math.sqrt(1 - 1 / count) for part in preconditioner.whiten(factor, *offsets))
    _add_spreads(tuning, positions, gradients)
    if factor.ndim == 1 and len(factor) > 1 and (kept := low_rank.rows_to_keep(len(factor))):
        tuning["position_rows"] = torch.cat([tuning.get("position_rows", positions[:0]), positions * factor])[-kept:]
        tuning["gradient_rows"] = torch.cat([tuning.get("gradient_rows", gradients[:0]), gradients / factor])[-kept:]
    if factor.ndim == 1:
        # Power iteration on the stream finds the widest direction without a matrix.
        along = positions @ tuning["widest"]
        tuning["widest_variance"] += along.square().sum().item()
        tuning["widest_sum"] = tuning["widest_sum"] + along @ positions
        direction = tuning["widest"] + tuning["widest_sum"]
        tuning["widest"] = direction / direction.norm()


def _end_learning_window(tuning: PathTuning, last: bool) -> None:
    draws = len(tuning["log_step"]) * (tuning["count"] - 1)
    old, covariance, variance = tuning["factor"], tuning["positions"] / draws, tuning["widest_variance"] / draws
    _renew(tuning, (1.5 if last else 3) * preconditioner.diagonal(covariance).sqrt(), None)
    new = tuning["factor"]
    if new.ndim == 2:
        change = torch.linalg.solve_triangular(new, old, upper=False)
        variance = torch.linalg.eigvalsh(change @ covariance @ change.T)[-1].item()
        # The largest eigenvalue of a sample covariance is too large by about this much.
        variance /= 1 + math.sqrt(len(new) / draws)
    else:
        shrink = (old / new).square()
        variance = max(variance * (shrink @ tuning["widest"].square()).item(), (covariance * shrink).mean().item())
    if "position_rows" in tuning:
        rows = tuning.pop("position_rows"), tuning.pop("gradient_rows")
        variance = _renew_low_rank(tuning, rows, old, variance, last)
    tuning["duration"] = PATH_WIDTHS * math.sqrt(max(variance, 1.0))
    tuning["adapted"] = min(tuning["adapted"], 10 if last else 0)


def _renew_low_rank(tuning: PathTuning, rows: tuple[Tensor, Tensor], old: Tensor, variance: float, last: bool) -> float:
    """Returns the variance of the widest direction that is left, which under the diagonal alone is `variance`."""
    earlier = low_rank.LowRank(tuning.pop("directions", rows[0].T[:, :0]), tuning.pop("gains", old[:0]))
    positions, gradients = preconditioner.whiten(tuning["factor"], *rows)
    if (found := low_rank.fit(positions, gradients)) is None:
        return variance
    tuning["directions"], tuning["gains"] = found
    # The rows make the directions that were fitted to them look too good, and the last ones were worse.
    after = max(low_rank.widest_variance(found.inverse().times(positions)), 1.0)
    before = low_rank.widest_variance(earlier.inverse().times(rows[0] / old))
    # Long paths show the next window more of the wide directions.
    return after * max(before / after, 1.0) ** (0.25 if last else 0.5)


def _renew(tuning: PathTuning, largest: Tensor, lr: float | None) -> None:
    """End a window. In the search, where `lr` is given, the step sizes follow the preconditioner at once."""
    old, positions, gradients = tuning["factor"], tuning["positions"], tuning["gradients"]
    shrinkage = min(0.1 * len(old) / (tuning["count"] * len(tuning["log_step"])), 1.0)
    new = tuning["factor"] = preconditioner.renew(old, positions, gradients, largest, shrinkage)
    if lr is not None:
        # The stiffest direction sets the step, and the gradients show how much softer it has become.
        if old.ndim == 2:
            change = torch.linalg.solve_triangular(old, new, upper=False)
            stiffness = (change * (gradients @ change)).sum()
        else:
            stiffness = gradients @ (new / old).square()
        gain = (preconditioner.diagonal(gradients).sum() / stiffness).log().nan_to_num(0, 0, 0) / 2
        tuning["log_step"] = (tuning["log_step"] + gain).clamp_max(-math.log(lr))
    _forget_window(tuning)


def _forget_window(tuning: PathTuning) -> None:
    for key in ("position_mean", "gradient_mean", "positions", "gradients", "reach", "widest_sum"):
        tuning[key] = torch.zeros_like(tuning[key])
    tuning["count"], tuning["widest_variance"] = 0, 0.0
