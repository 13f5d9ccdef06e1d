"""Compass search in the unit cube, for merits with steps that derivatives do not show."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hbopt.optimize.common.active_set import Array

_LONGEST, _SHORTEST = 0.1, 0.003


def compass_steps(merit: Callable[[Array], float], x: Array, gain: float) -> Iterator[Array]:
    """Each point that lowers `merit` by more than `gain`, moving one variable at a time. NaN is no gain."""
    best, length = merit(x), _LONGEST
    while length >= _SHORTEST:
        before = best
        for k in range(x.size):
            for move in (length, -length):
                trial = x.copy()
                trial[k] = np.clip(x[k] + move, 0.0, 1.0)
                if trial[k] != x[k] and (reached := merit(trial)) < best - gain:
                    x, best = trial, reached
                    yield x
                    break
        if best == before:
            length /= 2
