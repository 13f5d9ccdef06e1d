"""The augmented Lagrangian of a `ConstrainedProblem`, and its minimum over quadratic models of the rows.

With multipliers l and penalty factors m, each row y adds (v^2 - l^2) / (4 m), where v = max(l + 2 m y, 0),
or v = l + 2 m y for an equality. A group of the objective is the least t with y <= t for all its rows,
and that t is eliminated in closed form: it makes the group's v add up to one. The v are the merit's
derivatives with respect to the rows, and the next multipliers.
"""

from __future__ import annotations

import numpy as np

from hbopt.optimize.common.active_set import quadratic_step
from hbopt.optimize.constrained.archive import Array, ConstrainedProblem
from hbopt.optimize.constrained.surrogate import Quadratic

_LENGTHS = 0.6 ** np.arange(24.0)
_NEWTON_STEPS = 25


class Lagrangian:
    """The augmented Lagrangian of a constrained problem.

    The merit of rows along a last axis. The constraints are aimed at `margin` inside their limits.
    """

    def __init__(self, problem: ConstrainedProblem) -> None:
        self.problem = problem
        self.multipliers, self.margin = np.zeros(problem.group.size), np.zeros(problem.group.size)
        self.penalties = np.ones(problem.group.size)  # the same for all rows of a group
        for rows in problem.groups:
            self.multipliers[rows] = 1 / rows.size

    def parts(self, y: Array) -> tuple[Array, Array]:
        """The merit, and its derivatives with respect to the rows."""
        problem, own = self.problem, self.multipliers
        shifted = own + 2 * self.penalties * (y + self.margin)
        slopes = np.where(problem.equality, shifted, np.maximum(shifted, 0.0))
        merit = np.zeros(y.shape[:-1])
        for rows in problem.groups:
            top = y[..., rows].max(axis=-1)
            if rows.size == 1:
                slopes[..., rows], merit = 1.0, merit + top
                continue
            twice = 2 * self.penalties[rows[0]]
            z = own[rows] + twice * (y[..., rows] - top[..., None])
            ranked = np.sort(z, axis=-1)[..., ::-1]
            level = ((ranked.cumsum(axis=-1) - 1) / np.arange(1, rows.size + 1)).max(axis=-1)
            slopes[..., rows] = np.maximum(z - level[..., None], 0.0)
            merit = merit + top + level / twice
        return merit + ((slopes - own) * (slopes + own) / (4 * self.penalties)).sum(axis=-1), slopes

    def __call__(self, y: Array) -> Array:
        """The merit; infinite where a row has no value."""
        with np.errstate(over="ignore", invalid="ignore"):
            merit = self.parts(y)[0]
        return np.where(np.isfinite(merit), merit, np.inf)

    def residuals(self, y: Array) -> Array:
        """How far each row is from where its multiplier would stay as it is."""
        return abs(self.parts(y)[1] - self.multipliers) / (2 * self.penalties)

    def minimize(self, model: Quadratic, lower: Array, upper: Array) -> Array:
        """A step in the box that minimizes the merit of the models, by Newton's method from no step."""
        step = np.zeros(lower.size)
        first = now = float(self(model.value))
        for _ in range(_NEWTON_STEPS):
            gradient, hessian = self._derivatives(model, step)
            free = ~(((step <= lower) & (gradient >= 0)) | ((step >= upper) & (gradient <= 0)))
            if not gradient[free].any() or not np.isfinite(hessian).all():
                break
            direction = np.zeros(step.size)
            direction[free] = _newton_step(
                gradient[free], hessian[np.ix_(free, free)], (lower - step)[free], (upper - step)[free]
            )
            trials = np.clip(step + np.append(_LENGTHS, 4.0)[:, None] * direction, lower, upper)
            close = 1e-9 * (upper - lower)
            trials = np.where(trials < lower + close, lower, np.where(trials > upper - close, upper, trials))
            merits = self(model(trials))
            gain = now - merits.min()
            if gain <= 0:
                break
            step, now = trials[merits.argmin()], merits.min()
            if gain <= 1e-5 * (first - now) and merits.argmin() == 0:
                break
        return step

    def _derivatives(self, model: Quadratic, step: Array) -> tuple[Array, Array]:
        weights = self.parts(model(step[None])[0])[1]
        slopes = model.slopes(step)
        active = (weights > 0) | self.problem.equality
        spread = slopes.copy()
        for rows in self.problem.groups:
            spread[rows] -= slopes[rows[active[rows]]].mean(axis=0)
        stiff = (spread[active].T * (2 * self.penalties[active])) @ spread[active]
        return weights @ slopes, stiff + np.tensordot(weights[active], model.hessian[active], 1)


def _newton_step(gradient: Array, hessian: Array, lower: Array, upper: Array) -> Array:
    """Newton's step within a box, with any negative curvature taken as positive."""
    curvatures, axes = np.linalg.eigh(hessian)
    curvatures = abs(curvatures)
    if curvatures.min() > 1e-12 * curvatures.max():
        step = -axes @ (gradient @ axes / curvatures)
        if (lower <= step).all() and (step <= upper).all():
            return step
    return quadratic_step(gradient, (axes * curvatures) @ axes.T, lower, upper)
