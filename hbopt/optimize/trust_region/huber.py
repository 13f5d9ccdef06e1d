"""Huber's norm: least squares for small errors, l1 for large ones, so that a few wild errors do not rule."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hbopt.errors import InputError
from hbopt.optimize.common.active_set import Array
from hbopt.optimize.common.adapter import Function
from hbopt.optimize.trust_region.callables import minimize_merit
from hbopt.optimize.trust_region.loop import SmoothMerit

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Huber(SmoothMerit):
    """Huber's norm as a merit.

    The sum of e^2 / 2 up to the threshold k, and of k |e| - k^2 / 2 beyond it.
    """

    floor = 0.0

    def __init__(self, threshold: float, one_sided: bool) -> None:
        if not threshold > 0:
            raise InputError(f"the Huber threshold must be positive, not {threshold}")
        self._knees = (0.0 if one_sided else -threshold), threshold

    def __call__(self, errors: Array) -> float:
        slopes = np.clip(errors, *self._knees)
        return float(slopes @ (errors - slopes / 2))

    def derivatives(self, errors: Array, jacobian: Array) -> tuple[Array, Array]:
        slopes = np.clip(errors, *self._knees)
        quadratic = jacobian[slopes == errors]
        return slopes, quadratic.T @ quadratic


def huber(
    fun: Function,
    x0: ArrayLike,
    *,
    threshold: float = 1.0,
    one_sided: bool = False,
    jac: Function | bool | None = None,
    bounds: Any = None,
    args: tuple[Any, ...] = (),
    maxiter: int = 500,
    xtol: float = 1e-9,
    callback: Function | None = None,
) -> OptimizeResult:
    """Minimize the Huber norm of a vector of errors: quadratic in small errors, linear in large ones.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)` returns the errors.
    threshold : float, optional
        The size of error, in the errors' unit, at which the norm turns linear.
    one_sided : bool, optional
        Negative errors cost nothing.
    x0, jac, bounds, args, maxiter, xtol, callback
        As for `minimax`.

    Returns
    -------
    OptimizeResult
        As from `minimax`, with the norm in `fun`.

    Examples
    --------
    The wild value pulls no harder than an error of 1:

    >>> huber(lambda x: x - np.array([2.0, 2.0, 90.0]), [0.0]).x.round(6)
    array([2.5])
    """
    return minimize_merit(Huber(threshold, one_sided), fun, x0, jac, bounds, args, maxiter, xtol, callback)
