"""The SPICE junction diode, with ngspice's sidewall, recombination, tunnelling and knee terms."""

from __future__ import annotations

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import Builder, Device, Params, register
from hbopt.devices.physics import (
    ETA0,
    FLICKER,
    LIGHT,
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
    junction_current,
    positive,
    recombination_current,
    reverse_tail,
    shot_noise,
    units,
)
from hbopt.errors import InputError, warn

_ONSET = 500.0  # how much steeper than the forward current a breakdown sets in that would reach 0 V
_LEAST_CURRENT = 1e-28  # stands in for is=0 in the breakdown, as in ngspice
_OXIDE = 3.9 / (ETA0 * LIGHT)  # its permittivity, F/m


def _rated_breakdown(d: Builder, p: Params, heat: Heat) -> Scalar:
    bv = g.fabs(p.bv)
    bv = bv * (1 - p.tcv * heat.rise) if d.nominal(p.tlev) else bv - p.tcv * heat.rise
    return bv * heat.drift(p.tbv1, p.tbv2)


def _breakdown(d: Builder, p: Params, heat: Heat, isat: Scalar, ibv: Scalar, nbv: Scalar) -> Scalar:
    """Where the breakdown exponential starts, so that `ibv` flows at bv."""
    if d.nominal(g.less(p.bv, 0.0)):
        warn(f"{d.name}: bv is negative, and its magnitude is used")
    if d.nominal(g.less(p.ibv, 0.0)):
        warn(
            f"{d.name}: ibv is negative, so breakdown starts at bv with the saturation current, as in ngspice"
        )
    return breakdown_onset(_rated_breakdown(d, p, heat), ibv, isat, nbv, heat.vt)


def breakdown_onset(bv: Scalar, ibv: Scalar, isat: Scalar, nbv: Scalar, vt: Scalar) -> Scalar:
    """The reverse voltage at which the breakdown current is `isat`, so that it is `ibv` at `bv`."""
    ratio = g.div(g.maximum(ibv, 0.0), isat)
    start = bv - nbv * vt * g.log(1 + ratio)
    for _ in range(3):
        start = bv - nbv * vt * g.log(g.maximum(ratio + 1 - start / vt, 1.0))
    return g.where(g.less(ratio, bv / vt), bv, start)


def _current(d: Builder, v: Scalar, isat: Scalar, vt: Scalar, bv: Scalar | None, vt_bv: Scalar) -> Scalar:
    """Forward, reverse and breakdown regions; the first and last share one exponential.

    The forward law holds down to -3 vt, even if a soft breakdown reaches further. SPICE's current jumps
    there. Here it rises very steeply instead, so that every circuit has a solution.
    """
    if is_zero(isat):
        return 0.0
    x = v / vt
    if bv is None:
        return junction_current(d, v, isat, vt)
    broken, depth = g.less(v, -g.maximum(bv, 3 * vt)), (v + bv) * (-1 / vt_bv)
    if d.nominal(g.less(bv, 3 * vt + 0.2)):
        depth = g.minimum(depth, (x + 3) * -_ONSET)
    rising = growth(d, g.where(broken, depth, x), isat)
    return isat * g.where(broken, -rising, g.where(g.less(x, -3.0), reverse_tail(x), rising) - 1)


def _size(d: Builder, p: Params) -> tuple[Scalar, Scalar]:
    """The area and the perimeter of one diode. At level 3 they may come from its width and length."""
    if not (p.given("w") or p.given("l")):
        return p.area, p.pj
    if d.data.get("level") != 3 or not (p.given("w") and p.given("l")):
        raise InputError("w and l go together, and belong to a model of level 3")
    positive(d, p, "w l")
    return p.w * p.l, 2 * (p.w + p.l)


def _wiring(p: Params) -> Scalar:
    """Level 3's capacitance of the metal and the polysilicon over the oxide, whose thicknesses are in angstroms."""
    plates = (p.wm + p.xm) * (p.lm + p.xm) / p.xom + (p.wp + p.xp) * (p.lp + p.xp) / p.xoi
    return _OXIDE * 1e10 * plates * p.m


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
    positive(d, p, "area m n nr ns ntun nbvl vj php xom xoi")
    at_least(d, p, "is jsw isr rs cjo cjp tt ibvl ikf ikr pj kf")
    between(d, p, "fc fcs", -1.0, 0.9999)
    if d.nominal(p.tlev) not in (0, 1, 2) or d.nominal(p.tlevc) not in (0, 1):
        raise InputError("tlev must be 0, 1 or 2, and tlevc 0 or 1")
    heat = Heat.of_junction(d, p)
    area, edge, vt = *(size * p.m for size in _size(d, p)), heat.vt
    breaks = p.given("bv") and not is_zero(p.bv)
    activation = heat.activation(p.eg, p.xti)
    isat = (_LEAST_CURRENT if breaks and is_zero(p["is"]) else p["is"]) * area * g.exp(activation / p.n)
    side = p.jsw * edge * g.exp(activation / p.ns)
    nbv = given_or(p, "nbv", p.n)
    ibv = p.ibv * (area if d.data.get("level") == 3 else p.m)
    bv = _breakdown(d, p, heat, isat, ibv, nbv) if breaks else None
    grading = p.mj * heat.drift(p.tm1, p.tm2)
    cj, vj = _layer(d, p, heat, p.cjo * area, p.vj, grading, p.cta, p.tpb)
    cj_side, vj_side = _layer(d, p, heat, p.cjp * edge, p.php, p.mjsw, p.ctp, p.tphp)

    outer, cathode = d.terminals
    anode = d.behind(outer, p.rs * heat.drift(p.trs, p.trs2) / area, "rs", heat.now)
    v = d.junction(anode, cathode, p.n * vt, isat, None if bv is None else g.maximum(bv, 3 * p.n * vt))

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
    d.admittance(anode, cathode, d.s * _wiring(p) + d.gmin)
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
            "area": 1.0, "m": 1.0, "pj": 0.0, "w": None, "l": None,
            **dict.fromkeys(("wm", "lm", "wp", "lp", "xm", "xp"), 0.0), "xom": 1e4, "xoi": 1e4,
            "is": 1e-14, "n": 1.0, "rs": 0.0, "isr": 0.0, "nr": 2.0, "ikf": 0.0, "ikr": 0.0,
            "jsw": 0.0, "ns": 1.0, "bv": None, "ibv": 1e-3, "nbv": None, "ibvl": 0.0, "nbvl": 1.0,
            "jtun": 0.0, "jtunsw": 0.0, "ntun": 30.0, "xtitun": 3.0, "keg": 1.0,
            "tt": 0.0, "cjo": 0.0, "vj": 1.0, "mj": 0.5, "fc": 0.5,
            "cjp": 0.0, "php": 1.0, "mjsw": 0.33, "fcs": 0.5,
            "eg": 1.11, "xti": 3.0, **dict.fromkeys(_DRIFTS.split(), 0.0), **THERMAL, **FLICKER,
        },
        main="area",
        models={"d": (1, 2, 3)},
        aliases={
            "js": "is", "isw": "jsw", "cj0": "cjo", "cj": "cjo", "pb": "vj", "cjsw": "cjp", "vjsw": "php",
            "ik": "ikf", "ib": "ibv", "vb": "bv", "nz": "nbv", "trs1": "trs", "ctc": "cta", "tvj": "tpb",
            **THERMAL_ALIASES, "perim": "pj",
        },
        harmless=VENDOR | set(_RATINGS.split()),
        units=units(A="is isr ikf ikr ibv ibvl", Ohm="rs", V="bv vj php", F="cjo", s="tt"),
    )
)  # fmt: skip
