"""Yield with the step from pass to fail smoothed, so that it has derivatives.

An outcome whose largest error is v counts as 1 / (1 + exp(-v)) of a failure, with the errors in units of the
smoothing width. The merit is the logarithm of the odds of failing. It ranks designs as the smoothed yield
does, but keeps its slope where no outcome passes and where all do: there it tends to the error of the outcome
that is nearest to the limits.
"""

from __future__ import annotations

import numpy as np

from hbopt.optimize.common.active_set import Array
from hbopt.optimize.trust_region.loop import SmoothMerit

#: The largest error is a soft maximum, this many times sharper than the step.
_SHARPNESS = 4.0
#: The width is doubled at most this often.
_DOUBLINGS = 6
_FLOOR = -700.0  # exponents below it only cost time


def _shares(logarithms: Array) -> tuple[float, Array]:
    """The logarithm of a sum of exponentials, and each one's share of it."""
    top = logarithms.max()
    terms = np.exp(np.maximum(logarithms - top, _FLOOR))
    return float(top + np.log(terms.sum())), terms / terms.sum()


def _logarithms(worst: Array) -> tuple[Array, Array]:
    """Of how much each outcome fails, and of how much it passes."""
    rounding = np.log1p(np.exp(np.maximum(-np.abs(worst), _FLOOR)))
    return np.minimum(worst, 0.0) - rounding, -np.maximum(worst, 0.0) - rounding


class FailureOdds(SmoothMerit):
    """The log odds that one of `outcomes` fails. The errors come one outcome after another."""

    def __init__(self, outcomes: int) -> None:
        self._outcomes = outcomes

    def _worst(self, errors: Array) -> tuple[Array, Array]:
        """Each outcome's largest error, and its derivatives, (errors, outcomes)."""
        table = np.ascontiguousarray(errors.reshape(self._outcomes, -1).T)
        top = table.max(axis=0)
        terms = np.exp(np.maximum(_SHARPNESS * (table - top), -50.0))
        total = terms.sum(axis=0)
        return top + np.log(total) / _SHARPNESS, terms / total

    def __call__(self, errors: Array) -> float:
        fails, passes = _logarithms(self._worst(errors)[0])
        return _shares(fails)[0] - _shares(passes)[0]

    def derivatives(self, errors: Array, jacobian: Array) -> tuple[Array, Array]:
        worst, blame = self._worst(errors)
        fails, passes = _logarithms(worst)
        failing, passing = np.exp(np.maximum(fails, _FLOOR)), np.exp(np.maximum(passes, _FLOOR))
        up, down = _shares(fails)[1] * passing, _shares(passes)[1] * failing
        multipliers = (blame * (up + down)).T.ravel()
        slopes = (blame.T[:, None, :] @ jacobian.reshape(self._outcomes, len(blame), -1))[:, 0]
        near = np.flatnonzero(multipliers > 1e-10 * multipliers.max())
        hessian = _SHARPNESS * (jacobian[near].T * multipliers[near]) @ jacobian[near]
        hessian += (slopes.T * ((up + down) * (passing - failing - _SHARPNESS))) @ slopes
        hessian += np.outer(down @ slopes, down @ slopes) - np.outer(up @ slopes, up @ slopes)
        return multipliers, hessian


def widening(worst: Array) -> float:
    """By how much to widen the smoothing, given each outcome's largest error.

    Where the yield is near 0 or 1, too few outcomes may lie within the step to tell which way to go.
    """
    wanted = min(len(worst) / 4, 2 * np.sqrt(len(worst)))
    for factor in 2.0 ** np.arange(0, _DOUBLINGS + 0.5, 0.5):
        fails, passes = _logarithms(worst / factor)
        if 1 / (_shares(fails + passes)[1] ** 2).sum() >= wanted:
            break
    return float(factor)
