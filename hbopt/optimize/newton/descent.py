"""What Fletcher-Powell and Newton's method share: the problem, its bounds, and the loop that runs them."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from hbopt.optimize.common.active_set import Array
from hbopt.optimize.common.status import MESSAGES, Status
from hbopt.optimize.newton.line_search import Found, Point, line_search

_ZERO = 1e-20  # of the first value: no relative tolerance is ever met on the way to a minimum of zero
_FAR = 1e20  # times the start: a search that gets this far is running away
_NOISE = 1e-6  # what is left of a gradient from differences, at a minimum

ENDINGS = MESSAGES | {
    Status.CONVERGED: "no step gains more than the tolerance",
    Status.BLOCKED: "found no minimum downhill: the function is unbounded or undefined there, jumps, is noisy, "
    "or does not match its gradient",
}

#: A method yields the point after each iteration, and returns why it ended.
Steps: TypeAlias = Generator[Point, None, Status]


@dataclass
class SmoothProblem:
    """A smooth function in a box, in variables of order one.

    A method has converged when the value changes by less than `ftol` of itself, or no variable by `xtol`.
    A change below `floor` never counts.
    """

    evaluate: Callable[[Array], Point]
    hessian: Callable[[Point], Array]
    lower: Array
    upper: Array
    ftol: float
    xtol: float
    floor: float = 0.0

    def outward(self, x: Array, direction: Array) -> NDArray[np.bool_]:
        """Which variables are at a bound that `direction` would cross."""
        return ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))

    def free(self, point: Point) -> NDArray[np.bool_]:
        """Which variables the gradient does not press against a bound."""
        return ~self.outward(point.x, -point.gradient) & (self.lower < self.upper)

    def search(self, point: Point, direction: Array, step: float) -> Found:
        return line_search(self.evaluate, point, direction, step, self.lower, self.upper)

    def negligible(self, point: Point, fall: float, move: Array) -> bool:
        """Whether this fall of the value, or this move, is within the tolerances."""
        small = np.abs(move) <= self.xtol * np.maximum(np.abs(point.x), 1.0)
        return fall <= self.ftol * abs(point.value) + self.floor or bool(small.all())


def descend(
    method: Callable[[SmoothProblem, Point], Steps],
    problem: SmoothProblem,
    start: Point,
    max_iterations: int,
    watch: Callable[[Point], bool],
) -> tuple[Point, int, Status]:
    """Run a method until it ends or `watch` returns True. Returns the last point and the iterations."""

    def flat(point: Point) -> bool:
        """Whether the gradient is nothing against the first, and against the value or else against 1."""
        first, now = (np.abs(at.gradient[problem.free(at)]).max(initial=0.0) for at in (start, point))
        return bool(now <= _NOISE * min(first, max(abs(point.value), 1.0)))

    steps, point = method(replace(problem, floor=_ZERO * min(abs(start.value), 1.0)), start), start
    for iterations in range(max_iterations):
        try:
            point = next(steps)
        except StopIteration as end:
            return point, iterations, Status.CONVERGED if flat(point) else end.value
        if np.abs(point.x).max() > _FAR * max(np.abs(start.x).max(), 1.0):
            return point, iterations + 1, Status.BLOCKED
        if watch(point):
            return point, iterations + 1, Status.STOPPED
    return point, max_iterations, Status.ITERATION_LIMIT
