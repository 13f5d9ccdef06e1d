"""Gridmom: the method of multipliers, with each subproblem solved in a box trust region on a grid.

After a starting phase, descent and refinement check alternate until the merit is stationary on the grid.
Then each multiplier is updated or its penalty factor raised, and once the constraints are settled to the
present resolution the grid is refined. Every evaluation serves all later subproblems.

The objective and each constraint get a quadratic model of their own, all from one factorization, and the
merit is formed from these: its kinks and its steep walls then need no fitting.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hbopt.optimize.common.status import Status
from hbopt.optimize.constrained.archive import INEQUALITY, Array, ConstrainedProblem, Stop
from hbopt.optimize.constrained.lagrangian import Lagrangian
from hbopt.optimize.constrained.starting import find_values, hooke_jeeves, uniform_design
from hbopt.optimize.constrained.surrogate import Quadratic, fit

#: The first resolution, the grid spacings in it, and its ratio to the next. Powers of two make grids nest.
_FIRST_RESOLUTION, _SPACINGS, _REFINEMENT = 0.125, 32, 8
#: In resolutions: a good step after which the grid gets coarser, and the reach of the refinement check.
_LONG, _NEARBY = 32, 3
#: How far a step of one resolution must stand out of the span of the others to add a direction.
_INDEPENDENT = 0.25
#: Successive poor steps at the least radius that end a descent.
_FAILURES = 2
#: Distances: beyond a constraint, that raises its penalty at once; and from where slopes were last taken.
_ASTRAY, _MOVED = 0.3, 0.01
_FIRST_STIFFNESS, _MOST_STIFFNESS = 100.0, 1e7
_MOST_RADIUS = 1e6
#: How far below the tolerance the grid is refined for the sake of feasibility.
_OVERTIME = 1e-3


class GridSearch:
    """One run of Gridmom. `watch` is called after each iteration, and may raise `Stop`.

    Lengths are in the archive's coordinates. `resolution` is the least radius of the trust region and the
    distance at which the refinement check looks; it is a fixed number of grid spacings.
    """

    def __init__(
        self, problem: ConstrainedProblem, origin: Array, tolerance: float, watch: Callable[[], None]
    ) -> None:
        self.problem, self.archive = problem, problem.archive
        self.merit = Lagrangian(problem)
        self.resolution = self.radius = _FIRST_RESOLUTION
        self.center = 0
        self._origin, self._tolerance, self._watch = origin, tolerance, watch
        # A penalty factor is a stiffness, times the objective's slope, over its row's slope squared.
        self._stiffness = np.full(problem.group.size, _FIRST_STIFFNESS)
        self._slopes, self._unit = np.ones(problem.group.size), 1.0
        self._sloped_at = np.full(origin.size, np.inf)
        self._before = np.full(problem.group.size, np.inf)  # each row's residual in the last subproblem

    def run(self, start: str | None) -> Status:
        """Search from the origin. Without a starting phase, the archive's points stand in for it."""
        try:
            self._start(start)
            while True:
                self._descend()
                while self._check():
                    self._descend()
                if (status := self._advance()) is not None:
                    return status
        except Stop as stop:
            return stop.status

    # Points and models

    @property
    def _here(self) -> Array:
        return self.archive.points[self.center]

    @property
    def _spacing(self) -> float:
        return self.resolution / _SPACINGS

    @property
    def _exact(self) -> bool:
        gradients = self.problem.gradients(self.center)
        return gradients is not None and bool(np.isfinite(gradients).all())

    def _snap(self, points: Array) -> Array:
        """The nearest grid points. The bounds are grid lines too."""
        lower, upper = self.archive.lower, self.archive.upper
        near = self._origin + np.rint((points - self._origin) / self._spacing) * self._spacing
        near = np.where(points - lower <= abs(points - near), lower, near)
        return np.where(upper - points <= abs(points - near), upper, near)

    def _model(self, *, linear: bool = False) -> Quadratic:
        return fit(self.problem, self.center, self.resolution, linear=linear)

    def _minimum(self, model: Quadratic, radius: float | Array) -> Array:
        lower, upper = self.archive.lower - self._here, self.archive.upper - self._here
        return self.merit.minimize(model, np.maximum(lower, -radius), np.minimum(upper, radius))

    def _recenter(self) -> bool:
        """Move to the archive's best point under the present merit; True if that is another."""
        merits = self.merit(self.problem.rows())
        better = merits.min() < merits[self.center]
        self.center = int(merits.argmin()) if better else self.center
        return bool(better)

    # The three phases

    def _start(self, start: str | None) -> None:
        archive, problem, n = self.archive, self.problem, self._origin.size
        if start == "uniform":
            archive.evaluate(self._snap(uniform_design(archive, self._origin, 2 * n + 1)))
        self.center = find_values(problem, self._origin, self._snap)
        if start == "hooke-jeeves" and not self._exact:
            hooke_jeeves(problem, self.center, self.resolution)
        elif start is None and not self._exact:
            self._poise()
        self._balance(self._model())
        self._recenter()
        self._watch()

    def _descend(self) -> None:
        """Trust-region steps, until the model offers no new grid point or keeps failing."""
        failures = 0
        limit = np.maximum(2 * self._distances(), _ASTRAY)
        while failures < _FAILURES:
            least = self._spacing if self._exact else self.resolution
            ratio, length = self._try(self._model(), self.radius)
            if ratio is None and length <= least:
                return
            if ratio is None or ratio < 0.1:
                failures += min(length, self.radius) <= least
                self.radius = max(least, min(length, self.radius) / 2)
            else:
                failures = 0
                grown = max(self.radius, 2 * length) if ratio > 0.7 else max(self.radius / 2, length, least)
                self.radius = min(grown, _MOST_RADIUS)
                if ratio > 0.7 and length > _LONG * self.resolution:  # it was refined too early
                    self.resolution *= _REFINEMENT
            # With too small a penalty the merit can fall without end, away from the constraints.
            astray = (self._distances() > limit) & (self._stiffness < _MOST_STIFFNESS)
            if astray.any():
                self._stiffness[astray] *= 10
                self.merit.penalties[astray] *= 10
                self._recenter()

    def _try(self, model: Quadratic, radius: float | Array) -> tuple[float | None, float]:
        """Evaluate the grid point nearest to the model's minimum, and move there if it is better.

        Returns the ratio of true to predicted gain, None if there is nothing to try, and the step's length.
        """
        point = self._snap(self._here + self._minimum(model, radius))
        step = point - self._here
        now = float(self.merit(model.value))
        predicted = now - float(self.merit(model(step[None])[0]))
        if predicted <= 1e-15 * abs(now):
            return None, 0.0
        if self.archive.find(point) is not None:
            return None, float(abs(step).max())
        (trial,) = self.archive.evaluate(point)
        gain = now - float(self.merit(self.problem.rows(trial)))
        if gain > 0:
            self.center = trial
        self._watch()
        return gain / predicted, float(abs(step).max())

    def _check(self) -> bool:
        """The refinement check: True if a better point is found on the present grid."""
        before = self.center
        if not self._exact:
            added = self._poise()
            self._try(self._model(linear=True), self.resolution)
            if added and self.center == before:
                self._try(self._model(), self.radius)
        if self.center == before and self.problem.blocked(self.center, 2 * self.resolution):
            self._sidestep()
        return self._recenter() or self.center != before

    def _sidestep(self) -> None:
        """Long steps along single axes, to get along or across a region in which nothing has a value."""
        model, before = self._model(), self.center
        for axis in np.eye(self._origin.size):
            self._try(model, axis * max(_FIRST_RESOLUTION, self.resolution))
            if self.center != before:
                return

    def _poise(self) -> bool:
        """Evaluate along the axes until the points nearby span all directions; True if any was needed."""
        archive, count = self.archive, len(self.archive)
        downhill = None
        for _ in range(2):  # the second round tries the other side of points that had no value
            steps = (archive.points[self.problem.defined()] - self._here) / self.resolution
            axes = _missing_axes(steps[abs(steps).max(axis=1) <= _NEARBY])
            if not axes:
                break
            if downhill is None:
                model = self._model()
                downhill = np.where(self.merit.parts(model.value)[1] @ model.gradient > 0, -1.0, 1.0)
            points = []
            for axis in axes:
                move = np.where(np.arange(downhill.size) == axis, downhill * self.resolution, 0.0)
                sides = [self._snap(self._here + move), self._snap(self._here - move)]
                sides.sort(key=lambda point: abs(point - self._here).max() < self.resolution / 2)
                points += [point for point in sides if archive.find(point) is None][:1]
            if points:
                archive.evaluate(points)
        return len(archive) > count

    # The method of multipliers

    def _distances(self) -> Array:
        """About how far the reference point lies outside each constraint."""
        return self.problem.excess(self.problem.rows(self.center)) / self._slopes

    def _balance(self, model: Quadratic) -> None:
        """Set the penalty factors from the rows' slopes here, and the margins from the grid."""
        problem = self.problem
        # Noise makes the slopes of a fine grid too steep, so they are kept while the search stays near.
        if abs(self._here - self._sloped_at).max() > _MOVED:
            self._sloped_at = self._here.copy()
            self._measure_slopes(model)
        share = np.where(problem.constraint, self._unit / self._slopes, 1.0)
        self.merit.penalties = self._stiffness * share / self._slopes
        # A point that the model puts on the margin is still feasible once it is rounded to the grid.
        rounding = abs(model.gradient).sum(axis=1) * self._spacing / 2
        self.merit.margin = np.where(problem.group == INEQUALITY, rounding, 0.0)

    def _measure_slopes(self, model: Quadratic) -> None:
        problem, bend = self.problem, np.linalg.norm(model.hessian, axis=(1, 2))
        slopes = np.linalg.norm(model.gradient, axis=1) + bend * min(0.1, 4 * self.resolution)
        for rows in problem.groups:
            slopes[rows] = slopes[rows[np.argmax(np.where(slopes[rows] > 0, model.value[rows], -np.inf))]]
        self._unit = float(slopes[~problem.constraint].max(initial=0.0)) or self._unit
        flat = np.where(problem.constraint, np.maximum(abs(model.value), self._slopes), self._unit)
        self._slopes = np.where(slopes > 1e-100, slopes, flat)

    def _advance(self) -> Status | None:
        """Pose the next subproblem, on a finer grid if this one has settled; or say why there is none."""
        problem, merit, model = self.problem, self.merit, self._model()
        residuals = merit.residuals(model.value) / self._slopes
        for rows in problem.groups:
            residuals[rows] = residuals[rows].max()
        unsettled = residuals > self.resolution
        slow = unsettled & (residuals > self._before / 4)
        stuck = slow & (self._stiffness >= _MOST_STIFFNESS)
        self._stiffness[slow & ~stuck] *= 10
        self._before = np.where(stuck, 0.0, residuals)
        self._update_multipliers(model, ~slow)
        feasible = problem.feasible(self.center)
        if feasible and self._kkt(model):
            return Status.KKT
        if not (unsettled & ~stuck).any():
            if self.resolution <= self._tolerance:
                if feasible:
                    return Status.RESOLVED
                if stuck.any() or self.resolution <= self._tolerance * _OVERTIME:
                    close = (
                        abs(self.archive.points[problem.best()] - self._here).max() <= self._tolerance**0.25
                    )
                    return (
                        Status.RESOLVED if close and problem.feasible(problem.best()) else Status.INFEASIBLE
                    )
            self.radius = max(self.radius / 2, self.resolution / 2)
            self.resolution /= _REFINEMENT
            self._before[~stuck] = np.inf
        self.radius = max(self.radius, self.resolution)
        self._balance(model)
        self._recenter()
        return None

    def _update_multipliers(self, model: Quadratic, rows: Array) -> None:
        """Update them at the models' minimum, which the grid has not rounded; again while that is near."""
        radius = 2 * self.resolution
        for repeat in range(3):
            step = self._minimum(model, radius)
            far = abs(step).max() >= radius
            if repeat and far:
                break
            estimates = self.merit.parts(model.value if far else model(step[None])[0])[1]
            self.merit.multipliers = np.where(rows, estimates, self.merit.multipliers)

    def _kkt(self, model: Quadratic) -> bool:
        """Whether the Lagrangian is stationary and only active rows have multipliers, by the models."""
        if not self._exact and self.resolution > self._tolerance**0.5:
            return False
        multipliers, gaps = self.merit.multipliers, model.value.copy()
        for rows in self.problem.groups:
            gaps[rows] -= gaps[rows].max()
        downhill = self._here - multipliers @ model.gradient / self._unit
        stationarity = abs(np.clip(downhill, self.archive.lower, self.archive.upper) - self._here).max()
        return bool(max(stationarity, abs(multipliers * gaps).sum() / self._unit) <= self._tolerance)


def _missing_axes(steps: Array) -> list[int]:
    """The axes along which unit steps would complete `steps` to a well-conditioned basis."""
    rest, axes = steps / np.maximum(np.linalg.norm(steps, axis=1), 1.0)[:, None], np.eye(steps.shape[1])
    missing: list[int] = []
    for _ in range(len(axes)):
        lengths = np.linalg.norm(rest, axis=1)
        if lengths.max() >= _INDEPENDENT and not missing:
            direction = rest[lengths.argmax()]
        else:
            missing.append(int(np.linalg.norm(axes, axis=1).argmax()))
            direction = axes[missing[-1]]
        direction = direction / np.linalg.norm(direction)
        rest, axes = (vectors - np.outer(vectors @ direction, direction) for vectors in (rest, axes))
    return missing
