"""The SPICE junction diode, with ngspice's sidewall, recombination, tunnelling and knee terms."""

from __future__ import annotations

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import Builder, Device, Params, register
from hbopt.devices.physics import (
    FLICKER,
    ROOM,
    THERMAL,
    THERMAL_ALIASES,
    VENDOR,
    Heat,
    at_least,
    between,
    depletion_charge,
    flicker_noise,
    given_or,
    growth,
    inverse_or_zero,
    positive,
    recombination_current,
    reverse_tail,
    shot_noise,
    units,
)
from hbopt.errors import InputError


def _rated_breakdown(d: Builder, p: Params, heat: Heat) -> Scalar:
    bv = p.bv * (1 - p.tcv * heat.rise) if d.nominal(p.tlev) else p.bv - p.tcv * heat.rise
    return bv * heat.drift(p.tbv1, p.tbv2)


def _breakdown(d: Builder, p: Params, heat: Heat, isat: Scalar, nbv: Scalar) -> Scalar | None:
    """The voltage at which the breakdown exponential starts, so that ibv flows at bv."""
    if not p.given("bv") or is_zero(p.bv):
        return None
    positive(d, p, "bv")
    bv = _rated_breakdown(d, p, heat)
    ratio = g.div(p.ibv * p.m, isat)
    start = bv - nbv * heat.vt * g.log(1 + ratio)
    for _ in range(3):
        start = bv - nbv * heat.vt * g.log(ratio + 1 - start / heat.vt)
    return g.where(g.less(ratio, bv / heat.vt), bv, start)


def _current(d: Builder, v: Scalar, isat: Scalar, vt: Scalar, bv: Scalar | None, vt_bv: Scalar) -> Scalar:
    """The junction's current. The forward and breakdown regions share one exponential."""
    if is_zero(isat):
        return 0.0
    x = v / vt
    broken = 0.0 if bv is None else g.less(v, -bv)
    rising = growth(d, x if bv is None else g.where(broken, (v + bv) * (-1 / vt_bv), x), isat)
    return isat * g.where(broken, -rising, g.where(g.less(x, -3.0), reverse_tail(x), rising) - 1)


def _knee(i: Scalar, forward: Scalar, reverse: Scalar) -> Scalar:
    """The current under high injection: above a knee, it grows as the root of the ideal one."""
    if is_zero(forward) and is_zero(reverse):
        return i
    excess = i * g.where(g.less(0.0, i), inverse_or_zero(forward), -inverse_or_zero(reverse))
    return i / (1 + g.sqrt(g.maximum(excess, 1e-30)))


def _layer(
    d: Builder, p: Params, heat: Heat, cj: Scalar, vj: Scalar, m: Scalar, tcj: Scalar, tvj: Scalar
) -> tuple[Scalar, Scalar]:
    """A depletion layer's zero-bias capacitance and potential, at temperature."""
    if d.nominal(p.tlevc):
        return cj * (1 + tcj * (heat.now - ROOM)), vj - tvj * (heat.now - ROOM)
    return cj * heat.capacitance(vj, m), heat.potential(vj)


def diode(d: Builder, p: Params) -> None:
    """A junction diode."""
    positive(d, p, "area m n nr ns ntun nbvl vj php")
    at_least(d, p, "is jsw isr rs cjo cjp tt ibv ibvl ikf ikr pj kf")
    between(d, p, "fc fcs", 0.0, 0.9999)
    if d.nominal(p.tlev) not in (0, 1) or d.nominal(p.tlevc) not in (0, 1):
        raise InputError("tlev and tlevc must be 0 or 1")
    heat = Heat.of_junction(d, p)
    area, edge, vt = p.area * p.m, p.pj * p.m, heat.vt
    activation = heat.activation(p.eg, p.xti)
    isat = p["is"] * area * g.exp(activation / p.n)
    side = p.jsw * edge * g.exp(activation / p.ns)
    nbv = given_or(p, "nbv", p.n)
    bv = _breakdown(d, p, heat, isat, nbv)
    grading = p.mj * heat.drift(p.tm1, p.tm2)
    cj, vj = _layer(d, p, heat, p.cjo * area, p.vj, grading, p.cta, p.tpb)
    cj_side, vj_side = _layer(d, p, heat, p.cjp * edge, p.php, p.mjsw, p.ctp, p.tphp)

    outer, cathode = d.terminals
    anode = d.behind(outer, p.rs * heat.drift(p.trs, p.trs2) / area, "rs", heat.now)
    v = d.junction(anode, cathode, p.n * vt, isat, bv)

    if p.given("ns"):
        i = _current(d, v, isat, p.n * vt, bv, nbv * vt) + _current(d, v, side, p.ns * vt, bv, nbv * vt)
    else:
        i = _current(d, v, isat + side, p.n * vt, bv, nbv * vt)
    if not is_zero(p.isr):
        isr = p.isr * area * g.exp(activation / p.nr)
        i += recombination_current(d, v, isr, p.nr * vt, vj, grading)
    tunnel = (p.jtun * area + p.jtunsw * edge) * g.exp(heat.activation(p.keg * p.eg, p.xtitun) / p.ntun)
    if not is_zero(tunnel):
        i -= tunnel * (growth(d, v / (-p.ntun * vt), tunnel) - 1)
    if bv is not None and not is_zero(p.ibvl):
        # PSpice's soft knee, less its value at no voltage, where a diode cannot supply a current.
        soft, rated = p.ibvl * area, _rated_breakdown(d, p, heat)
        i -= soft * (growth(d, (v + rated) / (-p.nbvl * vt), soft) - g.exp(-rated / (p.nbvl * vt)))
    i = _knee(i, p.ikf * heat.drift(p.tikf) * area, p.ikr * area)

    q = p.tt * heat.drift(p.ttt1, p.ttt2) * i
    q += depletion_charge(d, v, cj, vj, grading, p.fc) + depletion_charge(
        d, v, cj_side, vj_side, p.mjsw, p.fcs
    )
    d.current(anode, cathode, i)
    d.charge(anode, cathode, q)
    d.admittance(anode, cathode, d.gmin)
    shot_noise(d, anode, cathode, i, "shot")
    flicker_noise(d, anode, cathode, i, p.kf, p.af, p.m)


_DRIFTS = "tlev tlevc trs trs2 ttt1 ttt2 tm1 tm2 tcv tbv1 tbv2 tikf cta ctp tpb tphp"
_RATINGS = "iave vpk ipk irms diss fv_max bv_max id_max te_max pd_max"

register(
    Device(
        "diode",
        ("anode", "cathode"),
        diode,
        {
            "area": 1.0, "m": 1.0, "pj": 0.0,
            "is": 1e-14, "n": 1.0, "rs": 0.0, "isr": 0.0, "nr": 2.0, "ikf": 0.0, "ikr": 0.0,
            "jsw": 0.0, "ns": 1.0, "bv": None, "ibv": 1e-3, "nbv": None, "ibvl": 0.0, "nbvl": 1.0,
            "jtun": 0.0, "jtunsw": 0.0, "ntun": 30.0, "xtitun": 3.0, "keg": 1.0,
            "tt": 0.0, "cjo": 0.0, "vj": 1.0, "mj": 0.5, "fc": 0.5,
            "cjp": 0.0, "php": 1.0, "mjsw": 0.33, "fcs": 0.5,
            "eg": 1.11, "xti": 3.0, **dict.fromkeys(_DRIFTS.split(), 0.0), **THERMAL, **FLICKER,
        },
        main="area",
        models={"d": (1,)},
        aliases={
            "js": "is", "isw": "jsw", "cj0": "cjo", "cj": "cjo", "pb": "vj", "cjsw": "cjp", "vjsw": "php",
            "ik": "ikf", "ib": "ibv", "vb": "bv", "nz": "nbv", "trs1": "trs", "ctc": "cta", "tvj": "tpb",
            **THERMAL_ALIASES, "perim": "pj",
        },
        harmless=VENDOR | set(_RATINGS.split()),
        units=units(A="is isr ikf ikr ibv ibvl", Ohm="rs", V="bv vj php", F="cjo", s="tt"),
    )
)  # fmt: skip
