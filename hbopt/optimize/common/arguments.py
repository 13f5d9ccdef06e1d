"""SciPy's conventions for arguments, which all the front doors share."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hbopt.errors import InputError
from hbopt.optimize.common.active_set import Array

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

Function = Callable[..., Any]


def read_start(given: ArrayLike, name: str = "x0") -> Array:
    """A copy of the starting point, as a vector."""
    start = np.atleast_1d(np.array(given, dtype=float))
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise InputError(f"{name} must be a vector of one or more finite numbers")
    return start


def read_bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    """Lower and upper bounds from None, SciPy's `Bounds`, or one (min, max) pair for each variable."""
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    try:
        if hasattr(bounds, "lb"):
            lower, upper = (np.broadcast_to(side, size).astype(float) for side in (bounds.lb, bounds.ub))
        else:
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            lower, upper = np.array(pairs, dtype=float).reshape(size, 2).T
    except (TypeError, ValueError):
        raise InputError(f"bounds must be a (min, max) pair for each of the {size} variables") from None
    if not (lower <= upper).all():
        wrong = int(np.argmin(lower <= upper))
        raise InputError(
            f"the bounds of variable {wrong} are reversed or NaN: {lower[wrong]}, {upper[wrong]}"
        )
    return lower, upper


def read_scales(start: Array, span: Array, given: ArrayLike | None) -> Array:
    """The range of each variable; where that is open or very wide, a length that suits its start."""
    if given is not None:
        if np.shape(given) not in ((), start.shape) or not np.all(
            np.isfinite(given) & (np.asarray(given) > 0)
        ):
            raise InputError("x_scale must be positive: one number, or one for each variable")
        return np.minimum(span, given)
    size = np.maximum(abs(start), 1.0)
    tiny = (start != 0) & (abs(start) < 1e-3)  # a value in farads, say
    return np.where(np.isfinite(span), np.minimum(span, 10 * size), np.where(tiny, abs(start), size))


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


def asks_to_stop(callback: Function, now: OptimizeResult) -> bool:
    """Call back as `minimize` does: with `x`, or with the whole `intermediate_result`."""
    try:
        whole = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        whole = False
    try:
        return (callback(intermediate_result=now) if whole else callback(now.x)) is True
    except StopIteration:
        return True
