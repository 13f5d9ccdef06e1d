"""The layout of measures in a row of responses, which holds real numbers only."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbopt.compiler.graph import Scalar
from hbopt.compiler.phasor import Cx
from hbopt.errors import InputError
from hbopt.language.tree import Vector

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Output:
    """Where one measure lies among a model's response columns.

    A complex measure has all its real parts first, then all its imaginary parts.
    `axis` holds the frequency or swept value of each element of a vector, where it has one.
    """

    start: int
    shape: tuple[int, ...] = ()
    is_complex: bool = False
    axis: Array | None = None
    axis_label: str = ""
    inner: tuple[
        tuple[str, ...], ...
    ] = ()  # of nested sweeps: the places along each further dimension, as text

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.size * (1 + self.is_complex))

    def take(self, values: Array) -> NDArray[Any]:
        """The measure, in its own shape, from responses that run along the last axis."""
        part = values[..., self.columns]
        whole = part[..., : self.size] + 1j * part[..., self.size :] if self.is_complex else part
        return whole.reshape(values.shape[:-1] + self.shape)


def count_columns(outputs: Mapping[str, Output]) -> int:
    """The length of a row that holds these measures."""
    return max((output.columns.stop for output in outputs.values()), default=0)


def flatten(value: Any, start: int) -> tuple[Output, list[Scalar]]:
    """A measure's place from the column `start`, and the real numbers that go there."""
    items, shape = [value], []
    while Vector in (kinds := set(map(type, items))):
        sizes = {len(item.items) if isinstance(item, Vector) else 0 for item in items}
        if len(sizes) > 1:
            raise InputError("its parts are vectors of different lengths")
        shape.append(sizes.pop())
        items = [inner for item in items for inner in item.items]
    is_complex = any(issubclass(kind, Cx | complex) for kind in kinds)
    if is_complex:
        phasors = items if kinds == {Cx} else list(map(Cx.of, items))
        items = [z.re for z in phasors] + [z.im for z in phasors]
    axis = (value.axis, value.axis_label) if shape else (None, "")
    return Output(start, tuple(shape), is_complex, *axis), items
