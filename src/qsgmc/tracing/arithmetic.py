"""The tape's `SIMPLE` operations in LLVM's IR, on vectors of float64 of any length.

C's `exp` and `log` take one value at a time, and would be most of a model's time. These are good to two last places.
"""

import math
from collections.abc import Sequence

from llvmlite import ir

from .llvm import INT, Llvm, Routine, filled

# The logarithm of 2 in two parts. The first has so few bits that a product with an exponent is exact.
_LOG_2_HIGH = round(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = -4.2009150726810846e-11
# Adding this rounds a small number to a whole one, which is then in the low bits.
_ROUNDER = 1.5 * 2**52
_FRACTION_BITS, _BIAS = 52, 1023
# It lifts a subnormal number into the normal range.
_LIFT = 64


class Arithmetic:
    def __init__(self, routine: Routine, kind: Llvm) -> None:
        self._b, self._kind, self._bits = routine, kind, ir.VectorType(INT, kind.count)

    def apply(self, name: str, x: Llvm, y: Llvm = None, z: Llvm = None) -> Llvm:
        b = self._b
        if name in ("add", "sub", "mul", "div"):
            return getattr(b, f"f{name}")(x, y)
        if symbol := {"lt": "<", "le": "<=", "eq": "=="}.get(name):
            return b.select(b.fcmp_ordered(symbol, x, y), self._real(1), self._real(0))
        if symbol := {"maximum": ">", "minimum": "<"}.get(name):  # NaN wins, as in torch
            return b.select(b.or_(b.fcmp_ordered(symbol, x, y), b.fcmp_unordered("uno", x, x)), x, y)
        if name == "where":
            return b.select(b.fcmp_unordered("!=", x, self._real(0)), y, z)
        if name in ("sqrt", "abs", "floor"):
            return b.intrinsic("fabs" if name == "abs" else name, x)
        return x if name == "copy" else {"exp": self._exp, "log": self._log, "log1p": self._log1p}[name](x)

    def reciprocal_factors(self, x: Llvm) -> tuple[Llvm, Llvm]:
        """Two numbers whose product is `1 / x`. Alone, that would overflow for a subnormal `x`."""
        lift = self._choose(self._b.intrinsic("fabs", x), "<", 1e-300, self._real(2.0**_LIFT), self._real(1))
        return self._b.fdiv(self._real(1), self._b.fmul(x, lift)), lift

    def _real(self, value: float) -> Llvm:
        return filled(self._kind, value)

    def _choose(self, x: Llvm, symbol: str, bound: float, if_true: Llvm, otherwise: Llvm) -> Llvm:
        return self._b.select(self._b.fcmp_ordered(symbol, x, self._real(bound)), if_true, otherwise)

    def _plus_times(self, start: Llvm, x: Llvm, factor: float) -> Llvm:
        return self._b.intrinsic("fmuladd", x, self._real(factor), start)

    def _polynomial(self, x: Llvm, coefficients: Sequence[float]) -> Llvm:
        """Lowest power first. The even and the odd powers are summed apart, so that neither waits for the other."""
        square, halves = self._b.fmul(x, x), []
        for half in (coefficients[::2], coefficients[1::2]):
            value = self._real(half[-1])
            for coefficient in half[-2::-1]:
                value = self._b.intrinsic("fmuladd", value, square, self._real(coefficient))
            halves.append(value)
        return self._b.intrinsic("fmuladd", halves[1], x, halves[0])

    def _exp(self, x: Llvm) -> Llvm:
        b = self._b
        x = self._choose(x, ">", 710, self._real(710), self._choose(x, "<", -746, self._real(-746), x))
        rounded = self._plus_times(self._real(_ROUNDER), x, 1 / math.log(2))
        power = b.fsub(rounded, self._real(_ROUNDER))
        rest = self._plus_times(self._plus_times(x, power, -_LOG_2_HIGH), power, -_LOG_2_LOW)
        series = self._polynomial(rest, [1 / math.factorial(n) for n in range(1, 14)])
        value = b.intrinsic("fmuladd", series, rest, self._real(1))
        # In two halves, since the whole power of 2 may be out of range where the result is not.
        whole = b.sub(b.bitcast(rounded, self._bits), b.bitcast(self._real(_ROUNDER), self._bits))
        half = b.ashr(whole, filled(self._bits, 1))
        for part in (half, b.sub(whole, half)):
            bits = b.shl(b.add(part, filled(self._bits, _BIAS)), filled(self._bits, _FRACTION_BITS))
            value = b.fmul(value, b.bitcast(bits, self._kind))
        return value

    def _log(self, x: Llvm, correction: Llvm = None) -> Llvm:
        """`correction` is added to an ordinary result."""
        b, shift = self._b, filled(self._bits, _FRACTION_BITS)
        bits = b.bitcast(self._choose(x, "<", 1e-300, b.fmul(x, self._real(2.0**_LIFT)), x), self._bits)
        # x is 2**power times a fraction between the roots of 1/2 and of 2.
        whole = b.ashr(b.sub(bits, b.bitcast(self._real(0.5**0.5), self._bits)), shift)
        fraction = b.bitcast(b.sub(bits, b.shl(whole, shift)), self._kind)
        rounded = b.bitcast(b.add(whole, b.bitcast(self._real(_ROUNDER), self._bits)), self._kind)
        power = b.fsub(rounded, self._choose(x, "<", 1e-300, self._real(_ROUNDER + _LIFT), self._real(_ROUNDER)))
        # The logarithm of the fraction is twice the inverse hyperbolic tangent of this.
        ratio = b.fdiv(b.fsub(fraction, self._real(1)), b.fadd(fraction, self._real(1)))
        square = b.fmul(ratio, ratio)
        series = b.fmul(square, self._polynomial(square, [2 / (2 * n + 1) for n in range(1, 11)]))
        small = b.fmul(power, self._real(_LOG_2_LOW))
        small = b.intrinsic("fmuladd", series, ratio, small if correction is None else b.fadd(small, correction))
        value = self._plus_times(self._plus_times(small, ratio, 2), power, _LOG_2_HIGH)
        edge = self._choose(x, "==", 0, self._real(-math.inf), self._real(math.nan))
        return self._choose(x, ">", 0, self._choose(x, "<", math.inf, value, x), edge)

    def _log1p(self, x: Llvm) -> Llvm:
        b = self._b
        total = b.fadd(x, self._real(1))
        lost = b.fsub(x, b.fsub(total, self._real(1)))
        return self._log(total, b.fdiv(lost, total))
