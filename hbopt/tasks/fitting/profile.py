"""How far each fitted value can move before the fit gets worse than noise explains: its profile likelihood.

A linearized fit sees one point. It misses a valley that bends, a second minimum that is as good, and what opens up
once another value leaves its bound. So each value is walked outward, with all the others fitted again at each step,
from the outermost of the good minima.
"""

from __future__ import annotations

import numpy as np

from hbopt.models.base import Array
from hbopt.stats.intervals import Z95
from hbopt.tasks.fitting.precision import Precision
from hbopt.tasks.fitting.search import FitSearch

_STEPS = 12
_CLOSE = 0.9  # of the allowed rise in the cost's root: near enough to the edge to extrapolate
_GROWTH = (1.15, 2.0)  # of the distance from the best fit, in one step
_LEAST_STEP = 1e-9


def profile_limits(found: FitSearch, known: Precision) -> Array:
    """The lowest and highest coordinate of each value's 95 % interval, (2, values), within the unit cube.

    A value that is already known to be unresolved is not walked.
    """
    best, size = found.ends[0], len(known.std)
    index, side = np.tile(np.arange(size), 2), np.repeat([-1.0, 1.0], size)
    allowed = Z95**2 * known.noise[index]
    costs, points = np.array([end.cost for end in found.ends]), np.array([end.u for end in found.ends])
    outermost = np.where(costs[:, None] - best.cost <= allowed, side * points[:, index], -np.inf).argmax(
        axis=0
    )
    walks = np.arange(2 * size)
    inside, rise = points[outermost], np.sqrt(np.maximum(costs[outermost] - best.cost, 0) / allowed)
    limit, heading = inside[walks, index], known.valleys[index]
    step = np.maximum(Z95 * known.std[index] * (1 - rise), _LEAST_STEP)
    walks = walks[~known.unresolved[index]]
    for _ in range(_STEPS):
        if not len(walks := walks[limit[walks] != (side[walks] > 0)]):
            break
        own, rows = index[walks], np.arange(len(walks))
        move = np.clip(limit[walks] + side[walks] * step[walks], 0, 1) - limit[walks]
        trial = np.clip(inside[walks] + move[:, None] * heading[walks], 0, 1)
        trial[rows, own] = np.clip(limit[walks] + move, 0, 1)
        risen = np.sqrt(np.maximum(found.descend_holding(trial, own) - best.cost, 0) / allowed[walks])
        # The root of the rise is about linear in the value, and 1 at the interval's edge.
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where(risen > rise[walks], (1 - rise[walks]) / (risen - rise[walks]), np.inf)
        done = risen > _CLOSE
        limit[walks] = np.where(
            done, np.clip(limit[walks] + move * np.minimum(share, 1.5), 0, 1), trial[rows, own]
        )
        heading[walks] = (trial - inside[walks]) / move[:, None]
        inside[walks], rise[walks] = trial, risen
        distance = abs(limit[walks] - best.u[own])
        step[walks] = np.clip((share - 1) * abs(move), *np.multiply.outer(np.subtract(_GROWTH, 1), distance))
        step[walks] = np.maximum(step[walks], _LEAST_STEP)
        walks = walks[~done]
    return limit.reshape(2, size)
