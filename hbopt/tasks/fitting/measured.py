"""Measured data as a fit takes them: S-parameters over frequency, and tables of any other measure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbopt.compiler.phasor import Cx
from hbopt.errors import InputError
from hbopt.language.evaluate import evaluate
from hbopt.language.functions import FUNCTIONS
from hbopt.language.tree import Name, Probe, Tree, Vector
from hbopt.language.vectors import real_number
from hbopt.models.base import Array
from hbopt.simulator.run.measures import Lookup
from hbopt.touchstone.data import SData

Complex = NDArray[np.complex128]


class Point(NamedTuple):
    """What was measured at one bias point, flat and in the order of the model's responses.

    An error counts `scale` times, and an uncertainty is a fraction of `size`. `f` is empty where the netlist's own
    sweeps apply.
    """

    settings: Mapping[str, float]
    f: Array
    data: Complex
    scale: Array
    size: Array


@dataclass(frozen=True, eq=False)
class Measurement:
    """The S-parameters of one bias point within the band, against the impedances `z0` of the netlist's ports."""

    name: str
    device: str
    f: Array
    s: Complex  # (frequencies, ports, ports)
    z0: Array
    original: SData
    scale: Array  # (ports, ports): the square roots of the weights
    weight: float
    settings: dict[str, float]

    @property
    def kind(self) -> Any:
        """What measurements must share to share a compiled model."""
        return len(self.z0)

    @property
    def count(self) -> int:
        """The number of points over which its errors are averaged."""
        return len(self.f)

    def at(self, chosen: Any) -> Measurement:
        """The same at some of its frequencies."""
        return replace(self, f=self.f[chosen], s=self.s[chosen])

    def points(self) -> list[Point]:
        flat = self.s.T.ravel()
        return [
            Point(
                self.settings, self.f, flat, np.broadcast_to(self.scale, self.s.shape).T.ravel(), np.abs(flat)
            )
        ]

    def matrices(self, flat: Complex) -> Complex:
        """Flat responses as `[frequency, i, j]`."""
        return flat.reshape(self.s.shape[::-1]).T

    def responses(self, lookup: Lookup, count: int) -> Vector:
        """The simulated counterpart of a point's data."""
        numbers = [str(k + 1) for k in range(len(self.z0))]
        vectors = (lookup(Probe("sp.s", (out, into))) for into in numbers for out in numbers)
        return Vector(tuple(Cx.of(item) for vector in vectors for item in vector.items))


class Column(NamedTuple):
    """A measured column, and how its errors count.

    With a `floor`, errors are those of asinh(value / floor): relative above the floor, and of either sign.
    """

    measure: str
    scale: float
    floor: float | None

    def warped(self, values: Array) -> Array:
        return values if self.floor is None else np.arcsinh(values / self.floor)

    def unwarped(self, values: Array) -> Array:
        return values if self.floor is None else self.floor * np.sinh(values)


class Row(NamedTuple):
    """One bias point of a table. `values` is `[column, frequency]`, with NaN for an empty cell."""

    settings: dict[str, float]
    f: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Curves:
    """A table of measured values, such as DC curves or a power sweep. `trees` has all of the study's measures."""

    name: str
    device: str
    columns: tuple[Column, ...]
    trees: Mapping[str, Tree]
    rows: tuple[Row, ...]
    weight: float
    settings: dict[str, float]

    @property
    def kind(self) -> Any:
        return tuple((column.measure, column.floor) for column in self.columns)

    @property
    def count(self) -> int:
        return sum(row.values.shape[1] for row in self.rows)

    def at(self, chosen: Any) -> Curves:
        """The same with some of its rows."""
        return replace(self, rows=tuple(self.rows[k] for k in np.arange(len(self.rows))[chosen]))

    def points(self) -> list[Point]:
        points = []
        for row in self.rows:
            data = np.array(
                [column.warped(own) for column, own in zip(self.columns, row.values, strict=True)]
            )
            scale = np.array([[column.scale] for column in self.columns]) * ~np.isnan(data)
            data = np.nan_to_num(data)
            size = np.where(
                [[column.floor is None] for column in self.columns], abs(data), np.tanh(abs(data))
            )
            points.append(Point(row.settings, row.f, data.ravel() + 0j, scale.ravel(), size.ravel()))
        return points

    def responses(self, lookup: Lookup, count: int) -> Vector:
        """The simulated counterpart of a row, which has `count` frequencies or none."""
        items = []
        for column in self.columns:
            try:
                value = self._value(column.measure.lower(), lookup)
                own = value.items if isinstance(value, Vector) else (value,) * max(count, 1)
                if len(own) != max(count, 1) or isinstance(own[0], Vector):
                    raise InputError(
                        f"it has {len(own)} values where the table '{self.name}' has {max(count, 1)}"
                    )
                reals = [real_number(item, "a column of a table") for item in own]
            except InputError as error:
                raise InputError(f"'{column.measure}' cannot be fitted: {error.cause}", error.where) from None
            items += [x if column.floor is None else FUNCTIONS["asinh"](x / column.floor) for x in reals]
        return Vector(tuple(map(Cx.of, items)))

    def _value(self, name: str, lookup: Lookup) -> Any:
        names = list(self.trees)
        above = names[: names.index(name)]

        def own(leaf: Name | Probe) -> Any:
            return (
                self._value(leaf.name, lookup)
                if isinstance(leaf, Name) and leaf.name in above
                else lookup(leaf)
            )

        return evaluate(self.trees[name], own)


Measured = Measurement | Curves
