"""Resistors, capacitors, inductors and their coupling."""

from __future__ import annotations

import itertools

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import GROUND, Builder, Device, Params, register
from hbopt.devices.physics import THERMAL, THERMAL_ALIASES, VENDOR, Heat, at_least, between, positive, units
from hbopt.errors import InputError

_SCALING = {"m": 1.0, "scale": 1.0, "tc1": 0.0, "tc2": 0.0, **THERMAL}
_RATINGS = VENDOR | {"bv_max", "tol", "pwr", "irms", "ipk"}


def _scaled(d: Builder, p: Params, name: str) -> Scalar:
    """The value of one of the `m` parallel parts, at its temperature."""
    positive(d, p, "m")
    return p[name] * p.scale * Heat.of(d, p).drift(p.tc1, p.tc2)


def resistor(d: Builder, p: Params) -> None:
    """A resistor with its thermal noise."""
    a, b = d.terminals
    heat = Heat.of(d, p)
    r = _scaled(d, p, "r") * g.power(1.01, p.tce * heat.rise) / p.m
    d.resistor(a, b, r, g.where(p.noisy, heat.now, 0.0))


def capacitor(d: Builder, p: Params) -> None:
    """A capacitor, with series resistance and inductance, and parallel resistance."""
    a, b = d.terminals
    at_least(d, p, "rser lser rpar")
    t = Heat.of(d, p).now
    inner = d.behind(a, p.rser / p.m, "rser", t)
    y = d.s * (_scaled(d, p, "c") * p.m)
    if is_zero(p.lser):
        d.admittance(inner, b, y)
    else:
        plate = d.node("lser")
        d.branch(inner, plate, d.s * (p.lser / p.m))
        d.admittance(plate, b, y)
    if not is_zero(p.rpar):
        d.resistor(a, b, p.rpar / p.m, t)


def inductor(d: Builder, p: Params) -> None:
    """An inductor, with series resistance, and parallel resistance and capacitance."""
    a, b = d.terminals
    at_least(d, p, "rser rpar cpar")
    t = Heat.of(d, p).now
    inner = b if is_zero(p.rser) else d.node("rser")
    d.branch(a, inner, d.s * (_scaled(d, p, "l") / p.m))
    if inner != b:
        d.resistor(inner, b, p.rser / p.m, t)
    if not is_zero(p.rpar):
        d.resistor(a, b, p.rpar / p.m, t)
    if not is_zero(p.cpar):
        d.admittance(a, b, d.s * (p.cpar * p.m))


def coupling(d: Builder, p: Params) -> None:
    """A mutual inductance k sqrt(l1 l2) between each pair of data["inductors"]."""
    between(d, p, "k", -1.0, 1.0)
    names = d.data["inductors"]
    if len(set(names)) < max(len(names), 2):
        raise InputError("a coupling needs two or more different inductors")
    henries = {name: _scaled(d, d.other(name), "l") / d.other(name).m for name in names}
    for name, value in henries.items():
        if d.nominal(value) < 0:
            raise InputError(f"the coupled inductor {name} must not be negative")
    for one, two in itertools.combinations(names, 2):
        z = d.s * (p.k * g.sqrt(henries[one] * henries[two]))
        d.transfer(d.branch_of(one), GROUND, d.branch_of(two), GROUND, -z)
        d.transfer(d.branch_of(two), GROUND, d.branch_of(one), GROUND, -z)


register(
    Device(
        "resistor",
        ("a", "b"),
        resistor,
        {"r": None, "tce": 0.0, "noisy": 1.0, **_SCALING},
        main="r",
        models={"r": (1,), "res": (1,)},
        aliases=THERMAL_ALIASES
        | {"resistance": "r", "res": "r", "tc": "tc1", "tc1r": "tc1", "tc2r": "tc2", "noise": "noisy"},
        harmless=_RATINGS,
        units=units(Ohm="r"),
    )
)
register(
    Device(
        "capacitor",
        ("a", "b"),
        capacitor,
        {"c": None, "rser": 0.0, "lser": 0.0, "rpar": 0.0, **_SCALING},
        main="c",
        models={"c": (1,), "cap": (1,)},
        aliases=THERMAL_ALIASES | {"capacitance": "c", "cap": "c", "tc": "tc1"},
        harmless=_RATINGS | {"v"},
        units=units(F="c", Ohm="rser rpar", H="lser"),
    )
)
register(
    Device(
        "inductor",
        ("a", "b"),
        inductor,
        {"l": None, "rser": 0.0, "rpar": 0.0, "cpar": 0.0, **_SCALING},
        main="l",
        models={"l": (1,), "ind": (1,)},
        aliases=THERMAL_ALIASES | {"inductance": "l", "ind": "l", "tc": "tc1"},
        harmless=_RATINGS,
        units=units(H="l", Ohm="rser rpar", F="cpar"),
    )
)
register(Device("coupling", (), coupling, {"k": None}, main="k"))
