"""Syntax trees of the expression language, and the vectors that measures work on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FREQUENCY = "Frequency (Hz)"  # the label of a vector whose axis is frequency


@dataclass(frozen=True, slots=True)
class Number:
    """A numeric literal, with its scale factor applied."""

    value: float


@dataclass(frozen=True, slots=True)
class Name:
    """A lower-case name, dots included: `pin`, `fet.idss`, `x1.r2`, `noise.nf`."""

    name: str


@dataclass(frozen=True, slots=True)
class Probe:
    """A circuit quantity, whose arguments are names and not values: `hb.v(out, 0)`, `sp.s(2,1)`, `i(v1)`."""

    name: str
    args: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Call:
    """A function or an operator applied to values. Operators go by their symbol; `neg` is the unary minus."""

    function: str
    args: tuple[Tree, ...]


@dataclass(frozen=True, slots=True)
class Slice:
    """A range of indices, `start:stop:step`, any part of which may be left out."""

    start: Tree | None
    stop: Tree | None
    step: Tree | None = None


@dataclass(frozen=True, slots=True)
class Index:
    """A subscript: `value[k]`, `value[a:b]` or `value[m, n]`."""

    value: Tree
    indices: tuple[Tree | Slice, ...]


Tree: TypeAlias = Number | Name | Probe | Call | Index


@dataclass(frozen=True)
class Vector:
    """A list of values (floats, `Expr` or `Cx`) along a frequency axis or a swept parameter.

    `pick`, if set, resolves an index of several integers: `[m, n]` for the line at m f1 + n f2.
    It survives element-wise functions, so it returns a position and whether to take the conjugate.
    """

    items: tuple[Any, ...]
    axis: NDArray[np.float64] | None = None
    axis_label: str = ""
    pick: Callable[[tuple[int, ...]], tuple[int, bool]] | None = None


#: The time, which only a behavioural source may read.
TIME = Call("time", ())
#: The complex frequency, which only the response in `laplace(x, response)` may read.
S = Call("s", ())
