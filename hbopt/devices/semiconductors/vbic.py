"""The VBIC bipolar transistor (McAndrew et al., 1996) in its version 1.2, with self-heating.

An intrinsic transistor (bi, ci, ei) lies behind modulated base and collector resistances (bx to bi, cx to ci).
A parasitic one of the other polarity has bx for its emitter, bp for its base and the substrate si for its
collector. The voltage of the thermal node is the temperature's rise in kelvin, and its current is heat in watts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import GROUND, Builder, Device, Params, Unknown, register
from hbopt.devices.physics import (
    BOLTZMANN,
    THERMAL,
    THERMAL_ALIASES,
    VENDOR,
    Heat,
    at_least,
    between,
    depletion_charge,
    given_or,
    growth,
    inverse_or_zero,
    off_zero,
    polarity,
    positive,
    shot_noise,
    units,
)
from hbopt.devices.semiconductors.epilayer import driving_voltage, injection
from hbopt.devices.semiconductors.thermal import temperature
from hbopt.errors import warn

_K_OVER_Q = 1.380662e-23 / 1.602189e-19  # as the model's definition has it
# The activation energy, temperature exponent and emission coefficient of each saturation current.
_CURRENTS = {
    "is": "ea xis nf", "isrr": "dear xisr nr", "isp": "eap xis nfp",
    "ibei": "eaie xii nei", "iben": "eane xin nen", "ibci": "eaic xii nci", "ibcn": "eanc xin ncn",
    "ibeip": "eaic xii nci", "ibenp": "eanc xin ncn", "ibcip": "eais xii ncip", "ibcnp": "eans xin ncnp",
}  # fmt: skip


def _above(x: Scalar, width: Scalar) -> Scalar:
    """max(x, 0), with its corner rounded over `width`."""
    return (x + g.sqrt(x * x + width * width)) / 2


class _VbicValues:
    """The model's parameters at the element's size, and at a temperature that may move within a period."""

    def __init__(self, d: Builder, p: Params, heat: Heat) -> None:
        self.d, self.p, self.heat = d, p, heat
        self.size = p.area * p.m
        self.vt = _K_OVER_Q * heat.now
        self.log_ratio = g.log(heat.ratio)

    def conductance(self, name: str) -> Scalar:
        """The inverse of a resistance. xrb and xrc are the exponents of both parts of theirs."""
        p = self.p
        exponent = p[f"x{name}"] if name == "rbp" else given_or(p, f"x{name}", p[f"x{name[:2]}"])
        return self.size / p[name] * g.exp(-exponent * self.log_ratio)

    def activation(self, energy: str, exponent: str) -> Scalar:
        return self.p[exponent] * self.log_ratio + self.p[energy] * (self.heat.ratio - 1) / self.vt

    def warming(self, name: str) -> Scalar:
        """The factor on a saturation current."""
        energy, exponent, emission = _CURRENTS[name].split()
        return g.exp(self.activation(energy, exponent) / self.p[emission])

    def diode(self, name: str, v: Scalar, drift: Scalar = 1.0) -> Scalar:
        """The current of the ideal junction whose saturation current has this name."""
        isat, n = self.p[name] * self.size, self.p[_CURRENTS[name].split()[2]]
        return isat * self.warming(name) * (growth(self.d, v / (n * drift * self.vt), isat) - 1)

    def potential(self, side: str) -> Scalar:
        """The built-in potential of the junction "e", "c" or "s". Unlike SPICE's, it stays above zero."""
        given, heat = self.p[f"p{side}"], self.heat
        if is_zero(heat.rise):
            return given
        cold = _K_OVER_Q * heat.measured
        at_tnom = given + 2 * cold * g.log(1 - g.exp(-given / cold))
        moved = at_tnom * heat.ratio - 3 * self.vt * self.log_ratio - self.p[f"eai{side}"] * (heat.ratio - 1)
        return moved + 2 * self.vt * g.log(0.5 + g.sqrt(0.25 + g.exp(-moved / self.vt)))


class _DepletionLayer:
    """The depletion layer of the junction "e", "c" or "s"."""

    def __init__(self, values: _VbicValues, side: str) -> None:
        d, p = self.d, self.p = values.d, values.p
        self.vj, self.m, self.rounding = values.potential(side), p[f"m{side}"], p[f"aj{side}"]
        # What turns a zero-bias capacitance on the card into the element's.
        self.scale = values.size * (
            1.0 if is_zero(values.heat.rise) else g.power(p[f"p{side}"] / self.vj, self.m)
        )
        self.rounded = d.nominal(g.less(0.0, self.rounding))
        self.reaches_through = side == "c" and d.nominal(g.less(0.0, p.vrt))

    def charge(self, v: Scalar) -> Scalar:
        """The charge over the zero-bias capacitance."""
        if self.rounded:
            (held, slope), (rest, _) = self._limited(v), self._limited(0.0)
            exponent = off_zero(1 - self.m)
            depleted = g.power(1 - rest / self.vj, exponent) - g.power(1 - held / self.vj, exponent)
            return self.vj / exponent * depleted + slope * (v - held + rest)
        # Beyond reach-through the layer cannot widen, and its capacitance is constant.
        held = g.maximum(v, -self.p.vrt) if self.reaches_through else v
        beyond = (v - held) * self._capacitance(-self.p.vrt)
        return self.vj * depletion_charge(self.d, held / self.vj, 1.0, 1.0, self.m, self.p.fc) + beyond

    def _capacitance(self, v: Scalar) -> Scalar:
        return g.power(1 - v / self.vj, -self.m)

    def _limited(self, v: Scalar) -> tuple[Scalar, Scalar]:
        """For the single-piece form: the voltage limited smoothly, and the capacitance that the rest sees."""
        p, top = self.p, self.p.fc * self.vj
        slope = g.power(1 - p.fc, -self.m)
        if self.reaches_through and self.d.nominal(g.less(0.0, p.art)):
            middle, half = (top - p.vrt) / 2, (top + p.vrt) / 2
            x = (v - middle) / half
            ends = ((x - 1, self.rounding), (x + 1, p.art))
            x = 2 * x / g.total(g.sqrt(gap * gap + 4 * width * width) for gap, width in ends)
            held = middle + half * x
            slope = (slope * (1 + x) + self._capacitance(-p.vrt) * (1 - x)) / 2
        else:
            held = top - _above(top - v, 2 * self.rounding)
        return held, slope


class _Branch(NamedTuple):
    """Two nodes, and the voltage between them with an NPN's sign."""

    a: Unknown
    b: Unknown
    v: Scalar


class _Stamps:
    """Stamps branches with the transistor's polarity, and adds up the heat that their currents make."""

    def __init__(self, values: _VbicValues, ambient: Heat, heated: bool) -> None:
        self.values, self.d, self.ambient, self.heated = values, values.d, ambient, heated
        self.pair = polarity(values.d.model_kind == "npn")
        self.power: Scalar = 0.0

    def node(self, outer: Unknown, resistance: str) -> Unknown:
        return outer if is_zero(self.values.p[resistance]) else self.d.node(resistance)

    def across(self, a: Unknown, b: Unknown) -> _Branch:
        return _Branch(a, b, self.d.voltage(*self.pair(a, b)))

    def junction(self, a: Unknown, b: Unknown, isat: Scalar) -> _Branch:
        if is_zero(isat):
            return self.across(a, b)
        return _Branch(a, b, self.d.junction(*self.pair(a, b), self.ambient.vt, isat * self.values.size))

    def current(self, branch: _Branch, i: Scalar) -> None:
        self.d.current(*self.pair(branch.a, branch.b), i)
        self.power += i * branch.v

    def diode(self, branch: _Branch, i: Scalar) -> None:
        self.current(branch, i)
        self.d.admittance(branch.a, branch.b, self.d.gmin * self.values.p.m)

    def charge(self, branch: _Branch, q: Scalar) -> None:
        self.d.charge(*self.pair(branch.a, branch.b), q)

    def resistance(self, branch: _Branch, name: str, i: Scalar, conductance: Scalar) -> None:
        """A resistance whose current `i` is not linear. Its value on the card goes to the linear network."""
        at_rest = self.values.size / self.values.p[name]
        self.d.admittance(branch.a, branch.b, at_rest)
        self.d.current(*self.pair(branch.a, branch.b), i - at_rest * branch.v)
        self.d.noise(branch.a, branch.b, 4 * BOLTZMANN * self.values.heat.now * conductance, name)
        self.power += i * branch.v

    def modulated(self, branch: _Branch, name: str, factor: Scalar) -> None:
        if branch.a != branch.b:
            conductance = self.values.conductance(name) * factor
            self.resistance(branch, name, conductance * branch.v, conductance)

    def behind(self, outer: Unknown, name: str) -> Unknown:
        """The node behind a terminal's resistance."""
        inner = self.node(outer, name)
        if inner != outer and self.heated:
            self.modulated(self.across(outer, inner), name, 1.0)
        elif inner != outer:
            self.d.resistor(outer, inner, 1 / self.values.conductance(name), self.values.heat.now)
        return inner


def _base_charge(d: Builder, p: Params, early: Scalar, high_injection: Scalar) -> Scalar:
    """The base's charge over that at no bias, qb."""
    if d.nominal(g.less(p.qbm, 0.5)):
        return (early + g.power(g.power(early, 1 / p.nkf) + 4 * high_injection, p.nkf)) / 2
    return early * (1 + g.power(1 + 4 * high_injection, p.nkf)) / 2


def _transit_time(values: _VbicValues, forward: Scalar, vbc: Scalar, early: Scalar) -> Scalar:
    p = values.p
    excess = p.xtf * g.exp(g.minimum(vbc * (inverse_or_zero(p.vtf) / 1.44), 50.0))
    if not is_zero(p.itf):
        excess *= g.power(forward / (forward + p.itf * values.size), 2.0)
    return p.tf * (1 + p.qtf * early) * (1 + g.where(g.less(0.0, forward), excess, 0.0))


def _delayed(d: Builder, i: Scalar, td: Scalar) -> Scalar:
    """Excess phase: the current after a second-order Bessel filter, which is an RLC network."""
    if is_zero(td):
        return i
    ohms, first, second = 1e3, d.node("td"), d.node("td's filter")
    d.current(GROUND, first, i)
    d.admittance(first, GROUND, d.s * (td / ohms))
    d.branch(first, second, d.s * (td * ohms / 3))
    d.admittance(second, GROUND, 1 / ohms)
    return d.voltage(second) / ohms


def _emitter_diode(values: _VbicValues, v: Scalar) -> Scalar:
    """The base-emitter current, with reverse breakdown."""
    d, p, heat = values.d, values.p, values.heat
    i = values.diode("ibei", v) + values.diode("iben", v)
    if d.nominal(g.less(0.0, p.vbbe)):
        bv, vt = p.vbbe * heat.drift(p.tvbbe1, p.tvbbe2), p.nbbe * heat.drift(p.tnbbe) * values.vt
        i -= p.ibbe * values.size * (growth(d, -(v + bv) / vt, p.ibbe) - g.exp(-bv / vt))
    return i


def _avalanche(values: _VbicValues, layer: _DepletionLayer, vbc: Scalar) -> Scalar:
    """The share of the collector's current that weak avalanche adds to it."""
    p, depth = values.p, _above(layer.vj - vbc, 0.1)
    return p.avc1 * depth * g.exp(-p.avc2 * values.heat.drift(p.tavc) * g.power(depth, p.mc - 1))


def _epilayer(stamps: _Stamps, inner: _Branch, outer: _Branch) -> None:
    """Stamp the collector between the junctions bi-ci and bi-cx: its current and its stored charge."""
    values = stamps.values
    d, p, vt = values.d, values.p, values.vt
    warming = g.exp(values.activation("ea", "xis"))
    k_inner, k_outer = (injection(d, end.v, p.gamm, vt, warming) for end in (inner, outer))
    stamps.charge(inner, p.qco * values.size * (k_inner - 1))
    stamps.charge(outer, p.qco * values.size * (k_outer - 1))
    if inner.b == outer.b:
        return
    drop = inner.v - outer.v
    drive = driving_voltage(drop, k_inner, k_outer, vt)
    over_vo = inverse_or_zero(p.vo) * g.exp(-p.xvo * values.log_ratio)
    speed = drive * over_vo / (1 + over_vo * inverse_or_zero(p.hrcf) / 2 * g.sqrt(drop * drop + 0.01))
    at_rest = values.conductance("rci")
    i = at_rest * drive / g.sqrt(1 + speed * speed)
    conductance = (g.fabs(i) + 1e-10 * at_rest) / (g.fabs(drop) + 1e-10)
    stamps.resistance(_Branch(outer.b, inner.b, drop), "rci", i, conductance)


def _flicker(values: _VbicValues, branch: _Branch, i: Scalar) -> None:
    d, p = values.d, values.p
    if not is_zero(p.kfn) and not is_zero(d.omega) and not is_zero(i):
        each = g.power(g.maximum(g.fabs(i / p.m), 1e-38), p.afn) * g.where(g.less(i, 0.0), -1.0, 1.0)
        d.noise(branch.a, branch.b, p.m * p.kfn * each * g.power(2 * math.pi / d.omega, p.bfn), "flicker")


def _parasitic(
    stamps: _Stamps, layer: _DepletionLayer, base: _Branch, substrate: Unknown, vbci: Scalar
) -> None:
    """Stamp the parasitic transistor, which lies across `base`, from bx to cx."""
    values = stamps.values
    d, p = values.d, values.p
    bx, cx, _ = base
    has_emitter = not all(is_zero(p[name]) for name in ("isp", "ibeip", "ibenp", "cjep"))
    has_collector = not all(is_zero(p[name]) for name in ("isp", "ibcip", "ibcnp", "cjcp"))
    si = stamps.behind(substrate, "rs")
    bp = stamps.node(cx, "rbp") if has_emitter or has_collector or not is_zero(p.ccso) else cx
    bep = stamps.junction(bx, bp, p.isp + p.ibeip) if bp != cx else base
    bcp = stamps.junction(si, bp, p.isp + p.ibcip) if has_collector else _Branch(si, bp, 0.0)

    forward = p.wsp * values.diode("isp", bep.v) + (1 - p.wsp) * values.diode("isp", vbci)
    qb = 0.5 + g.sqrt(0.25 + forward * inverse_or_zero(p.ikp) / values.size)
    transport = (forward - values.diode("isp", bcp.v)) / qb
    ibep = values.diode("ibeip", bep.v) + values.diode("ibenp", bep.v)
    ibcp = values.diode("ibcip", bcp.v) + values.diode("ibcnp", bcp.v)
    stamps.current(_Branch(bx, si, bep.v - bcp.v), transport)
    stamps.diode(bep, ibep)
    stamps.diode(bcp, ibcp)
    stamps.modulated(_Branch(bp, cx, base.v - bep.v), "rbp", qb)
    stamps.charge(bep, p.cjep * layer.scale * layer.charge(bep.v) + p.tr * forward)
    if not is_zero(p.cjcp):
        below = _DepletionLayer(values, "s")
        stamps.charge(bcp, p.cjcp * below.scale * below.charge(bcp.v))
    d.admittance(si, bp, d.s * (p.ccso * values.size))
    shot_noise(d, bx, si, transport, "iccp")
    shot_noise(d, bx, bp, ibep, "ibep")
    _flicker(values, bep, ibep)


def _thermal_node(d: Builder, p: Params) -> Unknown:
    """The node whose voltage warms the transistor; ground if it does not heat itself."""
    node = d.terminals[4]
    if is_zero(p.rth) or not d.nominal(given_or(p, "selft", 1.0)):
        d.admittance(node, GROUND, 0.0 if is_zero(p.rth) else p.area * p.m / p.rth)
        return GROUND
    if node == GROUND and p.given("selft"):
        node = d.node("dt")
    elif node == GROUND:
        warn(f"{d.name}: rth has no effect, as in ngspice; add a thermal node, or selft=1, for self-heating")
    d.admittance(node, GROUND, (d.s * p.cth + 1 / p.rth) * (p.area * p.m))
    return node


def vbic(d: Builder, p: Params) -> None:
    """A VBIC transistor."""
    positive(d, p, "area m is isrr nf nr nei nen nci ncn nfp ncip ncnp nbbe nkf pe pc ps")
    at_least(d, p, "rcx rci rbx rbi re rs rbp vo gamm hrcf cbeo cje cbco cjc cjep cjcp ccso qco rth cth")
    at_least(d, p, "ibei iben ibci ibcn isp ibeip ibenp ibcip ibcnp vef ver ikf ikr ikp tf tr td xtf itf kfn")
    between(d, p, "wbe wsp", 0.0, 1.0)
    between(d, p, "fc", 0.0, 0.9999)
    ambient, thermal = Heat.of_junction(d, p), _thermal_node(d, p)
    values = _VbicValues(d, p, Heat(ambient.now + temperature(d, thermal), ambient.measured))
    stamps = _Stamps(values, ambient, thermal != GROUND)
    c, b, e, substrate = d.terminals[:4]
    cx, bx, ei = stamps.behind(c, "rcx"), stamps.behind(b, "rbx"), stamps.behind(e, "re")
    ci, bi = stamps.node(cx, "rci"), stamps.node(bx, "rbi")
    bei, bci = stamps.junction(bi, ei, p["is"]), stamps.junction(bi, ci, p["is"])
    bcx, rbi = stamps.junction(bi, cx, p["is"]), stamps.across(bx, bi)
    emitter, collector = _DepletionLayer(values, "e"), _DepletionLayer(values, "c")

    drift = values.heat.drift(p.tnf)
    forward = values.diode("is", bei.v, drift)
    reverse = growth(d, bci.v / (p.nr * drift * values.vt), p["is"]) - 1
    reverse *= p["is"] * p.isrr * values.size * values.warming("is") * values.warming("isrr")
    qje, qjc = emitter.charge(bei.v), collector.charge(bci.v)
    early = 1e-4 + _above(1 - 1e-4 + qje * inverse_or_zero(p.ver) + qjc * inverse_or_zero(p.vef), 1e-4)
    over_ikf = inverse_or_zero(p.ikf) * g.exp(-p.xikf * values.log_ratio)
    qb = _base_charge(d, p, early, (forward * over_ikf + reverse * inverse_or_zero(p.ikr)) / values.size)
    itzf, itzr = forward / qb, reverse / qb
    transport = _delayed(d, itzf, p.td) - itzr
    stamps.current(_Branch(ci, ei, bei.v - bci.v), transport)
    shot_noise(d, ci, ei, itzf, "ic")

    stamps.charge(bei, _transit_time(values, forward, bci.v, early) * itzf)
    for branch, share in ((bei, p.wbe), (_Branch(bx, ei, bei.v + rbi.v), 1 - p.wbe)):
        ibe = share * _emitter_diode(values, branch.v)
        stamps.diode(branch, ibe)
        stamps.charge(branch, share * p.cje * emitter.scale * emitter.charge(branch.v))
        shot_noise(d, branch.a, ei, ibe, "ib")
        _flicker(values, branch, ibe)

    ibc = values.diode("ibci", bci.v) + values.diode("ibcn", bci.v)
    stamps.diode(bci, ibc - (transport - ibc) * _avalanche(values, collector, bci.v))
    stamps.charge(bci, p.cjc * collector.scale * qjc + p.tr * reverse)
    stamps.modulated(rbi, "rbi", qb)
    _epilayer(stamps, bci, bcx)
    _parasitic(stamps, collector, _Branch(bx, cx, rbi.v + bcx.v), substrate, bci.v)
    d.admittance(b, e, d.s * (p.cbeo * values.size))
    d.admittance(b, c, d.s * (p.cbco * values.size))
    if thermal != GROUND:
        d.current(GROUND, thermal, stamps.power)


_ZERO = (
    "rcx rbx re rs vo gamm cbeo cje cbco cjc cjep cjcp ccso qco iben ibcn avc1 avc2 isp ibeip ibenp ibcip ibcnp "
    "vef ver ikf ikr ikp tf qtf xtf vtf itf tr td kfn rth cth vrt qbm vbbe "
    "xre xrbi xrci xrs xvo xrcx xrbx xrbp xikf xisr dear tnf tavc tvbbe1 tvbbe2 tnbbe xrb xrc"
)
_ENERGIES = "ea eaie eaic eais eane eanc eans eap"
_ONE = "area m hrcf nf nr wbe nei nci wsp nfp ncip afn bfn isrr nbbe"

register(
    Device(
        "vbic",
        ("collector", "base", "emitter", "substrate", "thermal"),
        vbic,
        {
            **dict.fromkeys(_ZERO.split(), 0.0), **dict.fromkeys(_ONE.split(), 1.0),
            "is": 1e-16, "ibei": 1e-18, "ibci": 1e-16, "nen": 2.0, "ncn": 2.0, "ncnp": 2.0, "nkf": 0.5,
            "rci": 0.1, "rbi": 0.1, "rbp": 0.1, "fc": 0.9, "art": 0.1, "ibbe": 1e-6, "selft": None,
            "pe": 0.75, "pc": 0.75, "ps": 0.75, "me": 0.33, "mc": 0.33, "ms": 0.33,
            "aje": -0.5, "ajc": -0.5, "ajs": -0.5, "xis": 3.0, "xii": 3.0, "xin": 3.0,
            **dict.fromkeys(_ENERGIES.split(), 1.12), **THERMAL,
        },
        main="area",
        models={"npn": (4, 9), "pnp": (4, 9)},
        optional_terminals=2,
        aliases=THERMAL_ALIASES,
        harmless=VENDOR | {"vbe_max", "vbc_max", "vce_max", "icvbe", "icvce", "vers", "vrev", "vref", "ebbe"},
        units=units(
            A="is isp ibei iben ibci ibcn ibeip ibenp ibcip ibcnp ikf ikr ikp itf ibbe",
            V="vef ver vo pe pc ps vtf vrt vbbe", Ohm="rcx rci rbx rbi re rs rbp",
            F="cje cjc cjep cjcp cbeo cbco ccso", s="tf tr td",
        ),
    )
)  # fmt: skip
