"""A user's objective and constraints, as the problem that `gridmom` and `nelder_mead` solve."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hbopt.errors import InputError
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
from hbopt.optimize.common.status import Status
from hbopt.optimize.constrained.archive import (
    EQUALITY,
    INEQUALITY,
    SEARCH_ENDINGS,
    Archive,
    Array,
    ConstrainedProblem,
    Stop,
)

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

#: The statuses in the order of their numbers in a result.
_NUMBERS = (
    Status.KKT,
    Status.RESOLVED,
    Status.EVALUATION_LIMIT,
    Status.ITERATION_LIMIT,
    Status.INFEASIBLE,
    Status.UNDEFINED,
)


@dataclass
class _Constraint:
    """A constraint in one form: lower <= fun(x, *args) <= upper."""

    fun: Function
    jac: Any
    lower: ArrayLike
    upper: ArrayLike
    args: tuple[Any, ...] = ()


def _constraint(given: Any, size: int) -> _Constraint:
    from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("ineq", "eq") or not callable(given.get("fun")):
            raise InputError("a constraint's dict needs a 'type', 'ineq' or 'eq', and a function 'fun'")
        upper = 0.0 if kind == "eq" else np.inf
        return _Constraint(given["fun"], given.get("jac"), 0.0, upper, tuple(given.get("args", ())))
    if not isinstance(given, LinearConstraint | NonlinearConstraint):
        raise InputError(f"a constraint is a dict, LinearConstraint or NonlinearConstraint, not {given!r}")
    if np.any(given.keep_feasible):
        warnings.warn(
            "keep_feasible is ignored: only bounds are never crossed", OptimizeWarning, stacklevel=5
        )
    if isinstance(given, NonlinearConstraint):
        return _Constraint(given.fun, given.jac, given.lb, given.ub)
    matrix = np.atleast_2d(dense(given.A))
    if matrix.shape[1] != size:
        raise InputError(f"a LinearConstraint has {matrix.shape[1]} columns for {size} variables")
    return _Constraint(lambda x: matrix @ x, lambda x: matrix, given.lb, given.ub)


class ConstrainedCallables:
    """A user's objective and constraints as a `ConstrainedProblem` in scaled coordinates, with the start at zero."""

    def __init__(
        self,
        fun: Function,
        x0: ArrayLike,
        args: Any,
        jac: Any,
        bounds: Any,
        constraints: Any,
        callback: Function | None,
        *,
        gradients: bool,
        tol: float,
        ctol: float,
        maxfev: int | None,
        maxiter: int | None,
        x_scale: ArrayLike | None,
        unknown: Mapping[str, Any],
    ) -> None:
        warn_unknown(unknown)
        start = read_start(x0)
        if not (tol > 0 and ctol >= 0) or any(n is not None and n < 1 for n in (maxfev, maxiter)):
            raise InputError("tol must be positive, ctol not negative, and maxfev and maxiter at least 1")
        self._lower, self._upper = read_bounds(bounds, start.size)
        self._start = np.clip(start, self._lower, self._upper)
        self._free = self._lower < self._upper
        self._scale = read_scales(self._start, self._upper - self._lower, x_scale)[self._free]
        self._fun, self._jac, self._args = fun, jac, read_args(args)
        if not isinstance(constraints, list | tuple):
            constraints = [] if constraints is None else [constraints]
        self._constraints = [_constraint(given, start.size) for given in constraints]
        self._gradients = gradients and any(
            j is True or callable(j) for j in (jac, *(c.jac for c in self._constraints))
        )
        self._callback, self._maxiter, self._sizes = callback, maxiter, [0]
        self.iterations = 0
        self._box = [(side - self._start)[self._free] / self._scale for side in (self._lower, self._upper)]
        budget = int(min(maxfev or 500 * start.size, 2**62))
        self.origin = np.zeros(self._scale.size)
        archive = Archive(self._evaluate, self._place, self._box[0], self._box[1], budget)
        archive.evaluate(self.origin)
        self.problem = self._pose(archive, ctol)

    def _place(self, u: Array) -> Array:
        x, lower, upper = self._start.copy(), self._lower[self._free], self._upper[self._free]
        inside = np.clip(x[self._free] + u * self._scale, lower, upper)
        x[self._free] = np.where(u <= self._box[0], lower, np.where(u >= self._box[1], upper, inside))
        return x

    def _evaluate(self, points: Array) -> tuple[Array, Array | None]:
        values, gradients = zip(*map(self._call, points), strict=True)
        return np.array(values), np.array(gradients) if self._gradients else None

    def _call(self, x: Array) -> tuple[Array, Array | None]:
        value, jacobian = self._fun(x.copy(), *self._args), None
        if self._jac is True:
            value, jacobian = value
        parts = [value, *(c.fun(x.copy(), *c.args) for c in self._constraints)]
        if any(np.iscomplexobj(part) or part is None for part in parts) or np.size(value) != 1:
            raise InputError("fun must return one real number, and each constraint one or more")
        parts = [np.array(part, float).ravel() for part in parts]
        self._sizes = self._sizes if self._sizes[0] else [part.size for part in parts]
        if self._sizes != [part.size for part in parts]:
            raise InputError("each constraint must return equally many values every time")
        if not self._gradients:
            return np.concatenate(parts), None
        jacobians = [self._jac(x.copy(), *self._args) if callable(self._jac) else jacobian]
        jacobians += [c.jac(x.copy(), *c.args) if callable(c.jac) else None for c in self._constraints]
        blocks = []
        for given, size in zip(jacobians, self._sizes, strict=True):
            block = np.full((size, x.size), np.nan) if given is None else np.atleast_2d(dense(given))
            if block.shape != (size, x.size) and not (
                1 in block.shape and block.shape[::-1] == (size, x.size)
            ):
                raise InputError(f"a Jacobian must have shape {(size, x.size)}, not {block.shape}")
            blocks.append(block.reshape(size, x.size))
        return np.concatenate(parts), np.vstack(blocks)[:, self._free] * self._scale

    def _pose(self, archive: Archive, ctol: float) -> ConstrainedProblem:
        rows = [(0, 0, 1.0, 0.0)]  # column, group, gain, level
        first = 1
        for constraint, size in zip(self._constraints, self._sizes[1:], strict=True):
            try:
                lower, upper = (np.broadcast_to(side, size) for side in (constraint.lower, constraint.upper))
            except ValueError:
                raise InputError(
                    f"a constraint returns {size} values, which its limits do not match"
                ) from None
            if not (lower <= upper).all():
                raise InputError("a constraint's limits are reversed or NaN")
            for column, (low, high) in enumerate(zip(lower, upper, strict=True), first):
                if np.isfinite(high):
                    rows.append((column, EQUALITY if low == high else INEQUALITY, 1.0, high))
                if np.isfinite(low) and low < high:
                    rows.append((column, INEQUALITY, -1.0, low))
            first += size
        columns, group, gain, level = zip(*rows, strict=True)
        return ConstrainedProblem(archive, columns, group, gain, level, tolerance=ctol)

    def watch(self) -> None:
        """Count an iteration, and show the callback the best point so far in the form it asks for."""
        self.iterations += 1
        if self._callback is not None and asks_to_stop(self._callback, self._report()):
            raise Stop(Status.STOPPED)
        if self._maxiter is not None and self.iterations >= self._maxiter:
            raise Stop(Status.ITERATION_LIMIT)

    def _report(self) -> OptimizeResult:
        from scipy.optimize import OptimizeResult

        archive, best = self.problem.archive, self.problem.best()
        rows = self.problem.rows(best)
        return OptimizeResult(
            x=self._place(archive.points[best]),
            fun=float(rows[0]),
            maxcv=float(self.problem.excess(rows).max()),
            nit=self.iterations,
            nfev=len(archive),
            njev=len(archive) if self._gradients else 0,
        )

    def solve(self, search: Callable[[], Status], disp: bool) -> OptimizeResult:
        """Run the search, unless the bounds leave nothing to move, and report as SciPy does."""
        if self.origin.size:
            status = search()
        elif not self.problem.defined().size:
            status = Status.UNDEFINED
        else:
            status = Status.RESOLVED if self.problem.feasible(0) else Status.INFEASIBLE
        return finish(self._report(), status, _NUMBERS, SEARCH_ENDINGS, disp)
