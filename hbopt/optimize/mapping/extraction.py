"""The two subproblems of space mapping: parameter extraction, and the step inside the trust region."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Rows = Callable[[Array], Array]

DIFFERENCE = 1e-5  # of a scaled variable
_HUBER = 0.01  # the norm's threshold, as a share of the largest response
_ROUNDS = 6
_GOOD = 0.1  # a fit that leaves less of the misfit than this is not searched beyond
_SCATTER, _STARTS = 256, 4


def jacobians(coarse: Rows, points: Array, difference: float = DIFFERENCE) -> Array:
    """Central differences at each row of `points`, in one batch; shaped (points, responses, variables)."""
    count, n = points.shape
    moves = difference * np.stack([np.eye(n), -np.eye(n)])
    values = coarse((points[:, None, None] + moves).reshape(-1, n)).reshape(count, 2, n, -1)
    slopes = (values[:, 0] - values[:, 1]).transpose(0, 2, 1) / (2 * difference)
    return np.where(np.isfinite(slopes), slopes, 0.0)


def extract(
    coarse: Rows, guess: Array, offsets: Array, responses: Array, reach: float, difference: float = DIFFERENCE
) -> Array | None:
    """The z near `guess` at which the coarse responses at `z + offsets` are closest to `responses`.

    Closeness is Huber's norm. With `reach`, a far better fit is also looked for
    within that distance along each axis. None if the coarse model fails at `guess`.
    """
    from scipy.optimize import least_squares

    n = len(guess)

    def misfits(rows: Array) -> Array:
        values = coarse((rows[:, None] + offsets).reshape(-1, n))
        return values.reshape(len(rows), -1) - responses.ravel()

    def size(z: Array) -> float:
        return float(np.linalg.norm(misfits(z[None])))

    def fit(start: Array, pull: float) -> Array:
        # The unknown is the move from `start`, so that the solver's first trust region is small.
        move = least_squares(
            lambda d: np.concatenate([misfits((start + d)[None])[0], pull * (start + d - guess)]),
            np.zeros(n),
            lambda d: np.vstack([*jacobians(coarse, start + d + offsets, difference), pull * np.eye(n)]),
            loss="huber",
            f_scale=_HUBER * (abs(responses).max() or 1.0),
            x_scale=0.05,
            ftol=1e-6,
            gtol=1e-15,
            max_nfev=40,
        ).x
        return start + move

    def tethered(z: Array) -> tuple[float, Array]:
        """Directions that the response hardly sees stay at `guess`, held as firmly as the fit is poor."""
        left = size(z)
        for _ in range(_ROUNDS):
            z, before = fit(z, left), left
            if not 1e-9 < (left := size(z)) < before / 2:
                break
        return left, z

    if not np.isfinite(first := size(guess)):
        return None
    left, z = tethered(guess)
    if reach and left > _GOOD * first:
        # A fixed seed: the same responses must always give the same designs.
        rng = np.random.default_rng(0)
        starts = guess + rng.uniform(-reach, reach, (_SCATTER, n)) * rng.uniform(0, 1, (_SCATTER, 1))
        sizes = np.linalg.norm(misfits(starts), axis=1)
        fits = [tethered(starts[k]) for k in np.argsort(sizes)[:_STARTS] if np.isfinite(sizes[k])]
        enough = max(1.2 * min((size for size, _ in fits), default=0.0), 1e-6 * first)
        better = [other for size, other in fits if size <= enough and size < left / 2]
        z = min(better, key=lambda other: float(np.linalg.norm(other - guess)), default=z)
    return z


def bounded_step(matrix: Array, residual: Array, radius: float, low: Array, high: Array) -> Array:
    """Minimize ||residual + matrix h|| over ||h|| <= radius and low <= h <= high.

    The solution is that of (M'M + lambda I) h = -M'r on the free variables, for the smallest lambda that
    keeps it inside the radius (More and Sorensen, 1983).
    """
    from scipy.optimize import brentq, lsq_linear

    n = matrix.shape[1]
    slope = float(np.linalg.norm(matrix.T @ residual))
    if slope == 0 or radius == 0:
        return np.zeros(n)
    right = np.concatenate([-residual, np.zeros(n)])

    def step(log_lambda: float) -> Array:
        damped = np.vstack([matrix, np.exp(log_lambda / 2) * np.eye(n)])
        return np.clip(lsq_linear(damped, right, (low, high), method="bvls", tol=1e-14).x, low, high)

    least, most = np.log(1e-14 * np.sum(matrix**2)), np.log(2 * slope / radius)
    if np.linalg.norm(step(least)) <= radius:
        return step(least)
    return step(brentq(lambda t: np.linalg.norm(step(t)) - radius, least, most, xtol=1e-12))
