"""Linear controlled sources and the op-amp. data["control"] names the source whose current F and H sense."""

from __future__ import annotations

import math

from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND, Builder, Device, Params, Unknown, register
from hbopt.devices.physics import at_least, inverse_or_zero, positive, units


def _gain(d: Builder, p: Params) -> Cx:
    """The gain with its delay and pole: gain exp(-j omega td) / (1 + j f / fc)."""
    return (d.s * -p.td).exp() * p.gain / (d.s * (inverse_or_zero(p.fc) / (2 * math.pi)) + 1.0)


def _control(d: Builder) -> tuple[Unknown, Unknown]:
    """The two unknowns whose difference controls the source."""
    if len(d.terminals) == 4:
        return d.terminals[2], d.terminals[3]
    return d.branch_of(d.data["control"]), GROUND


def controlled_voltage(d: Builder, p: Params) -> None:
    """A voltage source controlled by a voltage (E) or a current (H)."""
    d.transfer(GROUND, d.branch(d.terminals[0], d.terminals[1]), *_control(d), _gain(d, p))


def controlled_current(d: Builder, p: Params) -> None:
    """A current source controlled by a voltage (G) or a current (F)."""
    positive(d, p, "m")
    a, b = d.terminals[:2]
    control = _control(d)
    d.transfer(a, b, *control, _gain(d, p) * p.m)
    if set(control) == {a, b}:
        d.dc_path(a, b)


def opamp(d: Builder, p: Params) -> None:
    """An op-amp with one pole. Its inverse gain is 1 / a0 + j f / gb, and either term may be absent."""
    out, plus, minus = d.terminals
    at_least(d, p, "a0 gb")
    row = d.branch(out, GROUND, voltage=False)
    d.transfer(row, GROUND, minus, plus, 1.0)
    d.transfer(
        row, GROUND, out, GROUND, d.s * (inverse_or_zero(p.gb) / (2 * math.pi)) + inverse_or_zero(p.a0)
    )
    d.dc_path(out, GROUND)


_TWO, _FOUR = ("plus", "minus"), ("plus", "minus", "control_plus", "control_minus")
_FILTER = {"gain": None, "td": 0.0, "fc": 0.0}
_UNITS = units(s="td", Hz="fc")

register(Device("vcvs", _FOUR, controlled_voltage, _FILTER, "gain", units=_UNITS))
register(Device("ccvs", _TWO, controlled_voltage, _FILTER, "gain", units=_UNITS | {"gain": "Ohm"}))
register(
    Device("vccs", _FOUR, controlled_current, _FILTER | {"m": 1.0}, "gain", units=_UNITS | {"gain": "S"})
)
register(Device("cccs", _TWO, controlled_current, _FILTER | {"m": 1.0}, "gain", units=_UNITS))
register(
    Device(
        "opamp",
        ("out", "plus", "minus"),
        opamp,
        {"a0": 0.0, "gb": 0.0},
        models={"opamp": (1,)},
        units=units(Hz="gb"),
    )
)
