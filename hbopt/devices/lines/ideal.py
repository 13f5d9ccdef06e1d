"""Transmission lines: the chain matrix that all kinds share, the ideal line and the RLGC line."""

from __future__ import annotations

from typing import NamedTuple

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND, Builder, Device, Params, Unknown, register
from hbopt.devices.multiport import Port, stamp, thermal_noise
from hbopt.devices.physics import VENDOR, at_least, positive, units
from hbopt.errors import InputError


class Chain(NamedTuple):
    """The chain matrix [[a, b], [c, a]] of a symmetric two-port."""

    a: Cx
    b: Cx
    c: Cx


def lossless(z0: Scalar, angle: Scalar) -> Chain:
    """The chain matrix of a lossless line that is `angle` radians long."""
    sine = g.sin(angle)
    return Chain(Cx(g.cos(angle)), Cx(0.0, sine * z0), Cx(0.0, sine / z0))


def lossy(z0: Scalar, angle: Scalar, resistance: Scalar, conductance: Scalar) -> Chain:
    """The chain matrix of a line with this total series resistance and shunt conductance."""
    if is_zero(resistance) and is_zero(conductance):
        return lossless(z0, angle)
    return distributed(Cx(resistance, angle * z0), Cx(conductance, angle / z0))


def distributed(series: Cx, shunt: Cx) -> Chain:
    """The chain matrix of a line with this total series impedance and shunt admittance."""
    square = series * shunt
    if square.is_zero:
        return Chain(Cx(1.0), series, shunt)
    # Both entries are even in the root, so take the one that is far from the branch cut.
    root = (-square).sqrt() * 1j
    up, down = root.exp(), (-root).exp()
    exact, short = (up - down) / (root * 2.0), square * (1 / 6) + 1.0
    tiny = g.less(square.norm(), 1e-14)
    sinhc = Cx(g.where(tiny, short.re, exact.re), g.where(tiny, short.im, exact.im))
    return Chain((up + down) * 0.5, series * sinhc, shunt * sinhc)


def stamp_chain(
    d: Builder, near: Port, far: Port, chain: Chain, *, short: bool = True, turns: Scalar = 1.0
) -> Unknown:
    """Stamp a symmetric two-port, and return its one branch: the current into `near`.

    `short` says that it has no resistance at DC. An ideal transformer at `far` has `turns` on that side.
    """
    row = d.branch(*near, voltage=False)
    d.transfer(row, GROUND, *near, chain.a)
    d.transfer(row, GROUND, *far, -1 / turns)
    d.transfer(row, GROUND, row, GROUND, -chain.b)
    d.transfer(*far, *near, chain.c * (1 / turns))
    d.transfer(*far, row, GROUND, chain.a * (-1 / turns))
    if near[1] == far[1]:
        d.dc_path(near[0], far[0], row if short else None)
    else:
        d.rf_path(*near)
        d.rf_path(*far)
    return row


def tline(d: Builder, p: Params) -> None:
    """An ideal transmission line."""
    a, a_return, b, b_return = d.terminals
    positive(d, p, "z0")
    if p.given("td") == p.given("f") or (p.given("td") and p.given("nl")):
        raise InputError(
            "a line needs either its delay td, or a frequency f and its length nl in wavelengths"
        )
    if p.given("f"):
        positive(d, p, "f")
    delay = p.td if p.given("td") else p.nl / p.f
    stamp_chain(d, (a, a_return), (b, b_return), lossless(p.z0, d.omega * delay))


def ltra(d: Builder, p: Params) -> None:
    """A lossy line, given by its resistance, inductance, conductance and capacitance for a unit of length."""
    at_least(d, p, "r l g c")
    positive(d, p, "len")
    near, far = ports = (d.terminals[0], d.terminals[1]), (d.terminals[2], d.terminals[3])
    a, b, c = chain = distributed((d.s * p.l + p.r) * p.len, (d.s * p.c + p.g) * p.len)
    if is_zero(p.r) and is_zero(p.g):
        stamp_chain(d, near, far, chain)
        return
    # In its even and odd modes, a long line keeps the digits that its chain matrix would lose.
    one, even, odd = Cx(1.0), c / (a + 1.0), b / (a + 1.0)
    on_v, on_i = [[even, even], [one, -one]], [[-one, -one], [-odd, odd]]
    rows = stamp(d, ports, on_v, on_i)
    for ends in [(near[0], far[0])] if near[1] == far[1] else ports:
        d.dc_path(*ends)
    if d.analysis == "ac":
        thermal_noise(d, rows, on_v, on_i, d.temperature)


# These steer a transient's convolution.
_STEPPING = "rel abs nocontrol steplimit nosteplimit lininterp quadinterp mixedinterp compactrel compactabs"
_STEPPING += " truncnr truncdontcut"

register(
    Device(
        "ltra",
        ("a", "a_return", "b", "b_return"),
        ltra,
        {"r": 0.0, "l": 0.0, "g": 0.0, "c": 0.0, "len": None},
        models={"ltra": (1,)},
        harmless=VENDOR | set(_STEPPING.split()),
    )
)
register(
    Device(
        "tline",
        ("a", "a_return", "b", "b_return"),
        tline,
        {"z0": None, "td": None, "f": None, "nl": 0.25},
        aliases={"zo": "z0", "freq": "f"},
        harmless=VENDOR | {"rel", "abs"},
        units=units(Ohm="z0", s="td", Hz="f"),
    )
)
