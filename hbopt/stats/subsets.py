"""Subset simulation (Au and Beck, 2001): a small probability as a product of larger, conditional ones.

A population of outcomes climbs toward failure in levels. The tenth that is nearest to failing seeds Markov chains,
which refill the population without falling back. The chains step in the space of standard normal numbers by
z' = sqrt(1 - s^2) z + s x, which leaves that distribution as it is, so neither the number of tolerances nor the number
of failure regions matters. The price is an error several times that of importance sampling around known regions.

Outcomes that descend from one first outcome are correlated. They form a family, and the families' totals are what
is independent in the estimate of the variance (Chan and Lai, 2013).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbopt.stats.distributions import Array

#: The outcomes in a chain, so that a level passes on one in this many.
CHAIN = 10
_ACCEPTED = 0.4  # the share of steps that the step size aims at


class Population(NamedTuple):
    """The outcomes of the last level. Each stands for `weight` outcomes of plain Monte Carlo of the same size."""

    z: Array
    errors: Array
    family: NDArray[np.intp]
    weight: float
    levels: int


def cost(count: int, levels: int) -> int:
    """The simulations that a population of `count` takes to climb this many levels."""
    return count + levels * (count - count // CHAIN)


def climb(
    errors_of: Callable[[Array], Array], normal: Callable[[int], Array], count: int, budget: int
) -> Population:
    """Climb until a tenth of the population fails, or nothing is gained, or the `budget` of simulations is used.

    `errors_of` gives (points, errors), which fail above zero or at NaN. `normal` gives fresh standard normal points.
    """
    seeds = count // CHAIN
    z = normal(seeds * CHAIN)
    errors, family = errors_of(z), np.arange(len(z))
    scale, weight, levels, step = _spread(errors), 1.0, 0, 0.6
    height = _height(errors, scale)
    while cost(len(z), levels + 1) <= budget:
        order = np.argsort(-height, kind="stable")
        floor = height[order[seeds]]
        # A tie at the floor, as a measure with steps gives, passes on fewer seeds, each of which starts several chains.
        above = order[: np.count_nonzero(height > floor)]
        if floor > 0 or not len(above):
            break
        weight, levels = weight * len(above) / len(z), levels + 1
        chosen = np.resize(above, seeds)
        states = [(z[chosen], errors[chosen], height[chosen])]
        for _ in range(CHAIN - 1):
            here, here_errors, here_height = states[-1]
            trial = np.sqrt(1 - step**2) * here + step * normal(seeds)
            trial_errors = errors_of(trial)
            trial_height = _height(trial_errors, scale)
            taken = trial_height > floor
            states.append(
                (
                    np.where(taken[:, None], trial, here),
                    np.where(taken[:, None], trial_errors, here_errors),
                    np.where(taken, trial_height, here_height),
                )
            )
            step = min(step * float(np.exp(0.7 * (taken.mean() - _ACCEPTED))), 1.0)
        z, errors, height = (np.concatenate(part) for part in zip(*states, strict=True))
        family = np.tile(family[chosen], CHAIN)
    return Population(z, errors, family, weight, levels)


def _spread(errors: Array) -> Array:
    """The standard deviation of each error, by which unlike errors compare. A constant one is never near."""
    finite = np.isfinite(errors)
    values, count = np.where(finite, errors, 0.0), np.maximum(finite.sum(axis=0), 1)
    deviation = np.sqrt((finite * (values - values.sum(axis=0) / count) ** 2).sum(axis=0) / count)
    return np.where(deviation > 1e-12 * abs(values).max(axis=0), deviation, np.finfo(float).tiny ** 0.25)


def _height(errors: Array, scale: Array) -> Array:
    """How near each outcome is to failing, which it does above zero."""
    return np.where(np.isnan(errors), np.inf, errors / scale).max(axis=1)
