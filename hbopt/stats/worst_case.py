"""The nearest failing points, in the space of independent standard normal numbers.

The distance of such a point is the worst-case distance of its failure region, in sigmas. Each search is a
sequential quadratic one on one error, with the step of Hasofer, Lind, Rackwitz and Fiessler, one secant
curvature, and a line search. Searches start at the nominal design, which finds the regions that its
gradients point to, and then at failures from a widened distribution that no region found so far explains.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hbopt.stats.distributions import Array, normal_probability

#: No failure is looked for beyond this many sigmas, a chance of 2e-33.
HORIZON = 12.0

_SAME = 1.0  # the distance within which two points belong to one region
_LONGEST_STEP = 3.0
_ITERATIONS = 40
_NOMINAL_STARTS = 16
_PATIENCE = 12  # searches in a row that may find nothing new
_DRY = 3  # as many are enough where the simulations have run out
_CLUSTERS = 4


class OutOfSimulations(Exception):
    """The search has used its part of the simulations."""


class Surface(Protocol):
    """Errors, which fail above zero or at NaN, as functions of the normal numbers."""

    def errors(self, z: Array) -> Array:
        """(count, errors) at the points (count, size)."""

    def slopes(self, z: Array) -> tuple[Array, Array]:
        """The errors at one point, and their gradients (errors, size)."""


@dataclass(frozen=True)
class Region:
    """A region of failure, by its point nearest to the nominal design.

    `distance` is in sigmas, and negative if the nominal design fails. Unless `exact`, it is an upper bound.
    """

    error: int
    point: Array
    distance: float
    exact: bool


def failing(errors: Array) -> NDArray[np.bool_]:
    """Whether each row of errors fails: one of them is above zero, or NaN."""
    return np.logical_not((errors <= 0).all(axis=-1))


def _nearest(surface: Surface, error: int, z: Array, known: list[Region], inside: bool) -> Region | None:
    """The nearest point where one error is zero, from `z`; or the known region that the search runs into."""
    errors, gradients = surface.slopes(z)
    value, gradient, curvature, best = errors[error], gradients[error], 1.0, None
    for _ in range(_ITERATIONS):
        steepness, radius = float(np.linalg.norm(gradient)), float(np.linalg.norm(z))
        if not (np.isfinite(value) and 0 < steepness < np.inf):
            break
        normal = gradient / steepness
        gap, across = value / steepness, z - (z @ normal) * normal
        if abs(gap) < 0.05 or (value > 0) != inside:
            exact = abs(gap) < 2e-3 and np.linalg.norm(across) < 0.02 * max(radius, 1)
            if exact or best is None or radius < abs(best.distance):
                point = z - gap * normal if exact else z
                best = Region(error, point, float(np.linalg.norm(point)) * (-1 if inside else 1), bool(exact))
            if exact:
                break
        for region in known:
            if region.error == error and np.linalg.norm(z - region.point) < _SAME / 2:
                return region
        step = -gap * normal - across / curvature
        step *= min(1.0, max(_LONGEST_STEP, radius / 2) / np.linalg.norm(step))
        penalty = 2 * max(radius, min(abs(z @ normal - gap), HORIZON), 1.0) / steepness
        for _ in range(6):
            trial = z + step
            error_there = surface.errors(trial[None])[0, error]
            if trial @ trial / 2 + penalty * abs(error_there) < z @ z / 2 + penalty * abs(value):
                break
            step /= 2
        else:
            break
        if np.linalg.norm(trial) > max(HORIZON, radius):
            break
        errors, gradients = surface.slopes(trial)
        turn, sideways = gradients[error] - gradient, step - (step @ normal) * normal
        if sideways @ sideways > 0.25 * step @ step:
            curvature = float(np.clip(1 - (z @ normal) / steepness * (turn @ step) / (step @ step), 0.3, 20))
        z, value, gradient = trial, errors[error], gradients[error]
    return best if best is not None and abs(best.distance) <= HORIZON else None


def _crossing(surface: Surface, z: Array, errors: Array) -> Region:
    """Bisect from the nominal design to the failure `z`."""
    passes, fails = 0.0, 1.0
    for _ in range(6):
        middle = (passes + fails) / 2
        if failing(there := surface.errors(middle * z[None])[0]):
            fails, errors = middle, there
        else:
            passes = middle
    error = int(np.argmax(np.where(np.isnan(errors), 1e-300, errors)))
    return Region(error, fails * z, fails * float(np.linalg.norm(z)), False)


def _add(regions: list[Region], new: Region | None) -> bool:
    """Keep a region unless it is known; of two points in one region, keep the better."""
    if new is None:
        return False
    for k, old in enumerate(regions):
        if old.error == new.error and np.linalg.norm(new.point - old.point) < _SAME:
            regions[k] = min(old, new, key=lambda region: (not region.exact, region.distance))
            return False
    regions.append(new)
    return True


def from_nominal(surface: Surface, size: int, groups: NDArray[np.intp], regions: list[Region]) -> None:
    """Add the regions that the nominal gradients point to: the nearest of each group of errors first."""
    origin = np.zeros(size)
    with contextlib.suppress(OutOfSimulations), np.errstate(all="ignore"):
        errors, gradients = surface.slopes(origin)
        steepness = np.linalg.norm(gradients, axis=1)
        distances, normals = -errors / steepness, gradients / steepness[:, None]
        order = [k for k in np.argsort(distances).tolist() if np.isfinite(distances[k])]
        chosen = list({groups[k]: k for k in reversed(order)}.values())
        chosen.sort(key=lambda k: distances[k])
        for k in order:  # elements of a vector that fail in another direction
            if (
                len(chosen) < _NOMINAL_STARTS
                and distances[k] < HORIZON
                and (normals[chosen] @ normals[k]).max() < 0.9
            ):
                chosen.append(k)
        for k in chosen:
            _add(regions, _nearest(surface, k, origin, regions, bool(errors[k] > 0)))


def _reach(failures: Array, regions: list[Region]) -> Array:
    """How far each point is toward the tangent plane of a known region; from one on, it is beyond."""
    if not regions:
        return np.zeros(len(failures))
    points = np.array([region.point for region in regions])
    return (failures @ points.T / np.maximum((points**2).sum(axis=1), 1e-12)).max(axis=1)


def from_failures(surface: Surface, failures: Array, errors: Array, regions: list[Region], most: int) -> bool:
    """Add the regions of the `failures` that the known ones explain least, by up to `most` searches.

    Returns whether the searches ran out of new regions before they ran out of simulations or of turns.
    The nominal design must pass.
    """
    reach, misses = _reach(failures, regions), 0
    with contextlib.suppress(OutOfSimulations):
        for _ in range(most):
            if not len(failures) or reach[k := np.argmin(reach)] >= 1 or misses >= _PATIENCE:
                return True
            reach[k] = np.inf
            start = _crossing(surface, failures[k], errors[k])
            found = _nearest(surface, start.error, start.point, regions, False)
            misses += 1
            if found is not None and (found.exact or found.distance < 0.8 * start.distance):
                misses *= not _add(regions, found)
                reach = np.maximum(reach, _reach(failures, [found]))
    return misses >= _DRY


def first_order_rate(regions: Sequence[Region]) -> float:
    """The failure rate if each region were the whole of space beyond its tangent plane, and none overlapped."""
    return float(normal_probability([-region.distance for region in regions]).sum()) if regions else 0.0


def from_clusters(surface: Surface, failures: Array, regions: list[Region]) -> None:
    """Where gradients lead nowhere, add the first failure toward each cluster of unexplained `failures`."""
    failures = failures[_reach(failures, regions) < 0.7]
    if not len(failures):
        return
    directions = failures / np.linalg.norm(failures, axis=1, keepdims=True)
    centers = directions[:1].copy()
    while len(centers) < min(_CLUSTERS, 1 + len(failures) // 10):
        centers = np.vstack([centers, directions[np.argmin((directions @ centers.T).max(axis=1))]])
    for _ in range(20):
        nearest = np.argmax(directions @ centers.T, axis=1)
        sums = np.array([directions[nearest == k].sum(axis=0) for k in np.unique(nearest)])
        centers = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    with contextlib.suppress(OutOfSimulations):
        for center in centers:
            ray = np.linspace(HORIZON / 6, HORIZON, 6)[:, None] * center
            errors = surface.errors(ray)
            if (fails := failing(errors)).any():
                found = _crossing(surface, ray[np.argmax(fails)], errors[np.argmax(fails)])
                if _reach(found.point[None], regions)[0] < 0.9:
                    _add(regions, found)
