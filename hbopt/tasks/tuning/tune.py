"""Tune a response to its targets and masks by least squares, with exact first and second derivatives."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hbopt.errors import InputError, suggest, warn
from hbopt.models.base import Array
from hbopt.optimize.common.status import Status
from hbopt.optimize.newton.descent import ENDINGS, SmoothProblem, descend
from hbopt.optimize.newton.fletcher_powell import fletcher_powell_steps
from hbopt.optimize.newton.newton_lm import classical_newton_steps, newton_steps
from hbopt.results import Callback, Progress, Table
from hbopt.study.response import Response
from hbopt.tasks.mirror import PoleMirror
from hbopt.tasks.optimum import Optimum
from hbopt.tasks.tuning.squares import Squares

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

METHODS = {
    "newton": newton_steps,
    "fletcher-powell": fletcher_powell_steps,
    "classical-newton": classical_newton_steps,
}

_FTOL, _XTOL = 1e-6, 1e-9
_MARGIN = 1e-5  # how far inside a mask to aim, against the size of its limit or of the response
_ROUNDS = 8
_MIRRORS = 3
_NOTHING = 1e-9  # a miss this small, against the largest target, is none


@dataclass(kw_only=True, repr=False, eq=False)
class Tuning(Optimum):
    """A design tuned by least squares. It has the attributes of `Optimum`, and these.

    Attributes
    ----------
    error, start_error : float
        The sum of the squared weighted errors of targets and violated limits, plus the weighted goals: at
        `design`, and at the start. With weights of 1 it is in the square of the measures' unit.

    Examples
    --------
    >>> result = study.optimize("newton")
    >>> result.error / result.start_error
    """

    error: float
    start_error: float

    title = "Tuning"

    def _with_error(self) -> Self:
        values = np.array([list(self.design.values())])
        return replace(self, error=float(Squares(self.study).judge(values)[1][0]))

    def moved(self, design: dict[str, float], response: Response) -> Self:
        return super().moved(design, response)._with_error()

    def following(self, first: Self, response: Response) -> Self:
        return replace(super().following(first, response), start_error=first.start_error)._with_error()

    def to_dict(self) -> dict[str, Any]:
        errors = [step.error for step in self.history]
        return super().to_dict() | {"error": self.error, "start_error": self.start_error, "history": errors}

    def tables(self) -> list[Table]:
        summary, *others = super().tables()
        rows = [*summary.rows[:2], ("Error before", self.start_error), ("Error", self.error)]
        return [replace(summary, rows=[*rows, *summary.rows[2:]]), *others]


class Tuner:
    """Least-squares tuning by one method. It keeps the history of its runs, and shows each step to the callback."""

    def __init__(
        self,
        squares: Squares,
        method: str,
        max_iterations: int | None,
        callback: Callback | None,
        ftol: float = _FTOL,
        xtol: float = _XTOL,
    ) -> None:
        for name, given in (("ftol", ftol), ("xtol", xtol)):
            if not (isinstance(given, numbers.Real) and 0 <= given < 1):
                raise InputError(f"{name} is a fraction from 0 up to 1, such as 1e-4, not {given!r}")
        self._tolerances = ftol, xtol
        if max_iterations is not None and max_iterations < 0:
            raise InputError("max_iterations must not be negative")
        self.squares, self.method, self._callback = squares, check_method(method), callback
        self._limit = max(500, 100 * len(squares.space)) if max_iterations is None else max_iterations
        self.start = squares.place(squares.space.start)
        self.iterations = 0
        self.history: list[Progress] = []
        squares.check(self.start)
        errors = squares.errors
        sizes = np.abs(np.nan_to_num(squares.responses(self.start)[errors.column], posinf=0.0, neginf=0.0))
        self._margin = _MARGIN * errors.weight * np.where(errors.bound, np.abs(errors.bound), sizes)
        self._margin *= squares.masks

    def report(self, x: Array, message: str = "") -> bool:
        """Record a step. True if the callback asks to stop."""
        squares, point = self.squares, self.squares(x, plain=True)
        design, gradient = map(squares.space.design, (squares.values(x), point.gradient / squares.slope(x)))
        step = Progress(
            f"Tuning ({self.method})", len(self.history), None, message, point.value, design, gradient
        )
        self.history.append(step)
        return self._callback is not None and bool(self._callback(step))

    def perfect(self, x: Array) -> bool:
        """Whether every mask is met and every target hit, so that there is nothing left to gain."""
        squares, errors = self.squares, self.squares.errors
        misses = errors(squares.responses(x))
        scale = np.abs(errors.weight * errors.bound)[squares.targets].max(initial=0.0)
        hit = (np.abs(misses[squares.targets]) <= _NOTHING * scale).all()
        return bool(hit and (misses[squares.masks] <= 0).all() and not squares.goals.any())

    def _descend(
        self, x: Array, box: tuple[Array, Array], left: int, message: str
    ) -> tuple[Array, int, Status]:
        if self.perfect(x):
            return x, 0, Status.CONVERGED
        start, problem = (
            self.squares(x),
            SmoothProblem(self.squares, self.squares.hessian, *box, *self._tolerances),
        )
        if not start.defined:
            return x, 0, Status.BLOCKED
        end, count, status = descend(
            METHODS[self.method],
            problem,
            start,
            left,
            lambda now: self.report(now.x, message) or self.perfect(now.x),
        )
        self.iterations += count
        return end.x, count, Status.CONVERGED if self.perfect(end.x) else status

    def run(self, x: Array, held: Any = False, spent: int = 0) -> tuple[Array, Status]:
        """Tune from `x`, without moving the variables that are `held`, and with `spent` iterations gone.

        Least squares leave a mask violated wherever anything pulls against it. If nothing else fails, the
        masks are then enforced by the method of multipliers; if that fails too, least squares stand.
        """
        squares, limit = self.squares, max(self._limit - spent, 0)
        box = np.where(held, x, 0.0), np.where(held, x, squares.stretch)
        verdict = squares.verdict
        soft = verdict.kind == "target"
        squares.pull, squares.stiffness = self._margin, 1.0
        x, count, status = self._descend(x, box, limit, "")
        best, steps, ending, left, worst = x, len(self.history), status, limit - count, np.inf
        for attempt in range(_ROUNDS + 1):
            responses = squares.responses(x)
            if verdict.passes(responses):
                return x, status
            misses = squares.errors(responses)
            before, worst = worst, misses[squares.masks].max(initial=0.0)
            hopeless = (verdict(responses)[soft] > 0).any() or (attempt > 1 and worst > 0.9 * before)
            if status != Status.CONVERGED or hopeless or attempt == _ROUNDS:
                break
            squares.pull = self._margin + squares.masks * np.maximum(misses + squares.pull, 0.0) / 10
            squares.stiffness *= 10
            x, count, status = self._descend(x, box, left, "enforcing the masks")
            left -= count
        del self.history[steps:]
        return best, status if status in (Status.STOPPED, Status.ITERATION_LIMIT) else ending

    def tune(self, mirror: PoleMirror | None) -> tuple[Array, Status]:
        """Report the study's own start, and tune from there. An unstable end gives way to a stable twin."""
        if self.report(self.start):
            return self.start, Status.STOPPED
        squares = self.squares
        first = x, status = self.run(self.start)
        steps = len(self.history)
        for _ in range(_MIRRORS):
            if (
                mirror is None
                or status != Status.CONVERGED
                or self.iterations >= self._limit
                or mirror.is_stable(squares.values(x))
            ):
                break
            x = np.clip(squares.place(mirror.mirrored(squares.values(x))), 0, squares.stretch)
            if not squares(x).defined:
                break
            self.iterations += 1
            if self.report(x, "mirrored the unstable poles"):
                status = Status.STOPPED
            else:
                x, status = self.run(x, spent=self.iterations)
            fails, errors = squares.judge(squares.values(np.array([first[0], x])))
            if mirror.is_stable(squares.values(x)) and (
                not fails[1] or (fails[0] and errors[1] <= errors[0] + abs(errors[0]))
            ):
                return x, status
        del self.history[steps:]
        return first[0], Status.STOPPED if status == Status.STOPPED else first[1]


def check_method(method: str) -> str:
    """The method's name as `METHODS` spells it."""
    if (name := method.lower().replace("_", "-")) not in METHODS:
        hint = suggest(name, METHODS) or f"; choose from {', '.join(METHODS)}"
        raise InputError(f"there is no tuning method '{method}'{hint}")
    return name


def check_tunable(study: Definition) -> None:
    """Refuse a study that gives nothing to tune, and say what of it does not count."""
    for table, content in (("variables", study.variables), ("specs", study.specs)):
        if not content:
            raise InputError(f"there is nothing to tune: the study has no [{table}]", study.where())
    study.require_continuous("tuning", "snap it afterwards, or use minimax")
    if len({spec.priority for spec in study.specs}) > 1:
        warn("least squares know weights but no priorities; gridmom follows them", study.where("specs"))


def tune(
    study: Definition,
    method: str = "newton",
    *,
    gradient: str | None = None,
    stabilize: bool = True,
    ftol: float = _FTOL,
    xtol: float = _XTOL,
    max_iterations: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
) -> Tuning:
    """Minimize the weighted squared error by "newton", "fletcher-powell" or "classical-newton".

    `callback` gets the error, the values and the gradient at the start and after each iteration.
    It has converged once a step changes the error by less than `ftol` of itself, or no variable by `xtol` of its
    scaled size. With `stabilize`,
    poles that end up in the right half plane are mirrored back, if that meets the specs.
    The methods draw no random numbers, so `seed` changes nothing.
    """
    check_tunable(study)
    squares = Squares(study, gradient, threads)
    tuner = Tuner(squares, method, max_iterations, callback, ftol, xtol)
    before = study.response(squares.model, squares.responses(tuner.start))
    x, status = tuner.tune(PoleMirror(study) if stabilize else None)
    squares.warn_of_turns(x)
    return Tuning(
        study=study,
        method=tuner.method,
        design=squares.space.design(squares.values(x)),
        response=study.response(squares.model, squares.responses(x)),
        start_response=before,
        error=squares(x, plain=True).value,
        start_error=tuner.history[0].error or 0.0,
        iterations=tuner.iterations,
        evaluations=squares.evaluations,
        history=tuner.history,
        message="the response meets every target and mask" if tuner.perfect(x) else ENDINGS[status],
        converged=status == Status.CONVERGED,
        parameters=squares.space.names,
    )
