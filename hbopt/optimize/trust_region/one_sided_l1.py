"""One-sided l1: minimize the sum of the positive errors, by the two-stage method."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hbopt.optimize.common.active_set import Array, l1_step
from hbopt.optimize.common.adapter import Function
from hbopt.optimize.trust_region.callables import minimize_merit
from hbopt.optimize.trust_region.two_stage import TwoStageMerit

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class OneSidedL1(TwoStageMerit):
    """The sum of the positive errors."""

    floor = 0.0
    _solve = staticmethod(l1_step)

    def __call__(self, errors: Array) -> float:
        return float(np.maximum(errors, 0.0).sum())


def one_sided_l1(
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
    """Minimize the sum of the positive entries of a vector of errors.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)` returns the errors. For the l1 norm, return e and -e.
    x0, jac, bounds, args, maxiter, xtol, callback
        As for `minimax`.

    Returns
    -------
    OptimizeResult
        As from `minimax`, with the sum in `fun`.

    Examples
    --------
    The l1 norm finds the median:

    >>> data = np.array([1.0, 2.0, 9.0])
    >>> one_sided_l1(lambda x: [*(x - data), *(data - x)], [0.0]).x.round(6)
    array([2.])
    """
    return minimize_merit(OneSidedL1(), fun, x0, jac, bounds, args, maxiter, xtol, callback)
