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
    """Minimize a costly, perhaps noisy `fun(x, *args)` under bounds and constraints, in few evaluations.

    Also works as `scipy.optimize.minimize(..., method=gridmom)`, and takes `bounds`, `constraints` and
    `callback` in all the forms that does. Gradients are not needed, but each one that is given is used.
    No point is evaluated twice or outside the bounds; one where a function is NaN or infinite is avoided.

    `start` is "hooke-jeeves", which looks around `x0`, or "uniform", which samples the whole box.
    `tol` bounds the scaled KKT residual and the final step, and `ctol` the violation of a constraint.
    `maxfev` is 500 for each variable by default. `x_scale` is a length for each variable, of which the
    first steps are an eighth: by default its range, or the size of its start if the range is open.

    The result holds the best feasible point evaluated, with its largest violation as `maxcv`.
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
