"""The two starting phases of Gridmom, which gather the points for its first model."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hbopt.errors import InputError
from hbopt.optimize.common.status import Status
from hbopt.optimize.constrained.archive import Archive, Array, ConstrainedProblem, Stop

_GENERATORS = 64  # of a lattice, that are compared


def check_start(start: str) -> None:
    """Refuse a starting phase that does not exist."""
    if start not in ("hooke-jeeves", "uniform"):
        raise InputError(f"the starting phase is 'hooke-jeeves' or 'uniform', not '{start}'")


def find_values(
    problem: ConstrainedProblem, origin: Array, snap: Callable[[Array], Array] = np.asarray
) -> int:
    """The point `origin`; if it has no values, the best that has, from a uniform design if need be."""
    archive = problem.archive
    (index,) = archive.evaluate(origin)
    if not problem.defined().size:
        archive.evaluate(snap(uniform_design(archive, origin, 4 * origin.size + 1)))
    if not problem.defined().size:
        raise Stop(Status.UNDEFINED)
    return index if index in problem.defined() else problem.best()


def _rough_merit(problem: ConstrainedProblem, index: int) -> Callable[[Array], Array]:
    """A penalty function whose only scale is the size of the rows at one point."""
    size = abs(problem.rows(index))
    size[size == 0] = 1.0
    unit = max((size[rows].max() for rows in problem.groups), default=1.0)

    def merit(y: Array) -> Array:
        total = problem.objective(y) / unit + 10 * ((problem.excess(y) / size) ** 2).sum(axis=-1)
        return np.where(np.isnan(y).any(axis=-1), np.inf, total)

    return merit


def hooke_jeeves(problem: ConstrainedProblem, base: int, length: float) -> None:
    """One round of exploratory moves along the axes, and a pattern move if more than one has paid."""
    archive, merit = problem.archive, _rough_merit(problem, base)
    best = base
    for k, axis in enumerate(np.eye(archive.lower.size)):
        here = archive.points[best].copy()
        roomy = archive.upper[k] - here[k] >= min(length, here[k] - archive.lower[k])
        for sign in (1, -1) if roomy else (-1, 1):
            (trial,) = archive.evaluate(here + sign * length * axis)
            if merit(problem.rows(trial)) < merit(problem.rows(best)):
                best = trial
                break
    if np.count_nonzero(archive.points[best] != archive.points[base]) > 1:
        archive.evaluate(2 * archive.points[best] - archive.points[base])


def uniform_design(archive: Archive, origin: Array, count: int) -> Array:
    """At least `count` points that fill the box evenly; where it is open, they stay within 1 of `origin`.

    They are a good lattice point set with a power generator, chosen for the least centred discrepancy.
    """
    from scipy.stats import qmc

    while any(count % divisor == 0 for divisor in range(2, math.isqrt(count) + 1)):
        count += 1
    designs = (
        (np.outer(np.arange(count), [pow(root, k, count) for k in range(origin.size)]) % count + 0.5) / count
        for root in range(2, min(count, _GENERATORS))
    )
    lower = np.where(np.isfinite(archive.lower), archive.lower, origin - 1)
    upper = np.where(np.isfinite(archive.upper), archive.upper, origin + 1)
    return lower + (upper - lower) * min(designs, key=qmc.discrepancy)
