"""The vertical power MOSFET of LTspice and ngspice: a square law with weak inversion, and a body diode."""

from __future__ import annotations

import math

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import GROUND, Builder, Device, Params, Unknown, register
from hbopt.devices.physics import (
    BOLTZMANN,
    FLICKER,
    THERMAL,
    THERMAL_ALIASES,
    VENDOR,
    ZERO_CELSIUS,
    Heat,
    at_least,
    between,
    depletion_charge,
    flicker_noise,
    growth,
    junction_current,
    polarity,
    positive,
    shot_noise,
    units,
)
from hbopt.devices.semiconductors.diode import breakdown_onset
from hbopt.devices.semiconductors.fet import Direction, channel_noise, slope
from hbopt.devices.semiconductors.thermal import temperature
from hbopt.errors import InputError, warn

_COX = 3.9 * 8.854214871e-12 / 1e-7  # SPICE's default oxide in F/m^2, to which kf refers


def _softplus(x: Scalar) -> Scalar:
    above = g.less(0.0, x)
    small = g.exp(g.where(above, -x, x))
    return g.where(above, x, 0.0) + g.where(g.less(small, 1e-6), small * (1 - small / 2), g.log(1 + small))


def _gate_drain_charge(p: Params, v: Scalar) -> Scalar:
    """The integral of a capacitance that falls to cgdmin as an arc tangent, and rises to cgdmax as a tanh."""
    step, x = (p.cgdmax - p.cgdmin) / (1 + math.pi / 2), p.a * v
    accumulated = x + g.log((1 + g.exp(-2 * g.maximum(x, 0.0))) / 2)
    depleted = x * g.atan2(x, 1.0) - g.log(1 + x * x) / 2
    return (p.cgdmax - step) * v + step / p.a * g.where(g.less(0.0, x), accumulated, depleted)


def _heat_sink(d: Builder, p: Params, ambient: Heat) -> Heat:
    """Stamp the thermal network, whose voltages are in Celsius, and return the junction's temperature."""
    junction, case = d.terminals[3:]
    if GROUND in (junction, case):
        raise InputError("with 'thermal' it needs five nodes: drain, gate, source, junction and case")
    positive(d, p, "rthjc rthca")
    d.admittance(junction, case, p.m / p.rthjc)
    d.admittance(junction, GROUND, d.s * (p.cthj * p.m))
    d.admittance(case, GROUND, p.m / p.rthca)
    if d.analysis != "ac":
        d.drive(GROUND, case, (ambient.now - ZERO_CELSIUS) * (p.m / p.rthca) * d.dc)
    return Heat(ZERO_CELSIUS + temperature(d, junction), ambient.measured)


def _resistance(p: Params, name: str, heat: Heat) -> Scalar:
    """That of the drain, the gate, the source or the body, at this temperature."""
    ohms = g.maximum(p[name], 0.0)
    if name == "rd" and p.given("texp0"):
        return ohms / p.m * g.power(heat.ratio, p.texp0)
    return ohms / p.m * heat.drift(p[f"t{name}1"], p[f"t{name}2"])


def _body_diode(d: Builder, p: Params, anode: Unknown, cathode: Unknown, ambient: Heat, heat: Heat) -> Scalar:
    """Stamp the diode, and return its power."""
    cold, warming = p["is"] * p.m, g.exp(heat.activation(p.eg, p.xti) / p.n)
    isat, bv = cold * g.exp(ambient.activation(p.eg, p.xti) / p.n), None
    if p.given("bv") and not is_zero(p.bv):
        bv = breakdown_onset(g.fabs(p.bv), p.ibv * p.m, cold * warming, p.nbv, heat.vt)
        limit = breakdown_onset(g.fabs(p.bv), p.ibv * p.m, isat, p.nbv, ambient.vt)
    v = d.junction(anode, cathode, p.n * ambient.vt, isat, None if bv is None else limit)
    i = junction_current(d, v, cold, p.n * heat.vt)
    if bv is not None:
        i = g.where(g.less(v, -bv), -cold * growth(d, (v + bv) / (-p.nbv * heat.vt), cold), i)
    i *= warming
    cj = p.cjo * p.m * ambient.capacitance(p.vj, p.mj)
    d.current(anode, cathode, i)
    d.charge(anode, cathode, p.tt * i + depletion_charge(d, v, cj, ambient.potential(p.vj), p.mj, p.fc))
    d.admittance(anode, cathode, d.gmin)
    shot_noise(d, anode, cathode, i, "shot")
    return i * v


def _channel_current(p: Params, heat: Heat, vgs: Scalar, vds: Scalar, sign: float) -> Scalar:
    way = Direction.of(vds)
    softness = p.ksubthres * heat.drift(p.tksubthres1, p.tksubthres2)
    threshold = sign * p.vto - p.tcvth * heat.rise + p.subshift
    over = softness * _softplus((way.at_source(vgs, vgs - vds) - threshold) / softness)
    v = g.minimum(way.vds * p.mtriode, over)
    beta = p.kp * p.m * g.power(heat.ratio, p.mu) / g.maximum(1 + p.theta * vgs, 0.01)
    return way.sign * beta * (1 + p["lambda"] * vds) * v * (over - v / 2)


def vdmos(d: Builder, p: Params) -> None:
    """A vertical power MOSFET."""
    positive(d, p, "m ksubthres mtriode n nbv vj a")
    at_least(d, p, "kp rds rq vq is tt cjo cgs cgdmin cgdmax cthj kf")
    between(d, p, "fc", 0.0, 0.9999)
    n_type = d.model_kind != "vdmosp" and not d.nominal(p.pchan)
    pair, heated, ambient = polarity(n_type), d.nominal(p.thermal), Heat.of_junction(d, p)
    heat = _heat_sink(d, p, ambient) if heated else ambient
    outer_d, outer_g, outer_s = d.terminals[:3]
    powers = []

    def behind(outer: Unknown, name: str, extra: Scalar = 0.0) -> Unknown:
        if negative := d.nominal(g.less(p[name], 0.0)):
            warn(f"{d.name}: {name} is negative, and is taken as 0, as in ngspice")
        r = _resistance(p, name, heat) + extra
        if is_zero(r) or (is_zero(extra) and not heated):
            return d.behind(outer, r, name, heat.now)
        if negative or is_zero(p[name]):
            raise InputError("quasi-saturation (rq) needs a drain resistance rd")
        inner, at_rest = d.node(name), p.m / p[name]
        v = d.voltage(outer, inner)
        d.admittance(outer, inner, at_rest)
        d.current(outer, inner, (1 / r - at_rest) * v)
        d.noise(outer, inner, 4 * BOLTZMANN * heat.now / r, name)
        powers.append(v * v / r)
        return inner

    drift: Scalar = 0.0
    if p.given("rq") and p.given("vq") and not is_zero(p.rq):
        across = g.maximum(d.voltage(*pair(outer_d, outer_s)), 0.0)
        drift = p.rq / p.m * g.power(heat.ratio, p.texp1) * across / g.maximum(across + p.vq, 1e-12)
    drain, gate, source = behind(outer_d, "rd", drift), behind(outer_g, "rg"), behind(outer_s, "rs")
    powers.append(_body_diode(d, p, *pair(behind(outer_s, "rb"), outer_d), ambient, heat))

    vgs, vds = d.voltage(*pair(gate, source)), d.voltage(*pair(drain, source))

    def law(vgs: Scalar) -> Scalar:
        return _channel_current(p, heat, vgs, vds, 1.0 if n_type else -1.0)

    ids = law(vgs)
    d.current(*pair(drain, source), ids)
    d.admittance(gate, source, d.s * (p.cgs * p.m))
    d.charge(*pair(gate, drain), p.m * _gate_drain_charge(p, vgs - vds))
    if not is_zero(p.rds):
        d.resistor(outer_d, outer_s, p.rds / p.m, ambient.now)
    if heated:
        d.current(GROUND, d.terminals[3], ids * vds + g.total(powers))
    if d.analysis == "ac":
        channel_noise(d, drain, source, 2 / 3 * slope(law, vgs), heat.now)
        flicker_noise(d, drain, source, ids, p.kf / _COX**2, p.af, p.m)


_ZERO = (
    "pchan thermal vto lambda theta subshift rd rs rg rb rds rq vq cgs cgdmin cgdmax cjo tt tcvth "
    "trd1 trd2 trg1 trg2 trs1 trs2 trb1 trb2 tksubthres1 tksubthres2"
)
# Catalogue values and ratings. phi has no effect, as the body is tied to the source.
_UNUSED = (
    "vds ron qg phi icvds icvgs vgs_max vgd_max vds_max vgsr_max vgdr_max pd_max id_max idr_max te_max "
    "rth_ext derating"
)

register(
    Device(
        "vdmos",
        ("drain", "gate", "source", "junction", "case"),
        vdmos,
        {
            "m": 1.0, "kp": 1.0, "mtriode": 1.0, "ksubthres": 0.1, "a": 1.0, **dict.fromkeys(_ZERO.split(), 0.0),
            "is": 1e-14, "n": 1.0, "vj": 0.8, "mj": 0.5, "fc": 0.5, "bv": None, "ibv": 1e-10, "nbv": 1.0,
            "mu": -1.5, "texp0": None, "texp1": 0.3, "eg": 1.11, "xti": 3.0,
            "rthjc": 1.0, "rthca": 1000.0, "cthj": 1e-5, "nchan": 0.0, **THERMAL, **FLICKER,
        },
        models={"vdmos": (1,), "vdmosn": (1,), "vdmosp": (1,)},
        optional_terminals=2,
        aliases={"vth0": "vto", "vt0": "vto", "vtotc": "tcvth", "bex": "mu", "pb": "vj", **THERMAL_ALIASES},
        harmless=VENDOR | set(_UNUSED.split()),
        flags=frozenset({"nchan", "pchan", "thermal"}),
        units=units(V="vto bv vj vq", Ohm="rd rs rg rb rds rq", F="cgs cgdmin cgdmax cjo", A="is ibv", s="tt"),
    )
)  # fmt: skip
