"""From prioritized specs to a series of optimization problems, as in Philips' Adapt.

The groups are taken in order. A group's limits are met first, by minimizing the sum of each spec's worst
shortfall; then its goals are pursued. Whatever a group has reached is a constraint from there on.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hbopt.optimize.common.status import Status
from hbopt.optimize.constrained.archive import INEQUALITY, Archive, Array, ConstrainedProblem, Indices, Stop
from hbopt.optimize.constrained.surrogate import fit
from hbopt.study.response import Response

#: Limits are aimed at this much inside, in relative terms, so that steps of an imperfect model reach them.
_AIM = 0.02
#: How much of a goal, or of the best value of a spec that failed, later groups may give up.
_SLACK = 1e-3
#: Decibels are relative already: this many count as much as a change by the whole of another limit.
_DECIBELS = 10.0
#: A limit or a bound is in the way if it is within this distance, and takes this share of a spec's slope.
_NEAR, _SHARE = 0.01, 0.05


@dataclass(frozen=True)
class PriorityStage:
    """One stage of sizing: to "meet" the limits of one priority's specs, or to "improve" their goals."""

    priority: int
    task: str
    specs: tuple[str, ...]
    evaluations: int
    outcome: str


@dataclass(frozen=True)
class Obstacles:
    """What keeps a spec from being met.

    `specs` tells how much it would gain for each unit that another gave way; `bounds` has "min" or "max".
    `blocked` says that simulations fail close by, and `oscillates` that stability is in the way.
    """

    specs: dict[str, float]
    bounds: dict[str, str]
    blocked: bool
    oscillates: bool = False


class _LimitsMet(Exception):
    """A point meets the limits that are being worked on."""


class PriorityFlow:
    """Sizing by priorities: one constrained search for each stage, in order.

    `search(problem, origin)` minimizes, and `best` is always the design's index in the archive. `first` is the
    response there at the start; `report` is called after each batch of points.
    """

    def __init__(
        self,
        archive: Archive,
        best: int,
        first: Response,
        variables: Sequence[str],
        search: Callable[[ConstrainedProblem, Array], Status],
        report: Callable[[str], None],
    ) -> None:
        self.best = best
        self.stages: list[PriorityStage] = []
        self.obstacles: dict[str, Obstacles] = {}
        self._archive, self._errors, self._variables = archive, first.errors, variables
        self._search, self._report = search, report
        self._in_decibels = [first.units[verdict.measure].startswith("dB") for verdict in first.verdicts]
        self._sizes = self._measure_sizes()
        #: The value of each row beyond which it must not go; NaN while it is free.
        self._held = np.full(len(self._errors), np.nan)
        self._label, self._status = "", Status.RESOLVED  # of the latest search

    def run(self) -> Status:
        """Take all groups in turn, unless a limit or a callback ends the work."""
        errors = self._errors
        for priority in np.unique(errors.priority).tolist():
            for task, step, own in (
                ("meet", self._meet, errors.required),
                ("improve", self._improve, ~errors.required),
            ):
                rows = np.flatnonzero(own & (errors.priority == priority))
                if not rows.size:
                    continue
                names = tuple(errors.specs[spec].name for spec in np.unique(errors.spec[rows]))
                self._label, before = f"priority {priority}: {task} {', '.join(names)}", len(self._archive)
                try:
                    outcome = step(rows)
                except Stop as stop:
                    self.stages.append(
                        PriorityStage(priority, task, names, len(self._archive) - before, "stopped")
                    )
                    return stop.status
                self.stages.append(PriorityStage(priority, task, names, len(self._archive) - before, outcome))
        return Status.RESOLVED

    def shortfalls(self, index: int) -> Array:
        """Each spec's worst excess over its limits, relative to them; NaN for one that has only a goal."""
        errors, worst = self._errors, np.full(len(self._errors.specs), np.nan)
        relative = self._excess(index) / self._sizes
        for spec in np.unique(errors.spec[errors.required]).tolist():
            worst[spec] = relative[errors.required & (errors.spec == spec)].max()
        return worst

    def _excess(self, index: int) -> Array:
        errors = self._errors
        return errors.sign * (self._archive.values[index, errors.column] - errors.bound)

    def _measure_sizes(self) -> Array:
        """What each row is measured against: its spec's largest limit; else its present size."""
        errors, excess = self._errors, abs(self._excess(self.best))
        sizes = np.ones(len(errors))
        for spec, decibels in enumerate(self._in_decibels):
            for kind in (errors.required, ~errors.required):
                rows = kind & (errors.spec == spec)
                present = excess[rows & np.isfinite(excess)].max(initial=0.0)
                sizes[rows] = (
                    _DECIBELS if decibels else abs(errors.bound[rows]).max(initial=0.0) or present or 1.0
                )
        return sizes

    def _pose(self, rows: Indices, aim: float | None) -> ConstrainedProblem:
        """Minimize the sum of the specs' worst `rows`, but none below `-aim`; the held rows follow them."""
        errors, held = self._errors, np.flatnonzero(~np.isnan(self._held))
        gain = errors.sign / self._sizes
        parts = [
            (rows, errors.spec[rows], (gain * errors.weight)[rows], errors.bound[rows], np.zeros(rows.size)),
            (held, np.full(held.size, INEQUALITY), gain[held], self._held[held], np.zeros(held.size)),
        ]
        if aim is not None:
            one = rows[np.unique(errors.spec[rows], return_index=True)[1]]
            parts.append(
                (one, errors.spec[one], np.zeros(one.size), np.zeros(one.size), -aim * errors.weight[one])
            )
        index, group, gains, level, offset = (np.concatenate(column) for column in zip(*parts, strict=True))
        return ConstrainedProblem(self._archive, errors.column[index], group, gains, level, offset)

    def _solve(self, rows: Indices, aim: float | None) -> Indices:
        """Work on `rows`, and return those that have values: a spec that has none must not block the rest."""
        problem = self._pose(rows, aim)
        judge = problem if aim is None else self._pose(rows, 0.0)

        def adopt() -> None:
            best = judge.best()
            if judge.feasible(best) and np.isfinite(judge.rows(best)).all():
                self.best = best

        def finished() -> bool:
            return aim is not None and bool((self._excess(self.best)[rows] <= 0).all())

        def observe() -> None:
            adopt()
            self._report(self._label)
            if finished():
                raise _LimitsMet

        if not finished():
            adopt()
        if not finished():
            self._archive.observer = observe
            try:
                self._status = status = self._search(problem, self._archive.points[self.best].copy())
            except _LimitsMet:
                return rows
            if status in (Status.EVALUATION_LIMIT, Status.ITERATION_LIMIT, Status.STOPPED):
                raise Stop(status)
        spec = self._errors.spec[rows]
        defined = rows[~np.isin(spec, spec[np.isnan(self._excess(self.best)[rows])])]
        return self._solve(defined, aim) if 0 < defined.size < rows.size else defined

    def _meet(self, rows: Indices) -> str:
        """Those specs that a search meets are held, so that the next can press the others to the full."""
        errors, count = self._errors, rows.size
        while True:
            rows = self._solve(rows, _AIM)
            failing = np.isin(errors.spec[rows], errors.spec[rows][self._excess(self.best)[rows] > 0])
            self._held[rows[~failing]] = errors.bound[rows[~failing]]
            count -= int(np.count_nonzero(~failing))
            rows = rows[failing]
            if failing.all() or not rows.size:
                break
        if rows.size:
            self._explain(rows)
            self._hold(rows)
        return "not met" if count else "met"

    def _improve(self, rows: Indices) -> str:
        self._sizes[rows] = self._measure_sizes()[rows]
        self._status = Status.RESOLVED
        defined = self._solve(rows, None)
        self._sizes[rows] = self._measure_sizes()[rows]
        self._hold(defined)
        if defined.size < rows.size:
            return "undefined"
        return "done" if self._status.converged else "stalled"

    def _hold(self, rows: Indices) -> None:
        """No element may get worse than its spec's worst is now, nor fail if it passes now."""
        errors, excess = self._errors, self._excess(self.best)
        for row in rows:
            worst = excess[rows[errors.spec[rows] == errors.spec[row]]].max() + _SLACK * self._sizes[row]
            passes = errors.required[row] and excess[row] <= 0
            self._held[row] = errors.bound[row] + (0.0 if passes else errors.sign[row] * worst)

    def _explain(self, rows: Indices) -> None:
        """Balance each failing spec's slope by those of the limits and bounds that it runs into."""
        from scipy.optimize import nnls

        errors, problem = self._errors, self._pose(rows, None)
        index = np.concatenate([rows, np.flatnonzero(~np.isnan(self._held))])
        model, here = fit(problem, self.best, _NEAR / 5), self._archive.points[self.best]
        gaps, lengths = model.value.copy(), np.linalg.norm(model.gradient, axis=1)
        for group in problem.groups:
            gaps[group] -= gaps[group].max()
        active = np.flatnonzero((gaps >= -_NEAR * lengths) & (lengths > 0))
        per_unit = (np.where(problem.constraint, 1.0, errors.weight[index]) / self._sizes[index])[active]
        specs = errors.spec[index[active]]
        sides = [(k, "min", -1.0) for k in np.flatnonzero(here <= _NEAR)]
        sides += [(k, "max", 1.0) for k in np.flatnonzero(here >= 1 - _NEAR)]
        walls = [sign * np.eye(here.size)[k] for k, _, sign in sides]
        directions = np.array([*(model.gradient[active] / lengths[active, None]), *walls]).reshape(
            -1, here.size
        )
        for spec in np.unique(errors.spec[rows]):
            found = self.obstacles[errors.specs[spec].name] = Obstacles(
                {}, {}, problem.blocked(self.best, _NEAR)
            )
            if not (own := specs == spec).any():
                continue
            # The spec's own worst elements take shares that add up to one. A small cost on all shares
            # keeps out those that only cancel each other.
            total = np.concatenate([own, np.zeros(len(walls))])
            system = np.vstack([10 * total, directions.T, 1e-2 * np.diag(1 - total)])
            shares = nnls(system, 10 * np.eye(len(system))[0])[0]
            rates = shares[: active.size] * per_unit / lengths[active]
            for other in np.unique(specs[~own]):
                if shares[: active.size][specs == other].sum() > _SHARE:
                    found.specs[errors.specs[other].name] = float(
                        rates[specs == other].sum() / rates[own].sum()
                    )
            for (k, side, _), share in zip(sides, shares[active.size :], strict=True):
                if share > _SHARE:
                    found.bounds[self._variables[int(k)]] = side
