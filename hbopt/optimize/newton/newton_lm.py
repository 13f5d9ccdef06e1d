"""Newton's method with the shift of Levenberg and Marquardt, as CiOpt runs it, and without for comparison.

The direction s solves (H + v I) s = -g, and a line search finds how far to go. The shift v grows tenfold
until H + v I is positive definite, and shrinks tenfold after each iteration, so the last steps are Newton's.
CiOpt asks only that s lead downhill; definiteness takes fewer iterations and is not drawn to saddles.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hbopt.optimize.common.active_set import Array
from hbopt.optimize.common.adapter import Function
from hbopt.optimize.common.status import Status
from hbopt.optimize.newton.callables import SmoothCallables
from hbopt.optimize.newton.descent import SmoothProblem, Steps
from hbopt.optimize.newton.line_search import Point

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_FACTOR = 10.0
_SINGULAR = 1e-20  # of the largest curvature
_FLAT = 1e-8  # a negative curvature this small, against the largest, is taken for none


class _Quadratic:
    """The function's second-order model in the free variables, along the Hessian's eigenvectors."""

    def __init__(self, point: Point, hessian: Array, free: NDArray[np.bool_]) -> None:
        self.curvatures, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        self.axes = np.eye(free.size)[:, free] @ vectors
        self.slopes = point.gradient @ self.axes
        self.size = float(np.abs(self.curvatures).max() or np.abs(self.slopes).max() or 1.0)
        self.convex = bool(self.curvatures[0] > -_FLAT * self.size)

    def step(self, shift: float = 0.0) -> Array:
        shifted = self.curvatures + shift
        return -self.axes @ (self.slopes / np.where(abs(shifted) > _SINGULAR * self.size, shifted, self.size))

    def definite(self, shift: float) -> float:
        """`shift`, raised until it makes the Hessian positive definite."""
        while self.curvatures[0] + shift <= _SINGULAR * self.size:
            shift = _FACTOR * max(shift, _SINGULAR * self.size) if shift else self.size
        return shift

    def settled(self, problem: SmoothProblem, point: Point) -> bool:
        """Whether a full Newton step, with every curvature taken as positive, would gain nothing."""
        lengths = self.slopes / np.maximum(abs(self.curvatures), _SINGULAR * self.size)
        return problem.negligible(point, float(self.slopes @ lengths) / 2, self.axes @ lengths)


def _hessian(problem: SmoothProblem, point: Point) -> Array:
    """The Hessian, without the entries that are undefined here."""
    hessian = np.nan_to_num(problem.hessian(point), nan=0.0, posinf=0.0, neginf=0.0)
    return (hessian + hessian.T) / 2


def _off_saddle(problem: SmoothProblem, point: Point, model: _Quadratic) -> Point | None:
    """A lower point along the most negative curvature, where the gradient shows no way on."""
    for length in () if model.convex else (0.1, -0.1, 0.01, -0.01, 0.001, -0.001):
        trial = problem.evaluate(np.clip(point.x + length * model.axes[:, 0], problem.lower, problem.upper))
        if trial.defined and not problem.negligible(point, point.value - trial.value, trial.x - point.x):
            return trial
    return None


def _shifted(problem: SmoothProblem, point: Point, hessian: Array, shift: float) -> tuple[Array, float]:
    """The direction among the free variables that it does not take across a bound, and the shift it took."""
    free = problem.free(point)
    while free.any():
        model = _Quadratic(point, hessian, free)
        shift = model.definite(shift)
        direction = model.step(shift)
        if not (crossing := problem.outward(point.x, direction)).any():
            return direction, shift
        free &= ~crossing
    return np.zeros(free.size), shift


def newton_steps(problem: SmoothProblem, point: Point) -> Steps:
    """Iterate from `point` with the shift."""
    shift, idle = 0.0, 0
    while (free := problem.free(point)).any():
        hessian = _hessian(problem, point)
        model = _Quadratic(point, hessian, free)
        if idle >= 2 or model.settled(problem, point):
            if (lower := _off_saddle(problem, point, model)) is None:
                break
            point, idle = lower, 0
            yield point
            continue
        direction, shift = _shifted(problem, point, hessian, shift)
        found = problem.search(point, direction, 1.0)
        if not found.step:  # a poor Hessian can still be overruled by a large shift
            direction, shift = _shifted(problem, point, hessian, _FACTOR * model.size)
            found, turned = problem.search(point, direction, 1.0), found.turned
            if not found.step:
                return Status.CONVERGED if turned or found.turned else Status.BLOCKED
        before, point = point, found.point
        yield point
        if not problem.negligible(point, before.value - point.value, point.x - before.x):
            idle = 0
        elif not found.turned:
            return Status.BLOCKED
        elif shift <= max(abs(model.curvatures[0]) * _FACTOR, _FLAT * model.size) and not found.at_bound:
            idle += 1
        shift /= _FACTOR
    return Status.CONVERGED


def classical_newton_steps(problem: SmoothProblem, point: Point) -> Steps:
    """Iterate without the shift: along Newton's direction if it leads downhill, else by steepest descent."""
    while (free := problem.free(point)).any():
        model = _Quadratic(point, _hessian(problem, point), free)
        if model.settled(problem, point):
            break
        before, newton, steepest = point, model.step(), -point.gradient * free
        newton[problem.outward(point.x, newton)] = 0.0
        for direction in (newton, steepest / model.size):
            if point.gradient @ direction < 0:
                found = problem.search(point, direction, 1.0)
                point = found.point
                stuck = problem.negligible(point, before.value - point.value, point.x - before.x)
                if not stuck or found.at_bound:
                    break
        else:
            return Status.CONVERGED if model.convex and found.turned else Status.BLOCKED
        yield point
    return Status.CONVERGED


def newton_lm(
    fun: Function,
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    jac: Function | bool | None = None,
    hess: Function | None = None,
    hessp: Function | None = None,
    bounds: Any = None,
    callback: Function | None = None,
    tol: float = 1e-10,
    maxiter: int | None = None,
    x_scale: ArrayLike | None = None,
    shift: bool = True,
    disp: bool = False,
    **unknown: Any,
) -> OptimizeResult:
    """Minimize a smooth function by Newton's method with the Levenberg-Marquardt shift.

    It is also a `method` of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun, x0, args, jac, bounds, callback, maxiter, x_scale, disp
        As for `fletcher_powell`.
    hess, hessp : callable, optional
        `hess(x, *args)` gives the Hessian, or `hessp(x, p, *args)` its product with a vector. With neither, it
        comes from differences of the gradient.
    tol : float, optional
        The method has converged when a Newton step would change the value by less than `tol` of itself, or
        no variable by `tol` of its scale.
    shift : bool, optional
        False is the classical method.

    Returns
    -------
    OptimizeResult
        As from `fletcher_powell`.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der, rosen_hess
    >>> newton_lm(rosen, [-1.2, 1.0], jac=rosen_der, hess=rosen_hess).x.round(4)
    array([1., 1.])
    """

    def by_products(x: Array, *extra: Any) -> Array:
        assert hessp is not None
        return np.array([hessp(x, column, *extra) for column in np.eye(x.size)])

    given = SmoothCallables(
        fun, x0, args, jac, by_products if hessp and not hess else hess, bounds, x_scale, unknown
    )
    return given.minimize(newton_steps if shift else classical_newton_steps, tol, maxiter, callback, disp)
