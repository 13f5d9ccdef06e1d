"""A harmonic tuner for load and source pull: an impedance for each harmonic of f0, and z0 at all other frequencies."""

from __future__ import annotations

import math

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar
from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND, Builder, Device, Params, register
from hbopt.devices.physics import BOLTZMANN, positive, units
from hbopt.errors import InputError

_HARMONICS = range(1, 10)
_SAME = 1e-7  # of f0


def _reflection(p: Params, k: int) -> Cx:
    """At harmonic k, against z0."""
    cartesian, polar = (any(p.given(f"{stem}{k}") for stem in pair) for pair in (("r", "x"), ("mag", "deg")))
    if cartesian and polar:
        raise InputError(f"give r{k} and x{k}, or mag{k} and deg{k}, but not both")
    if cartesian:
        z = Cx(p[f"r{k}"], p[f"x{k}"])
        return (z - p.z0) / (z + p.z0)
    angle = p[f"deg{k}"] * (math.pi / 180)
    return Cx(g.cos(angle), g.sin(angle)) * p[f"mag{k}"]


def tuner(d: Builder, p: Params) -> None:
    """A tuner, stamped as (1 - gamma) v = z0 (1 + gamma) i, which holds for an open and a short too."""
    positive(d, p, "f0 z0")
    if d.analysis == "hb":
        d.line(p.f0)  # refuses an f0 that the spectrum lacks, or that does not move with it
    a, b = d.terminals
    harmonic: Scalar = d.omega / (2 * math.pi * p.f0)
    gamma = sum((_reflection(p, k) * g.less(g.fabs(harmonic - k), _SAME) for k in _HARMONICS), Cx(0.0))
    row = d.branch(a, b, voltage=False)
    d.transfer(row, GROUND, a, b, -gamma + 1.0)
    d.transfer(GROUND, row, row, GROUND, (gamma + 1.0) * p.z0)
    d.dc_path(a, b)
    d.noise(row, GROUND, 4 * BOLTZMANN * d.temperature * p.z0 * g.maximum(1 - gamma.norm(), 0.0), "thermal")


def _each(stems: str) -> str:
    return " ".join(f"{stem}{k}" for k in _HARMONICS for stem in stems.split())


register(
    Device(
        "tuner",
        ("a", "b"),
        tuner,
        {"f0": None, "z0": 50.0, **dict.fromkeys(_each("r x mag deg").split(), 0.0)},
        units=units(Hz="f0", Ohm=f"z0 {_each('r x')}"),
    )
)
