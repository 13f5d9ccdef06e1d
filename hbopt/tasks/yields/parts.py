"""The design of the best yield among those whose discrete variables have values that can be bought."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hbopt.models.base import Array
from hbopt.optimize.trust_region.discrete import Choices, nearest, neighbours
from hbopt.tasks.design_errors import DesignErrors

_FIRST = (
    32  # outcomes on which all candidates are judged; each cut to a quarter of them gets four times as many
)
_MOST_MOVES = 8


def best_parts(
    problem: DesignErrors,
    center: Array,
    other: Array,
    choices: Choices,
    *,
    cheap: bool,
    stop: Callable[[Array, float], bool],
) -> Array:
    """Climb from the centered design, or from the design `other`, through neighbouring values.

    All candidates meet the same outcomes, those of `problem`. The continuous variables follow each one, so as to
    keep the errors where centering put them. `stop` sees each move, with its yield.
    """
    table = problem.table(center)
    with np.errstate(invalid="ignore"):
        solved = table[np.isfinite(table).all(axis=1)]
    spread = np.maximum(solved.std(axis=0) if len(solved) else 1.0, 1e-12)
    free = ~np.isin(np.arange(center.size), list(choices))
    errors, slopes = (np.nan_to_num(part[0]) for part in problem.at(center[None], slopes=True))
    slopes = slopes / (spread + np.abs(errors))[:, None]
    follow = np.linalg.lstsq(slopes[:, free], -slopes[:, ~free], rcond=1e-3)[0]

    def followed(points: Array) -> Array:
        points[:, free] = np.clip(center[free] + (points - center)[:, ~free] @ follow.T, 0, 1)
        return points

    def scores(points: Array, count: int) -> Array:
        """The yield, smoothed so that it still ranks designs of which none, or all, pass."""
        worst = (
            np.nan_to_num(problem.outcomes_at(points, count) / spread, nan=np.inf).max(axis=2).clip(-1e6, 1e6)
        )
        return (worst <= 0).mean(axis=1) - 0.1 * np.arctan(worst).mean(axis=1) / np.pi

    rng, best = np.random.default_rng(0), followed(nearest(center, choices)[None])[0]
    for _ in range(_MOST_MOVES):
        points = np.vstack([followed(neighbours(best, choices, 729 if cheap else 0, rng)), other])
        count = _FIRST
        while len(points) > 3 and count < len(table):
            points = points[np.argsort(-scores(points, count), kind="stable")[: max(len(points) // 4, 3)]]
            count *= 4
        points = np.vstack([best, points])
        if not (k := int(scores(points, len(table)).argmax())):
            break
        best = points[k]
        if stop(best, float((problem.table(best) <= 0).all(axis=1).mean())):
            break
    return best
