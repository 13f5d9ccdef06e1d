"""Every evaluation that a constrained search has paid for, and the problems that are posed on them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hbopt.optimize.common.status import MESSAGES, Status

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

#: Marks of the rows that are constraints; the rows of the objective carry the number of their group.
INEQUALITY, EQUALITY = -1, -2


SEARCH_ENDINGS = MESSAGES | {
    Status.ITERATION_LIMIT: "the limit on iterations was reached",
    Status.STOPPED: "stopped by the callback",
}


class Stop(Exception):
    """Ends a search from within an evaluation or a callback."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class Archive:
    """Points of the box `lower` to `upper` with their values, each evaluated once.

    `place` turns coordinates into the arguments of `function`, which takes them as rows and returns for each
    its values and their gradients with respect to the coordinates. NaN stands for what is not known.
    """

    def __init__(
        self,
        function: Callable[[Array], tuple[Array, Array | None]],
        place: Callable[[Array], Array],
        lower: Array,
        upper: Array,
        budget: int,
    ) -> None:
        self.place, self.lower, self.upper = place, lower, upper
        self._function, self._budget = function, budget
        #: Called after each batch; it may raise `Stop`.
        self.observer: Callable[[], None] = lambda: None
        self._index: dict[bytes, int] = {}
        self._columns: list[Array] = []  # points, values and perhaps gradients, with room to grow

    def __len__(self) -> int:
        return len(self._index)

    @property
    def points(self) -> Array:
        return self._columns[0][: len(self)]

    @property
    def values(self) -> Array:
        return self._columns[1][: len(self)]

    @property
    def gradients(self) -> Array | None:
        return self._columns[2][: len(self)] if len(self._columns) > 2 else None

    def _key(self, point: Array) -> bytes:
        return (self.place(point) + 0.0).tobytes()

    def find(self, point: Array) -> int | None:
        return self._index.get(self._key(point))

    def evaluate(self, points: ArrayLike) -> list[int]:
        """The index of each of the points, moved into the box. The new ones are evaluated as one batch."""
        rows = np.clip(np.atleast_2d(np.asarray(points, float)), self.lower, self.upper)
        keys = [self._key(row) for row in rows]
        new = {key: row for key, row in zip(keys, rows, strict=True) if key not in self._index}
        affordable = list(new)[: self._budget - len(self)]
        if affordable:
            batch = np.array([new[key] for key in affordable])
            values, gradients = self._function(np.array([self.place(row) for row in batch]))
            self._append([batch, values] if gradients is None else [batch, values, gradients])
            self._index.update({key: len(self) + k for k, key in enumerate(affordable)})
            self.observer()
        if len(affordable) < len(new):
            raise Stop(Status.EVALUATION_LIMIT)
        return [self._index[key] for key in keys]

    def _append(self, parts: list[Array]) -> None:
        start, stop = len(self), len(self) + len(parts[0])
        if self._columns and not self._columns[1].shape[1]:  # only failures, which do not tell the width
            self._columns[1] = np.full((len(self._columns[0]), parts[1].shape[1]), np.nan)
        if not self._columns or stop > len(self._columns[0]):
            grown = [np.empty((2 * stop, *part.shape[1:])) for part in parts]
            for old, column in zip(self._columns, grown, strict=False):
                column[:start] = old[:start]
            self._columns = grown
        for column, part in zip(self._columns, parts, strict=True):
            column[start:stop] = part


class ConstrainedProblem:
    """An objective and constraints, posed on an archive of evaluations.

    Rows y = gain * (values[columns] - level) + offset of an archive, each marked by `group`.

    The objective is the sum, over the groups, of each group's largest row. The constraints are y <= 0
    and y = 0, to within `tolerance`.
    """

    def __init__(
        self,
        archive: Archive,
        columns: ArrayLike,
        group: ArrayLike,
        gain: ArrayLike = 1.0,
        level: ArrayLike = 0.0,
        offset: ArrayLike = 0.0,
        *,
        tolerance: float = 0.0,
    ) -> None:
        self.archive, self.tolerance = archive, tolerance
        self.columns, self.group = np.asarray(columns, np.intp), np.asarray(group, np.intp)
        self._gain = np.broadcast_to(gain, self.columns.shape)
        self._level, self._offset = np.asarray(level, float), np.asarray(offset, float)
        self.groups = [np.flatnonzero(self.group == k) for k in np.unique(self.group[self.group >= 0])]
        self.equality, self.constraint = self.group == EQUALITY, self.group < 0

    def rows(self, index: int | slice | list[int] | Indices = slice(None)) -> Array:
        """The rows at some of the points; NaN where they are not finite."""
        values = self.archive.values[index][..., self.columns]
        return (np.where(np.isfinite(values), values, np.nan) - self._level) * self._gain + self._offset

    def gradients(self, index: int | Indices) -> Array | None:
        gradients = self.archive.gradients
        if gradients is None:
            return None
        own = gradients[index][..., self.columns, :]
        return np.where(np.isfinite(own), own, np.nan) * self._gain[:, None]

    def defined(self) -> Indices:
        """The points at which every row has a value."""
        return np.flatnonzero(np.isfinite(self.rows()).all(axis=1))

    def blocked(self, index: int, radius: float) -> bool:
        """Whether a point within `radius` of this one has no values."""
        lost = np.delete(self.archive.points, self.defined(), axis=0)
        return bool((abs(lost - self.archive.points[index]).max(axis=1) <= radius).any())

    def objective(self, y: Array) -> Array:
        return sum((y[..., rows].max(axis=-1) for rows in self.groups), np.zeros(y.shape[:-1]))

    def excess(self, y: Array) -> Array:
        """By how much each constraint is broken; zero for the other rows."""
        return np.where(self.equality, abs(y), np.where(self.constraint, np.maximum(y, 0.0), 0.0))

    def feasible(self, index: int) -> bool:
        return bool(self.excess(self.rows(index)).max() <= self.tolerance)

    def best(self) -> int:
        """The feasible point with the least objective; failing that, the nearest to feasible."""
        y = self.rows()
        violation = np.maximum(self.excess(y).max(axis=1), self.tolerance)
        return int(np.lexsort((self.objective(y), violation, np.isnan(y).any(axis=1)))[0])
