"""A user's vector of errors, as the problem that `minimax`, `one_sided_l1` and `huber` solve."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hbopt.errors import InputError
from hbopt.optimize.common.active_set import Array
from hbopt.optimize.common.adapter import Function, asks_to_stop, finish, read_args, read_bounds, read_start
from hbopt.optimize.trust_region.loop import Descent, ErrorProblem, Merit, descend

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class _ErrorCallables(ErrorProblem):
    """A user's functions of x, seen as functions of the scaled distance from the start."""

    def __init__(
        self, fun: Function, jac: Function | bool | None, args: tuple[Any, ...], x0: Array, bounds: Any
    ) -> None:
        self.fun, self.jac, self.args = fun, jac, args
        self.lower, self.upper = read_bounds(bounds, x0.size)
        self.start = np.clip(x0, self.lower, self.upper)
        span = self.upper - self.lower
        self.scale = np.where(np.isfinite(span) & (span > 0), span, np.abs(self.start) + (self.start == 0))
        self.nfev = self.njev = 0
        self._size = 0
        self._recent: list[tuple[Array, Array, Any]] = []

    def point(self, u: Array) -> Array:
        return np.clip(self.start + self.scale * u, self.lower, self.upper)

    def _call(self, x: Array) -> tuple[Array, Any]:
        self.nfev += 1
        result = self.fun(x.copy(), *self.args)
        errors, jacobian = result if self.jac is True else (result, None)
        if np.iscomplexobj(errors):
            raise InputError("fun must return real errors, not complex ones")
        errors = np.array(errors, dtype=float).ravel()
        self._size = self._size or errors.size
        if errors.size == 1 and not np.isfinite(errors[0]):
            errors = np.full(self._size, np.nan)
        if not errors.size or errors.size != self._size:
            raise InputError(f"fun must return one or more errors, equally many each time; got {errors.size}")
        return errors, None if jacobian is None else np.array(jacobian, dtype=float)

    def errors(self, x: Array) -> Array:
        self._recent = [*self._recent[-1:], (x, *self._call(self.point(x)))]
        return self._recent[-1][1]

    def jacobian(self, x: Array) -> Array:
        self.njev += 1
        _, errors, jacobian = next(seen for seen in reversed(self._recent) if np.array_equal(seen[0], x))
        if callable(self.jac):
            jacobian = np.asarray(self.jac(self.point(x), *self.args), dtype=float)
        elif jacobian is None:
            jacobian = np.column_stack([self._difference(self.point(x), errors, k) for k in range(x.size)])
        shape = (errors.size, x.size)
        if jacobian.shape != shape and not (jacobian.size == errors.size * x.size and 1 in shape):
            raise InputError(
                f"the Jacobian must have shape {shape}, errors by variables, not {jacobian.shape}"
            )
        return jacobian.reshape(shape) * self.scale

    def _difference(self, x: Array, errors: Array, k: int) -> Array:
        """A forward difference; a backward one at a bound, or where the forward point has no value."""
        length = 1.5e-8 * max(abs(x[k]), min(self.scale[k], 1.0))
        slope = np.zeros(errors.size)
        for sign in (1, -1):
            moved = x.copy()
            moved[k] = np.clip(x[k] + sign * length, self.lower[k], self.upper[k])
            if abs(moved[k] - x[k]) > length / 4:
                slope = (self._call(moved)[0] - errors) / (moved[k] - x[k])
                if np.isfinite(slope).all():
                    break
        return slope


def minimize_merit(
    merit: Merit,
    fun: Function,
    x0: ArrayLike,
    jac: Function | bool | None,
    bounds: Any,
    args: tuple[Any, ...],
    maxiter: int,
    xtol: float,
    callback: Function | None,
) -> OptimizeResult:
    """Check the arguments, minimize `merit` of what `fun` returns, and report as SciPy does."""
    from scipy.optimize import OptimizeResult

    start = read_start(x0)
    jac = None if jac == "2-point" else jac  # SciPy's name for forward differences
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise InputError("jac must be a function, True if fun also returns the Jacobian, or None")
    problem = _ErrorCallables(fun, jac, read_args(args), start, bounds)

    def report(now: Descent) -> OptimizeResult:
        return OptimizeResult(
            x=problem.point(now.x),
            fun=now.merit,
            errors=now.errors,
            jac=now.jacobian / problem.scale,
            nit=now.iterations,
            nfev=problem.nfev,
            njev=problem.njev,
        )

    def watch(now: Descent) -> bool:
        return callback is not None and asks_to_stop(callback, report(now), whole=True)

    lower, upper = ((side - problem.start) / problem.scale for side in (problem.lower, problem.upper))
    end = descend(
        problem, merit, np.zeros(start.size), lower, upper, max_iterations=maxiter, xtol=xtol, watch=watch
    )
    if not np.isfinite(end.jacobian).all():
        raise InputError("the errors or their derivatives are not finite at x0")
    return finish(report(end), end.status)
