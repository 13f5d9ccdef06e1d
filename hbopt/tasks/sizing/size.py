"""Sizing: meet a study's specs in the order of their priorities, with Gridmom or Nelder-Mead."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from hbopt.errors import InputError, SolveError, warn
from hbopt.models.base import Array, Model
from hbopt.optimize.common.status import Status
from hbopt.optimize.constrained.archive import SEARCH_ENDINGS, Archive, ConstrainedProblem, Stop
from hbopt.optimize.constrained.grid_search import GridSearch
from hbopt.optimize.constrained.nelder_mead import SimplexSearch
from hbopt.optimize.constrained.starting import check_start, uniform_design
from hbopt.results import Callback, Progress
from hbopt.tasks.sizing.priorities import PriorityFlow
from hbopt.tasks.sizing.result import Failure, Sizing

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

#: Of each variable's range: the finest step without exact gradients, and with them.
_TOLERANCE, _EXACT_TOLERANCE = 2e-3, 1e-4
_EVALUATIONS = 500  # for each variable


def size(
    study: Definition,
    method: str = "gridmom",
    *,
    max_iterations: int | None = None,
    max_evaluations: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    gradient: str | None = None,
    start: str | None = None,
) -> Sizing:
    """Meet the specs group by group, holding what each has reached, and explain those that conflict.

    Gridmom uses the model's exact gradients if it has them, unless `gradient` is "none". Its first phase,
    `start`, is "hooke-jeeves" or "uniform". Nothing is drawn at random, so `seed` changes nothing.
    """
    for name, limit in (("max_iterations", max_iterations), ("max_evaluations", max_evaluations)):
        if limit is not None and limit < 1:
            raise InputError(f"{name} has to be at least 1, not {limit}")
    if method == "nelder-mead" and (start or gradient not in (None, "none")):
        raise InputError(
            "nelder-mead has no starting phase and uses no gradients; these options are gridmom's"
        )
    check_start(start := start or "hooke-jeeves")
    model = study.model(study.space.names)
    gradient = None if method == "nelder-mead" else _gradient_method(model, gradient)
    budget = max_evaluations or _EVALUATIONS * len(study.space)
    return _SizingRun(study, model, method, gradient, start, budget, max_iterations, threads, callback).run()


def _gradient_method(model: Model, wanted: str | None) -> str | None:
    exact = [method for method in ("east", "fast") if method in model.gradient_methods]
    if wanted is None or wanted == "none":
        return exact[0] if exact and wanted is None else None
    if wanted not in exact:
        choices = " or ".join(f"'{method}'" for method in (*exact, "none"))
        raise InputError(
            f"gridmom cannot use '{wanted}' gradients here: choose {choices}, with which it fits its own"
        )
    return wanted


class _SizingRun:
    """One run of sizing: the simulations, their record, and the flow that asks for them."""

    def __init__(
        self,
        study: Definition,
        model: Model,
        method: str,
        gradient: str | None,
        start: str | None,
        budget: int,
        max_iterations: int | None,
        threads: int | None,
        callback: Callback | None,
    ) -> None:
        self._study, self._space, self._model = study, study.space, model
        self._method, self._gradient, self._start = method, gradient, start
        self._max_iterations, self._threads, self._callback = max_iterations, threads, callback
        self._origin = np.clip(self._space.to_unit(self._space.start), 0.0, 1.0)
        size = len(self._space)
        self._archive = Archive(self._simulate, self._place, np.zeros(size), np.ones(size), budget)
        self._iterations = 0
        self._solved: list[bool] = []
        self._failures: list[Failure] = []
        self._history: list[Progress] = []
        self._track: list[int] = []  # the design after each step of the history

    def _place(self, u: Array) -> Array:
        return np.where(u == self._origin, self._space.start, self._space.from_unit(u))

    def _simulate(self, x: Array) -> tuple[Array, Array | None]:
        wrt = range(x.shape[1] if self._gradient else 0)
        batch = self._model.evaluate(x, wrt=list(wrt), method=self._gradient or "east", threads=self._threads)
        self._solved += batch.ok.tolist()
        self._failures += [
            Failure(self._space.design(x[row]), batch.failures.get(int(row), "it did not converge"))
            for row in np.flatnonzero(~batch.ok)
        ]
        if batch.gradients is None:
            return batch.values, None
        return batch.values, batch.gradients * self._space.slope(self._space.to_unit(x))[:, None, :]

    def _first_point(self) -> int:
        """The start; if that cannot be simulated, the nearest point of a uniform design that can."""
        archive = self._archive
        archive.evaluate(self._origin)
        if not self._solved[0]:
            with contextlib.suppress(Stop):
                archive.evaluate(uniform_design(archive, self._origin, 2 * self._origin.size + 1))
        if not any(self._solved):
            raise SolveError(
                f"none of {len(archive)} designs could be simulated. At the start: {self._failures[0].cause}",
                self._study.where(),
            )
        distances = np.linalg.norm(archive.points - self._origin, axis=1)
        return int(np.argmin(np.where(self._solved, distances, np.inf)))

    def _search(self, problem: ConstrainedProblem, origin: Array) -> Status:
        if self._method == "nelder-mead":
            return SimplexSearch(problem, origin, _TOLERANCE, self._count).run()
        start, self._start = self._start, None
        return GridSearch(
            problem, origin, _EXACT_TOLERANCE if self._gradient else _TOLERANCE, self._count
        ).run(start)

    def _count(self) -> None:
        self._iterations += 1
        if self._max_iterations is not None and self._iterations >= self._max_iterations:
            raise Stop(Status.ITERATION_LIMIT)

    def _design(self) -> dict[str, float]:
        return self._space.design(self._place(self._archive.points[self._flow.best]))

    def _report(self, label: str) -> None:
        error = float(np.nansum(np.maximum(self._flow.shortfalls(self._flow.best), 0.0)))
        self._track.append(self._flow.best)
        self._history.append(Progress("optimize", len(self._archive), None, label, error, self._design()))
        if self._callback is not None and self._callback(self._history[-1]):
            raise Stop(Status.STOPPED)

    def run(self) -> Sizing:
        study, model, archive = self._study, self._model, self._archive
        runs = model.runs
        first = self._first_point()
        response = study.response(model, archive.values[first].copy())
        flow = self._flow = PriorityFlow(
            archive, first, response, self._space.names, self._search, self._report
        )
        try:
            self._report("start")
            status = flow.run()
        except Stop as stop:
            status = stop.status
        if self._failures:
            count, cause = len(self._failures), self._failures[0].cause
            warn(
                f"{count} of {len(archive)} simulations failed and counted as bad points. The first: {cause}"
            )
        final = study.response(model, archive.values[flow.best].copy())
        unmet = ", ".join(verdict.spec for verdict in final.verdicts if not verdict.met)
        verdict = f"could not meet {unmet}" if unmet else "every spec is met"
        return Sizing(
            study=study,
            method=self._method,
            design=self._design(),
            response=final,
            start_response=response if first == 0 else None,
            iterations=self._iterations,
            evaluations=len(archive),
            history=self._history,
            message=verdict if status.converged else SEARCH_ENDINGS[status],
            converged=status.converged,
            parameters=self._space.names,
            gradient=self._gradient,
            stages=tuple(flow.stages),
            failures=tuple(self._failures),
            runs=None if runs is None or model.runs is None else model.runs - runs,
            _obstacles=flow.obstacles,
            _values=archive.values[self._track],
            _shortfalls=np.array([flow.shortfalls(index) for index in self._track]),
        )
