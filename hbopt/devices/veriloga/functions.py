"""Verilog-A's operators and mathematical functions, on floats and graphs. Integers are whole floats."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from hbopt.compiler import graph as g
from hbopt.compiler import maths
from hbopt.compiler.graph import Expr, Scalar
from hbopt.errors import InputError

_LARGEST_EXPONENT = 80.0  # limexp goes on along its tangent here, far above any solution


def flag(x: Scalar) -> tuple[Expr, float, float] | None:
    """The condition and the two numbers, if `x` is a selection between two numbers."""
    if isinstance(x, Expr) and x.op == "where":
        condition, a, b = x.args
        if isinstance(condition, Expr) and not isinstance(a, Expr) and not isinstance(b, Expr):
            return condition, a, b
    return None


def select(condition: Scalar, a: Scalar, b: Scalar) -> Scalar:
    """As `where`, without asking the same question twice."""
    while parts := flag(condition):
        condition, a, b = parts[0], a if parts[1] else b, a if parts[2] else b
    if isinstance(a, Expr) and a.op == "where" and a.args[0] is condition:
        a = a.args[1]
    if isinstance(b, Expr) and b.op == "where" and b.args[0] is condition:
        b = b.args[2]
    return g.where(condition, a, b)


def _comparison(compare: Callable[[Scalar, Scalar], Scalar]) -> Callable[[Scalar, Scalar], Scalar]:
    """A test of a flag becomes a test of the condition that set it."""

    def apply(a: Scalar, b: Scalar) -> Scalar:
        if not isinstance(b, Expr) and (parts := flag(a)):
            return select(parts[0], compare(parts[1], b), compare(parts[2], b))
        return compare(a, b)

    return apply


_ordered_equal = _comparison(maths.equal)


def _equal(a: Any, b: Any) -> Scalar:
    return float(a == b) if isinstance(a, str) or isinstance(b, str) else _ordered_equal(a, b)


def _power(x: Scalar, y: Scalar) -> Scalar:
    return g.power(x, y) if isinstance(x, Expr) and not isinstance(y, Expr) else maths.power(x, y)


def _quotient(a: Scalar, b: Scalar) -> Scalar:
    """Integer division. The half keeps a product with a rounded reciprocal from falling short."""
    return maths.truncate(g.div(a + 0.5 * maths.sign(a), b))


def _limexp(x: Scalar) -> Scalar:
    return g.exp(g.minimum(x, _LARGEST_EXPONENT)) * (1.0 + g.maximum(x - _LARGEST_EXPONENT, 0.0))


def _bitwise(function: Callable[..., int]) -> Callable[..., Scalar]:
    def apply(*args: Scalar) -> Scalar:
        numbers = [int(x) for x in args if not isinstance(x, Expr) and math.isfinite(x)]
        if len(numbers) < len(args):
            raise InputError(
                "operators on bits need values that depend on no voltage and no varied parameter"
            )
        return float((function(*numbers) + 2**31) % 2**32 - 2**31)

    return apply


def _on_bits(function: Callable[[int, int], int], on_truths: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Models also write & and | between comparisons."""

    def is_truth(x: Scalar) -> bool:
        if not isinstance(x, Expr):
            return x in (0, 1)
        return x.op in ("less", "less_equal") or (
            x.op in ("mul", "min", "max", "where") and all(map(is_truth, x.args[-2:]))
        )

    exact = _bitwise(function)
    return lambda a, b: on_truths(a, b) if is_truth(a) and is_truth(b) else exact(a, b)


UNARY: dict[str, Callable[[Scalar], Scalar]] = {
    "neg": g.neg, "!": lambda x: select(x, 0.0, 1.0), "~": _bitwise(operator.invert),
    "round": lambda x: x if (parts := flag(x)) and not (parts[1] % 1 or parts[2] % 1) else maths.round_away(x),
    "abs": g.fabs, "sqrt": g.sqrt, "exp": g.exp, "limexp": _limexp, "ln": g.log, "log": maths.log10,
    "floor": g.floor, "ceil": maths.ceil, "sin": g.sin, "cos": g.cos, "tan": lambda x: g.div(g.sin(x), g.cos(x)),
    "asin": maths.asin, "acos": maths.acos, "atan": lambda x: g.atan2(x, 1.0), "sinh": maths.sinh,
    "cosh": maths.cosh, "tanh": g.tanh, "asinh": maths.asinh, "acosh": maths.acosh, "atanh": maths.atanh,
}  # fmt: skip
BINARY: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "+": g.add, "-": g.sub, "*": g.mul, "/": g.div, "quotient": _quotient, "pow": _power,
    "%": maths.remainder, "modulus": lambda a, b: a - b * _quotient(a, b),
    "<": _comparison(g.less), "<=": _comparison(g.less_equal), ">": _comparison(lambda a, b: g.less(b, a)),
    ">=": _comparison(lambda a, b: g.less_equal(b, a)), "==": _equal,
    "!=": lambda a, b: select(_equal(a, b), 0.0, 1.0),
    "&": _on_bits(operator.and_, g.minimum), "|": _on_bits(operator.or_, g.maximum), "^": _bitwise(operator.xor),
    "<<": _bitwise(lambda a, b: a << b % 64), ">>": _bitwise(lambda a, b: a % 2**32 >> b % 64),
    "min": g.minimum, "max": g.maximum, "atan2": g.atan2, "hypot": lambda a, b: g.sqrt(a * a + b * b),
}  # fmt: skip
#: Those that a model calls by name, with or without a $, and how many arguments each takes.
PURE = {
    **{name: 1 for name in UNARY if name.isalpha() and name not in ("neg", "round")},
    **dict.fromkeys(("pow", "min", "max", "atan2", "hypot"), 2),
}
