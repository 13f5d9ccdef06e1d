"""Resistors, capacitors, inductors and their coupling."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import GROUND, Builder, Device, Params, register
from hbopt.devices.physics import (
    ETA0,
    FLICKER,
    LIGHT,
    THERMAL,
    THERMAL_ALIASES,
    VENDOR,
    Heat,
    at_least,
    between,
    flicker_noise,
    given_or,
    positive,
    units,
)
from hbopt.errors import InputError

_SCALING = {"m": 1.0, "scale": 1.0, "tc1": 0.0, "tc2": 0.0, **THERMAL}
_EPSILON0 = 1 / (ETA0 * LIGHT)
_SHEET = {
    "rsh": 0.0,
    "w": 1e-5,
    "l": 1e-5,
    "narrow": 0.0,
    "short": 0.0,
    **FLICKER,
    "ef": 1.0,
    "lf": 1.0,
    "wf": 1.0,
}
_PLATES = {
    "w": 1e-5,
    "l": None,
    "di": 3.9,
    **dict.fromkeys(("cj", "cjsw", "narrow", "short", "del", "thick"), 0.0),
}
_DEFAULT_SIZES = {"defw": "w", "defl": "l"}
_RATINGS = VENDOR | {"bv_max", "tol", "pwr", "irms", "ipk"}


def _scaled(d: Builder, p: Params, value: Scalar) -> Scalar:
    """The value of one of the `m` parallel parts, at its temperature."""
    positive(d, p, "m")
    return value * p.scale * Heat.of(d, p).drift(p.tc1, p.tc2)


def _etched(d: Builder, p: Params, narrow: Scalar, short: Scalar) -> tuple[Scalar, Scalar]:
    """The width and length that are left of those drawn."""
    width, length = p.w - narrow, p.l - short
    if not d.nominal(g.less(0.0, width) * g.less_equal(0.0, length)):
        raise InputError(
            f"less narrow and short, its width is {d.nominal(width):g} and its length {d.nominal(length):g}"
        )
    return width, length


def resistor(d: Builder, p: Params) -> None:
    a, b = d.terminals
    heat = Heat.of(d, p)
    sized = not p.given("r") or (not is_zero(p.kf) and (p.given("w") or p.given("l")))
    width, length = _etched(d, p, 2 * p.narrow, 2 * p.short) if sized else (1.0, 1.0)
    ohms = p.r if p.given("r") else p.rsh * length / width
    factor = g.power(1.01, p.tce * heat.rise)
    r = _scaled(d, p, ohms) * factor / p.m
    small = _scaled(d, p, p.ac) * factor / p.m if p.given("ac") and d.analysis == "ac" else r
    d.resistor(a, b, small, g.where(p.noisy, heat.now, 0.0))
    if d.analysis == "ac" and not is_zero(p.kf):
        area = g.power(length, p.lf) * g.power(width, p.wf)
        slope = g.power(d.omega / (2 * math.pi), 1 - p.ef)
        flicker_noise(d, a, b, d.voltage(a, b) / r, g.gate(p.noisy, p.kf * slope / area), p.af, p.m)


def _capacitance(d: Builder, p: Params) -> Scalar:
    """The value that is given, or else that of the plates' area and edge."""
    if p.given("c"):
        return p.c
    if not p.given("l"):
        raise InputError("a capacitor given by its model's cj or cjsw needs its length, l=")
    if not p.given("cj") and p.given("thick"):
        positive(d, p, "thick")
    width, length = _etched(d, p, given_or(p, "narrow", 2 * p["del"]), given_or(p, "short", 2 * p["del"]))
    per_area = p.cj if p.given("cj") or not p.given("thick") else p.di * _EPSILON0 / p.thick
    return per_area * width * length + p.cjsw * 2 * (width + length)


def _series_loss(d: Builder, p: Params, reactance: Callable[[Scalar], Scalar]) -> Scalar:
    """The series resistance: rser, or that which gives the quality q at the frequency fq."""
    if not (p.given("q") or p.given("fq")):
        return p.rser
    if p.given("rser") or not (p.given("q") and p.given("fq")):
        raise InputError("a quality needs q and its frequency fq, and takes the place of rser")
    positive(d, p, "q fq")
    return reactance(2 * math.pi * p.fq) / p.q


def capacitor(d: Builder, p: Params) -> None:
    """A capacitor, with series resistance and inductance, and parallel resistance."""
    a, b = d.terminals
    at_least(d, p, "rser lser rpar")
    t = Heat.of(d, p).now
    farads = _scaled(d, p, _capacitance(d, p))
    inner = d.behind(a, _series_loss(d, p, lambda omega: g.div(1.0, omega * farads)) / p.m, "rser", t)
    y = d.s * (farads * p.m)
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
    henries = _scaled(d, p, p.l)
    rser = _series_loss(d, p, lambda omega: omega * henries)
    inner = b if is_zero(rser) else d.node("rser")
    d.branch(a, inner, d.s * (henries / p.m))
    if inner != b:
        d.resistor(inner, b, rser / p.m, t)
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
    henries = {name: _scaled(d, d.other(name), d.other(name).l) / d.other(name).m for name in names}
    for name, value in henries.items():
        if d.nominal(g.less(value, 0.0)):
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
        {"r": None, "tce": 0.0, "noisy": 1.0, "ac": None, **_SCALING, **_SHEET},
        main="r",
        models={"r": (1,), "res": (1,)},
        aliases=THERMAL_ALIASES
        | {"resistance": "r", "res": "r", "tc": "tc1", "tc1r": "tc1", "tc2r": "tc2", "noise": "noisy"}
        | _DEFAULT_SIZES
        | {"dw": "narrow", "dlr": "short"},
        harmless=_RATINGS,
        units=units(Ohm="r ac rsh", m="w l narrow short"),
    )
)
register(
    Device(
        "capacitor",
        ("a", "b"),
        capacitor,
        {"c": None, "rser": 0.0, "q": None, "fq": None, "lser": 0.0, "rpar": 0.0, **_SCALING, **_PLATES},
        main="c",
        models={"c": (1,), "cap": (1,)},
        aliases=THERMAL_ALIASES
        | {"capacitance": "c", "cap": "c", "tc": "tc1", "cox": "cj", "capsw": "cjsw"}
        | _DEFAULT_SIZES,
        harmless=_RATINGS | {"v"},
        units=units(F="c", Ohm="rser rpar", Hz="fq", H="lser", m="w l narrow short del thick"),
    )
)
register(
    Device(
        "inductor",
        ("a", "b"),
        inductor,
        {"l": None, "rser": 0.0, "q": None, "fq": None, "rpar": 0.0, "cpar": 0.0, **_SCALING},
        main="l",
        models={"l": (1,), "ind": (1,)},
        aliases=THERMAL_ALIASES | {"inductance": "l", "ind": "l", "tc": "tc1"},
        harmless=_RATINGS,
        units=units(H="l", Ohm="rser rpar", Hz="fq", F="cpar"),
    )
)
register(Device("coupling", (), coupling, {"k": None}, main="k"))
