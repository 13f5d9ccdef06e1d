"""The quasi-Newton method of Davidon, Fletcher and Powell, as CiOpt runs it.

The direction is -B g, where B learns the inverse Hessian from successive gradients. B starts again from the
identity every 3n iterations, and whenever its direction fails. The first trial step of each line search
would repeat the last fall of the value. Variables that the gradient presses against a bound are held.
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

_RESTART = 3  # iterations for each variable
_FIRST_FALL = 0.1  # of the value


def _direction(problem: SmoothProblem, point: Point, inverse: Array, free: NDArray[np.bool_]) -> Array:
    """The quasi-Newton direction among the free variables that it does not take across a bound."""
    while True:
        direction = -(inverse @ (point.gradient * free)) * free
        if not (crossing := problem.outward(point.x, direction)).any():
            return direction
        free = free & ~crossing


def _updated(inverse: Array, move: Array, change: Array) -> Array:
    """The Davidon-Fletcher-Powell update, unless it would cost the matrix its definiteness."""
    curvature, image = move @ change, inverse @ change
    if curvature <= 0 or change @ image <= 0:
        return inverse
    return inverse + np.outer(move, move / curvature) - np.outer(image, image / (change @ image))


def fletcher_powell_steps(problem: SmoothProblem, point: Point) -> Steps:
    """Iterate from `point`. Convergence is judged over a whole cycle, as single steps can be tiny."""
    size = point.x.size
    while True:
        origin, inverse, fall, turned = point, np.eye(size), _FIRST_FALL * abs(point.value), True
        for iteration in range(_RESTART * size):
            free = problem.free(point)
            direction = _direction(problem, point, inverse, free)
            slope = float(point.gradient @ direction)
            if not slope < 0:
                break
            longest = max(np.abs(point.x).max(), 1.0) / np.abs(direction).max()
            found = problem.search(point, direction, min(-2 * fall / slope or longest, longest))
            if not found.step:
                turned = found.turned or (turned and iteration > 0)
                break
            before, point, turned = point, found.point, found.turned
            fall = max(before.value - point.value, 0.0)
            inverse = _updated(inverse, point.x - before.x, (point.gradient - before.gradient) * free)
            yield point
        if problem.negligible(point, origin.value - point.value, point.x - origin.x):
            return Status.CONVERGED if turned else Status.BLOCKED


def fletcher_powell(
    fun: Function,
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    jac: Function | bool | None = None,
    bounds: Any = None,
    callback: Function | None = None,
    tol: float = 1e-10,
    maxiter: int | None = None,
    x_scale: ArrayLike | None = None,
    disp: bool = False,
    **unknown: Any,
) -> OptimizeResult:
    """Minimize a smooth function by the Fletcher-Powell quasi-Newton method.

    It is also a `method` of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)` returns one number, or NaN where it is undefined.
    x0 : array_like, shape (n,)
        The starting point.
    args : tuple, optional
        Further arguments of `fun` and its derivatives.
    jac : callable or bool, optional
        The gradient, True if `fun` returns value and gradient, or None for central differences.
    bounds : sequence of (min, max) or scipy.optimize.Bounds, optional
        The range of each variable; None leaves a side open. `fun` is never called outside them.
    callback : callable, optional
        Called after each iteration, with `x`; if its one parameter is named `intermediate_result`, with the
        result so far. It stops the search by returning True or raising StopIteration.
    tol : float, optional
        The method has converged when 3n iterations change the value by less than `tol` of itself, or no
        variable by `tol` of its scale.
    maxiter : int, optional
        The limit on iterations; by default 200 for each variable.
    x_scale : array_like, optional
        A typical change of each variable.
    disp : bool, optional
        Print the result.

    Returns
    -------
    OptimizeResult
        `x`, `fun`, `jac`, `nit`, `nfev`, `njev`, `nhev`, `success`, `message` and `status`: 0 converged,
        1 `maxiter` reached, 2 no minimum found downhill, 99 stopped by the callback.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> fletcher_powell(rosen, [-1.2, 1.0], jac=rosen_der).x.round(4)
    array([1., 1.])
    """
    given = SmoothCallables(fun, x0, args, jac, None, bounds, x_scale, unknown)
    return given.minimize(fletcher_powell_steps, tol, maxiter, callback, disp)
