"""How well the data determine a fit's values.

The covariance is the sandwich H^-1 J' V J H^-1 of the linearized fit. It takes each datum's variance V from
its own residual, or from a stated uncertainty, so it holds when S21 is a hundred times noisier than S12, and
for any weights. The bounds enter as a prior, with the variance of a uniform distribution between them: a
combination of values that the data do not see is uncertain by its range, not by infinity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbopt.models.base import Array
from hbopt.study.variables import Space
from hbopt.tasks.fitting.measured import Curves
from hbopt.tasks.fitting.problem import FitProblem

_UNIFORM = 1 / 12  # the variance of a coordinate of which only the bounds are known
_ROUNDING = 1e-8  # of the data: the least noise that they are taken to have


class Precision(NamedTuple):
    """Standard errors of the fitted parameters, as shares of their ranges, and their correlations.

    Row k of `valleys` is how all values best follow a unit move of value k. `noise[k]` is the rise in the cost
    when that move is one standard error.
    """

    std: Array
    correlation: Array
    unresolved: NDArray[np.bool_]
    valleys: Array
    noise: Array


def correlation_of(covariance: Array) -> Array:
    std = np.sqrt(np.diag(covariance))
    matrix = np.clip(covariance / np.outer(std, std), -1, 1)
    np.fill_diagonal(matrix, 1.0)
    return (matrix + matrix.T) / 2


def too_vague(space: Space, u: Array, std: Array) -> NDArray[np.bool_]:
    """Which logarithmic variables are uncertain by half their value. `std` is in the variables' own units."""
    return np.array([variable.scale == "log" for variable in space]) & (std > 0.5 * abs(space.from_unit(u)))


def _linearized(problem: FitProblem, u: Array, uncertainty: float | None) -> tuple[Array, Array]:
    """The Jacobian of the weighted real errors, and each one's variance."""
    rows, variances = [], []
    for part, response in zip(problem.parts, problem.responses(u, slopes=True), strict=True):
        used = part.scale > 0
        s, jacobian = (array[used] for array in response)
        scale, data, size = part.scale[used], part.data[used], part.size[used]
        real = isinstance(part.measurement, Curves)
        residual = abs(scale * (s - data))
        pull = np.minimum(problem.request.huber / np.maximum(residual, 1e-300), 1.0)
        # Beyond Huber's threshold an error has no curvature along itself, and `pull` across.
        stiffness = np.where(pull < 1, pull * (1e-3 if real else 0.5), 1.0)
        noise = pull * (residual if uncertainty is None else uncertainty * scale * size)
        noise = np.maximum(noise, _ROUNDING * (abs(scale * data).max() or 1.0))
        weighted = jacobian * (scale * np.sqrt(part.share * stiffness))[:, None]
        halves = [weighted.real] if real else [weighted.real, weighted.imag]
        rows += halves
        variances += [part.share * noise**2 / stiffness / len(halves)] * len(halves)
    return np.nan_to_num(np.vstack(rows), posinf=0.0, neginf=0.0), np.concatenate(variances)


def precision(problem: FitProblem, u: Array, uncertainty: float | None) -> Precision:
    """The standard errors of a fit that ended at `u`.

    `uncertainty` is the r.m.s. error of each datum as a fraction of it; None takes the residuals.
    """
    jacobian, variance = _linearized(problem, u, uncertainty)
    left, strength, right = np.linalg.svd(jacobian, full_matrices=False)
    if uncertainty is None:  # a fit takes up part of the noise: each datum's leverage
        leverage = np.sum(left[:, strength > 1e-10 * strength[0]] ** 2, axis=1)
        variance = variance / np.maximum(1 - leverage, 0.01)
    root = np.linalg.qr(left * np.sqrt(variance)[:, None]).R
    _, seen, directions = np.linalg.svd(np.linalg.solve(root.T, strength[:, None] * right))
    information = np.pad(seen**2, (0, len(u) - len(seen)))

    def covariance(prior: float) -> Array:
        return directions.T / (information + 1 / prior) @ directions

    bounded = covariance(_UNIFORM)
    # A value is not resolved by the data if it is only the others' bounds that hold it in place.
    std, loose = np.sqrt(np.diag(bounded)), np.sqrt(np.diag(covariance(100 * _UNIFORM)))
    unresolved = (loose > np.sqrt(_UNIFORM)) | too_vague(problem.space, u, std * abs(problem.space.slope(u)))
    valleys = right.T / (strength**2 + variance.mean() / _UNIFORM) @ right
    valleys += (np.eye(len(u)) - right.T @ right) * (len(strength) < len(u)) * _UNIFORM / variance.mean()
    felt = (jacobian @ valleys) ** 2 + 1e-300
    noise = variance @ felt / felt.sum(axis=0)
    return Precision(std, correlation_of(bounded), unresolved, valleys / np.diag(valleys)[:, None], noise)
