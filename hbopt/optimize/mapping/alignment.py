"""Extraction across a detuning: when the fine response lies at other frequencies than the coarse one.

Once a narrow filter is off by its own bandwidth, the two responses no longer overlap, and a local fit has no
slope to follow. So the frequency axes are aligned first (frequency space mapping; Bandler, Biernacki, Chen,
Hemmers and Madsen, 1995). The coarse response is read at frequencies scaled to match the fine one best, its
parameters are fitted, and the scale factor is taken back to one in steps that the fit can follow.

One factor cannot align resonators that are detuned against each other. So each variable is then swept alone, as
a tuning screw would be, and the fit is restarted from the dips. A resonator that is hidden behind a detuned one
cannot be found at all; it stays where it was, and shows once the next fine design has tuned its neighbour.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbopt.optimize.mapping.extraction import Array, Rows

_FEWEST_POINTS = 8  # of a curve that can be aligned
_FARTHEST, _SHIFT_STEP = 0.6, 0.02  # the largest shift, and one step back from it, as shares of the sweep
_SHIFTS = 241  # that are tried
_SWEEP_POINTS = 161  # of one variable
_DIPS, _MIXES = 6, 4  # restarts from one fit: at its deepest dips, and with some variables drawn anew
_MIX_DRAWS, _MIX_SPREAD = 64, 0.04
_ROUNDS, _PATIENCE = 20, 2  # of restarts: at most, and without a gain
_TETHER = 10.0  # a move of 0.1 in a scaled variable has to lower the squared misfit by a tenth
_STEPS = 6  # of each fit
_DAMPINGS = np.array([1e-4, 1e-2, 1e-1, 1, 10])


class Curve(NamedTuple):
    """The part of a response that is one real quantity over a sweep of frequencies."""

    columns: NDArray[np.intp]
    frequencies: Array


def extract_detuned(
    coarse: Rows, guesses: Array, response: Array, curves: Sequence[Curve], reach: float, difference: float
) -> Array:
    """The z whose coarse response is closest to `response`, within `reach` of the first of `guesses`."""
    fit = partial(_fit, center=guesses[0], reach=reach, difference=difference)

    def misfits(rows: Array) -> Array:
        return coarse(rows) - response

    axes = [
        Curve(columns, np.log(f))
        for columns, f in curves
        if len(f) >= _FEWEST_POINTS and f[0] > 0 and (np.diff(f) > 0).all()
    ]
    if axes:
        z, move = guesses[:1], np.zeros_like(guesses[:1])
        for count, shift in enumerate(_shifts(coarse(z)[0], response, axes)):
            found = fit(partial(_shifted_misfits, coarse, response, axes, shift), z + move)[0]
            z, move = found, (found - z) * (count > 0)
        guesses = np.vstack([guesses, z])

    # A fixed seed: the same responses must always give the same designs.
    rng = np.random.default_rng(0)
    points, costs = fit(misfits, guesses)
    fresh, best, idle = np.isfinite(costs), costs.min(), 0
    for _ in range(_ROUNDS):
        if idle == _PATIENCE or not fresh.any():
            break
        k = np.flatnonzero(fresh)[costs[fresh].argmin()]
        starts = _restarts(misfits, points[k], guesses[0], reach, rng)
        more, more_costs = fit(misfits, starts)
        points, costs = np.vstack([points, more]), np.append(costs, more_costs)
        fresh = np.append(fresh, np.isfinite(more_costs)) & (abs(costs - costs[k]) > 0.01 * costs[k])
        best, idle = (costs.min(), 0) if costs.min() < 0.9 * best else (best, idle + 1)
    return fit(misfits, points[costs.argmin(), None])[0][0]


def _shifts(own: Array, response: Array, axes: Sequence[Curve]) -> Array:
    """Shifts in log frequency: the one that lays `own` best on `response`, and the steps from there to none."""

    def misfit(shift: float) -> float:
        return sum(
            ((np.interp(x - shift, x, own[columns]) - response[columns]) ** 2).sum() for columns, x in axes
        )

    span = max(np.ptp(x) for _, x in axes)
    best = min(span * np.linspace(-_FARTHEST, _FARTHEST, _SHIFTS), key=misfit)
    return np.linspace(best, 0, int(abs(best) / (_SHIFT_STEP * span)) + 2)


def _shifted_misfits(
    coarse: Rows, response: Array, axes: Sequence[Curve], shift: float, rows: Array
) -> Array:
    """The misfits at the fine frequencies that the shifted coarse sweep covers."""
    values, parts = coarse(rows), []
    for columns, x in axes:
        covered = (x - shift >= x[0]) & (x - shift <= x[-1])
        place = np.interp(x[covered] - shift, x, np.arange(len(x)))
        low = np.minimum(place.astype(int), len(x) - 2)
        below, above = values[:, columns[low]], values[:, columns[low + 1]]
        parts.append(below + (place - low) * (above - below) - response[columns[covered]])
    return np.hstack(parts)


def _costs(residuals: Array, moves: Array) -> Array:
    """Squared misfits, raised with the distance moved, so that what the response does not see stays in place."""
    return np.nan_to_num(
        (residuals**2).sum(axis=-1) * (1 + _TETHER * (moves**2).sum(axis=-1)), nan=np.inf, posinf=np.inf
    )


def _restarts(misfits: Rows, z: Array, center: Array, reach: float, rng: np.random.Generator) -> Array:
    """Points from which a fit may end in a better minimum than `z`."""
    n, places = len(z), np.linspace(-reach, reach, _SWEEP_POINTS)
    sweeps = np.where(np.eye(n, dtype=bool)[:, None], center + places[:, None], z)
    costs = np.array([_costs(misfits(sweep), sweep - center) for sweep in sweeps])
    inner, depths = sweeps[:, 1:-1], costs[:, 1:-1]
    dips = (depths < costs[:, :-2]) & (depths <= costs[:, 2:])
    dips &= abs(inner - z).max(axis=2) > places[1] - places[0]
    drawn = center + _MIX_SPREAD * rng.normal(size=(_MIX_DRAWS, n))
    mixes = np.where(rng.random(drawn.shape) < 0.5, z, drawn)
    order = np.argsort(_costs(misfits(mixes), mixes - center))
    return np.vstack([inner[dips][np.argsort(depths[dips])[:_DIPS]], mixes[order[:_MIXES]]])


def _fit(
    misfits: Rows, starts: Array, *, center: Array, reach: float, difference: float
) -> tuple[Array, Array]:
    """A few Levenberg-Marquardt steps from all `starts` at once, with several dampings in each batch."""
    z, (count, n) = np.clip(starts, center - reach, center + reach), starts.shape
    residuals, unit = misfits(z), np.eye(n)
    costs = _costs(residuals, z - center)
    for _ in range(_STEPS):
        near = misfits((z[:, None] + difference * unit).reshape(-1, n)).reshape(count, n, -1)
        left, slopes = (
            np.where(np.isfinite(part), part, 0.0)
            for part in (residuals, (near - residuals[:, None]) / difference)
        )
        pull = _TETHER * (left**2).sum(axis=1)[:, None] + 1e-30
        normal = slopes @ slopes.transpose(0, 2, 1) + pull[..., None] * unit
        gradient = (slopes @ left[..., None])[..., 0] + pull * (z - center)
        damped = normal[:, None] * (1 + _DAMPINGS[:, None, None] * unit)
        steps = np.linalg.solve(damped, gradient[:, None, :, None])[..., 0]
        trials = np.clip(z[:, None] - steps, center - reach, center + reach)
        found = misfits(trials.reshape(-1, n)).reshape(count, len(_DAMPINGS), -1)
        reached = _costs(found, trials - center)
        better = np.flatnonzero(reached.min(axis=1) < 0.999 * costs)
        if not better.size:
            break
        pick = better, reached[better].argmin(axis=1)
        z[better], residuals[better], costs[better] = trials[pick], found[pick], reached[pick]
    return z, costs
