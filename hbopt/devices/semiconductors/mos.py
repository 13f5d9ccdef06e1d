"""SPICE's level 1 MOSFET (Shichman and Hodges, 1968), with Meyer's gate capacitances as in ngspice."""

from __future__ import annotations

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
from hbopt.errors import InputError

_VACUUM = 8.854214871e-12  # SPICE's value of the permittivity
_OXIDE, _SILICON = 3.9 * _VACUUM, 11.7 * _VACUUM
_INTRINSIC = 1.45e10  # carriers per cubic centimetre


class _MosValues:
    """The model's parameters at the element's temperature and size, with an n-channel device's signs."""

    def __init__(self, d: Builder, p: Params) -> None:
        heat = self.heat = Heat.of_junction(d, p)
        sign = -1.0 if d.model_kind == "pmos" else 1.0
        has_oxide = nonzero(d, p.tox)
        cox = _OXIDE / p.tox if has_oxide else 0.0
        kp, phi, gamma, vto = p.kp, p.phi, p.gamma, sign * p.vto
        gap = band_gap(heat.measured)
        if has_oxide:
            kp = given_or(p, "kp", 1e-4 * p.u0 * cox)
        if has_oxide and p.given("nsub"):
            if not d.nominal(g.less(_INTRINSIC, p.nsub)):
                raise InputError(
                    f"nsub must be above silicon's intrinsic {_INTRINSIC:g} per cubic centimetre"
                )
            fermi = BOLTZMANN / CHARGE * heat.measured * g.log(p.nsub / _INTRINSIC)
            phi = given_or(p, "phi", g.maximum(2 * fermi, 0.1))
            gamma = given_or(p, "gamma", g.sqrt(2e6 * _SILICON * CHARGE * p.nsub) / cox)
            gate = -sign * p.tpg * gap / 2 if d.nominal(p.tpg) else -0.05 - gap / 2
            flat_band = gate - sign * phi / 2 - 1e4 * CHARGE * p.nss / cox
            vto = sign * p.vto if p.given("vto") else sign * flat_band + gamma * g.sqrt(phi) + phi

        self.length = p.l - 2 * p.ld
        if not d.nominal(g.less(0.0, self.length)):
            raise InputError("the channel's length, l - 2 ld, must be above 0")
        self.gamma, self.phi = gamma, heat.potential(phi)
        if not d.nominal(g.less(0.0, self.phi)):
            raise InputError("phi falls to 0 at this temperature")
        narrowing = 0.0 if is_zero(heat.rise) else gap - band_gap(heat.now)
        self.built_in = vto - gamma * g.sqrt(phi) + (sign * narrowing + self.phi - phi) / 2
        self.beta = kp * g.power(heat.ratio, -1.5) * p.w * p.m / self.length
        self.oxide = cox * p.w * p.m * self.length
        self.flicker = p.kf / (p.w * self.length * g.power(cox if has_oxide else _OXIDE / 1e-7, 2.0))
        self.leakage = g.exp((gap * (heat.ratio - 1) + narrowing) / (p.n * heat.vt))


def _bulk_junction(
    d: Builder, p: Params, values: _MosValues, nodes: tuple[Unknown, Unknown], end: str
) -> Scalar:
    """Add the junction under the drain ("d") or the source ("s"), and return its voltage."""
    if nodes[0] == nodes[1]:
        return 0.0
    heat, area = values.heat, p[f"a{end}"]
    isat = (p.js * area if nonzero(d, p.js * p.ad * p["as"]) else p["is"]) * p.m * values.leakage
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


def _meyer(values: _MosValues, over: Scalar, vds: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The gate's capacitances to the acting source, the acting drain and the bulk."""
    to_bulk = g.minimum(g.maximum(-over / values.phi, 0.0), 1.0)
    channel = 2 / 3 * values.oxide * g.maximum(1 - 2 * to_bulk, 0.0)
    vdsat = g.maximum(over, 0.025)
    at_source = vdsat / (2 * vdsat - g.minimum(vds, vdsat))
    return (
        channel * at_source * (2 - at_source),
        channel * (1 - at_source * at_source),
        values.oxide * to_bulk,
    )


def mos1(d: Builder, p: Params) -> None:
    """A level 1 MOSFET."""
    positive(d, p, "m w l phi pb n")
    at_least(d, p, "kp gamma rd rs rg rb rds rsh nrd nrs is js cbd cbs cj cjsw cgso cgdo cgbo tox tt kf")
    at_least(d, p, "ad as pd ps")
    between(d, p, "fc", 0.0, 0.9999)
    values = _MosValues(d, p)
    t, pair = values.heat.now, polarity(d.model_kind != "pmos")
    resistances = (given_or(p, "rd", p.rsh * p.nrd), p.rg, given_or(p, "rs", p.rsh * p.nrs), p.rb)
    drain, gate, source, bulk = (
        d.behind(node, r / p.m, label, t)
        for node, r, label in zip(d.terminals, resistances, ("rd", "rg", "rs", "rb"), strict=True)
    )
    vbs = _bulk_junction(d, p, values, pair(bulk, source), "s")
    vbd = _bulk_junction(d, p, values, pair(bulk, drain), "d")
    vgs = 0.0 if gate == source else d.voltage(*pair(gate, source))
    vgd = vgs - vbs + vbd
    way = Direction.of(vbs - vbd)

    vb, root = way.at_source(vbs, vbd), g.sqrt(values.phi)
    depth = g.where(g.less(0.0, vb), g.maximum(root - vb / (2 * root), 0.0), g.sqrt(g.fabs(values.phi - vb)))
    over = way.at_source(vgs, vgd) - values.built_in - values.gamma * depth

    def law(over: Scalar) -> Scalar:
        over = g.maximum(over, 0.0)
        v = g.minimum(way.vds, over)
        return values.beta * (1 + p["lambda"] * way.vds) * v * (over - v / 2)

    ids = law(over)
    d.current(*pair(drain, source), way.sign * ids)
    if not is_zero(p.rds):
        d.resistor(drain, source, p.rds / p.m, t)
    if d.analysis == "ac":
        channel_noise(d, drain, source, 2 / 3 * slope(law, over), t)
        flicker_noise(d, drain, source, ids, values.flicker, p.af, p.m)

    for node, overlap in ((source, p.cgso * p.w), (drain, p.cgdo * p.w), (bulk, p.cgbo * values.length)):
        if not is_zero(overlap):
            d.admittance(gate, node, d.s * (overlap * p.m))
    if not is_zero(values.oxide):
        near, far, under = _meyer(values, over, way.vds)
        rates = Rates(d, d.typical(values.oxide))
        ends = ((source, way.at_source(near, far), vgs), (drain, way.at_source(far, near), vgd))
        for node, c, v in (*ends, (bulk, under, vgs - vbs)):
            rates.current(*pair(gate, node), c, pair(gate, node), v)


_ZERO = "vto gamma lambda rd rs rg rb rds rsh js tt cbd cbs cj cjsw cgso cgdo cgbo tox ld nss ad as pd ps"

register(
    Device(
        "mos1",
        ("drain", "gate", "source", "bulk"),
        mos1,
        {
            "w": 1e-4, "l": 1e-4, "m": 1.0, "nrd": 1.0, "nrs": 1.0, **dict.fromkeys(_ZERO.split(), 0.0),
            "kp": 2e-5, "phi": 0.6, "is": 1e-14, "n": 1.0, "pb": 0.8, "pbsw": None, "mj": 0.5, "mjsw": 0.5,
            "fc": 0.5, "u0": 600.0, "nsub": None, "tpg": 1.0, **THERMAL, **FLICKER,
        },
        models={"nmos": (1,), "pmos": (1,)},
        aliases={"vt0": "vto", "uo": "u0", **THERMAL_ALIASES},
        harmless=VENDOR | {"icvds", "icvgs", "icvbs"},
        units=units(m="w l ld tox", V="vto phi pb", Ohm="rd rs rg rb rds", F="cbd cbs", A="is", s="tt"),
    )
)  # fmt: skip
