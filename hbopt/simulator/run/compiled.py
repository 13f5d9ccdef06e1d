"""A circuit with its measures, compiled: one program for the values, and one for each kind of derivative."""

from __future__ import annotations

import contextlib
import gc
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hbopt.compiler import graph as g
from hbopt.compiler.assemble import Assembler
from hbopt.compiler.derivative import pull_back
from hbopt.compiler.graph import Expr, Scalar
from hbopt.compiler.workspace import Workspace
from hbopt.errors import InputError, Location
from hbopt.language.outputs import Output, flatten
from hbopt.simulator.balance.equations import Stage
from hbopt.simulator.balance.machine import CompiledProgram, finish
from hbopt.simulator.network.parameters import Override, ParameterScope
from hbopt.simulator.run.measures import Measure, Measures
from hbopt.simulator.run.point import SweepPoint
from hbopt.units import engineering

if TYPE_CHECKING:
    from hbopt.netlist import Circuit

_compiler = threading.RLock()
os.register_at_fork(
    before=_compiler.acquire, after_in_parent=_compiler.release, after_in_child=_compiler.release
)


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """One thread at a time, and without the garbage collector, which would scan the growing graphs in vain."""
    with _compiler:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


@dataclass(frozen=True)
class CircuitRequest:
    """What to compile: a circuit, its measures, and the parameters that differ from row to row.

    `parameters` are canonical names; one in `follow` moves with its own expression too.
    """

    circuit: Circuit
    measures: Mapping[str, Measure]
    parameters: Sequence[str] = ()
    nominal: Sequence[float] = ()
    follow: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, Location] = field(default_factory=dict)


def override(x: Scalar, nominal: float, how: str | None) -> Override:
    """Put `x` in a parameter's place; with `how`, move its own expression as far as `x` is from `nominal`."""

    def value(written: Callable[[], Scalar]) -> Scalar:
        if how is None or (not isinstance(base := written(), Expr) and base == nominal):
            return x
        return base * (x / nominal) if how == "scale" and nominal else base + (x - nominal)

    return value


class CompiledCircuit:
    """A circuit and its measures, compiled for the engine.

    Pivots, and whatever else needs numbers, are chosen at the row `at`: by default the nominal one.
    """

    def __init__(self, request: CircuitRequest, at: Sequence[float] | None = None) -> None:
        self.request, self._space = request, Workspace()
        self.at = request.nominal if at is None else at
        self._programs: dict[tuple[tuple[int, ...], str], CompiledProgram] = {}
        self.outputs: dict[str, Output] = {}
        self._values: list[Scalar] = []
        with _compiling():
            self.points = self._points()
            for name, value in (
                Measures(self._space, self.points).evaluate(request.measures, request.where).items()
            ):
                try:
                    self.outputs[name] = self.append(value)
                except InputError as error:
                    raise InputError(f"measure '{name}': {error.cause}", request.where.get(name)) from None

    def _points(self) -> list[SweepPoint]:
        request, circuit, space = self.request, self.request.circuit, self._space
        overrides = {
            name: override(space.input(name, value), nominal, request.follow.get(name))
            for name, nominal, value in zip(request.parameters, request.nominal, self.at, strict=True)
        }
        if circuit.step is None:
            return [SweepPoint(space, ParameterScope(circuit, overrides))]
        stepped, unit = (
            circuit.resolve(circuit.step.name, circuit.step.where),
            circuit.unit(circuit.step.name),
        )
        if stepped in overrides:
            raise InputError(
                f"'{circuit.step.name}' is stepped, so it cannot also be varied", circuit.step.where
            )
        return [
            SweepPoint(
                space,
                ParameterScope(circuit, overrides | {stepped: override(value, value, None)}),
                f" at {circuit.step.name} = {engineering(value, unit)}",
            )
            for value in circuit.step.values
        ]

    def append(self, value: Any) -> Output:
        """Add an output. This must come before any program is made."""
        output, items = flatten(value, self.width)
        self._values += items
        return output

    @property
    def width(self) -> int:
        return len(self._values)

    @property
    def has_hessians(self) -> bool:
        return not any(point.harmonic for point in self.points)

    def program(self, wrt: Sequence[int] = (), method: str = "east") -> CompiledProgram:
        """The engine's program for the values, their gradients by the columns `wrt`, and perhaps their Hessians."""
        key = (tuple(wrt), method if wrt else "")
        if key not in self._programs:
            with _compiling():
                if key not in self._programs:
                    self._programs[key] = self._compile([self._space.inputs[k] for k in wrt], key[1])
        return self._programs[key]

    def _compile(self, wrt: Sequence[Expr], method: str) -> CompiledProgram:
        derivatives, rows = self._space.derivatives, range(self.width)
        slopes = [derivatives.of(self._values, p) for p in wrt]
        gradients = [[column[row] for column in slopes] for row in rows]
        second: list[Scalar] = []
        if method == "hessian":
            span = range(len(wrt))
            pairs = {(j, k): derivatives.of(slopes[j], wrt[k]) for j in span for k in span if k <= j}
            second = [pairs[max(j, k), min(j, k)][row] for row in rows for j in span for k in span]
        spectra = {
            leaf for point in self.points if wrt and point.harmonic for leaf in point.periodic.leaves()
        }
        weights = [pull_back([(value, 1.0)], spectra) if spectra else {} for value in self._values]

        leaves = [node for node in g.walk(itertools.chain(self._values, *slopes, second)) if not node.args]
        program, stages = Assembler(self._space), list[Stage]()
        adjoints = [point.emit(program, stages, leaves, wrt, method == "fast") for point in self.points]
        for gradient, own in zip(gradients, weights, strict=True):
            for adjoint in filter(None, adjoints) if own else ():
                gradient[:] = map(g.add, gradient, adjoint(own))
        return finish(
            program, stages, [*self._values, *(slope for row in gradients for slope in row), *second]
        )
