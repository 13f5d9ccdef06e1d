"""Nelder and Mead's simplex method, with a quadratic penalty for the constraints.

Each round minimizes the objective plus a weight times the squared violations, from a fresh simplex; the
next has a larger weight. The coefficients depend on the dimension as Gao and Han (2012) propose, and
trial points are moved onto the bounds. A penalty's minimum lies outside the constraints, so inequalities are
aimed inside their limits by a margin that falls with the weight.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hbopt.optimize.common.adapter import Function
from hbopt.optimize.common.status import Status
from hbopt.optimize.constrained.archive import INEQUALITY, Array, ConstrainedProblem, Stop
from hbopt.optimize.constrained.callables import ConstrainedCallables
from hbopt.optimize.constrained.starting import find_values
from hbopt.optimize.constrained.surrogate import fit

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_FIRST_SIZE = 0.125
_FIRST_WEIGHT, _GROWTH, _MOST_WEIGHT = 10.0, 30.0, 1e13
_IDLE_STEPS = 50  # without a new point, after which the simplex is going in circles


class SimplexSearch:
    """One run of the method. `watch` is called after each iteration, and may raise `Stop`."""

    def __init__(
        self, problem: ConstrainedProblem, origin: Array, tolerance: float, watch: Callable[[], None]
    ) -> None:
        self.problem, self.archive = problem, problem.archive
        self._origin, self._tolerance, self._watch = origin, tolerance, watch
        self._weights, self._margin = np.zeros(problem.group.size), np.zeros(problem.group.size)

    def run(self) -> Status:
        try:
            return self._rounds()
        except Stop as stop:
            return stop.status

    def _rounds(self) -> Status:
        problem, archive = self.problem, self.archive
        best, size, weight = find_values(problem, self._origin), _FIRST_SIZE, _FIRST_WEIGHT
        self._simplex(best, size)
        slopes = np.linalg.norm(fit(problem, best, size, linear=True).gradient, axis=1)
        slopes = np.where(slopes > 0, slopes, np.maximum(abs(problem.rows(best)), 1.0))
        unit = slopes[~problem.constraint].max(initial=0.0) or 1.0
        while True:
            # In these units the minimum lies about 1 / (2 weight) beyond an active constraint.
            self._weights = weight * unit / slopes**2
            self._margin = np.where(problem.group == INEQUALITY, slopes / weight, 0.0)
            finest = max(min(0.1 / weight, size / 10), self._tolerance / 1e3)
            before, best = best, self._minimize(self._simplex(best, size), finest)
            moved = float(abs(archive.points[best] - archive.points[before]).max())
            if 1 / weight <= self._tolerance and problem.feasible(best):
                return Status.RESOLVED
            if weight >= _MOST_WEIGHT:
                return Status.RESOLVED if problem.feasible(best) else Status.INFEASIBLE
            size, weight = min(max(moved, 10 / weight), _FIRST_SIZE), weight * _GROWTH

    def _merit(self, index: int | list[int]) -> Array:
        y = self.problem.rows(index)
        with np.errstate(over="ignore", invalid="ignore"):
            merit = self.problem.objective(y) + self.problem.excess(y + self._margin) ** 2 @ self._weights
        return np.where(np.isnan(merit), np.inf, merit)

    def _simplex(self, base: int, size: float) -> list[int]:
        here, lower, upper = self.archive.points[base], self.archive.lower, self.archive.upper
        signs = np.where(upper - here >= np.minimum(size, here - lower), 1.0, -1.0)
        return [base, *self.archive.evaluate(here + np.diag(signs * size))]

    def _minimize(self, simplex: list[int], finest: float) -> int:
        archive, n = self.archive, max(self._origin.size, 2)
        expand, contract, shrink = 1 + 2 / n, 0.75 - 0.5 / n, 1 - 1 / n
        idle = 0
        while True:
            simplex = [simplex[k] for k in np.argsort(self._merit(simplex), kind="stable")]
            points, merits, count = archive.points[simplex], self._merit(simplex), len(archive)
            if abs(points - points[0]).max() <= finest or idle > _IDLE_STEPS:
                return simplex[0]
            middle = points[:-1].mean(axis=0)
            away = middle - points[-1]
            (new,) = archive.evaluate(middle + away)
            reflected = self._merit(new)
            if reflected < merits[0]:
                (further,) = archive.evaluate(middle + expand * away)
                simplex[-1] = further if self._merit(further) < reflected else new
            elif reflected < merits[-2]:
                simplex[-1] = new
            else:
                (new,) = archive.evaluate(middle + (contract if reflected < merits[-1] else -contract) * away)
                if self._merit(new) < min(reflected, merits[-1]):
                    simplex[-1] = new
                else:
                    simplex[1:] = archive.evaluate(points[0] + shrink * (points[1:] - points[0]))
            idle = idle + 1 if len(archive) == count else 0
            self._watch()


def nelder_mead(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Function | bool | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    *,
    tol: float = 1e-6,
    ctol: float = 1e-6,
    maxfev: int | None = None,
    maxiter: int | None = None,
    x_scale: ArrayLike | None = None,
    disp: bool = False,
    **unknown: Any,
) -> OptimizeResult:
    """Minimize a function under bounds and constraints by the simplex method with a quadratic penalty.

    It is also a `method` of `scipy.optimize.minimize`. It needs many more evaluations than `gridmom`, and
    tolerates kinks.

    Parameters
    ----------
    fun, x0, args, bounds, constraints, callback, tol, ctol, maxfev, maxiter, x_scale, disp
        As for `gridmom`.
    jac : callable or bool, optional
        True if `fun` also returns a gradient. Gradients are not used.

    Returns
    -------
    OptimizeResult
        As from `gridmom`.

    Examples
    --------
    >>> nelder_mead(lambda x: abs(x[0] - 1) + abs(x[1] - 2), [0.0, 0.0]).x.round(3)
    array([1., 2.])
    """
    given = ConstrainedCallables(
        *(fun, x0, args, jac, bounds, constraints, callback),
        gradients=False,
        tol=tol,
        ctol=ctol,
        maxfev=maxfev,
        maxiter=maxiter,
        x_scale=x_scale,
        unknown=unknown,
    )
    return given.solve(lambda: SimplexSearch(given.problem, given.origin, tol, given.watch).run(), disp)
