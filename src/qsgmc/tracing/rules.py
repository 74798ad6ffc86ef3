"""Torch's arithmetic in terms of `Slots`, by the name of the operation. A rule takes that operation's arguments.

Each tensor comes as `Slots`. A result need only have the right values in the right order, or broadcast to them.
A rule returns None for a case that it leaves to torch.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from . import layers
from .tape import ZERO, Operand, Slots

# Its arguments are whatever the operation takes.
Rule: TypeAlias = Callable[..., Any]
Dims: TypeAlias = Sequence[int] | int | None

_IN_C = (
    "exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc lgamma"
)


def _named(name: str) -> Rule:
    return lambda x, *others: x.then(name, *others)


def _power(x: Slots, exponent: Operand) -> Slots:
    if isinstance(exponent, Slots) or abs(exponent) not in (0.5, 1, 2, 3, 4):
        return x.then("pow", exponent)
    size = x.then("sqrt") if abs(exponent) == 0.5 else functools.reduce(Slots.__mul__, [x] * int(abs(exponent)))
    return size if exponent > 0 else 1 / size


def _clamp(x: Slots, min: "Operand | None" = None, max: "Operand | None" = None) -> Slots:
    x = x if min is None else x.then("maximum", min)
    return x if max is None else x.then("minimum", max)


def truncated(x: Slots) -> Slots:
    return (x < 0).where(-(-x).then("floor"), x.then("floor"))


def _sigmoid(x: Slots) -> Slots:
    return 1 / (1 + (-x).exp())


def _log_sigmoid(x: Slots) -> Slots:
    return x.then("minimum", 0.0) - (-x.abs()).exp().then("log1p")


def _softplus(x: Slots, beta: float = 1, threshold: float = 20) -> Slots:
    return (x * beta > threshold).where(x, (x * beta).exp().then("log1p") * (1 / beta))


def _logaddexp(x: Slots, y: Slots) -> Slots:
    gap = x.equals(y).where(0.0, (x - y).abs())  # also for two infinities
    return x.then("maximum", y) + (-gap).exp().then("log1p")


def _log_softmax(x: Slots, dim: int, half: bool) -> Slots:
    shifted = x - x.reduce("maximum", dim)
    return shifted - shifted.exp().reduce("add", dim).log()


def _log_ndtr(x: Slots) -> Slots:
    """Where `erfc` nears its underflow, the asymptotic series has converged."""
    tail = (x.abs() * math.sqrt(0.5)).then("erfc") / 2
    far, series = 1 / (x * x), x.tape.constant(1.0)
    for odd in (11, 9, 7, 5, 3, 1):
        series = 1 - odd * far * series
    asymptotic = (series / (-x * math.sqrt(2 * math.pi))).log() - x * x / 2
    return (x < -30).where(asymptotic, (x < 0).where(tail.log(), (-tail).then("log1p")))


def _logsumexp(x: Slots, dims: Dims, keepdim: bool = False) -> Slots:
    top = x.reduce("maximum", dims)
    top = top.abs().equals(math.inf).where(0.0, top)
    return (x - top).exp().reduce("add", dims).log() + top


def _times_log(name: str) -> Rule:
    return lambda x, y: (x.equals(0.0) * y.equals(y)).where(0.0, x * y.then(name))


def _nan_to_num(x: Slots, nan: float | None = None, posinf: float | None = None, neginf: float | None = None) -> Slots:
    largest = float(np.finfo(np.float64).max)
    x = x.equals(math.inf).where(largest if posinf is None else posinf, x)
    return x.equals(x).where(x.equals(-math.inf).where(-largest if neginf is None else neginf, x), nan or 0.0)


def _digamma(x: Slots) -> Slots:
    """By reflection, ten steps of the recurrence, and the asymptotic series."""
    y = (x < 0).where(1 - x, x)
    steps = 1 / (y[..., None] + x.tape.constant(np.arange(10.0)))
    far = 1 / (y + 10)
    series: Operand = 0.0
    for coefficient in (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = far * far * (coefficient + series)
    value = -far.log() - far / 2 - series - steps.reduce("add", -1)[..., 0]
    part = x - x.then("floor")
    return (x < 0).where(part.equals(0.0).where(math.nan, value - math.pi / (math.pi * part).then("tan")), value)


def _count(x: Slots, total: Slots) -> float:
    return x.ids.size / total.ids.size


def _mean(x: Slots, dims: Dims = None, keepdim: bool = False, dtype: object = None) -> Slots:
    return (total := x.reduce("add", dims)) / _count(x, total)


def _norm(x: Slots, ord: float = 2, dim: Dims = None, keepdim: bool = False, dtype: object = None) -> Slots | None:
    if ord not in (1, 2):
        return None
    return (x * x).reduce("add", dim).then("sqrt") if ord == 2 else x.abs().reduce("add", dim)


def _reduction(name: str) -> Rule:
    def rule(x: Slots, dim: Dims = None, keepdim: bool = False, dtype: object = None) -> Slots | None:
        return x.reduce(name, dim) if x.ids.size or name == "add" else None

    return rule


def _extreme_and_place(name: str) -> Rule:
    def rule(x: Slots, dim: int, keepdim: bool = False) -> tuple[Slots, Slots]:
        x = x.moved(np.atleast_1d).moved(np.moveaxis, dim, -1)
        extreme, places = x.reduce(name, -1), x.tape.constant(np.arange(x.ids.shape[-1]))
        return extreme, x.equals(x).where(x.equals(extreme), 1.0).where(places, math.inf).reduce("minimum", -1)

    return rule


def _running(name: str) -> Rule:
    return lambda x, dim, dtype=None: (
        x.moved(np.atleast_1d).moved(np.moveaxis, dim, -1).scan(name).moved(np.moveaxis, -1, dim)
    )


def _loss(values: Slots, reduction: int) -> Slots:
    return values if not reduction else _mean(values) if reduction == 1 else values.reduce("add")


def _cross_entropy(
    x: Slots, y: Slots, weight: Slots | None = None, pos_weight: Slots | None = None, reduction: int = 1
) -> Slots | None:
    return _loss((1 - y) * x - _log_sigmoid(x), reduction) if weight is None and pos_weight is None else None


def _nll(x: Slots, target: Slots, weight: Slots | None, reduction: int, ignored: int) -> tuple[Slots, Slots] | None:
    if weight is not None:
        return None
    is_ignored = target.equals(ignored)
    losses, count = is_ignored.where(0.0, -is_ignored.where(0.0, target).take_from(x)), (1 - is_ignored).reduce("add")
    return losses if not reduction else losses.reduce("add") / (count if reduction == 1 else 1.0), count


def _nll_backward(
    g: Slots, x: Slots, target: Slots, weight: Slots | None, reduction: int, ignored: int, count: Slots
) -> Slots | None:
    if weight is not None:
        return None
    slopes = target.equals(ignored).where(0.0, -g / (count if reduction == 1 else 1.0))
    return target[..., None].equals(x.tape.constant(np.arange(x.ids.shape[-1]))).where(slopes[..., None], 0.0)


def _variance(x: Slots, dim: Dims = None, correction: float | None = None, keepdim: bool = False) -> Slots:
    total = _power(x - _mean(x, dim), 2).reduce("add", dim)
    return total / max(_count(x, total) - (1 if correction is None else correction), 0)


def _transposed(x: Slots) -> Slots:
    return x.moved(np.swapaxes, -1, -2)


def _product(x: Slots, y: Slots) -> Slots:
    return x[..., :, None, :].dot(_transposed(y)[..., None, :, :])


def _added(product: Rule) -> Rule:
    return lambda z, x, y, beta=1, alpha=1: product(x, y) * alpha + (z * beta if beta else 0.0)


def _cholesky(x: Slots, upper: bool = False, check_errors: bool = False) -> tuple[Slots, Slots]:
    """The factor, and torch's `info`."""
    x = _transposed(x) if upper else x
    factor, info = Slots(x.tape, np.full(x.ids.shape, ZERO, np.int32)), x.tape.constant(np.zeros(x.ids.shape[:-2]))
    for n in range(x.ids.shape[-1]):
        column = x[..., n:, n] - factor[..., n:, :n].dot(factor[..., n : n + 1, :n])
        info = info.where(info, (column[..., 0] > 0).where(0.0, n + 1.0))
        root = column[..., :1].then("sqrt")
        factor.ids[..., n:, n] = np.concatenate([root.ids, (column[..., 1:] / root).ids], -1)
    return _transposed(factor) if upper else factor, info


def _solve_triangular(a: Slots, b: Slots, *, upper: bool, left: bool = True, unitriangular: bool = False) -> Slots:
    if not left:
        return _transposed(
            _solve_triangular(_transposed(a), _transposed(b), upper=not upper, unitriangular=unitriangular)
        )
    if upper:
        return _solve_triangular(a[..., ::-1, ::-1], b[..., ::-1, :], upper=False, unitriangular=unitriangular)[
            ..., ::-1, :
        ]
    shape = (*np.broadcast_shapes(a.ids.shape[:-2], b.ids.shape[:-2]), *b.ids.shape[-2:])
    x = Slots(a.tape, np.full(shape, ZERO, np.int32))
    for n in range(shape[-2]):
        row = b[..., n, :] - a[..., n : n + 1, :n].dot(_transposed(x[..., :n, :]))
        x.ids[..., n, :] = (row if unitriangular else row / a[..., n, n : n + 1]).ids
    return x


def _cholesky_solve(b: Slots, factor: Slots, upper: bool = False) -> Slots:
    lower = _transposed(factor) if upper else factor
    return _solve_triangular(_transposed(lower), _solve_triangular(lower, b, upper=False), upper=True)


RULES: dict[str, Rule] = {
    **{name: _named(name) for name in (*_IN_C.split(), "sqrt", "abs", "floor", "atan2", "fmod")},
    **{name: _named(name) for name in ("mul", "maximum", "minimum", "lt", "le", "eq", "where")},
    "add": lambda x, y, alpha=1: x + (y if alpha == 1 else y * alpha),
    "sub": lambda x, y, alpha=1: x - (y if alpha == 1 else y * alpha),
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "div": lambda x, y, rounding_mode=None: None if rounding_mode else x / y,
    "neg": lambda x: -x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.then("sqrt"),
    "pow": _power,
    "addcmul": lambda z, x, y, value=1: z + value * x * y,
    "addcdiv": lambda z, x, y, value=1: z + value * x / y,
    "lerp": lambda x, y, weight: x + weight * (y - x),
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "ne": lambda x, y: 1 - x.equals(y),
    "isnan": lambda x: 1 - x.equals(x),
    "isinf": lambda x: x.abs().equals(math.inf),
    "logical_not": lambda x: x.equals(0.0),
    "logical_and": lambda x, y: x.where(y, 0.0),
    "logical_or": lambda x, y: x.where(1.0, y),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "nan_to_num": _nan_to_num,
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0) - (x < 0)),
    "ceil": lambda x: -(-x).then("floor"),
    "trunc": truncated,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "relu": lambda x: _clamp(x, 0.0),
    "threshold_backward": lambda g, x, threshold: (x <= threshold).where(0.0, g),
    "tanh_backward": lambda g, y: g * (1 - y * y),
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda g, y: g * (1 - y) * y,
    "logit": lambda x, eps=None: (x / (1 - x)).log() if eps is None else None,
    "logit_backward": lambda g, x, eps=None: (
        ((x < 0) + (x > 1)).where(math.nan, g / (x * (1 - x))) if eps is None else None
    ),
    "log_sigmoid_forward": lambda x: (_log_sigmoid(x), None),
    "log_sigmoid_backward": lambda g, x, buffer: g * _sigmoid(-x),
    "softplus": _softplus,
    "softplus_backward": lambda g, x, beta, threshold: (x * beta > threshold).where(g, g * _sigmoid(x * beta)),
    "logaddexp": _logaddexp,
    "xlogy": _times_log("log"),
    "special_xlog1py": _times_log("log1p"),
    "digamma": _digamma,
    "special_log_ndtr": _log_ndtr,
    "convolution": layers.convolution,
    "convolution_backward": layers.convolution_backward,
    "native_layer_norm": layers.layer_norm,
    "native_layer_norm_backward": layers.layer_norm_backward,
    "binary_cross_entropy_with_logits": _cross_entropy,
    "nll_loss_forward": _nll,
    "nll_loss_backward": _nll_backward,
    "mse_loss": lambda x, y, reduction=1: _loss(_power(x - y, 2), reduction),
    "mse_loss_backward": lambda g, x, y, reduction: g * (x - y) * (2 / x.ids.size if reduction == 1 else 2),
    "sum": _reduction("add"),
    "prod": _reduction("mul"),
    **dict.fromkeys(("amax", "max.default"), _reduction("maximum")),
    **dict.fromkeys(("amin", "min.default"), _reduction("minimum")),
    **dict.fromkeys(("all", "_is_all_true"), lambda x, dim=None, keepdim=False: x.none_of(0.0, dim)),
    **dict.fromkeys(("any", "_is_any_true"), lambda x, dim=None, keepdim=False: 1 - x.truth().none_of(1.0, dim)),
    "max.dim": _extreme_and_place("maximum"),
    "min.dim": _extreme_and_place("minimum"),
    "mean": _mean,
    "var": _variance,
    "std": lambda *arguments, **named: _variance(*arguments, **named).then("sqrt"),
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "cumsum": _running("add"),
    "cumprod": _running("mul"),
    "_log_softmax": _log_softmax,
    "_softmax": lambda x, dim, half: (y := (x - x.reduce("maximum", dim)).exp()) / y.reduce("add", dim),
    "_log_softmax_backward_data": lambda g, y, dim, dtype: g - y.exp() * g.reduce("add", dim),
    "_softmax_backward_data": lambda g, y, dim, dtype: y * (g - (g * y).reduce("add", dim)),
    **dict.fromkeys(("dot", "mv"), Slots.dot),
    **dict.fromkeys(("mm", "bmm"), _product),
    **dict.fromkeys(("addmm", "baddbmm"), _added(_product)),
    "addmv": _added(Slots.dot),
    "cholesky_solve": _cholesky_solve,
    "trace": lambda x: x.moved(np.diagonal).reduce("add"),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
}
# These mean the same only for truths.
FOR_TRUTHS = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "bitwise_not": "logical_not"}
