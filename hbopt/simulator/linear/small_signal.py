"""The circuit linearized at its operating point, over a list of frequencies: AC, S-parameters and noise."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from hbopt.compiler import graph as g
from hbopt.compiler.assemble import Assembler
from hbopt.compiler.graph import Expr
from hbopt.compiler.phasor import Cx
from hbopt.compiler.workspace import Workspace
from hbopt.devices.base import Unknown
from hbopt.errors import InputError
from hbopt.language.tree import FREQUENCY, Vector
from hbopt.simulator.balance.operating_point import OperatingPoint
from hbopt.simulator.balance.progress import announce
from hbopt.simulator.network.bands import Arrays, Band, check_pivots, split
from hbopt.simulator.network.equations import SOURCE, Combination, Network, Port, difference
from hbopt.simulator.network.parameters import ParameterScope
from hbopt.simulator.network.stamping import stamp
from hbopt.simulator.network.system import System

_LONG = 10_000  # elements: ten seconds or more


class Linearized:
    """The small-signal equations in one band of frequencies, and the responses that follow from them."""

    def __init__(self, band: Band) -> None:
        self.band = band
        self.sources = {row: entries[SOURCE] for row, entries in band.rows.items() if SOURCE in entries}
        rows = {row: {c: z for c, z in entries.items() if c != SOURCE} for row, entries in band.rows.items()}
        self.system = System(rows, band.elimination, band.network.space.derivatives)

    def voltage(self, a: Unknown, b: Unknown) -> Cx:
        return self.system.response(difference(a, b), self.sources)

    def current(self, weights: Combination) -> Cx:
        local = self.band.combinations([weights])[0]
        return local.pop(SOURCE, Cx(0.0)) + self.system.solution(self.sources).combine(local)

    def scattering(self, out: Port, into: Port) -> Cx:
        """The wave that leaves one port for a unit wave into another."""
        impedance = self.system.response(difference(out.a, out.b), difference(into.b, into.a))
        if out == into:
            return impedance * g.div(2.0, out.z0) - 1.0
        return impedance * g.div(2.0, g.sqrt(out.z0 * into.z0))

    def delay(self, response: Cx) -> Cx:
        """The group delay of a response."""
        omega = self.band.omega
        assert isinstance(omega, Expr)
        slope = Cx(*self.system.derivatives.of([response.re, response.im], omega))
        return Cx(g.neg((slope / response).im))


class SmallSignal:
    """A small-signal sweep, with frequencies in Hz. `op` gives the operating point, if a device needs it."""

    def __init__(
        self,
        space: Workspace,
        scope: ParameterScope,
        frequencies: Sequence[float],
        op: Callable[[], OperatingPoint],
    ) -> None:
        self.frequencies = np.array(frequencies, dtype=float)
        if (elements := len(scope.circuit.elements)) > _LONG:
            announce(f"small-signal analysis of {elements:,} elements may take a minute or more")
        self.network = Network(space, "ac", self.frequencies)
        stamp(self.network, scope, lambda a, b: op().bias(a, b))
        self._bands = split(self.network, self.network.states)
        self._parts = [Linearized(band) for band in self._bands]
        self._arrays = Arrays(space, self._bands)

    def vector(self, items: Sequence[Any]) -> Vector:
        return Vector(tuple(items), self.frequencies, FREQUENCY)

    def phasors(self, result: Callable[[Linearized], Cx]) -> Vector:
        """A result at every frequency."""
        return self.vector(self._arrays.collect([result(part) for part in self._parts]))

    def reals(self, result: Callable[[Linearized], Cx]) -> Vector:
        """A real result at every frequency."""
        return self.vector([z.re for z in self.phasors(result).items])

    @property
    def is_driven(self) -> bool:
        return any(part.sources for part in self._parts)

    def port(self, number: str | int) -> Port:
        ports = self.network.ports
        if not str(number).isdecimal() or int(number) not in ports:
            known = f"its ports are {', '.join(map(str, sorted(ports)))}" if ports else "it has no ports"
            raise InputError(f"the circuit has no port {number}: {known}")
        return ports[int(number)]

    def two_port(self, name: str) -> Vector:
        """Between ports 1 and 2: the stability factors `k` and `mu`, or the maximum power gain `gmax`."""
        ports = [self.port(1), self.port(2)]

        def figure(part: Linearized) -> Cx:
            s11, s12, s21, s22 = (part.scattering(out, into) for out in ports for into in ports)
            delta, loop = s11 * s22 - s12 * s21, abs(s12 * s21)
            if name == "mu":
                return Cx(g.div(1 - s11.norm(), abs(s22 - delta * s11.conj()) + loop))
            half = 0.5 * (1 - s11.norm() - s22.norm() + delta.norm())
            if name == "k":
                return Cx(g.div(half, loop))
            # The available gain where K > 1, in a form that holds if S12 is 0; else the stable gain.
            available = g.div(s21.norm(), half + g.sqrt(half * half - loop * loop))
            return Cx(g.where(g.less(loop, half), available, g.div(abs(s21), abs(s12))))

        return self.reals(figure)

    def emit(self, program: Assembler, leaves: Collection[Expr]) -> None:
        """Add the steps that give `leaves` their values."""
        pivot_growth = [(band.count, band.elimination.pivot_growth) for band in self._bands]
        check_pivots(program, pivot_growth, self._arrays.stores(leaves))
