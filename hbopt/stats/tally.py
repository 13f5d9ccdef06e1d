"""Running statistics of a Monte Carlo run, in memory that does not grow with the number of outcomes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbopt._kernels import tally as kernel
from hbopt.stats.distributions import Array
from hbopt.stats.intervals import binomial_interval, replicated_interval

PASSED, FAILED, UNCONVERGED = range(3)
COUNT, MEAN, SQUARES, LOW, HIGH = range(5)

_SAMPLE = 1024  # the first outcomes, which set the histograms' ranges and serve for scatter plots
_BINS = 360
_EXAMPLES = 10


@dataclass(frozen=True)
class ChunkTally:
    """What a chunk of outcomes adds to a tally."""

    start: int
    status: NDArray[np.uint8]
    series: Array  # (series, outcomes): each spec's margin, then the responses that get a histogram
    moments: Array
    cause: str = ""  # of the first unconverged outcome
    unstable: Sequence[int] = ()  # the outcomes that have failed for that, whatever their specs say


@dataclass(frozen=True, eq=False)
class Limits:
    """One-sided limits on responses, in order of their spec: sign * (response[column] - bound) <= 0 passes.

    A sign of zero asks only that the response is defined. `watched` are the columns that get a histogram.
    """

    spec: NDArray[np.intp]
    column: NDArray[np.intp]
    sign: Array
    bound: Array
    watched: NDArray[np.intp]
    specs: int
    responses: int

    def summarize(self, start: int, values: Array, ok: NDArray[np.bool_], cause: str = "") -> ChunkTally:
        """Judge the responses, (outcomes, responses), of the outcomes from `start` on."""
        values, solved = np.ascontiguousarray(values, float), np.ascontiguousarray(ok, bool).view(np.uint8)
        if values.shape != (len(solved), self.responses):
            raise ValueError(f"a model returned responses of shape {values.shape} for {len(solved)} rows")
        series = np.empty((self.specs + len(self.watched), len(values)))
        status, moments = np.empty(len(values), np.uint8), _no_moments(self.responses)
        kernel.judge(
            values, solved, self.spec, self.column, self.sign, self.bound, series[: self.specs], status
        )
        kernel.moments(values, solved, moments)
        series[self.specs :] = values.T[self.watched]
        return ChunkTally(start, status, series, moments, cause)


def _no_moments(responses: int) -> Array:
    moments = np.zeros((5, responses))
    moments[LOW], moments[HIGH] = np.inf, -np.inf
    return moments


class Tally:
    """The statistics of outcomes 0 to `outcomes`. Parts are added in order, which fixes the rounding."""

    def __init__(self, limits: Limits, replicates: int) -> None:
        series = limits.specs + len(limits.watched)
        self.outcomes = 0
        self.cause = ""
        self.statuses = np.zeros((replicates, 3), np.int64)
        #: For each spec: failures, those of it alone, those where it is undefined, and its worst outcome.
        self.by_spec = np.tile(np.array([0, 0, 0, -1], np.int64), (limits.specs, 1))
        self.worst = np.full(limits.specs, np.inf)
        self.moments = _no_moments(limits.responses)
        #: The first outcomes of each status; -1 where there are fewer.
        self.examples = np.full((3, _EXAMPLES), -1, np.int64)
        self.sample = np.zeros((series, _SAMPLE))
        self.sample_status = np.zeros(_SAMPLE, np.uint8)
        self.grid = np.ones((series, 2))
        self.bins = np.zeros((series, _BINS + 2), np.int64)

    def add(self, part: ChunkTally) -> None:
        start, before = self.outcomes, self.statuses.sum(axis=0)
        if part.start != start or len(part.series) != len(self.sample):
            raise ValueError("a part does not continue this tally")
        kernel.count(
            part.series[: len(self.worst)], part.status, start, self.statuses, self.by_spec, self.worst
        )
        kernel.merge(self.moments, part.moments)
        self.cause = self.cause or part.cause
        for status, known in enumerate(before.tolist()):
            if known < _EXAMPLES:
                found = np.flatnonzero(part.status == status)[: _EXAMPLES - known]
                self.examples[status, known : known + len(found)] = start + found
        taken = min(max(_SAMPLE - start, 0), len(part.status))
        if taken:
            self.sample[:, start : start + taken] = part.series[:, :taken]
            self.sample_status[start : start + taken] = part.status[:taken]
        self.outcomes += len(part.status)
        if self.outcomes > _SAMPLE:
            if start <= _SAMPLE:
                self.grid, self.bins = self._binned_sample()
            kernel.histogram(np.ascontiguousarray(part.series[:, taken:]), self.grid, self.bins)

    def count(self, status: int) -> int:
        return int(self.statuses[:, status].sum())

    def first(self, status: int) -> list[int]:
        """The first few outcomes with this status."""
        return [index for index in self.examples[status].tolist() if index >= 0]

    def interval(self) -> tuple[float, float]:
        """The 95 % interval of the yield."""
        if len(self.statuses) == 1:
            return binomial_interval(self.count(PASSED), self.outcomes)
        return replicated_interval(self.statuses[:, PASSED], self.statuses.sum(axis=1))

    def _binned_sample(self) -> tuple[Array, NDArray[np.int64]]:
        """Grids three times as wide as the bulk of the sample, and its counts on them."""
        sample = np.ascontiguousarray(self.sample[:, : self.outcomes])
        grid, bins = np.ones_like(self.grid), np.zeros_like(self.bins)
        for own, values in zip(grid, sample, strict=True):
            ordered = np.sort(values[np.isfinite(values)])
            if len(ordered):
                cut = len(ordered) // 200
                low, high = ordered[cut], ordered[-1 - cut]
                span = max(high - low, 1e-9 * abs(high)) or 1.0
                own[:] = low - span, 3 * span / _BINS
        kernel.histogram(sample, grid, bins)
        return grid, bins

    def histogram(self, series: int) -> tuple[Array, NDArray[np.int64], int]:
        """Edges and counts for a plot, and how many values lie outside them."""
        grid, bins = (self.grid, self.bins) if self.outcomes > _SAMPLE else self._binned_sample()
        inner, outside = bins[series, 1:-1], int(bins[series, [0, -1]].sum())
        used = np.flatnonzero(inner)
        if not len(used):
            return np.array([0.0, 1.0]), np.zeros(1, np.int64), outside
        group = -(-(used[-1] + 1 - used[0]) // int(np.clip(np.sqrt(inner.sum()), 5, 60)))
        firsts = np.arange(used[0], used[-1] + 1, group)
        edges = grid[series, 0] + grid[series, 1] * np.append(firsts, firsts[-1] + group)
        return edges, np.add.reduceat(inner, firsts), outside

    def state(self) -> dict[str, NDArray[Any]]:
        """All of the tally as arrays. The names are those of the saved format."""
        return {name: np.asarray(value) for name, value in vars(self).items()}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Take over a `state`. Raises `KeyError` or `ValueError` if it is not one of a tally like this."""
        for name, own in self.state().items():
            given = state[name]
            if (given.shape, given.dtype.kind) != (own.shape, own.dtype.kind):
                raise ValueError(f"its '{name}' has the wrong shape")
            setattr(self, name, np.ascontiguousarray(given, own.dtype) if own.ndim else given.item())
        if self.statuses.sum() != self.outcomes or self.statuses.min() < 0:
            raise ValueError("its counts do not add up")
