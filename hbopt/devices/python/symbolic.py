"""A copy of a user's function in which `math`, NumPy and the built-in functions accept symbols.

`math.exp` asks its argument for a float, so no operator can intercept it. The copy has its own global
names, in which each such function is exchanged. Neither the original nor any module is changed.
"""

from __future__ import annotations

import builtins
import functools
import math
import operator
import sys
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from hbopt.devices.python.tracing import Symbol, UntraceableError, call


def _expm1(x: Any) -> Any:
    return call("if", abs(x) < 1e-4, x * (1 + x * (0.5 + x / 6)), call("exp", x) - 1)


def _log1p(x: Any) -> Any:
    return call("if", abs(x) < 1e-4, x * (1 - x * (0.5 - x / 3)), call("ln", 1 + x))


def _logaddexp(a: Any, b: Any) -> Any:
    larger = a > b
    return call("if", larger, a, b) + _log1p(call("exp", call("if", larger, b - a, a - b)))


def _clip(x: Any, low: Any = None, high: Any = None) -> Any:
    x = x if low is None else call("max", x, low)
    return x if high is None else call("min", x, high)


def _extreme(function: str) -> Callable[..., Any]:
    return lambda first, *others: call(function, *((first, *others) if others else first))


def _polyval(coefficients: Any, x: Any) -> Any:
    return functools.reduce(lambda total, c: total * x + c, coefficients)


_SAME = "sqrt exp log10 log2 sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh floor ceil"
_RENAMED = {
    "fabs": "abs", "absolute": "abs", "sign": "sgn", "trunc": "int", "rint": "nint", "pow": "**",
    "power": "**", "float_power": "**", "square": "sqr", "maximum": "max", "minimum": "min", "fmax": "max",
    "fmin": "min", "where": "if", "logical_and": "&&", "logical_or": "||", "logical_not": "!", "add": "+",
    "subtract": "-", "multiply": "*", "divide": "/", "negative": "neg", "greater": ">", "less": "<",
    "greater_equal": ">=", "less_equal": "<=", "hypot": "hypot", "cbrt": "cbrt", "fmod": "fmod",
}  # fmt: skip
_ITEMWISE: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(call, name) for name in _SAME.split()},
    **{name: functools.partial(call, function) for name, function in _RENAMED.items()},
    "log": lambda x, base=math.e: call("ln", x) / call("ln", base),
    "exp2": lambda x: call("exp", x * math.log(2)),
    "expm1": _expm1,
    "log1p": _log1p,
    "logaddexp": _logaddexp,
    "clip": _clip,
    "copysign": lambda x, y: abs(x) * call("if", y < 0, -1.0, 1.0),
    "heaviside": lambda x, middle: call("if", x == 0, middle, x > 0),
    "reciprocal": lambda x: 1 / x,
    "radians": lambda x: x * (math.pi / 180),
    "degrees": lambda x: x * (180 / math.pi),
}
_WHOLE: dict[Any, Callable[..., Any]] = {
    min: _extreme("min"),
    max: _extreme("max"),
    np.polyval: _polyval,
    np.interp: lambda x, xs, ys: call("table", x, *[z for pair in zip(xs, ys, strict=True) for z in pair]),
    math.fsum: sum,
    float: operator.pos,
    np.float64: operator.pos,
}
# Arrays that a function fills have to be able to hold symbols.
_ARRAYS = {
    np.zeros: lambda shape, dtype=None: np.full(shape, 0.0, object),
    np.empty: lambda shape, dtype=None: np.full(shape, 0.0, object),
    np.ones: lambda shape, dtype=None: np.full(shape, 1.0, object),
}


def _has_symbol(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return any(isinstance(item, Symbol) for item in value.flat)
    return isinstance(value, Symbol) or (isinstance(value, list | tuple) and any(map(_has_symbol, value)))


def _either(original: Callable[..., Any], symbolic: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*args: Any, **keywords: Any) -> Any:
        return (symbolic if _has_symbol(args) else original)(*args, **keywords)

    return apply


def _on_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*args: Any, **keywords: Any) -> Any:
        if keywords:
            raise UntraceableError("give this function its arguments by position")
        return np.frompyfunc(function, len(args), 1)(*args)

    return apply


@functools.cache
def _exchanges() -> dict[int, Callable[..., Any]]:
    """The replacement for each function, by its id."""
    table = {id(original): _either(original, symbolic) for original, symbolic in _WHOLE.items()}
    for module in (math, np):
        for name, symbolic in _ITEMWISE.items():
            if original := getattr(module, name, None):
                table[id(original)] = _either(original, _on_arrays(symbolic))
    return table | {id(original): array for original, array in _ARRAYS.items()}


def plain(function: Any) -> Any:
    """The Python function behind one that Numba compiles."""
    if type(function).__module__.partition(".")[0] == "numba":
        return getattr(function, "py_func", None) or getattr(function, "__wrapped__", function)
    return function


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(
        *[_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)]
    )


class _Module:
    """A stand-in for a module, whose functions accept symbols."""

    def __init__(self, module: ModuleType, copier: _Copier) -> None:
        self.__find = lambda name: copier.exchange(getattr(module, name))

    def __getattr__(self, name: str) -> Any:
        return self.__find(name)


class _Copier:
    """The maker of symbolic copies, which copies each of a user's functions once."""

    def __init__(self) -> None:
        self._copies: dict[FunctionType, FunctionType] = {}
        self._builtins = {name: _exchanges().get(id(value), value) for name, value in vars(builtins).items()}
        self._builtins["__import__"] = lambda *args: _Module(__import__(*args), self)

    def exchange(self, value: Any) -> Any:
        value = plain(value)
        if id(value) in _exchanges():
            return _exchanges()[id(value)]
        if isinstance(value, ModuleType):
            return _Module(value, self)
        if isinstance(value, FunctionType):
            package = str(value.__globals__.get("__name__")).partition(".")[0]
            if package not in ("numpy", "scipy", "numba") and package not in sys.stdlib_module_names:
                return self.copy(value)
        return value

    def copy(self, function: FunctionType) -> FunctionType:
        if function not in self._copies:
            scope = {"__builtins__": self._builtins, "__name__": function.__globals__.get("__name__")}
            cells = tuple(CellType() for _ in function.__closure__ or ())
            copy = FunctionType(function.__code__, scope, None, function.__defaults__, cells)
            copy.__kwdefaults__ = function.__kwdefaults__
            self._copies[function] = copy
            for name in _names(function.__code__) & function.__globals__.keys():
                scope[name] = self.exchange(function.__globals__[name])
            for cell, original in zip(cells, function.__closure__ or (), strict=True):
                try:
                    contents = original.cell_contents
                except ValueError:  # not assigned yet: using it raises NameError, as in the original
                    continue
                cell.cell_contents = self.exchange(contents)
        return self._copies[function]


def symbolic(function: FunctionType) -> FunctionType:
    """A copy of `function`, and of the user's functions that it calls, that runs on symbols."""
    return _Copier().copy(function)
