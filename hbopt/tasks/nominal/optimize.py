"""Nominal design by minimax, one-sided l1 or Huber's norm of the specs' errors."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING

import numpy as np

from hbopt.errors import InputError, SolveError, warn
from hbopt.models.base import Array, Model
from hbopt.optimize.common.status import MESSAGES, Status
from hbopt.optimize.trust_region.huber import Huber
from hbopt.optimize.trust_region.loop import Descent, Merit, descend
from hbopt.optimize.trust_region.minimax import Minimax
from hbopt.optimize.trust_region.one_sided_l1 import OneSidedL1
from hbopt.results import Callback, Progress
from hbopt.study.specs import Errors
from hbopt.tasks.arguments import whole_number
from hbopt.tasks.design_errors import DesignErrors
from hbopt.tasks.optimum import Optimum

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

_ITERATIONS = 300
_XTOL = 1e-8
#: l1 and Huber stop on a limit, so they aim this far inside it, in parts of the error's swing over the box.
_INSIDE = 1e-6
#: Huber's usual threshold, 1.345 standard deviations, as a multiple of the median absolute error.
_MEDIANS = 1.345 / 0.6745


def optimize_nominal(
    study: Definition,
    method: str = "minimax",
    *,
    gradient: str | None = None,
    threshold: float | None = None,
    max_iterations: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
) -> Optimum:
    """The design with the least "minimax", "l1" or "huber" norm of the errors, near the start.

    `threshold` is the error at which Huber's norm turns from squares to absolute values. By default it comes
    from the errors that the l1 design leaves. No method here draws random numbers, so `seed` has no effect.
    """
    limits = (limit for spec in study.specs for limit in (spec.min, spec.max, spec.target))
    if any(spec.goal for spec in study.specs) and any(limit is not None for limit in limits):
        warn(f"{method} works on the limits and leaves the goals aside; gridmom pursues both", study.where())
    if len({spec.priority for spec in study.specs}) > 1:
        warn(
            f"{method} goes by the specs' weights, not their priorities; gridmom goes by both", study.where()
        )
    return nominal_design(
        study,
        study.model(),
        method,
        gradient=gradient,
        threshold=threshold,
        max_iterations=max_iterations,
        threads=threads,
        callback=callback,
    )


def nominal_design(
    study: Definition,
    model: Model,
    method: str = "minimax",
    *,
    gradient: str | None = None,
    threshold: float | None = None,
    max_iterations: int | None = None,
    xtol: float = _XTOL,
    threads: int | None = None,
    callback: Callback | None = None,
) -> Optimum:
    """As `optimize_nominal`, on any model that has the study's variables and measures."""
    limit = _ITERATIONS if max_iterations is None else whole_number(max_iterations, "max_iterations", 0)
    if threshold is not None and method != "huber":
        raise InputError(f"a threshold is for the method 'huber', not '{method}'")
    if threshold is not None and not (isinstance(threshold, numbers.Real) and 0 < threshold < np.inf):
        raise InputError(f"the Huber threshold must be a positive number, not {threshold!r}")
    errors = Errors(study.specs, model.outputs, aim=method != "minimax")
    if method != "minimax" and not errors.required.any():
        raise InputError(f"{method} needs a spec with a min, max or target; use minimax", study.where())
    chosen = errors.required if errors.required.any() else ~errors.required
    problem = DesignErrors(study, model, errors, chosen, gradient=gradient, threads=threads)
    space = study.space
    u = space.to_unit(space.start).clip(0, 1)
    start = problem.batch(u)
    if not start.ok[0]:
        raise SolveError(f"the starting design cannot be solved: {start.failures.get(0, 'no result')}")
    if not (finite := np.isfinite(problem.errors(u))).all():
        spec = errors.specs[errors.spec[chosen][np.argmin(finite)]]
        raise SolveError(
            f"'{spec.measure}' is not finite at the starting design; start elsewhere", spec.where
        )
    if method != "minimax":
        swing = np.abs(problem.jacobian(u)).max(axis=1)
        problem.inside = _INSIDE * swing * (errors.kind[chosen] != "target")

    history: list[Progress] = []
    best = u, start

    def run(merit: Merit, u: Array) -> Descent:
        def watch(now: Descent) -> bool:
            nonlocal best
            if not np.array_equal(best[0], now.x):
                best = now.x, problem.batch(now.x)
            slope = now.gradient / space.slope(now.x)
            design = space.design(space.from_unit(now.x))
            history.append(
                Progress(method, len(history) + 1, None, "", now.merit, design, space.design(slope))
            )
            return bool(callback and callback(history[-1]))

        # A noisy model cannot tell steps apart that are much shorter than its perturbation.
        shortest = max(xtol, 0.01 * model.perturbation)
        box = np.zeros(u.size), np.ones(u.size)
        return descend(
            problem, merit, u, *box, max_iterations=limit - len(history), xtol=shortest, watch=watch
        )

    if threshold is not None:
        end = run(Huber(threshold, one_sided=True), u)
    else:
        end = run(Minimax() if method == "minimax" else OneSidedL1(), u)
        if method == "huber" and end.status == Status.CONVERGED and (end.errors > problem.inside).any():
            left = end.errors[end.errors > -1e-6 * end.errors.max()]
            end = run(Huber(max(_MEDIANS * float(np.median(left)), 1e-3 * left.max()), one_sided=True), end.x)
    return Optimum(
        study=study,
        method=method,
        design=space.design(space.from_unit(best[0])),
        response=study.response(model, best[1].values[0]),
        start_response=study.response(model, start.values[0]),
        iterations=len(history),
        evaluations=problem.model.evaluations,
        history=history,
        message=MESSAGES[end.status],
        converged=end.status == Status.CONVERGED,
    )
