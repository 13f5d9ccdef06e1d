"""The values in which parts are sold: the preferred series of IEC 60063, and even steps."""

from __future__ import annotations

import math

import numpy as np

from hbopt.models.base import Array

_E24 = [10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91]
_E192 = [
    920 if k == 185 else round(100 * 10 ** (k / 192)) for k in range(192)
]  # the standard has 920 for 919
#: Each series' values in one decade, from 100 up.
SERIES = {f"E{n}": [10 * value for value in _E24[:: 24 // n]] for n in (3, 6, 12, 24)} | {
    f"E{n}": _E192[:: 192 // n] for n in (48, 96, 192)
}

_DECADES = 15  # below its top, for a range that reaches zero
_SLACK = 1e-9  # so that a bound such as "4.7n", which is a rounding away from 4.7e-9, still holds that value


def preferred_values(series: str, low: float, high: float) -> Array:
    """The values of a series from `low` to `high`, ascending; zero too, if it is in range."""
    top = max(abs(low), abs(high))
    bottom = min(abs(low), abs(high)) if low * high > 0 else 0.0
    last = math.floor(math.log10(top))
    first = math.floor(math.log10(bottom)) if bottom else last - _DECADES
    sizes = np.array([float(f"{value}e{k - 2}") for k in range(first, last + 2) for value in SERIES[series]])
    values = np.concatenate([-sizes[::-1], [0.0], sizes])
    return values[(values >= low - _SLACK * abs(low)) & (values <= high + _SLACK * abs(high))].clip(low, high)


def multiples(step: float, low: float, high: float) -> Array:
    """The whole multiples of `step` from `low` to `high`."""
    counts = range(math.ceil(low / step - _SLACK), math.floor(high / step + _SLACK) + 1)
    return np.array([float(f"{count * step:.12g}") for count in counts]).clip(low, high)
