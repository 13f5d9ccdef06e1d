"""A user's smooth function, as the problem that `fletcher_powell` and `newton_lm` solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hbopt.errors import InputError
from hbopt.optimize.common.active_set import Array
from hbopt.optimize.common.adapter import (
    Function,
    asks_to_stop,
    dense,
    finish,
    read_args,
    read_bounds,
    read_scales,
    read_start,
    warn_unknown,
)
from hbopt.optimize.newton.descent import ENDINGS, SmoothProblem, Steps, descend
from hbopt.optimize.newton.line_search import Point

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


_STEP = 6e-6  # the cube root of the rounding error, which suits central differences
_DIFFERENCES = (None, False, "2-point", "3-point")


class SmoothCallables:
    """A user's function and its derivatives, in variables of order one. `unknown` are the other options."""

    def __init__(
        self,
        fun: Function,
        x0: ArrayLike,
        args: Any,
        jac: Any,
        hess: Any,
        bounds: Any,
        x_scale: ArrayLike | None,
        unknown: Mapping[str, Any],
    ) -> None:
        if unknown.get("constraints"):
            raise InputError("this method takes bounds, but no constraints; use gridmom")
        warn_unknown({**unknown, "constraints": None})
        if not (callable(jac) or jac is True or any(jac is way or str(jac) == way for way in _DIFFERENCES)):
            raise InputError("jac must be a function, True if fun also returns the gradient, or None")
        if not (callable(hess) or any(hess is way or str(hess) == way for way in _DIFFERENCES)):
            raise InputError("hess must be a function, or None for differences of the gradient")
        start = read_start(x0)
        self._fun, self._jac, self._hess = fun, jac, hess
        self._args = read_args(args)
        lower, upper = read_bounds(bounds, start.size)
        start = np.clip(start, lower, upper)
        # Powers of two, so that scaling rounds nothing and the bounds are met exactly.
        scale = np.where(lower < upper, read_scales(start, upper - lower, x_scale), 1.0)
        self._scale = 2.0 ** np.rint(np.log2(scale))
        self._start, self._lower, self._upper = (x / self._scale for x in (start, lower, upper))
        self._counts = {"nit": 0, "nfev": 0, "njev": 0, "nhev": 0}

    def _call(self, u: Array) -> tuple[float, Any]:
        self._counts["nfev"] += 1
        value, gradient = self._fun(u * self._scale, *self._args), None
        if self._jac is True:
            if not isinstance(value, tuple | list) or len(value) != 2:
                raise InputError("with jac=True, fun must return the value and the gradient")
            value, gradient = value
        if value is None or np.iscomplexobj(value) or np.size(value) != 1:
            raise InputError("fun must return one real number")
        return float(np.asarray(value).item()), gradient

    def _evaluate(self, u: Array) -> Point:
        value, gradient = self._call(u)
        if not math.isfinite(value):
            return Point(u, math.nan, np.full(u.size, np.nan))
        self._counts["njev"] += 1
        if callable(self._jac):
            gradient = self._jac(u * self._scale, *self._args)
        elif self._jac is not True:
            return Point(u, value, self._differences(lambda moved: self._call(moved)[0], u, value))
        if np.size(gradient) != u.size:
            raise InputError(f"the gradient must have {u.size} entries, not {np.size(gradient)}")
        return Point(u, value, np.ravel(gradient).astype(float) * self._scale)

    def _differences(self, function: Callable[[Array], Any], u: Array, middle: Any) -> Array:
        """Central differences; one-sided ones at a bound, or where one side has no value."""
        slopes = []
        for k in range(u.size):
            ends = []
            for sign in (1, -1):
                moved = u.copy()
                moved[k] = np.clip(u[k] + sign * _STEP * max(abs(u[k]), 1.0), self._lower[k], self._upper[k])
                value = middle if moved[k] == u[k] else function(moved)
                ends.append((moved[k], value) if np.isfinite(value).all() else (u[k], middle))
            (right, above), (left, below) = ends
            slopes.append((above - below) / (right - left or 1.0))
        return np.array(slopes)

    def _hessian(self, point: Point) -> Array:
        self._counts["nhev"] += 1
        if not callable(self._hess):
            return self._differences(lambda moved: self._evaluate(moved).gradient, point.x, point.gradient)
        given, shape = self._hess(point.x * self._scale, *self._args), (point.x.size,) * 2
        hessian = np.atleast_2d(dense(given @ np.eye(shape[0]) if hasattr(given, "matvec") else given))
        if hessian.shape != shape:
            raise InputError(f"the Hessian must have shape {shape}, not {hessian.shape}")
        return hessian * np.outer(self._scale, self._scale)

    def _report(self, point: Point) -> OptimizeResult:
        from scipy.optimize import OptimizeResult

        x, gradient = point.x * self._scale, point.gradient / self._scale
        return OptimizeResult(x=x, fun=point.value, jac=gradient, **self._counts)

    def _watch(self, point: Point, callback: Function | None) -> bool:
        self._counts["nit"] += 1
        return callback is not None and asks_to_stop(callback, self._report(point))

    def minimize(
        self,
        method: Callable[[SmoothProblem, Point], Steps],
        tol: float,
        maxiter: int | None,
        callback: Function | None,
        disp: bool,
    ) -> OptimizeResult:
        """Run a method, and report as SciPy does."""
        if not tol >= 0 or (maxiter is not None and maxiter < 0):
            raise InputError("tol and maxiter must not be negative")
        start = self._evaluate(self._start)
        if not start.defined:
            raise InputError("the function or its gradient is not finite at x0")
        problem = SmoothProblem(self._evaluate, self._hessian, self._lower, self._upper, tol, tol)
        limit = 200 * start.x.size if maxiter is None else maxiter
        end, _, status = descend(method, problem, start, limit, lambda now: self._watch(now, callback))
        return finish(self._report(end), status, messages=ENDINGS, disp=disp)
