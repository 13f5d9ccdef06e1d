"""The line search of CiOpt, after Cuthbert (1983), along a ray that is cut off by bounds.

A step is good enough once the function has fallen and the slope has shrunk tenfold. A step that is too
short is extended to where the slope would reach zero, by at most four times its length. One that is too
long brackets a minimum, which Davidon's cubic through the two values and slopes then locates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hbopt.optimize.common.active_set import Array

_FLAT = 0.1  # of the first slope
_EXTRAPOLATION = 4.0
_TRIALS = 40
_ROUNDING = 1e-14


class Point(NamedTuple):
    """A place with the function's value and gradient there."""

    x: Array
    value: float
    gradient: Array

    @property
    def defined(self) -> bool:
        return math.isfinite(self.value) and bool(np.isfinite(self.gradient).all())


class Found(NamedTuple):
    """The lowest point seen, at `step` times the direction.

    `turned` says that the way down was seen to end, by flattening or `at_bound`, and not just given up.
    """

    point: Point
    step: float
    turned: bool
    at_bound: bool


class _Trial(NamedTuple):
    step: float
    value: float
    slope: float


def _cubic(low: _Trial, high: _Trial) -> float:
    """The minimum of the cubic, as a fraction of the way from `low` to `high`."""
    if not math.isfinite(high.value):
        return 0.25
    v = 3 * (low.value - high.value) / (high.step - low.step) + low.slope + high.slope
    w = math.sqrt(max(v * v - low.slope * high.slope, 0.0))
    spread = 2 * w + high.slope - low.slope
    fraction = 1 - (high.slope + w - v) / spread if spread else math.nan
    return min(max(fraction, 0.01), 0.95) if math.isfinite(fraction) else 0.5


def line_search(
    evaluate: Callable[[Array], Point],
    start: Point,
    direction: Array,
    step: float,
    lower: Array,
    upper: Array,
) -> Found:
    """Search downhill from `start`, first at `step`. A point without a finite value counts as too far."""
    walls = np.where(direction > 0, upper, lower)
    with np.errstate(all="ignore"):
        reach = np.where(direction != 0, (walls - start.x) / direction, np.inf)
    longest = float(reach.min())
    first = low = _Trial(0.0, start.value, float(start.gradient @ direction))
    high, best, length, turned, last = None, start, 0.0, False, start.x
    for _ in range(_TRIALS):
        step = min(step, longest)
        x = np.where(reach <= step, walls, np.clip(start.x + step * direction, lower, upper))
        if high is not None and (np.array_equal(x, last) or np.array_equal(x, best.x)):
            break
        point, last = evaluate(x), x
        trial = _Trial(step, math.inf, math.nan)
        if point.defined:
            trial = _Trial(step, point.value, float(point.gradient @ direction))
        # Where rounding hides the change of the value, the slope still tells which way is down.
        fell = trial.value <= low.value + _ROUNDING * abs(low.value)
        turned |= trial.slope > _FLAT * first.slope
        if trial.value < best.value or (fell and step == longest):
            best, length = point, step
        if fell and (abs(trial.slope) < -_FLAT * first.slope or (trial.slope < 0 and step == longest)):
            break
        if fell and trial.slope < 0:
            rise = trial.slope - low.slope
            factor = min(-trial.slope / rise, _EXTRAPOLATION) if rise > 0 else _EXTRAPOLATION
            step, low = step + factor * (step - low.step), trial
        else:
            high = trial
        if high is not None:
            if high.step - low.step <= 1e-3 * low.step:  # a kink, a jump or the edge of the domain
                break
            step = low.step + _cubic(low, high) * (high.step - low.step)
    return Found(best, length, turned or length == longest, length == longest)
