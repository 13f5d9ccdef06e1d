"""SPICE's MOSFETs of levels 1 to 3: what surrounds their channels, with Meyer's gate capacitances."""

from __future__ import annotations

import functools
from collections.abc import Callable

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import Builder, Device, Params, Unknown, register
from hbopt.devices.physics import (
    BOLTZMANN,
    CHARGE,
    FLICKER,
    THERMAL,
    THERMAL_ALIASES,
    VENDOR,
    Heat,
    at_least,
    band_gap,
    between,
    depletion_charge,
    flicker_noise,
    given_or,
    junction_current,
    nonzero,
    polarity,
    positive,
    units,
)
from hbopt.devices.semiconductors.fet import Direction, Rates, channel_noise, slope
from hbopt.devices.semiconductors.mos_channels import (
    SILICON,
    VACUUM,
    Channel,
    Process,
    level1,
    level2,
    level3,
)
from hbopt.errors import InputError

_OXIDE = 3.9 * VACUUM
_INTRINSIC = 1.45e10  # carriers per cubic centimetre


def _process(d: Builder, p: Params, level: int) -> Process:
    """The model's parameters at the element's temperature and size, with an n-channel device's signs."""
    heat = Heat.of_junction(d, p)
    sign = -1.0 if d.model_kind == "pmos" else 1.0
    has_oxide = nonzero(d, p.tox)
    cox = _OXIDE / p.tox if has_oxide else 0.0
    kp, phi, gamma, vto = p.kp, p.phi, p.gamma, sign * p.vto
    gap = band_gap(heat.measured)
    if has_oxide:
        kp = given_or(p, "kp", 1e-4 * p.u0 * cox)
    if has_oxide and p.given("nsub") and not is_zero(p.nsub):
        if not d.nominal(g.less(_INTRINSIC, p.nsub)):
            raise InputError(f"nsub must be above silicon's intrinsic {_INTRINSIC:g} per cubic centimetre")
        fermi = BOLTZMANN / CHARGE * heat.measured * g.log(p.nsub / _INTRINSIC)
        if level == 3:  # only here does ngspice move the intrinsic density from 300 K to tnom
            warmer = heat.measured / 300
            fermi -= gap / 2 * (warmer - 1) + 1.5 * BOLTZMANN / CHARGE * heat.measured * g.log(warmer)
        phi = given_or(p, "phi", g.maximum(2 * fermi, 0.1))
        gamma = given_or(p, "gamma", g.sqrt(2e6 * SILICON * CHARGE * p.nsub) / cox)
        gate = -sign * p.tpg * gap / 2 if d.nominal(p.tpg) else -0.05 - gap / 2
        flat_band = gate - sign * phi / 2 - 1e4 * CHARGE * p.nss / cox
        vto = sign * p.vto if p.given("vto") else sign * flat_band + gamma * g.sqrt(phi) + phi

    length, width = p.l - 2 * p.ld, p.w - 2 * p.wd
    if level == 3:
        length, width, vto = length + p.xl, width + p.xw, vto + sign * p.delvto
    for size, name in ((length, "length, l - 2 ld"), (width, "width, w - 2 wd")):
        if not d.nominal(g.less(0.0, size)):
            raise InputError(f"the channel's {name}, must be above 0")
    warm_phi = heat.potential(phi)
    if not d.nominal(g.less(0.0, warm_phi)):
        raise InputError("phi falls to 0 at this temperature")
    built_in = vto - gamma * g.sqrt(phi) + (sign * _narrowing(heat) + warm_phi - phi) / 2
    beta = kp * g.power(heat.ratio, -1.5) * width * p.m / length
    return Process(heat, length, width, cox, beta, gamma, warm_phi, built_in)


def _narrowing(heat: Heat) -> Scalar:
    """How much narrower the band gap is than at tnom."""
    return 0.0 if is_zero(heat.rise) else band_gap(heat.measured) - band_gap(heat.now)


def _bulk_junction(d: Builder, p: Params, heat: Heat, nodes: tuple[Unknown, Unknown], end: str) -> Scalar:
    """Stamp the junction under the drain ("d") or the source ("s"), and return its voltage."""
    if nodes[0] == nodes[1]:
        return 0.0
    area = p[f"a{end}"]
    leakage = g.exp((band_gap(heat.measured) * (heat.ratio - 1) + _narrowing(heat)) / (p.n * heat.vt))
    isat = (p.js * area if nonzero(d, p.js * p.ad * p["as"]) else p["is"]) * p.m * leakage
    v = d.junction(*nodes, p.n * heat.vt, isat) if nonzero(d, isat) else d.voltage(*nodes)
    i = junction_current(d, v, isat, p.n * heat.vt)
    q = p.tt * i
    bottom = (given_or(p, f"cb{end}", p.cj * area), p.pb, p.mj)
    for c, pb, m in (bottom, (p.cjsw * p[f"p{end}"], given_or(p, "pbsw", p.pb), p.mjsw)):
        q += depletion_charge(d, v, c * p.m * heat.capacitance(pb, m), heat.potential(pb), m, p.fc)
    d.current(*nodes, i)
    d.charge(*nodes, q)
    d.admittance(*nodes, d.gmin)
    return v


def _meyer(oxide: Scalar, phi: Scalar, channel: Channel, vds: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The gate's capacitances to the acting source, the acting drain and the bulk."""
    to_bulk = g.minimum(g.maximum(-channel.over / phi, 0.0), 1.0)
    inverted = 2 / 3 * oxide * g.maximum(1 - 2 * to_bulk, 0.0)
    vdsat = g.maximum(channel.vdsat, 0.025)
    at_source = vdsat / (2 * vdsat - g.minimum(vds, vdsat))
    return inverted * at_source * (2 - at_source), inverted * (1 - at_source * at_source), oxide * to_bulk


def _mosfet(level: int, law: Callable[..., Channel], d: Builder, p: Params) -> None:
    """A MOSFET whose channel follows `law`."""
    positive(d, p, "m w l phi pb n" + ("", " tox u0 neff", " tox u0")[level - 1])
    at_least(d, p, "kp gamma rd rs rg rb rds rsh nrd nrs is js cbd cbs cj cjsw cgso cgdo cgbo tox tt kf")
    at_least(d, p, "ad as pd ps" + ("", " xj vmax nfs", " xj vmax nfs kappa")[level - 1])
    between(d, p, "fc", 0.0, 0.9999)
    process = _process(d, p, level)
    t, pair = process.heat.now, polarity(d.model_kind != "pmos")
    resistances = (given_or(p, "rd", p.rsh * p.nrd), p.rg, given_or(p, "rs", p.rsh * p.nrs), p.rb)
    drain, gate, source, bulk = (
        d.behind(node, r / p.m, label, t)
        for node, r, label in zip(d.terminals, resistances, ("rd", "rg", "rs", "rb"), strict=True)
    )
    vbs = _bulk_junction(d, p, process.heat, pair(bulk, source), "s")
    vbd = _bulk_junction(d, p, process.heat, pair(bulk, drain), "d")
    vgs = 0.0 if gate == source else d.voltage(*pair(gate, source))
    vgd = vgs - vbs + vbd
    way = Direction.of(vbs - vbd)

    def channel_at(vg: Scalar) -> Channel:
        return law(p, process, vg, way.vds, way.at_source(vbs, vbd))

    vg, area = way.at_source(vgs, vgd), process.width * process.length
    channel = channel_at(vg)
    d.current(*pair(drain, source), way.sign * channel.current)
    if not is_zero(p.rds):
        d.resistor(drain, source, p.rds / p.m, t)
    if d.analysis == "ac":
        channel_noise(d, drain, source, 2 / 3 * slope(lambda vg: channel_at(vg).current, vg), t)
        cox = _OXIDE / 1e-7 if is_zero(process.cox) else process.cox
        flicker_noise(d, drain, source, way.sign * channel.current, p.kf / (area * cox * cox), p.af, p.m)

    overlaps = (p.cgso * process.width, p.cgdo * process.width, p.cgbo * process.length)
    for node, overlap in zip((source, drain, bulk), overlaps, strict=True):
        if not is_zero(overlap):
            d.admittance(gate, node, d.s * (overlap * p.m))
    if not is_zero(oxide := process.cox * area * p.m):
        near, far, under = _meyer(oxide, process.phi, channel, way.vds)
        rates = Rates(d, d.typical(oxide))
        ends = ((source, way.at_source(near, far), vgs), (drain, way.at_source(far, near), vgd))
        for node, c, v in (*ends, (bulk, under, vgs - vbs)):
            rates.current(*pair(gate, node), c, pair(gate, node), v)


def _register(level: int, law: Callable[..., Channel], zero: str, unused: str = "", **own: float) -> None:
    zero += " vto gamma rd rs rg rb rds rsh js tt cbd cbs cj cjsw cgso cgdo cgbo ld wd nss ad as pd ps"
    shared = {
        "w": 1e-4, "l": 1e-4, "m": 1.0, "nrd": 1.0, "nrs": 1.0, **dict.fromkeys(zero.split(), 0.0),
        "kp": 2e-5, "phi": 0.6, "is": 1e-14, "n": 1.0, "pb": 0.8, "pbsw": None, "mj": 0.5, "mjsw": 0.33,
        "fc": 0.5, "u0": 600.0, "nsub": None, "tpg": 1.0, **THERMAL, **FLICKER,
    }  # fmt: skip
    register(
        Device(
            f"mos{level}",
            ("drain", "gate", "source", "bulk"),
            functools.partial(_mosfet, level, law),
            shared | own,
            models={"nmos": (level,), "pmos": (level,)},
            aliases={"vt0": "vto", "uo": "u0", "delvt0": "delvto", **THERMAL_ALIASES},
            harmless=VENDOR | {"icvds", "icvgs", "icvbs", *unused.split()},
            units=units(
                m="w l ld wd tox xj", V="vto phi pb", Ohm="rd rs rg rb rds", F="cbd cbs", A="is", s="tt"
            ),
        )
    )


# Vendors' cards often hold another level's values, which no SPICE uses at this one.
_register(1, level1, "lambda tox", "xj delta uexp ucrit utra vmax nfs neff theta eta kappa", mjsw=0.5)
_register(2, level2, "lambda delta uexp vmax xj nfs", "utra theta eta kappa", tox=1e-7, ucrit=1e4, neff=1.0)
_register(
    3, level3, "delta theta eta vmax xj nfs xl xw delvto", "lambda utra uexp ucrit neff", tox=1e-7, kappa=0.2
)
