"""QHMC's warm-up, as functions over its `PathTuning`. They replace its tensors, and never write into them.

1. Search (the first 40%). Unit mass, a step size for each chain, and a preconditioner renewed every few paths
   from the differences between successive draws. Any path that goes far downhill is taken. Chains left far
   behind are moved to the others.
2. Learn (to 85%). The real mass law and one step size. The preconditioner is renewed from each chain's spread
   around its own mean, in growing windows, and the path is sized to the widest direction.
3. Settle. Only the step size and the path length still change.
"""

import math

import torch
from torch import Tensor

from ..common.precision import exact
from . import low_rank, preconditioner
from .leapfrog import Path, Place, Point
from .state import PathTuning

TARGET_ACCEPTANCE = 0.7
# The length of a path, in standard deviations of the widest direction.
PATH_WIDTHS = 1.5
MAX_STEPS = 256
# Above this many values the preconditioner is diagonal, so that time and memory stay linear.
MAX_DENSE = 200
_SEARCH_STEPS = 8
_SEARCH_END, _WINDOW_ENDS, _RESCUES = 0.4, (0.48, 0.6, 0.85), (0.25, 0.4)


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


def far_downhill(start: Point, path: Path, temperature: float) -> Tensor:
    """Paths that lose more energy than equilibrium could explain. The search takes them whatever their error."""
    return path.after.isfinite() & ((start.energy - path.end.energy) / temperature > energy_range(start))


def energy_range(point: Point | Place) -> float:
    return 10 + 5 * math.sqrt(point.position.shape[1])


def update(
    tuning: PathTuning,
    total: int,
    before: Point | Place,
    after: Point | Place,
    acceptance: Tensor,
    lightness: Tensor,
    lr: float,
    temperature: float,
    target: float = TARGET_ACCEPTANCE,
) -> None:
    """Learn from one path, which took the chains from `before` to `after`."""
    searching = is_searching(tuning, total)
    tuning["paths"] += 1
    scale = math.sqrt(temperature)
    if searching:
        # A path with no chance at all says that the step is far too large.
        tuning["log_step"] = tuning["log_step"] + (acceptance - TARGET_ACCEPTANCE) - 0.7 * (acceptance < 1e-30)
        moves = exact(after.position - before.position), exact(after.gradient - before.gradient)
        _add_differences(tuning, *preconditioner.whiten(tuning["factor"], moves[0] / scale, moves[1] / scale))
        chains, size = after.position.shape
        window = min(max(5, 2 * size // chains), 25) if tuning["factor"].ndim == 2 else 8
        if tuning["count"] >= window:
            _renew(tuning, 30 * (tuning["reach"] / (chains * window)).sqrt(), lr)
        return

    if tuning["paths"] == int(_SEARCH_END * total) + 1:
        _forget_window(tuning)
        tuning["lightness"] = lightness.mean().item()
        tuning["log_step"] = torch.zeros_like(tuning["log_step"]) + (tuning["log_step"].median() - tuning["lightness"])
    tuning["lightness"] += (lightness.mean().item() - tuning["lightness"]) / (
        tuning["paths"] - int(_SEARCH_END * total)
    )
    _adapt_step(tuning, acceptance, target)
    ends = [int(share * total) for share in _WINDOW_ENDS]
    if tuning["paths"] <= ends[-1]:
        _add_draws(tuning, exact(after.position) / scale, exact(after.gradient) / scale)
    if tuning["paths"] in ends and tuning["count"] >= 5:
        _end_learning_window(tuning, last=tuning["paths"] == ends[-1])
    stride = lr * math.exp(min(tuning["log_step"][0].item() + tuning["lightness"], 300))
    tuning["steps"] = max(2, round(min(tuning["duration"] / max(stride, 1e-300), MAX_STEPS)))


def _adapt_step(tuning: PathTuning, acceptance: Tensor, target: float) -> None:
    """Robbins-Monro, with a gain that falls more slowly while the acceptance is far off."""
    error = acceptance.mean().item() - target
    # Near 1 the acceptance hardly answers to the step.
    error *= max(1.0, (1 - TARGET_ACCEPTANCE) / (1 - target)) ** 0.5
    tuning["log_step"] = tuning["log_step"] + error * 3 / (tuning["adapted"] + 3) ** 0.9
    tuning["adapted"] += abs(error) < 0.28 or len(acceptance) < 4


def _add_differences(tuning: PathTuning, moves: Tensor, changes: Tensor) -> None:
    # Far from the mode one path can outweigh all others, so each is scaled down to the size of a thermal move.
    weights = ((moves * changes).abs().sum(1, keepdim=True) / moves.shape[1]).clamp_min(1).rsqrt()
    tuning["positions"] = tuning["positions"] + preconditioner.scatter(
        tuning["factor"], (weights * moves).nan_to_num(0, 0, 0)
    )
    tuning["gradients"] = tuning["gradients"] + preconditioner.scatter(
        tuning["factor"], (weights * changes).nan_to_num(0, 0, 0)
    )
    tuning["reach"] = tuning["reach"] + moves.square().sum(0)
    tuning["count"] += 1


def _add_draws(tuning: PathTuning, positions: Tensor, gradients: Tensor) -> None:
    """Welford's update around each chain's own mean, so that separate modes do not pass for one wide one."""
    tuning["count"] += 1
    count, factor = tuning["count"], tuning["factor"]
    offsets = positions - tuning["position_mean"], gradients - tuning["gradient_mean"]
    tuning["position_mean"] = tuning["position_mean"] + offsets[0] / count
    tuning["gradient_mean"] = tuning["gradient_mean"] + offsets[1] / count
    positions, gradients = (part * math.sqrt(1 - 1 / count) for part in preconditioner.whiten(factor, *offsets))
    tuning["positions"] = tuning["positions"] + preconditioner.scatter(factor, positions)
    tuning["gradients"] = tuning["gradients"] + preconditioner.scatter(factor, gradients)
    if "position_rows" in tuning:
        first, rows = -low_rank.rows_to_keep(len(factor)), (positions * factor, gradients / factor)
        tuning["position_rows"] = torch.cat([tuning["position_rows"], rows[0]])[first:]
        tuning["gradient_rows"] = torch.cat([tuning["gradient_rows"], rows[1]])[first:]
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
    variance = _renew_low_rank(tuning, old, variance, last) if "position_rows" in tuning else variance
    tuning["duration"] = PATH_WIDTHS * math.sqrt(max(variance, 1.0))
    tuning["adapted"] = min(tuning["adapted"], 10 if last else 0)


def with_low_rank(tuning: PathTuning) -> PathTuning:
    """A new `tuning` that also learns a `LowRank`, if its factor is diagonal."""
    factor = tuning["factor"]
    if factor.ndim == 2 or len(factor) == 1 or not low_rank.rows_to_keep(len(factor)):
        return tuning
    rows = factor.new_zeros(0, len(factor))
    return {**tuning, "position_rows": rows, "gradient_rows": rows, "directions": rows.T, "gains": rows[:, 0]}


def low_rank_of(tuning: PathTuning) -> low_rank.LowRank | None:
    return low_rank.LowRank(tuning["directions"], tuning["gains"]) if len(tuning.get("gains", ())) else None


def _renew_low_rank(tuning: PathTuning, old: Tensor, variance: float, last: bool) -> float:
    """Returns the variance of the widest direction that is left, which under the diagonal alone is `variance`."""
    rows, earlier = (tuning["position_rows"], tuning["gradient_rows"]), low_rank_of(tuning)
    positions, gradients = preconditioner.whiten(tuning["factor"], *rows)
    tuning.update(with_low_rank(tuning))
    if (found := low_rank.fit(positions, gradients)) is None:
        return variance
    tuning["directions"], tuning["gains"] = found
    # The rows make the directions that were fitted to them look too good, and the last ones were worse.
    after = max(low_rank.widest_variance(found.inverse().times(positions)), 1.0)
    before = low_rank.widest_variance(rows[0] / old if earlier is None else earlier.inverse().times(rows[0] / old))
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


def rescue(tuning: PathTuning, total: int, point: Point, temperature: float) -> tuple[Point, list[int]]:
    """Move chains that are far behind to the place of others. Also return those of them that had come to rest.

    A chain at rest may have found a mode of its own, so the user must hear of it.
    """
    times = [int(share * total) for share in _RESCUES]
    energy = point.energy / temperature
    if tuning["paths"] + total // 20 in times:
        tuning["earlier_energy"] = energy.clone()
    if tuning["paths"] not in times or len(energy) == 1 or total < 50:
        return point, []
    size, log_step = point.position.shape[1], tuning["log_step"]
    # A wide mode holds more than its energy suggests. The step size stands in for its width.
    free_energy = energy - size * log_step
    best, margin = free_energy.argmin(), 20 + 3 * size
    behind = (free_energy > free_energy[best] + margin) & (energy > energy[best] + margin)
    behind |= (log_step < log_step[~behind].quantile(0.5) - math.log(1000)) & (energy > energy[best])
    if not behind.any():
        return point, []
    at_rest = behind & (tuning["earlier_energy"] - energy < energy_range(point))
    source = torch.arange(len(energy), device=energy.device)
    healthy = source[~behind]
    source[behind] = healthy[source[: int(behind.sum())] % len(healthy)]
    tuning["log_step"] = log_step[source]
    return Point(*(values[source.to(values.device)] for values in point)), at_rest.nonzero()[:, 0].tolist()
