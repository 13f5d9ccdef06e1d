"""Go on over the whole box when a local search has missed the specs."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from hbopt.errors import InputError, warn
from hbopt.models.base import Model
from hbopt.optimize.trust_region import many_starts
from hbopt.optimize.trust_region.loop import descend
from hbopt.optimize.trust_region.minimax import Minimax
from hbopt.results import Progress
from hbopt.study.specs import Errors
from hbopt.tasks.arguments import Relay, whole_number
from hbopt.tasks.design_errors import DesignErrors
from hbopt.tasks.optimum import Optimum

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

Result = TypeVar("Result", bound=Optimum)

SEARCHES = ("auto", "local", "global")
_EVALUATIONS = 2000  # the default budget, for each variable
_POLISH = 30  # iterations of minimax on each of a round's best points
_CHEAP_SECONDS = 60.0  # of processor time for the whole budget
_PROBE = 8  # designs that are timed


def is_simulated_here(model: Model) -> bool:
    """Whether a model is circuits for hbopt's own simulator. A function may hide a program that runs for hours."""
    return "fast" in model.gradient_methods and model.runs is None


class GlobalSearch:
    """Rounds of many starts, each polished by minimax, until the specs are met or the budget is spent."""

    def __init__(self, study: Definition, budget: int | None, seed: int | None, threads: int | None) -> None:
        self._study, self._threads, self._model = study, threads, study.model()
        self.budget = (
            _EVALUATIONS * len(study.space) if budget is None else whole_number(budget, "the budget")
        )
        self._rng = np.random.default_rng(0 if seed is None else whole_number(seed, "the seed", 0))
        errors = Errors(study.specs, self._model.outputs)
        self._problem = DesignErrors(
            study, self._model, errors, errors.required, gradient=None, threads=threads
        )

    @property
    def evaluations(self) -> int:
        return self._problem.model.evaluations

    def is_cheap(self) -> bool:
        """Whether the budget would take little time, as judged by a few designs."""
        points = np.random.default_rng(0).random((_PROBE, len(self._study.space)))
        began = time.process_time()
        self._problem.at(points, slopes=False)
        return (time.process_time() - began) / _PROBE * self.budget < _CHEAP_SECONDS

    @property
    def _slope_cost(self) -> int:
        return 1 if self._problem.model.adjoint else len(self._study.space) + 1

    def run(self, design: dict[str, float], relay: Relay) -> dict[str, float] | None:
        """A design that is better than the local one, which was `design`; None if there is none."""
        space, cost = self._study.space, many_starts.cost_of_round(self._slope_cost)
        if cost > self.budget:
            raise InputError(f"a global search of this study needs a budget of at least {cost:,} evaluations")
        best = start = space.to_unit([design[name] for name in space.names]).clip(0, 1)
        least = local = float(self._problem.errors(start).max())
        rounds = many_starts.rounds(
            lambda points, slopes: self._problem.at(points, slopes=slopes), start, self._rng
        )
        while least > 0 and self.evaluations + cost <= self.budget and not relay.stopped:
            for point in next(rounds):
                left = (self.budget - self.evaluations) // (2 * self._slope_cost) - 1
                if least > 0 and left >= 0:
                    end = descend(
                        self._problem,
                        Minimax(),
                        point,
                        np.zeros(point.size),
                        np.ones(point.size),
                        max_iterations=min(_POLISH, left),
                        xtol=1e-4,
                        gain=0.002 * least,
                        watch=lambda now: now.merit <= 0,
                    )
                    best, least = (end.x, end.merit) if end.merit < least else (best, least)
            now = space.design(space.from_unit(best))
            relay(Progress("Global search", self.evaluations, self.budget, "", least, now))
        return space.design(space.from_unit(best)) if least < 0.99 * local else None


def searched(
    study: Definition,
    local: Callable[[Definition], Result],
    relay: Relay,
    *,
    search: str,
    budget: int | None,
    seed: int | None,
    threads: int | None,
) -> Result:
    """The result of `local`, which reports to `relay`; if that misses the specs, its result from a better start."""
    if search not in SEARCHES:
        raise InputError(f"search is {', '.join(SEARCHES[:-1])} or {SEARCHES[-1]}, not {search!r}")
    asked, first = search == "global" or budget is not None, local(study)
    if (
        search == "local"
        or relay.stopped
        or _worst(first) <= 0
        or not (asked or is_simulated_here(study.model()))
    ):
        return first
    finder = GlobalSearch(study, budget, seed, threads)
    if not asked and not finder.is_cheap():
        warn("only a local search was made, as a global one would take minutes; --search global asks for it")
        return first
    start, spent = finder.run(first.design, relay), f"a global search of {finder.evaluations:,} evaluations"
    ending = "was stopped" if relay.stopped else "found no design that meets the specs"
    kept = replace(
        first,
        evaluations=first.evaluations + finder.evaluations,
        message=f"{first.message}; {spent} {ending}",
        converged=first.converged and not relay.stopped,
    )
    if start is None or relay.stopped:
        return kept
    second = local(study.with_values(start))
    # Other methods weigh what they miss in their own ways, so for them only success counts.
    if not _worst(second) <= (_worst(first) if first.method == "minimax" else 0):
        return kept
    later = [replace(step, done=step.done + len(first.history)) for step in second.history]
    return replace(
        second,
        study=study,
        start_response=first.start_response,
        iterations=first.iterations + second.iterations,
        evaluations=kept.evaluations + second.evaluations,
        history=[*first.history, *later],
        message=f"{second.message}; after {spent}" + (f", which {ending}" if _worst(second) > 0 else ""),
    )


def _worst(result: Optimum) -> float:
    errors = result.response.errors
    return float(errors(result.response.values)[errors.required].max(initial=-np.inf))
