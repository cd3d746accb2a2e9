"""numpy's functions on `Lanes`, each with its derivative. This module is the kernel's `xp`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rayfree.backends.lanes import Lanes, code_of

pi = math.pi


def _series(function: Callable[[Any], Any], degree: int, largest: float) -> np.ndarray:
    """Returns the c for which an odd function is x · Σ c_n x^(2n), out to `largest`."""
    chebyshev = np.polynomial.Chebyshev.interpolate(
        lambda squared: function(np.sqrt(squared)) / np.sqrt(squared), degree, [0, largest**2]
    )
    return chebyshev.convert(kind=np.polynomial.Polynomial).coef


_SINE_OF_TURNS = _series(lambda turns: np.sin(2 * pi * turns), 6, 0.5)
_ARCTANGENT = _series(np.arctan, 8, 1.0)


def sqrt(x: Lanes) -> Lanes:
    """Returns the square root."""
    root = x.writer.sqrt(x.code)
    return Lanes(x.writer, root, [(x, lambda: x.writer.div(0.5, root))])


def log(x: Lanes) -> Lanes:
    """Returns the natural logarithm."""
    return x.log()


def log1p(x: Lanes) -> Lanes:
    """Returns ln(1 + x)."""
    w = x.writer
    series = w.mul(x.code, w.polynomial(x.code, [1, -1 / 2, 1 / 3, -1 / 4]))
    whole = w.add(x.code, 1.0)
    value = w.where(w.mul(x.code, x.code), "<", 0.03**2, series, w.log(whole))
    return Lanes(w, value, [(x, lambda: w.div(1.0, whole))])


def exp(x: Lanes) -> Lanes:
    """Returns e to the power of x."""
    return x.exp()


def arcsinh(x: Lanes) -> Lanes:
    """Returns ln(x + √(x² + 1))."""
    w = x.writer
    sign = w.where(x.code, "<", 0.0, -1.0, 1.0)
    root = w.sqrt(w.mul_add(x.code, x.code, 1.0))
    return Lanes(
        w, w.mul(sign, w.log(w.mul_add(sign, x.code, root))), [(x, lambda: w.div(1.0, root))]
    )


def clip(x: Lanes, low: Lanes | float, high: Lanes | float) -> Lanes:
    """Keeps x within two limits, and flat outside them."""
    if isinstance(low, Lanes) or isinstance(high, Lanes):
        return minimum(maximum(x, low), high)
    clipped = x.writer.clip(x.code, low, high)
    return Lanes(x.writer, clipped, [(x, lambda: x.writer.where(clipped, "==", x.code, 1.0, 0.0))])


def where(condition: Lanes, then: Lanes | float, otherwise: Lanes | float) -> Lanes:
    """Returns `then` where the comparison holds, and `otherwise` elsewhere."""
    w = condition.writer
    chosen = w.where(condition.code, ">", 0.0, code_of(then), code_of(otherwise))
    slopes = [
        (condition, lambda: 0.0),
        (then, lambda: condition.code),
        (otherwise, lambda: w.sub(1.0, condition.code)),
    ]
    return Lanes(w, chosen, slopes)


def minimum(a: Any, b: Any) -> Lanes:
    """Returns the smaller of two, of which one may be a number."""
    return where(a < b, a, b)


def maximum(a: Any, b: Any) -> Lanes:
    """Returns the larger of two, of which one may be a number."""
    return where(a > b, a, b)


def abs(x: Lanes) -> Lanes:
    """Returns the absolute value."""
    return x.__abs__()


def square(x: Lanes) -> Lanes:
    """Returns x²."""
    return x * x


def tanh(x: Lanes) -> Lanes:
    """Returns 1 − 2 / (1 + e^(2x))."""
    return 1.0 - 2.0 / (1.0 + exp(2.0 * clip(x, -20.0, 20.0)))


def _sine(x: Lanes, turns_ahead: float) -> Any:
    w = x.writer
    turns = w.fraction(w.mul_add(x.code, 1 / (2 * pi), turns_ahead))
    return w.mul(turns, w.polynomial(w.mul(turns, turns), _SINE_OF_TURNS))


def sin(x: Lanes) -> Lanes:
    """Returns the sine of an angle in rad."""
    return Lanes(x.writer, _sine(x, 0.0), [(x, lambda: _sine(x, 0.25))])


def cos(x: Lanes) -> Lanes:
    """Returns the cosine of an angle in rad."""
    return Lanes(x.writer, _sine(x, 0.25), [(x, lambda: _sine(x, 0.5))])


def arctan(x: Lanes) -> Lanes:
    """Returns the angle in rad. Beyond 1, it is π/2 − arctan(1/x)."""
    w = x.writer
    sign = w.where(x.code, "<", 0.0, -1.0, 1.0)
    size = w.mul(sign, x.code)
    small = w.where(size, ">", 1.0, w.div(1.0, size), size)
    angle = w.mul(small, w.polynomial(w.mul(small, small), _ARCTANGENT))
    angle = w.where(size, ">", 1.0, w.sub(pi / 2, angle), angle)
    return Lanes(w, w.mul(sign, angle), [(x, lambda: w.div(1.0, w.mul_add(x.code, x.code, 1.0)))])


def arccos(x: Lanes) -> Lanes:
    """Returns the angle in rad."""
    return 2.0 * arctan(sqrt((1.0 - x) / (1.0 + x) + 1e-20))
