"""Functions of single values, written on the few operations that graphs have."""

from __future__ import annotations

import math
from typing import Any

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Expr, Scalar
from hbopt.compiler.phasor import Cx
from hbopt.errors import InputError

_LN10 = math.log(10.0)


def truth(x: Scalar) -> Scalar:
    """1 where `x` is not zero, else 0."""
    return g.where(x, 1.0, 0.0)


def equal(a: Scalar, b: Scalar) -> Scalar:
    return g.mul(g.less_equal(a, b), g.less_equal(b, a))


def sign(x: Scalar) -> Scalar:
    return g.sub(g.less(0.0, x), g.less(x, 0.0))


def ceil(x: Scalar) -> Scalar:
    return -g.floor(-x)


def truncate(x: Scalar) -> Scalar:
    return g.where(g.less(x, 0.0), ceil(x), g.floor(x))


def round_away(x: Scalar) -> Scalar:
    """The nearest whole number; halves go away from zero."""
    return sign(x) * g.floor(g.fabs(x) + 0.5)


def round_even(x: Scalar) -> Scalar:
    """The nearest whole number; halves go to the even one."""
    up = g.floor(x + 0.5)
    return g.where(equal(up - x, 0.5), 2.0 * g.floor(0.5 * up), up)


def remainder(a: Scalar, b: Scalar) -> Scalar:
    """The remainder of a / b, with the sign of `a`, as in C."""
    return a - b * truncate(g.div(a, b))


def divide(a: Any, b: Any) -> Any:
    return Cx.of(a) / b if isinstance(a, Cx) or isinstance(b, Cx) else g.div(a, b)


def magnitude_power(x: Scalar, y: Scalar) -> Scalar:
    """|x| to the y, with finite derivatives at zero."""
    size = g.fabs(x)
    if not isinstance(x, Expr) and not isinstance(y, Expr):
        return power(size, y)
    if not isinstance(y, Expr) and y % 1 == 0:
        return g.power(size if y % 2 else x, y)
    return g.where(size, g.power(size, y), g.where(g.less(y, 0.0), math.inf, equal(y, 0.0)))


def signed_power(x: Scalar, y: Scalar) -> Scalar:
    """|x| to the y, with the sign of x."""
    if not isinstance(y, Expr) and y % 2 == 1:
        return g.power(x, y)
    return sign(x) * magnitude_power(x, y)


def power(x: Any, y: Any) -> Any:
    """x to the y. A negative real x needs a whole y, or the result is NaN."""
    if isinstance(x, Cx) or isinstance(y, Cx):
        if isinstance(y, Cx | Expr) or y % 1 or not abs(y) < 2**31:
            return (Cx.of(x).log() * y).exp()
        result = Cx(1.0)
        for bit in f"{int(abs(y)):b}":
            result = result * result * x if bit == "1" else result * result
        return result if y >= 0 else result.inverse()
    if not isinstance(y, Expr):
        if not isinstance(x, Expr):
            try:
                return math.pow(x, y)
            except OverflowError:
                return -math.inf if x < 0 and y % 2 else math.inf
            except ValueError:
                return math.inf if x == 0 else math.nan
        if y % 1 == 0:
            return g.power(x, y)
    flip = g.where(equal(y, g.floor(y)), 1.0 - 2.0 * (g.floor(y) - 2.0 * g.floor(0.5 * y)), math.nan)
    return magnitude_power(x, y) * g.where(g.less(x, 0.0), flip, 1.0)


def log10(x: Scalar) -> Scalar:
    return math.log10(x) if not isinstance(x, Expr) and x > 0 else g.log(x) / _LN10


def sinh(x: Scalar) -> Scalar:
    return g.tanh(x) * cosh(x)  # the difference of exponentials would cancel near zero


def cosh(x: Scalar) -> Scalar:
    return 0.5 * (g.exp(x) + g.exp(-x))


def asin(x: Scalar) -> Scalar:
    return g.atan2(x, g.sqrt((1.0 - x) * (1.0 + x)))


def acos(x: Scalar) -> Scalar:
    return g.atan2(g.sqrt((1.0 - x) * (1.0 + x)), x)


def asinh(x: Scalar) -> Scalar:
    flip = g.where(g.less(x, 0.0), -1.0, 1.0)
    large = flip * g.log(flip * x + g.sqrt(x * x + 1.0))
    return g.where(g.less(g.fabs(x), 1e-3), x * (1.0 - x * x / 6.0), large)


def acosh(x: Scalar) -> Scalar:
    return g.log(x + g.sqrt((x - 1.0) * (x + 1.0)))


def atanh(x: Scalar) -> Scalar:
    return g.where(g.less(g.fabs(x), 1e-3), x * (1.0 + x * x / 3.0), 0.5 * g.log(g.div(1.0 + x, 1.0 - x)))


def limit(x: Scalar, a: Scalar, b: Scalar) -> Scalar:
    """A clamp: `x`, kept between two bounds that may come in either order."""
    return g.minimum(g.maximum(x, g.minimum(a, b)), g.maximum(a, b))


def table(x: Scalar, *pairs: Scalar) -> Scalar:
    """Piecewise-linear interpolation through the points x1, y1, x2, y2, ..., level beyond both ends."""
    if not pairs or len(pairs) % 2:
        raise InputError("table() takes a value and then pairs of x and y")
    xs, ys = pairs[::2], pairs[1::2]
    fixed = [point for point in xs if not isinstance(point, Expr)]
    if fixed != sorted(fixed):
        if fixed != sorted(fixed, reverse=True):
            raise InputError("the x values of a table must be in order")
        xs, ys = xs[::-1], ys[::-1]
    result = ys[0]
    for k in range(len(xs) - 1):
        line = ys[k] + (x - xs[k]) * g.div(ys[k + 1] - ys[k], xs[k + 1] - xs[k])
        result = g.where(g.less(x, xs[k]), result, line)
    return g.where(g.less_equal(xs[-1], x), ys[-1], result)


def extended_table(x: Scalar, *pairs: Scalar) -> Scalar:
    """Piecewise-linear interpolation whose first and last lines go on beyond the ends, as ngspice's pwl()."""
    inside = table(x, *pairs)
    if len(pairs) < 4:
        return inside
    (x0, y0, x1, y1), (xm, ym, xn, yn) = pairs[:4], pairs[-4:]
    before = g.minimum(g.div(x - x0, x1 - x0), 0.0) * (y1 - y0)
    return inside + before + g.maximum(g.div(x - xn, xn - xm), 0.0) * (yn - ym)


def norm(x: Any) -> Scalar:
    """The squared magnitude."""
    return Cx.of(x).norm()


def decibels(x: Any) -> Scalar:
    """20 log10 of the magnitude."""
    return 10.0 * log10(x.norm()) if isinstance(x, Cx) else 20.0 * log10(g.fabs(x))
