"""The search for a fit's minima: independent annealing chains, each followed by descents of its walkers.

The first chains are short, so an easy fit ends early. After them, two in three follow a guide (`guides.py`) in place
of annealing. Their number follows the rule of Boender and Rinnooy
Kan (1987): after n descents to w different minima, w (n - 1) / (n - w - 2) are expected to exist, and the
search goes on until that is less than w + 1/2. Chains are judged in their order, whichever ends first.
"""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hbopt._kernels.misfit import Misfit
from hbopt._kernels.trie import Annealer
from hbopt.errors import SolveError
from hbopt.models.base import Array
from hbopt.optimize.annealing.tree_anneal import WALKERS
from hbopt.results import Callback, Progress
from hbopt.tasks.fitting.guides import GUIDES, stages
from hbopt.tasks.fitting.problem import FitProblem

_FEWEST_CHAINS, _MOST_CHAINS, _PLAIN_CHAINS = 8, 48, 4
_CONFIRMED = 3  # descents that must have reached the best minimum
_FIRST_STEPS, _DOUBLINGS = 2, 5  # of a chain before its polish, for each variable
_PLAIN_STEPS = 1000  # of a chain that has no polish, for each variable
_ROUGH, _FINE = (1e-5, 400), (1e-9, 2000)  # a descent's tolerance, and its limit on steps
_HELD = (1e-5, 60)  # the same along a profile, where each descent starts near its end
_STAGE = (1e-2, 20)  # and at a stage of a guide
_POPULATION = 48  # of a guided chain
_GUIDED_FROM = 16  # frequencies
_SAME_COST = 0.005
_SAME_PLACE = 0.02  # of each variable's range
POOR = 0.04  # of the data's mean square: a cost that may be just the plateau around a narrow minimum
_DEEP = 20  # times below the median minimum
_CARRIED = 16  # minima of the thinned data that are polished on all the data

_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Effort:
    """The size of a search: its annealing `chains`, and their `length` in evaluations. None lets it choose."""

    seed: int
    polish: bool
    chains: int | None
    length: int | None
    threads: int


@dataclass(frozen=True, eq=False)
class End:
    """A local minimum, or the best point of a chain that had no descent, and how many ended there."""

    u: Array
    cost: float
    converged: bool = True
    count: int = 1


@dataclass
class FitSearch:
    """The minima of a fit so far. `history` has the evaluations and the lowest cost after each chain."""

    problem: FitProblem
    ends: list[End] = field(default_factory=list)
    chains: int = 0
    evaluations: int = 0
    failures: int = 0
    history: list[tuple[int, float]] = field(default_factory=list)
    #: The lowest cost of each chain.
    reached: list[float] = field(default_factory=list)
    stopped: bool = False

    def charge(self, misfit: Misfit) -> None:
        self.evaluations += misfit.evaluations
        self.failures += misfit.failures

    def descend(self, ends: list[End], *, fine: bool = False) -> list[End]:
        """Polish these points on the present problem."""
        return self._run(lambda misfit: _descend(misfit, ends, _FINE if fine else _ROUGH))

    def descend_holding(self, points: Array, held: NDArray[np.intp]) -> Array:
        """Polish points in place, each with one coordinate held, and return their costs."""
        return self._run(lambda misfit: misfit.descend(points, *_HELD, held.astype(np.int32))[0])

    def _run(self, work: Callable[[Misfit], _Found]) -> _Found:
        misfit = self.problem.misfit()
        # On a thread, so that Ctrl-C is heard.
        with ThreadPoolExecutor(1) as pool:
            try:
                return pool.submit(work, misfit).result()
            finally:
                misfit.cancelled = True
                self.charge(misfit)


def _descend(misfit: Misfit, starts: list[End], limits: tuple[float, int]) -> list[End]:
    points = np.array([start.u for start in starts])
    costs, converged = misfit.descend(points, *limits)
    ends = zip(points, costs.tolist(), converged.tolist(), (start.count for start in starts), strict=True)
    return _ranked(End(*end) for end in ends)


def _ranked(ends: Iterable[End]) -> list[End]:
    return sorted((end for end in ends if np.isfinite(end.cost)), key=lambda end: end.cost)


def distinct(ends: Iterable[End], floor: float, reach: Array | float = _SAME_PLACE) -> list[End]:
    """The ends by cost, with each counted towards a better one of the same cost that lies within `reach`."""
    kept: list[End] = []
    for end in _ranked(ends):
        for index, other in enumerate(kept):
            alike = end.cost <= other.cost * (1 + _SAME_COST) + floor
            if alike and (abs(end.u - other.u) <= np.maximum(reach, _SAME_PLACE)).all():
                kept[index] = replace(other, count=other.count + end.count)
                break
        else:
            kept.append(end)
    return kept


class _Chain:
    """One independent search, with the workspaces of its thread."""

    def __init__(self, problem: FitProblem, effort: Effort, index: int) -> None:
        self._size, self._effort, self._index = len(problem.space), effort, index
        handles = problem.handles(slopes=effort.polish)
        count = max(len(part.f) for part in problem.parts)
        turn = (index - _FEWEST_CHAINS) % (len(GUIDES) + 1)
        guided = effort.polish and index >= _FEWEST_CHAINS and turn < len(GUIDES) and count >= _GUIDED_FROM
        self._stages = [problem.misfit(handles, (GUIDES[turn], at)) for at in stages(count)] if guided else []
        self._whole = problem.misfit(handles)
        self.misfits = [*self._stages, self._whole]

    def run(self) -> list[End]:
        seeds = np.random.SeedSequence([self._effort.seed, self._index])
        return self._guide(np.random.default_rng(seeds)) if self._stages else self._anneal(seeds)

    def _anneal(self, seeds: np.random.SeedSequence) -> list[End]:
        size, effort, misfit = self._size, self._effort, self._whole
        steps = size * (_FIRST_STEPS << min(self._index, _DOUBLINGS) if effort.polish else _PLAIN_STEPS)
        steps = effort.length // WALKERS if effort.length else steps
        annealer = Annealer(
            np.zeros(size), np.ones(size), steps, int(seeds.generate_state(1, np.uint64)[0]), WALKERS
        )
        annealer.run(misfit.function, misfit.context, steps)
        costs, points = annealer.best
        ends = _ranked(map(End, points, costs.tolist()))
        return _descend(misfit, ends, _ROUGH) if effort.polish and ends else ends[:1]

    def _guide(self, random: np.random.Generator) -> list[End]:
        """Descend through the stages. The best of each go on, with copies of them in which a few values are new."""
        points = random.random((_POPULATION, self._size))
        for misfit in self._stages:
            ends = distinct(_descend(misfit, [End(u, 0.0) for u in points], _STAGE), 0.0)
            if not ends:
                return []
            best = np.array([end.u for end in ends[: _POPULATION // 3]])
            copies = best[random.integers(len(best), size=_POPULATION - len(best))]
            fresh = random.random(copies.shape) < 3 / self._size
            points = np.vstack([best, np.where(fresh, random.random(copies.shape), copies)])
        return _descend(self._whole, [End(u, 0.0) for u in best[:WALKERS]], _ROUGH)


def _chains(
    problem: FitProblem, effort: Effort, total: int
) -> Generator[tuple[_Chain, list[End]], None, None]:
    """The chains in order, while those that follow run ahead on the other threads."""
    running: deque[tuple[_Chain, Future[list[End]]]] = deque()
    with ThreadPoolExecutor(effort.threads) as pool:
        try:
            for index in range(total):
                while len(running) < min(2 * effort.threads - 1, total - index):
                    chain = _Chain(problem, effort, index + len(running))
                    running.append((chain, pool.submit(chain.run)))
                yield running[0][0], running[0][1].result()
                running.popleft()
        finally:
            for chain, _ in running:
                for misfit in chain.misfits:
                    misfit.cancelled = True


def _enough(found: FitSearch) -> bool:
    if found.chains < _FEWEST_CHAINS or not found.ends:
        return False
    levels = distinct(found.ends, found.problem.floor, np.inf)
    best, w = levels[0], len(levels)
    plausible = best.count >= _CONFIRMED and best.cost <= POOR * found.problem.power
    complete = len(found.ends) > 2 * w**2 + 3 * w + 2
    # Among countless minima, one that is far below most others and that two chains have found.
    twice = sum(cost <= best.cost * (1 + _SAME_COST) for cost in found.reached) > 1
    outstanding = twice and _DEEP * best.cost < np.median([level.cost for level in levels])
    guided = w == 1 or found.chains >= _FEWEST_CHAINS + len(GUIDES)
    return (plausible and guided and (complete or outstanding)) or best.cost <= found.problem.floor


def search(problem: FitProblem, effort: Effort, callback: Callback | None = None) -> FitSearch:
    """Run the chains, then polish the best point to the end."""
    found = FitSearch(problem.thinned() if effort.polish else problem)
    fixed = effort.chains or (None if effort.polish else _PLAIN_CHAINS)
    with contextlib.closing(_chains(found.problem, effort, fixed or _MOST_CHAINS)) as chains:
        for chain, ends in chains:
            found.chains += 1
            for misfit in chain.misfits:
                found.charge(misfit)
            found.ends = _ranked(found.ends + ends)
            found.reached += [end.cost for end in ends[:1]]
            cost = design = None
            if found.ends:
                cost, design = found.ends[0].cost, problem.design(problem.parts[0], found.ends[0].u)
                found.history.append((found.evaluations, cost))
            message = f"chains, {found.evaluations:,} evaluations"
            found.stopped = bool(
                callback and callback(Progress("Fit", found.chains, fixed, message, cost, design))
            )
            if found.stopped or (not fixed and _enough(found)):
                break
    if found.ends and found.problem is not problem:
        found.problem, starts = problem, distinct(found.ends, problem.floor)
        levels = distinct(starts, problem.floor, np.inf)  # first, lest one flat valley take every place
        firsts = {id(level.u) for level in levels}
        found.ends = found.descend(sorted(starts, key=lambda end: id(end.u) not in firsts)[:_CARRIED])
    if not found.ends:
        raise SolveError(
            f"the circuit could not be solved at any of {found.evaluations:,} points in the bounds"
        )
    found.problem = problem.around(found.ends[0].u)
    if effort.polish and not found.stopped:
        found.ends = _ranked((found.descend(found.ends[:1], fine=True) or found.ends[:1]) + found.ends[1:])
    return found
