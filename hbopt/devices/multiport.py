"""Linear networks given by the equations `on_v v + on_i i = 0` in their ports' voltages and currents.

This form exists for every network, including those that have no admittance or impedance matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from hbopt.compiler.graph import Scalar
from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND, Builder, Unknown
from hbopt.devices.physics import BOLTZMANN

Matrix: TypeAlias = Sequence[Sequence[Cx]]
Port: TypeAlias = tuple[Unknown, Unknown]


def stamp(d: Builder, ports: Sequence[Port], on_v: Matrix, on_i: Matrix) -> list[Unknown]:
    """Stamp a network, with one branch for the current into each port. Returns the equations' rows."""
    rows = [d.branch(a, b, voltage=False) for a, b in ports]
    for row, voltages, currents in zip(rows, on_v, on_i, strict=True):
        for port, branch, y, z in zip(ports, rows, voltages, currents, strict=True):
            if not y.is_zero:
                d.transfer(row, GROUND, *port, y)
            if not z.is_zero:
                d.transfer(row, GROUND, branch, GROUND, z)
    return rows


def thermal_noise(d: Builder, rows: Sequence[Unknown], on_v: Matrix, on_i: Matrix, kelvin: Scalar) -> None:
    """Stamp the thermal noise of a passive network: -2kT (on_v on_i^H + on_i on_v^H)."""
    span = range(len(rows))
    half = [[sum((on_v[j][n] * on_i[k][n].conj() for n in span), Cx(0.0)) for k in span] for j in span]
    scale = -2 * BOLTZMANN * kelvin
    d.correlated_noise(rows, [[(half[j][k] + half[k][j].conj()) * scale for k in span] for j in span], "loss")
