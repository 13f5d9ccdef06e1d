"""Sparse Gaussian elimination on expression graphs: its result is code, which every outcome then runs.

Pivots are chosen once, by Markowitz's rule among those that are large enough at the nominal values and at
all frequencies of a band. `pivot_growth` tells an outcome whose pivots have become too small for that choice.
"""

from __future__ import annotations

import heapq
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Expr, Scalar
from hbopt.compiler.numeric import Values
from hbopt.compiler.phasor import Cx
from hbopt.simulator.network.equations import Combination, accumulate

GOOD, BEARABLE = 1e-2, 1e-4  # of the largest entry in the pivot's column, with rows scaled
GROWTH = 1e6  # the multiplier at which an outcome needs pivots of its own
_SINGULAR = 1e11
_HUB = 12  # a column this full is not worth searching until little else is left
_ZERO = Cx(0.0)


class NoPivot(Exception):
    """A column in which no entry is large enough to be the pivot at all frequencies of a band."""

    def __init__(self, column: int) -> None:
        self.column = column


class _Step(NamedTuple):
    """One pivot, with its row of U and its column of L."""

    row: int
    column: int
    inverse: Cx
    upper: Combination  # the rest of the pivot's row
    lower: Combination  # the rest of its column, over the pivot


class Factors(Protocol):
    """The LU factors of a sparse matrix of expressions, for some or all of its columns."""

    remaining: dict[int, Combination]  # the equations that are left: the Schur complement
    retained: list[int]  # the columns that were kept back, as they would have filled too many entries
    pivot_growth: Scalar  # 1 or more for an outcome that the pivots do not suit

    def solve(self, constants: Combination, known: Combination | None = None) -> Combination:
        """The x for which the rows, plus `constants`, are zero. The columns that were not removed are `known`."""

    def solve_transposed(self, weights: Combination) -> Combination:
        """The multipliers with which the rows add up to `weights`, if all columns were removed."""

    def fold(self, weights: Combination) -> tuple[Combination, Combination]:
        """Restate a weighted sum of columns as one of the columns that are left. Also returns what `unfold` needs."""

    def unfold(self, y: Combination, known: Combination | None = None) -> Combination:
        """Finish solving the transposed system: the multiplier of each row, given those of the remaining."""


class Elimination:
    """Factors as unrolled code: of `columns` in `rows`, but for those that would fill more than `most_fill`."""

    def __init__(
        self,
        rows: Mapping[int, Combination],
        columns: Collection[int],
        nominal: Values,
        count: int,
        most_fill: float = np.inf,
    ) -> None:
        self.remaining = {row: dict(entries) for row, entries in rows.items()}
        self.pivot_growth: Scalar = 0.0
        self.retained: list[int] = []
        self._steps: list[_Step] = []
        self._rows_of: dict[int, dict[int, None]] = {column: {} for column in columns}
        self._numbers: dict[int, dict[int, Any]] = {}  # of the columns still to go, with rows scaled
        self._scales: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            self._measure(nominal, count)
            self._run(most_fill)
        del self._numbers, self._scales, self._rows_of

    def _measure(self, nominal: Values, count: int) -> None:
        wanted = [
            (row, c, z)
            for row, entries in self.remaining.items()
            for c, z in entries.items()
            if c in self._rows_of
        ]
        parts = nominal.of([part for _, _, z in wanted for part in (z.re, z.im)])
        self._numbers = {row: {} for row in self.remaining}
        blank = np.zeros(count, dtype=complex)
        for (row, column, _), re, im in zip(wanted, parts[::2], parts[1::2], strict=True):
            self._numbers[row][column] = blank + (re + 1j * im)
            self._rows_of[column][row] = None
        for row, numbers in self._numbers.items():
            if numbers:
                size = np.abs(list(numbers.values())).max(axis=0)
                self._scales[row] = scale = np.where(size > 0, size, 1.0)
                for column in numbers:
                    numbers[column] /= scale

    def _cost(self, row: int, column: int) -> float:
        pivot = self.remaining[row][column]
        work = 0.5 * (isinstance(pivot.re, Expr) + isinstance(pivot.im, Expr))
        return (len(self.remaining[row]) - 1) * (len(self._rows_of[column]) - 1) + work

    def _markowitz_bound(self, column: int) -> float:
        rows = self._rows_of[column]
        return (
            2 * len(rows) if len(rows) > _HUB else min((self._cost(row, column) for row in rows), default=0)
        )

    def _choose(self, column: int) -> tuple[float, int, float]:
        """The cost and row of a column's best pivot, and the least size of that column."""
        rows = list(self._rows_of[column])
        sizes = np.abs([self._numbers[row][column] for row in rows])
        if rows:
            largest = sizes.max(axis=0)
            shares = (sizes / largest).min(axis=1).tolist()
            for least, penalty in ((GOOD, 0), (BEARABLE, 20)):
                fit = [
                    (self._cost(r, column), -s, r) for r, s in zip(rows, shares, strict=True) if s >= least
                ]
                if fit:
                    cost, _, row = min(fit)
                    return cost + penalty, row, float((largest * self._scales[row]).min())
        raise NoPivot(column)

    def _run(self, most_fill: float) -> None:
        keys = {column: self._markowitz_bound(column) for column in self._rows_of}
        queue = [(key, column) for column, key in keys.items()]
        heapq.heapify(queue)
        while queue:
            key, column = heapq.heappop(queue)
            if keys.get(column) != key:
                continue
            cost, row, size = self._choose(column)
            if cost > key and queue and cost > queue[0][0]:
                keys[column] = cost
                heapq.heappush(queue, (cost, column))
                continue
            del keys[column]
            if cost > most_fill:
                self.retained.append(column)
                continue
            for touched in self._pivot(row, column, size):
                if touched in keys and (key := self._markowitz_bound(touched)) != keys[touched]:
                    keys[touched] = key
                    heapq.heappush(queue, (key, touched))

    def _pivot(self, row: int, column: int, size: float) -> Collection[int]:
        upper, numbers = self.remaining.pop(row), self._numbers.pop(row)
        pivot, number = upper.pop(column), numbers.pop(column)
        inverse = pivot.inverse()
        if any(isinstance(part, Expr) and part.varies & g.PER_OUTCOME for part in (pivot.re, pivot.im)):
            # With nothing below it a pivot harms no other row, and is small at any sharp resonance.
            growth = GROWTH if len(self._rows_of[column]) > 1 else _SINGULAR
            plain = g.is_zero(pivot.re) or g.is_zero(pivot.im)
            self.pivot_growth += (inverse.norm() if plain else g.div(1.0, pivot.norm())) * (
                size / growth
            ) ** 2
        for other in numbers:
            del self._rows_of[other][row]
        lower = {}
        for below in self._rows_of.pop(column):
            if below == row:
                continue
            entries, own = self.remaining[below], self._numbers[below]
            lower[below] = multiplier = entries.pop(column) * inverse
            for other, value in upper.items():
                entries[other] = entries.get(other, _ZERO).minus_product(multiplier, value)
            ratio = own.pop(column) / number
            for other, value in numbers.items():
                if entries[other].is_zero:
                    del entries[other]
                    own.pop(other, None)
                    self._rows_of[other].pop(below, None)
                elif other in own:
                    new = own[other] - ratio * value
                    own[other] = new * (np.abs(new) > 1e-15 * np.abs(own[other]))  # else it is only rounding
                else:
                    own[other] = -ratio * value
                    self._rows_of[other][below] = None
        self._steps.append(_Step(row, column, inverse, upper, lower))
        return numbers

    def solve(self, constants: Combination, known: Combination | None = None) -> Combination:
        b, x = dict(constants), dict(known or {})
        for step in self._steps:
            if step.row in b:
                for row, multiplier in step.lower.items():
                    b[row] = b.get(row, _ZERO).minus_product(multiplier, b[step.row])
        for step in reversed(self._steps):
            accumulate(x, step.column, _less_products(-b.get(step.row, _ZERO), step.upper, x) * step.inverse)
        return x

    def solve_transposed(self, weights: Combination) -> Combination:
        return self.unfold(self.fold(weights)[1])

    def fold(self, weights: Combination) -> tuple[Combination, Combination]:
        left, y = dict(weights), {}
        for step in self._steps:
            if step.column in left:
                y[step.row] = share = left.pop(step.column) * step.inverse
                for column, value in step.upper.items():
                    left[column] = left.get(column, _ZERO).minus_product(share, value)
        return left, y

    def unfold(self, y: Combination, known: Combination | None = None) -> Combination:
        multipliers = dict(known or {})
        for step in reversed(self._steps):
            accumulate(multipliers, step.row, _less_products(y.get(step.row, _ZERO), step.lower, multipliers))
        return multipliers


def _less_products(total: Cx, factors: Combination, values: Combination) -> Cx:
    for key, factor in factors.items():
        if key in values:
            total = total.minus_product(factor, values[key])
    return total


def combine(factors: Combination, values: Combination) -> Cx:
    """The sum of each factor times its value."""
    return -_less_products(_ZERO, factors, values)
