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
    """Minimize the largest entry of the vector `fun(x, *args)`. For the largest magnitude, return e and -e.

    `jac` is a function that returns the Jacobian (errors by variables), True if `fun` returns the errors
    and the Jacobian together, or None for forward differences. `bounds` is a (min, max) pair for each
    variable or a `scipy.optimize.Bounds`; `fun` is never called outside them. A point where it returns NaN
    is a rejected step. `xtol` is the shortest step worth taking, as a fraction of the bounded range, or
    else of the starting value. `callback(result)` sees each iteration, and stops the search by raising
    StopIteration or returning True.

    The result has `x`, `fun` (the largest error), `errors`, `jac`, `nit`, `nfev`, `njev`, `success`,
    `status` and `message`.
    """
    return minimize_merit(Minimax(), fun, x0, jac, bounds, args, maxiter, xtol, callback)
