"""Yield optimization: the minimax design, centering from there, and the yield on fresh outcomes."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

from hbopt.errors import HboptWarning, InputError, suggest, warn
from hbopt.models.base import Model, count_columns
from hbopt.models.cluster import ClusterModel, connect
from hbopt.models.gradients import with_gradients
from hbopt.optimize.common.status import MESSAGES, Status
from hbopt.results import Callback, Progress
from hbopt.stats.samplers import choose_seed
from hbopt.tasks.arguments import thread_limit, whole_number
from hbopt.tasks.montecarlo.experiment import Experiment, require_specs
from hbopt.tasks.montecarlo.monte_carlo import monte_carlo
from hbopt.tasks.montecarlo.result import MonteCarlo
from hbopt.tasks.nominal.optimize import nominal_design
from hbopt.tasks.yields.phases import METHODS, YieldSearch
from hbopt.tasks.yields.result import Centering

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

_ITERATIONS = 400
_MOST_SLOPES = 2**23  # numbers in the gradients of one default set of outcomes
_MINIMAX_XTOL = 1e-4  # it is only a start
_ENOUGH_BEFORE = 24_000  # outcomes at the start, where it is plainly the worse design


def _default_counts(model: Model, variables: int) -> tuple[int, int]:
    """Outcomes to center on and to confirm on. They do not go by the clock: a seed fixes the result."""
    if model.perturbation > Model.perturbation:  # a noisy model is another program, run for each row
        return 128, 1000
    samples, outcomes = (4096, 64_000) if model.gradient_methods else (1024, 10_000)
    responses = count_columns(model.outputs)
    return max(min(samples, _MOST_SLOPES // (responses * variables)), 128), outcomes


class _Relay:
    """A callback that passes progress on, and remembers a request to stop."""

    def __init__(self, callback: Callback | None) -> None:
        self._callback, self.stopped = callback, False

    def __call__(self, step: Progress) -> bool:
        self.stopped |= bool(self._callback and self._callback(step))
        return self.stopped

    def named(self, task: str) -> Callback:
        """A callback for Monte Carlo, which is not stopped before it has something to report."""
        return lambda step: self(dataclasses.replace(step, task=task)) and step.done > 0


def optimize_yield(
    study: Definition,
    method: str | None = None,
    *,
    gradient: str | None = None,
    from_start: bool = False,
    samples: int | None = None,
    outcomes: int | None = None,
    max_iterations: int | None = None,
    seed: int | None = None,
    scheduler: Any = None,
    threads: int | None = None,
    callback: Callback | None = None,
) -> Centering:
    """Move the variables until as many outcomes as possible meet the specs.

    Centering starts from the minimax design, or with `from_start` from the variables' starting values.
    `method` is "smooth" (the default) or "l1". `gradient` is "east", "fast", "igat" or "past"; by default
    "east" where the model has it, and else "past". Centering works on growing sets of outcomes, of which the
    last has `samples`. The yields before and after are then counted on `outcomes` fresh ones. For a circuit
    these are 4,096 and 64,000, and fewer for a black box. `scheduler` is a Dask client or an address.

    An outcome that does not converge does not pass. A seed gives the same result on any threads or workers.
    """
    method = "smooth" if method is None else str(method).lower()
    if method not in METHODS:
        hint = suggest(method, METHODS) or f"; choose from {', '.join(METHODS)}"
        raise InputError(f"there is no yield method '{method}'{hint}")
    if not study.variables:
        raise InputError("there is nothing to center: the study has no [variables]", study.where())
    seed = choose_seed(seed)
    experiment = Experiment.of(study, seed)
    require_specs(study, experiment.layout)
    model, space = experiment.model, study.space
    gradient = with_gradients(model, gradient).method
    usual = _default_counts(model, len(space))
    samples = usual[0] if samples is None else whole_number(samples, "the number of samples", 2)
    outcomes = usual[1] if outcomes is None else whole_number(outcomes, "the number of outcomes")
    limit = _ITERATIONS if max_iterations is None else whole_number(max_iterations, "max_iterations", 0)
    threads = thread_limit(threads)
    relay = _Relay(callback)

    with contextlib.nullcontext() if scheduler is None else connect(scheduler) as client:
        start, minimax = space.design(space.start), None
        if not from_start:
            minimax = nominal_design(
                study, model, gradient=gradient, xtol=_MINIMAX_XTOL, threads=threads, callback=relay
            )
            start = minimax.design
        origin = space.to_unit(list(start.values())).clip(0, 1)
        shared = model if client is None else ClusterModel(model, client)
        search = YieldSearch(study, shared, origin, method, gradient, seed, threads, relay, limit)
        if not relay.stopped:
            search.run(samples)
        design = start if (search.u == origin).all() else space.design(space.from_unit(search.u))

        def count(at: dict[str, float], n: int, task: str) -> MonteCarlo:
            watch = relay.named(task)
            return monte_carlo(study, n, at=at, seed=seed, scheduler=client, threads=threads, callback=watch)

        before = after = count(design, outcomes, "Yield after")
        if design != start:
            with warnings.catch_warnings(
                action="ignore", category=HboptWarning
            ):  # the result shows its count
                before = count(start, min(after.outcomes, _ENOUGH_BEFORE), "Yield before")
                if before.outcomes < after.outcomes and before.interval[1] > after.interval[0]:
                    before = count(start, after.outcomes, "Yield before")

    status = Status.STOPPED if relay.stopped else search.status
    message = MESSAGES[status]
    if before.outcomes == after.outcomes and before.passed > after.passed and not relay.stopped:
        design, after, message = start, before, "kept the start: centering found no better design"
    row = study.point(model, design)
    result = Centering(
        study=study,
        method=method,
        gradient=gradient,
        design=design,
        start_design=start,
        response=study.response(model, model.evaluate(row[None], threads=threads).values[0]),
        before=before,
        after=after,
        minimax=minimax,
        phases=search.phases,
        history=search.history,
        message=message,
        converged=status == Status.CONVERGED,
        seed=seed,
    )
    if not after.passed and not relay.stopped:
        worst = max(after.failures, key=lambda name: after.failures[name])
        warn(
            f"no outcome meets the specs, even after centering; '{worst}' fails most. "
            "Ease the specs, widen the bounds, or start elsewhere"
        )
    return result
