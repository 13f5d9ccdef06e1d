"""Gridmom, with the conventions of SciPy's `minimize`. The method itself is in `grid_search`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from hbopt.optimize.common.adapter import Function
from hbopt.optimize.constrained.callables import ConstrainedCallables
from hbopt.optimize.constrained.grid_search import GridSearch
from hbopt.optimize.constrained.starting import check_start

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def gridmom(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Function | bool | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    *,
    start: str = "hooke-jeeves",
    tol: float = 1e-6,
    ctol: float = 1e-6,
    maxfev: int | None = None,
    maxiter: int | None = None,
    x_scale: ArrayLike | None = None,
    disp: bool = False,
    **unknown: Any,
) -> OptimizeResult:
    """Minimize a costly, perhaps noisy function under bounds and constraints, in few evaluations.

    It is also a `method` of `scipy.optimize.minimize`. No point is evaluated twice.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)` returns one number. A point where it or a constraint is NaN or infinite is avoided.
    x0 : array_like, shape (n,)
        The starting point.
    args : tuple, optional
        Further arguments of `fun` and its derivatives.
    jac : callable or bool, optional
        The gradient, or True if `fun` returns it too. None is needed, but each one that is given is used.
    bounds : sequence of (min, max) or scipy.optimize.Bounds, optional
        The range of each variable; None leaves a side open. `fun` is never called outside them.
    constraints : dict, LinearConstraint, NonlinearConstraint or a list of them, optional
        As for `minimize`.
    callback : callable, optional
        Called after each iteration, with `x`; if its one parameter is named `intermediate_result`, with the
        result so far. It stops the search by returning True or raising StopIteration.
    start : {"hooke-jeeves", "uniform"}, optional
        The starting phase: look around `x0`, or sample the whole box.
    tol : float, optional
        Bounds the scaled KKT residual and the final step.
    ctol : float, optional
        The violation of a constraint that still counts as feasible.
    maxfev, maxiter : int, optional
        Limits on evaluations (by default 500 for each variable) and on iterations (none).
    x_scale : array_like, optional
        A length for each variable, of which the first steps are an eighth: by default its range, or the size
        of its start if the range is open.
    disp : bool, optional
        Print the result.

    Returns
    -------
    OptimizeResult
        The best feasible point evaluated: `x`, `fun`, `maxcv` (its largest violation), `nit`, `nfev`, `njev`,
        `success`, `message` and `status`: 0 the KKT conditions hold, 1 no better point at the finest step,
        2 `maxfev` and 3 `maxiter` reached, 4 infeasible, 5 no finite value, 99 stopped by the callback.

    Examples
    --------
    >>> line = {"type": "ineq", "fun": lambda x: x[0] + x[1] - 2}
    >>> gridmom(lambda x: x @ x, [3.0, 0.0], constraints=line).x.round(3)
    array([1., 1.])
    """
    check_start(start)
    given = ConstrainedCallables(
        *(fun, x0, args, jac, bounds, constraints, callback),
        gradients=True,
        tol=tol,
        ctol=ctol,
        maxfev=maxfev,
        maxiter=maxiter,
        x_scale=x_scale,
        unknown=unknown,
    )
    return given.solve(lambda: GridSearch(given.problem, given.origin, tol, given.watch).run(start), disp)
