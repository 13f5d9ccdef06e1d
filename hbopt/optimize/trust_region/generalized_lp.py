"""The generalized lp function of Bandler and Charalambous."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hbopt.errors import InputError
from hbopt.optimize.common.active_set import Array


def generalized_lp(errors: ArrayLike, p: float = 1.0) -> Array:
    """The generalized lp function: one number that is positive if any error is, and negative if all are.

    It is the lp norm of the positive errors if there are any, and else -(sum (-e)^-p)^(-1/p). It is
    continuous, and tends to the largest error as `p` grows.

    Parameters
    ----------
    errors : array_like
        The errors, along the last axis.
    p : float, optional
        At least 1; it may be infinite.

    Returns
    -------
    ndarray
        The shape of `errors` without its last axis.

    Examples
    --------
    >>> generalized_lp([[3, 4, -1], [-2, -2, -1]], p=2).round(3)
    array([ 5.   , -0.816])
    """
    if not p >= 1:
        raise InputError(f"p must be at least 1, not {p}")
    values = np.atleast_1d(np.asarray(errors, dtype=float))
    if not values.shape[-1]:
        raise InputError("the generalized lp function needs at least one error")
    worst = values.max(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        # Ratios to the largest error are at most 1, so no power overflows.
        ratios = np.where(worst > 0, np.maximum(values, 0.0) / worst, worst / values)
        ratios = np.where(values == worst, 1.0, ratios)
        return (worst * (ratios**p).sum(axis=-1, keepdims=True) ** (np.sign(worst) / p))[..., 0]
