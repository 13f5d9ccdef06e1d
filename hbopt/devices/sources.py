"""Independent sources and ports. data["wave"] names the waveform: "sin", "pulse" or "pwl"."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Expr, Scalar, is_zero
from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND, Builder, Device, Params, register
from hbopt.devices.physics import at_least, given_or, nonzero, positive, units
from hbopt.errors import InputError, warn

_DEGREE = math.pi / 180


class _Breakpoint(NamedTuple):
    """A point of a piecewise-linear waveform."""

    time: Scalar
    value: Scalar


def _turn(angle: Scalar) -> Cx:
    """The unit phasor exp(j angle)."""
    return Cx(g.cos(angle), g.sin(angle))


def _sine_start(d: Builder, p: Params) -> Scalar:
    return p.vo + p.va * g.sin(p.phase * _DEGREE)


def _sine(d: Builder, p: Params) -> Cx:
    """The spectrum of a SIN waveform."""
    if d.nominal(p.theta):
        raise InputError("a damped SIN has no steady state: its fifth value, theta, must be 0")
    if isinstance(p.dc, Expr) and not isinstance(p.vo, Expr):
        warn(f"{d.name}: its DC value varies, but harmonic balance takes SIN's offset, {d.name}.vo, instead")
    elif d.typical(p.dc) not in (0, d.typical(p.vo), d.typical(_sine_start(d, p))):
        warn(
            f"{d.name}: harmonic balance takes SIN's offset, {d.typical(p.vo):g}, and not the DC value, "
            f"{d.typical(p.dc):g}, which is for .op and small signals"
        )
    mean = Cx(p.vo * d.dc)
    if is_zero(p.va):
        return mean
    positive(d, p, "freq")
    angle = p.phase * _DEGREE - 2 * math.pi * p.freq * p.td
    return mean + Cx(g.sin(angle), -g.cos(angle)) * (p.va * d.line(p.freq))


def _polygon(d: Builder, corners: Sequence[_Breakpoint], delay: Scalar) -> Cx:
    """The spectrum of the wave that repeats the straight lines through `corners`."""
    period = corners[-1].time - corners[0].time
    sides = list(itertools.pairwise([*corners, _Breakpoint(corners[-1].time, corners[0].value)]))
    area = g.total((a.value + b.value) * (b.time - a.time) for a, b in sides)
    mean = Cx(area / (2 * period) * d.dc)
    lines = d.multiples(1 / period)
    if is_zero(d.omega):
        return mean
    # The wave's slope is a row of rectangles, each of which transforms to a sinc.
    slope = Cx(0.0)
    for a, b in sides:
        x = d.omega * ((b.time - a.time) / 2)
        sinc = g.where(g.less(g.fabs(x), 1e-4), 1 - x * x / 6, g.div(g.sin(x), x))
        slope += _turn(-d.omega * ((a.time + b.time) / 2 + delay)) * ((b.value - a.value) * sinc)
    return mean + slope * Cx(0.0, g.gate(lines, g.div(-2.0, d.omega * period)))


def _settled(d: Builder, value: Scalar, advice: str) -> Cx:
    """The spectrum of a waveform that does not repeat: its final value, with a warning."""
    warn(
        f"{d.name}: the waveform does not repeat, so harmonic balance uses its final value, "
        f"{d.typical(value):g}; {advice}"
    )
    return Cx(value * d.dc)


def _pulse(d: Builder, p: Params) -> Cx:
    """The spectrum of a PULSE waveform."""
    at_least(d, p, "tr tf pw per")
    if not nonzero(d, p.per):
        return _settled(d, p.v1 if nonzero(d, p.pw) else p.v2, "give PULSE a period to repeat it")
    end = p.tr + p.pw + p.tf
    if d.nominal(g.less(p.per * (1 + 1e-9), end)):
        raise InputError("PULSE's rise time, width and fall time add up to more than its period")
    shape = [(0.0, p.v1), (p.tr, p.v2), (p.tr + p.pw, p.v2), (end, p.v1), (p.per, p.v1)]
    return _polygon(d, [_Breakpoint(*corner) for corner in shape], p.td)


def _corners(d: Builder, p: Params) -> list[_Breakpoint]:
    indices = itertools.takewhile(lambda k: p.given(f"t{k}"), itertools.count())
    corners = [_Breakpoint(p[f"t{k}"], p[f"v{k}"]) for k in indices]
    if not corners:
        raise InputError("PWL needs at least one time and value")
    if any(d.nominal(b.time) < d.nominal(a.time) for a, b in itertools.pairwise(corners)):
        raise InputError("PWL's times must not decrease")
    return corners


def _pwl_at(d: Builder, corners: Sequence[_Breakpoint], time: Scalar) -> Scalar:
    if d.nominal(time) <= d.nominal(corners[0].time):
        return corners[0].value
    for a, b in itertools.pairwise(corners):
        if d.nominal(time) < d.nominal(b.time):
            return a.value + (b.value - a.value) * (time - a.time) / (b.time - a.time)
    return corners[-1].value


def _pwl(d: Builder, p: Params) -> Cx:
    """The spectrum of a PWL waveform."""
    corners = _corners(d, p)
    if not p.given("r") or d.nominal(p.r) < 0:
        return _settled(d, corners[-1].value, "add r=0 to repeat it")
    later = [corner for corner in corners if d.nominal(corner.time) > d.nominal(p.r)]
    if not later:
        raise InputError("PWL's repeat time r must come before its last time")
    same = [corner.value for corner in corners if d.nominal(corner.time) == d.nominal(p.r)]
    return _polygon(d, [_Breakpoint(p.r, same[-1] if same else _pwl_at(d, corners, p.r)), *later], p.td)


# Each waveform's value at time zero, and its steady-state spectrum.
_WAVES: dict[str, tuple[Callable[[Builder, Params], Scalar], Callable[[Builder, Params], Cx]]] = {
    "sin": (_sine_start, _sine),
    "pulse": (lambda d, p: p.v1, _pulse),
    "pwl": (lambda d, p: _pwl_at(d, _corners(d, p), -p.td), _pwl),
}


def _excitation(d: Builder, p: Params) -> Cx:
    """The source's value in the analysis being built."""
    if d.analysis == "ac":
        return _turn(p.acphase * _DEGREE) * p.acmag
    if not d.data.get("wave"):
        return Cx(p.dc * d.dc)
    start, spectrum = _WAVES[d.data["wave"]]
    return spectrum(d, p) if d.analysis == "hb" else Cx(given_or(p, "dc", start(d, p)) * d.dc)


def _port(d: Builder, p: Params, key: str) -> None:
    """A port: a source behind the resistance z0."""
    a, b = d.terminals
    positive(d, p, "z0")
    number = d.nominal(p[key])
    if number < 1 or number % 1:
        raise InputError(f"{key} must be a whole number from 1, not {number:g}")
    d.port(int(number), a, b, p.z0)
    d.resistor(a, b, p.z0, d.temperature)
    d.drive(b, a, (_excitation(d, p) + _available(d, p)) * (1 / p.z0))


def _available(d: Builder, p: Params) -> Cx:
    """The sine behind z0 that makes `dbm` available."""
    if not p.given("dbm"):
        return Cx(0.0)
    if d.data.get("wave") or not p.given("freq"):
        raise InputError("dbm needs its frequency, freq=, and takes the place of a waveform")
    positive(d, p, "freq")
    if d.analysis != "hb":
        return Cx(0.0)
    peak = g.sqrt(8e-3 * p.z0) * g.exp(p.dbm * (math.log(10) / 20))
    return _turn((p.phase - 90) * _DEGREE) * (peak * d.line(p.freq))


def vsource(d: Builder, p: Params) -> None:
    """An independent voltage source; with `portnum`, a port."""
    at_least(d, p, "rser cpar")
    d.admittance(d.terminals[0], d.terminals[1], d.s * p.cpar)
    if p.given("portnum"):
        if not is_zero(p.rser):
            raise InputError("a port's series resistance is its z0, not rser")
        _port(d, p, "portnum")
        return
    if p.given("z0") or p.given("dbm"):
        raise InputError(
            "z0 belongs to a port, as dbm does: add portnum, or use rser for a series resistance"
        )
    a, b = d.terminals
    inner = b if is_zero(p.rser) else d.node("rser")
    d.drive(GROUND, d.branch(a, inner), _excitation(d, p))
    if inner != b:
        d.resistor(inner, b, p.rser, d.temperature)


def isource(d: Builder, p: Params) -> None:
    """An independent current source."""
    a, b = d.terminals
    positive(d, p, "m")
    d.drive(a, b, _excitation(d, p) * p.m)


def _source(name: str, build: Callable[[Builder, Params], None], unit: str, **own: float | None) -> None:
    zero = "dc acmag acphase vo va freq td theta phase v1 v2 tr tf pw per"
    register(
        Device(
            name,
            ("plus", "minus"),
            build,
            {**dict.fromkeys(zero.split(), 0.0), "r": None, **own},
            main="dc",
            numbered=("t", "v"),
            units=units(
                Hz="freq",
                s="td tr tf pw per r",
                Ohm="z0 rser",
                F="cpar",
                dBm="dbm",
                **{unit: "dc acmag vo va v1 v2"},
            ),
        )
    )


_source("vsource", vsource, "V", rser=0.0, cpar=0.0, portnum=None, z0=50.0, dbm=None)
_source("isource", isource, "A", m=1.0)
_source("port", lambda d, p: _port(d, p, "port"), "V", port=None, z0=50.0, dbm=None)
