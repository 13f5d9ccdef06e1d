"""Exact Hessians of a circuit with many parameters, one column for each row of a batch.

A program for all second derivatives grows with the square of the number of parameters. Here each parameter
is p + t d instead, and the measures' derivatives with respect to t are measures themselves. Their gradient
is the Hessian times d, so a batch with a unit vector d in each row gives the whole Hessian.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hbopt.compiler.derivative import Derivatives
from hbopt.language.outputs import flatten
from hbopt.language.tree import Call, Name, Vector
from hbopt.models.base import Array
from hbopt.models.circuit import CircuitModel
from hbopt.simulator.run.measures import Lookup, Measure

if TYPE_CHECKING:
    from hbopt.netlist import Circuit

_ALONG = "hbopt__t"


def _slope(name: str, derivatives: Derivatives, lookup: Lookup) -> Any:
    """The derivative of a measure's real numbers with respect to t."""
    _, items = flatten(lookup(Name(name.lower())), 0)
    return Vector(tuple(derivatives.of(items, lookup(Name(_ALONG)))))


class Curvature:
    """The second derivatives of the real measures `wanted`, which are among `measures`."""

    def __init__(
        self,
        circuit: Circuit,
        parameters: Sequence[str],
        measures: Mapping[str, Measure],
        wanted: Sequence[str],
    ) -> None:
        bases, directions = ([f"hbopt__{kind}{k}" for k in range(len(parameters))] for kind in "pd")
        starts = {base: circuit.value(name) for base, name in zip(bases, parameters, strict=True)}
        moving = {
            name: Call("+", (Name(base), Call("*", (Name(_ALONG), Name(direction)))))
            for name, base, direction in zip(parameters, bases, directions, strict=True)
        }
        circuit = circuit.with_params(starts | dict.fromkeys([*directions, _ALONG], 0.0)).with_values(moving)
        derivatives = Derivatives()
        slopes = {f"{_ALONG} {name}": partial(_slope, name, derivatives) for name in wanted}
        self._model = CircuitModel(circuit, [*bases, *directions, _ALONG], {**measures, **slopes})
        self._pairs = [
            (self._model.outputs[name], self._model.outputs[slope])
            for name, slope in zip(wanted, slopes, strict=True)
        ]
        self._width = min(slope.start for _, slope in self._pairs)

    def __call__(self, x: Array, threads: int | None = None) -> Array:
        """(responses, parameters, parameters) at one point; zero for the measures that were not wanted."""
        size = x.size
        rows = np.column_stack([np.tile(x, (size, 1)), np.eye(size), np.zeros(size)])
        gradients = self._model.evaluate(rows, wrt=range(size), threads=threads).gradients
        assert gradients is not None
        hessians = np.zeros((self._width, size, size))
        for own, slope in self._pairs:
            # A slope is given at every point of a sweep, even if its measure is the same at all.
            hessians[own.columns] = gradients[:, slope.start : slope.start + own.size].swapaxes(0, 1)
        return hessians
