"""Easier versions of a fit, by which a descent is led from far away into a narrow minimum.

A delay makes the misfit ripple, with a period that shrinks as the frequency rises, so the lowest frequencies alone have
few minima. A resonance makes a narrow well in a plateau, and an average over neighbouring frequencies widens it, as
loss would. Each guide is a series of such views of the same data, from the easiest to nearly the whole.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hbopt.models.base import Array

_RATIO = 1.5  # between one stage and the next
_FEWEST = 3  # frequencies or averages in the first stage

#: From a sweep's frequencies and how far along the guide is, from 0 to 1, to the weights (views, frequencies).
Guide = Callable[[Array, float], Array]


def stages(count: int) -> Array:
    """How far along each stage is, for sweeps of up to `count` frequencies."""
    total = max(int(np.log(max(count / _FEWEST, 1)) / np.log(_RATIO)), 1)
    return np.arange(total) / total


def _views(f: Array, progress: float) -> int:
    return min(round(_FEWEST ** (1 - progress) * len(f) ** progress), len(f))


def low_band(f: Array, progress: float) -> Array:
    """The lowest frequencies alone."""
    return np.eye(len(f))[: _views(f, progress)]


def blur(f: Array, progress: float) -> Array:
    """Overlapping Gaussian averages, evenly spaced by the frequencies' number."""
    count = _views(f, progress)
    width = len(f) / count
    apart = (np.arange(len(f)) + 0.5) / width - (np.arange(count)[:, None] + 0.5)
    weights = np.where(abs(apart) < 3, np.exp(-(apart**2)), 0.0)
    return weights / weights.sum(axis=1, keepdims=True)


GUIDES: tuple[Guide, ...] = (low_band, blur)
