"""Parts that field-effect transistors share: a symmetric channel, its noise, and capacitances."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from hbopt.compiler import graph as g
from hbopt.compiler.derivative import Derivatives
from hbopt.compiler.graph import PER_SAMPLE, Scalar, is_zero
from hbopt.devices.base import GROUND, Builder, Unknown
from hbopt.devices.physics import BOLTZMANN


class Direction(NamedTuple):
    """The direction of a symmetric channel's current, which decides the end that acts as its source."""

    reversed: Scalar
    sign: Scalar
    vds: Scalar  # never negative

    @staticmethod
    def of(vds: Scalar) -> Direction:
        backwards = g.less(vds, 0.0)
        sign = g.where(backwards, -1.0, 1.0)
        return Direction(backwards, sign, sign * vds)

    def at_source(self, to_source: Scalar, to_drain: Scalar) -> Scalar:
        """Of a value for the source's end and one for the drain's, that at the acting source."""
        return g.where(self.reversed, to_drain, to_source)


def slope(function: Callable[[Scalar], Scalar], x: Scalar) -> Scalar:
    """The derivative of `function` at `x`."""
    probe = g.leaf("probe", PER_SAMPLE)
    return g.substitute(Derivatives().of([function(probe)], probe), {probe: x})[0]


def channel_noise(d: Builder, drain: Unknown, source: Unknown, conductance: Scalar, kelvin: Scalar) -> None:
    """Stamp the channel's thermal noise, as that of `conductance`."""
    d.noise(drain, source, 4 * BOLTZMANN * kelvin * g.fabs(conductance), "id")


class Rates:
    """Nonlinear capacitances that conserve no charge, stamped as currents c dv/dt.

    In harmonic balance each dv/dt is a control of its own: the current in a capacitor of typical size.
    """

    def __init__(self, d: Builder, typical: float) -> None:
        self._d = d
        self._typical = typical or 1e-12
        self._currents: dict[tuple[Unknown, Unknown], Scalar] = {}

    def current(self, a: Unknown, b: Unknown, c: Scalar, across: tuple[Unknown, Unknown], v: Scalar) -> None:
        """Stamp c dv/dt from `a` to `b`, where `v` is the control `across` two nodes."""
        d = self._d
        if a == b or across[0] == across[1] or is_zero(c):
            return
        if not d.periodic:
            d.charge(a, b, d.held(c) * v)
            return
        if across not in self._currents:
            row = d.branch(GROUND, GROUND, voltage=False)
            d.transfer(row, GROUND, row, GROUND, 1.0)
            d.transfer(GROUND, row, *across, d.s * self._typical)
            self._currents[across] = d.voltage(row)
        d.current(a, b, c * (self._currents[across] / self._typical))
