"""Minimax with some errors held below a level, in place of being minimized with the rest.

The level t of the free errors f becomes one more variable, and the constraints f <= t and g <= level become
exact penalties: the largest of t, t + 2 (f - t) and t + a (g - level) is minimized. That is a plain minimax
problem, and has the same solution once each a exceeds its constraint's multiplier (Bandler and Charalambous, 1974).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hbopt.optimize.common.active_set import Array
from hbopt.optimize.common.status import Status
from hbopt.optimize.trust_region.loop import Descent, ErrorProblem, descend
from hbopt.optimize.trust_region.minimax import Minimax

_FACTOR, _RAISES = 10.0, 4  # a, against the ratio of the slopes; and how often it grows by as much again
_SLACK = 1e-7  # by which a held error may exceed its level, as a share of its swing over the box


class _Penalized(ErrorProblem):
    """The errors of the plain problem. The last variable is t, in units of `scale`."""

    def __init__(
        self, problem: ErrorProblem, free: NDArray[np.bool_], levels: Array, factors: Array, scale: float
    ) -> None:
        self._problem, self._scale = problem, scale
        self._factors, self._levels = np.where(free, 2.0, factors), np.where(free, 0.0, levels)
        self._by_t = scale * np.append(np.where(free, -1.0, 1.0), 1.0)

    def errors(self, x: Array) -> Array:
        return (
            np.append(self._factors * (self._problem.errors(x[:-1]) - self._levels), 0.0) + self._by_t * x[-1]
        )

    def jacobian(self, x: Array) -> Array:
        slopes = self._factors[:, None] * self._problem.jacobian(x[:-1])
        return np.column_stack([np.vstack([slopes, np.zeros(x.size - 1)]), self._by_t])

    @property
    def accurate(self) -> bool:
        return self._problem.accurate

    def refresh(self) -> bool:
        return self._problem.refresh()


def descend_held(
    problem: ErrorProblem,
    levels: Array,
    x: Array,
    lower: Array,
    upper: Array,
    *,
    max_iterations: int,
    xtol: float = 1e-6,
    watch: Callable[[Descent], bool | None] | None = None,
) -> Descent:
    """Minimize the largest of the errors whose `levels` are NaN, and keep each other one at or below its level.

    The result's `merit` is that largest error. If the levels cannot be kept, its status is BLOCKED.
    """
    free, iterations = np.isnan(levels), 0

    def plain(now: Descent) -> Descent:
        errors = problem.errors(now.x[:-1])
        own = {"x": now.x[:-1], "gradient": now.gradient[:-1], "iterations": iterations + now.iterations}
        return replace(now, errors=errors, merit=float(errors[free].max()), **own)  # type: ignore[arg-type]

    for raised in range(1, _RAISES + 1):
        errors = problem.errors(x)
        swings = np.abs(problem.jacobian(x)).sum(axis=1)
        scale = float(swings[free][errors[free].argmax()]) or 1.0
        # An error that is flat here may not stay so: its distance from its level stands in for its slope.
        reach = np.maximum(swings, np.abs(np.nan_to_num(errors - levels))) + 1e-9 * scale
        end = descend(
            _Penalized(problem, free, levels, _FACTOR**raised * scale / reach, scale),
            Minimax(),
            np.append(x, errors[free].max() / scale),
            np.append(lower, -1e9),
            np.append(upper, 1e9),
            max_iterations=max_iterations - iterations,
            xtol=xtol,
            watch=watch and (lambda now: watch(plain(now))),
        )
        end = plain(end)
        x, iterations = end.x, end.iterations
        if end.status == Status.STOPPED or not ((end.errors - levels) > _SLACK * reach).any():
            return end
    return replace(end, status=Status.BLOCKED)
