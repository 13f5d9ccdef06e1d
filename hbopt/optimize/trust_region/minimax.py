"""Minimax: make the largest error as small as it can be, by the two-stage method."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from hbopt.optimize.common.active_set import Array, minimax_step
from hbopt.optimize.common.adapter import Function
from hbopt.optimize.trust_region.callables import minimize_merit
from hbopt.optimize.trust_region.two_stage import TwoStageMerit

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Minimax(TwoStageMerit):
    """The largest error."""

    _solve = staticmethod(minimax_step)

    def __call__(self, errors: Array) -> float:
        return float(errors.max())


def minimax(
    fun: Function,
    x0: ArrayLike,
    *,
    jac: Function | bool | None = None,
    bounds: Any = None,
    args: tuple[Any, ...] = (),
    maxiter: int = 500,
    xtol: float = 1e-9,
    callback: Function | None = None,
) -> OptimizeResult:
    """Minimize the largest entry of a vector of errors.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)` returns the errors. For the largest magnitude, return e and -e. A point where it
        returns NaN is a rejected step.
    x0 : array_like, shape (n,)
        The starting point.
    jac : callable or bool, optional
        A function that returns the Jacobian (errors by variables), True if `fun` returns the errors and the
        Jacobian together, or None for forward differences.
    bounds : sequence of (min, max) or scipy.optimize.Bounds, optional
        The range of each variable; None leaves a side open. `fun` is never called outside them.
    args : tuple, optional
        Further arguments of `fun` and its derivatives.
    maxiter : int, optional
        The limit on iterations.
    xtol : float, optional
        The shortest step worth taking, as a fraction of the bounded range, or else of the starting value.
    callback : callable, optional
        Called after each iteration with the result so far; SciPy's `intermediate_result` works too. It stops
        the search by returning True or raising StopIteration.

    Returns
    -------
    OptimizeResult
        `x`, `fun` (the largest error), `errors`, `jac`, `nit`, `nfev`, `njev`, `success`, `message` and `status`:
        0 converged, 1 `maxiter` reached, 2 blocked by points without a value, 99 stopped by the callback.

    Examples
    --------
    >>> minimax(lambda x: [x[0] - 1, 3 - x[0]], [0.0]).x.round(6)
    array([2.])
    """
    return minimize_merit(Minimax(), fun, x0, jac, bounds, args, maxiter, xtol, callback)
