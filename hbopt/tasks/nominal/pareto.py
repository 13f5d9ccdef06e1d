"""The trade between two goals: the designs at which neither can gain unless the other loses.

Each end of the front is the best design for one goal. Between them, the second goal is held at evenly spaced
levels while the first is minimized, with every limit kept. Unlike a weighted sum, that also finds the parts of a
front that bulge inward.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hbopt.errors import InputError, SolveError, warn
from hbopt.models.base import Array
from hbopt.optimize.common.status import Status
from hbopt.optimize.trust_region.held import descend_held
from hbopt.results import Callback, Cell, Figure, Progress, Quantity, Result, Table, Trace, labelled
from hbopt.study.response import Response, quantity
from hbopt.study.specs import Errors
from hbopt.tasks.arguments import Relay, thread_limit, whole_number
from hbopt.tasks.confirm import confirmed
from hbopt.tasks.design_errors import DesignErrors

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

_ITERATIONS = 150  # for each point
_INSIDE = 1e-6  # how far inside its limit an error is held, as a share of its swing over the box
_SAME = 1e-6  # of a goal's range along the front


@dataclass(frozen=True)
class ParetoPoint:
    """One design of the front, with the worst element of each goal's measure, in that measure's unit."""

    design: dict[str, float]
    goals: dict[str, float]
    converged: bool


@dataclass(repr=False, eq=False)
class ParetoFront(Result):
    """The trade between a study's two goals.

    Attributes
    ----------
    points : list
        From the best for the first goal to the best for the second: each with `design`, `goals` and `converged`.
    evaluations : int

    Examples
    --------
    >>> [point.goals for point in study.pareto().points]
    """

    study: Definition
    points: list[ParetoPoint]
    evaluations: int

    title = "Pareto front"

    def to_dict(self) -> dict[str, Any]:
        return {"points": [vars(point) for point in self.points], "evaluations": self.evaluations}

    def _units(self) -> dict[str, str]:
        return {spec.name: self.study.units.get(spec.measure, "") for spec in self.study.specs if spec.goal}

    def tables(self) -> list[Table]:
        units, names = self._units(), self.study.space.names
        rows: list[list[Cell]] = [
            [
                *(quantity(point.goals[goal], unit) for goal, unit in units.items()),
                *(Quantity(point.design[name], self.study.unit(name)) for name in names),
                "" if point.converged else "not converged",
            ]
            for point in self.points
        ]
        return [
            Table("", (), [("Evaluations", self.evaluations)]),
            Table("Designs", (*units, *names, ""), rows),
        ]

    def figures(self) -> list[Figure]:
        units = self._units()
        x, y = ([point.goals[goal] for point in self.points] for goal in units)
        xlabel, ylabel = (labelled(*item) for item in units.items())
        return [
            Figure("Pareto front", [Trace("front", x, y), Trace("designs", x, y, "points")], xlabel, ylabel)
        ]


def pareto(
    study: Definition, n: int = 11, *, threads: int | None = None, callback: Callback | None = None
) -> ParetoFront:
    """Up to `n` designs along the trade between the two specs that have a goal, all of which keep the limits."""
    n, space, relay = whole_number(n, "the number of points", 2), study.space, Relay(callback)
    goals = [k for k, spec in enumerate(study.specs) if spec.goal]
    if len(goals) != 2 or not study.variables:
        cause = f"a Pareto front needs [variables], and two specs with a goal; the study has {len(goals)} such specs"
        raise InputError(cause, study.where("specs"))
    study.require_continuous("a Pareto front", "give it only a min and a max")
    model = study.model()
    errors = Errors(study.specs, model.outputs)
    everything = np.ones(len(errors), bool)
    problem = DesignErrors(study, model, errors, everything, gradient=None, threads=thread_limit(threads))
    first, second = (~errors.required & (errors.spec == k) for k in goals)
    start = space.to_unit(space.start).clip(0, 1)
    if not np.isfinite(problem.errors(start)).all():
        raise SolveError("the starting design cannot be solved, or a measure is not finite there")
    limits = np.where(errors.required, -_INSIDE * np.abs(problem.jacobian(start)).sum(axis=1), np.nan)
    found: list[tuple[Array, Array, bool]] = []  # the two goals' errors, the point, and whether it converged

    def solve(u: Array, held: Any, level: float) -> Array:
        """Minimize the goal that is not `held`, and note the design if it keeps the limits."""
        if relay.stopped:
            return u
        box = np.zeros(u.size), np.ones(u.size)
        end = descend_held(problem, np.where(held, level, limits), u, *box, max_iterations=_ITERATIONS)
        if (end.errors[errors.required] <= 0).all():
            found.append(
                (
                    np.array([end.errors[first].max(), end.errors[second].max()]),
                    end.x,
                    end.status == Status.CONVERGED,
                )
            )
        relay(Progress("Pareto front", len(found), 2 * n, "", None, space.design(space.from_unit(end.x))))
        return end.x

    # No goal comes near this level, so the one that is held there is free.
    far = 1e6 * (1 + np.abs(problem.errors(start)).max())
    ends = solve(start, second, far), solve(start, first, far)
    if not found:
        raise SolveError(
            "no design was found that meets the limits; start from one, as hbopt optimize finds it"
        )
    high, low = (problem.errors(end)[second].max() for end in ends)
    levels = np.linspace(high, low, n)
    # From both ends in turn, as a descent can follow a poorer branch past the point where another takes over.
    best: dict[int, tuple[Array, Array, bool]] = {}
    for u, order in ((ends[0], range(n)), (ends[1], range(n - 1, -1, -1))):
        for k in order:
            count, u = len(found), solve(u, second, levels[k])
            kept = len(found) > count and found[-1][0][1] <= levels[k] + 1e-3 * abs(high - low)
            if kept and (k not in best or found[-1][0][0] < best[k][0][0]):
                best[k] = found[-1]

    ranked = sorted(best.values() or found, key=lambda entry: tuple(entry[0]))
    points, least, unstable = [], np.inf, 0
    for values, u, converged in ranked:
        if values[1] < least - _SAME * abs(high - low):
            design = space.design(space.from_unit(u))
            response: Response = confirmed(
                study, model, design, study.response(model, problem.batch(u).values[0])
            )
            if not response.specs_met:
                unstable += 1
                continue
            least, worst = values[1], {}
            for own in (first, second):
                row = np.flatnonzero(own)[errors(response.values)[own].argmax()]
                worst[study.specs[errors.spec[row]].name] = float(response.values[errors.column[row]])
            points.append(ParetoPoint(design, worst, converged))
    if unstable:
        warn(
            f"{unstable} designs of the front are left out: they are unstable, or miss a limit when switched on"
        )
    return ParetoFront(study, points, problem.model.evaluations)
