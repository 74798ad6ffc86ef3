"""The change of variables that takes the spike out of an `Lp` prior.

Under the prior, `s = strength * abs(w)**p / temperature` is Gamma(1/p), so `w` is a monotone function of a
standard normal `u`. The curve of `log(s)` against `log(abs(u))` depends on `p` alone, and is straight at both
ends. It is tabulated once as cubic pieces, which match the two distribution functions to about 1e-9.
"""

import functools
import math

import torch
from torch import Tensor

from ..common.precision import exact
from ..priors import Lp

_LOW, _HIGH, _SPACING = -60.0, 14.0, 1 / 64
# From here on the Gamma tail is near underflow, and its asymptotic series has converged.
_SERIES_FROM = 600.0
_SMALLEST_P = 0.01


def _log_gamma_tail(shape: Tensor, s: Tensor) -> Tensor:
    term = series = torch.ones_like(s)
    for n in range(1, 20):
        term = term * (shape - n) / s.clamp_min(_SERIES_FROM)
        series = series + term
    asymptotic = (shape - 1) * s.log() - s - shape.lgamma() + series.log()
    return torch.where(s > _SERIES_FROM, asymptotic, torch.special.gammaincc(shape, s).log())


@functools.lru_cache(maxsize=16)
def _pieces(p: float) -> Tensor:
    """The coefficients of each piece, lowest power first. The first and last pieces are the straight ends."""
    options = {"dtype": torch.float64, "device": "cpu"}
    shape = torch.tensor(1 / p, **options)  # type: ignore[arg-type]
    u = (_LOW + _SPACING * torch.arange(-1, round((_HIGH - _LOW) / _SPACING) + 2, **options)).exp()  # type: ignore[call-overload]
    head, log_tail = torch.erf(u / math.sqrt(2)), math.log(2) + torch.special.log_ndtr(-u)
    low, high = torch.full_like(u, 2.1 * _LOW), torch.full_like(u, 2.1 * _HIGH)
    for _ in range(52):
        y = (low + high) / 2
        short = torch.where(
            u < 1, torch.special.gammainc(shape, y.exp()) < head, _log_gamma_tail(shape, y.exp()) > log_tail
        )
        low, high = torch.where(short, y, low), torch.where(short, high, y)
    # The cubic through four nodes, used between the middle two.
    a, b, c, d = y[:-3], y[1:-2], y[2:-1], y[3:]
    cubics = torch.stack([b, c - a / 3 - b / 2 - d / 6, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2], dim=1)
    ends = cubics.new_zeros(2, 4)
    ends[0, 0], ends[0, 1] = 2 * b[0] - c[0], c[0] - b[0]
    ends[1, 0], ends[1, 1] = c[-1], c[-1] - b[-1]
    return torch.cat([ends[:1], cubics, ends[1:]])


@functools.lru_cache(maxsize=16)
def _pieces_on(p: float, device: torch.device) -> Tensor:
    return _pieces(p).to(device)


def _evaluate(pieces: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """The value and slope of cubics at `t`."""
    a, b, c, d = pieces.unbind(-1)
    inner = torch.addcmul(c, d, t)
    middle = torch.addcmul(b, inner, t)
    return torch.addcmul(a, middle, t), torch.addcmul(middle, torch.addcmul(inner, d, t), t)


def to_weights(u: Tensor, prior: Lp, temperature: float) -> tuple[Tensor, Tensor]:
    """`w(u)` and `dw/du`."""
    wide = exact(u)
    table = _pieces_on(prior.p, wide.device)
    log_u = wide.abs().clamp_min(1e-300).log()
    place = (log_u - (_LOW - _SPACING)) / _SPACING
    index = place.nan_to_num().clamp(0, len(table) - 1).long()
    log_s, slope = _evaluate(table[index], place - index)
    ratio = ((log_s - math.log(prior.strength / temperature)) / prior.p - log_u).exp()
    return (ratio * wide).to(u), (ratio * slope / (_SPACING * prior.p)).to(u)


def to_normals(weights: Tensor, prior: Lp, temperature: float) -> Tensor:
    """`u(w)`."""
    wide = exact(weights)
    table = _pieces_on(prior.p, wide.device)
    log_s = prior.p * wide.abs().clamp_min(1e-300).log() + math.log(prior.strength / temperature)
    index = (torch.searchsorted(table[:, 0].contiguous(), log_s.contiguous()) - 1).clamp_min(0)
    pieces, t = table[index], torch.zeros_like(log_s)
    for _ in range(3):  # Newton's method; a piece is all but straight
        value, slope = _evaluate(pieces, t)
        t = t + (log_s - value) / slope
    return (wide.sign() * (_LOW + (index + t - 1) * _SPACING).exp()).to(weights)


class Spikes:
    """The columns of a position that hold the normal `u` of an `Lp` prior, each with that prior."""

    def __init__(self, priors: list[tuple[slice, Lp]], temperature: float = 1.0) -> None:
        if small := [prior.p for _, prior in priors if prior.p < _SMALLEST_P]:
            raise ValueError(f"the change of variables under Lp needs p of at least {_SMALLEST_P}, got {small[0]}")
        self._priors, self._temperature = priors, temperature

    def position(self, weights: Tensor) -> Tensor:
        position = weights.clone() if self._priors else weights
        for columns, prior in self._priors:
            position[:, columns] = to_normals(weights[:, columns], prior, self._temperature)
        return position

    def weights(self, position: Tensor) -> tuple[Tensor, list[Tensor]]:
        """And the slopes of the maps."""
        weights, slopes = position.clone() if self._priors else position, []
        for columns, prior in self._priors:
            values, slope = to_weights(position[:, columns], prior, self._temperature)
            # An overflow stays in the slope, and rejects the path, but must not reach the model.
            weights[:, columns] = values.nan_to_num(0, 0, 0)
            slopes.append(slope + values * 0)
        return weights, slopes

    def add_to(self, energy: Tensor, gradient: Tensor, position: Tensor, slopes: list[Tensor]) -> Tensor:
        """`energy` with these priors. `gradient`, which was for the weights, becomes that for the position."""
        for (columns, _), slope in zip(self._priors, slopes, strict=True):
            normals = position[:, columns]
            energy = energy + exact(normals).square().sum(1) * (self._temperature / 2)
            gradient[:, columns] = gradient[:, columns] * slope + self._temperature * normals
        return energy
