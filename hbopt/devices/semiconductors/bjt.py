"""The Gummel-Poon bipolar transistor, as ngspice has it, with Kull's quasi-saturation."""

from __future__ import annotations

import math

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import Builder, Device, Params, Unknown, register
from hbopt.devices.physics import (
    BOLTZMANN,
    FLICKER,
    THERMAL,
    THERMAL_ALIASES,
    VENDOR,
    Heat,
    at_least,
    between,
    depletion_charge,
    flicker_noise,
    given_or,
    inverse_or_zero,
    junction_current,
    polarity,
    positive,
    shot_noise,
    units,
)
from hbopt.devices.semiconductors.epilayer import driving_voltage, injection
from hbopt.errors import InputError, warn

# Values with coefficients t<name>1 and t<name>2 of their own.
_DRIFTING = "bf br ikf ikr irb nc ne nf nr ns rb rc re rm vaf var itf tf tr mje mjc mjs"


class _GummelPoonValues:
    """The model's parameters, scaled to the element's temperature and size."""

    def __init__(self, d: Builder, p: Params) -> None:
        heat = self.heat = Heat.of_junction(d, p)

        def at(name: str) -> Scalar:
            return p[name] * heat.drift(p[f"t{name}1"], p[f"t{name}2"])

        def layer(side: str, size: Scalar) -> tuple[Scalar, Scalar, Scalar]:
            cj, vj, m = p[f"cj{side}"] * size, p[f"vj{side}"], at(f"mj{side}")
            if d.nominal(p.tlevc):
                return cj * heat.drift(p[f"ct{side}"]), vj - p[f"tvj{side}"] * heat.rise, m
            return cj * heat.capacitance(vj, m), heat.potential(vj), m

        def beta(name: str) -> Scalar:
            return at(name) if p.given(f"t{name}1") or p.given(f"t{name}2") else p[name] * gain

        self.lateral = d.nominal(given_or(p, "subs", -1.0 if d.model_kind.endswith("pnp") else 1.0)) < 0
        area = p.area * p.m
        base, collector = given_or(p, "areab", p.area) * p.m, given_or(p, "areac", p.area) * p.m
        inner, outer = (collector, base) if self.lateral else (base, collector)
        activation = heat.activation(p.eg, p.xti)
        gain = heat.drift(p.xtb) if d.nominal(p.tlev) else g.power(heat.ratio, p.xtb)

        self.isat = p["is"] * area * g.exp(activation)
        self.ise = given_or(p, "ise", p.c2 * p["is"]) * area * g.exp(activation / p.ne) / gain
        self.isc = given_or(p, "isc", p.c4 * p["is"]) * inner * g.exp(activation / p.nc) / gain
        self.iss = p.iss * area * g.exp(activation)
        self.bf, self.br = beta("bf"), beta("br")
        self.vtf, self.vtr, self.vte, self.vtc, self.vts = (at(f"n{x}") * heat.vt for x in "frecs")
        self.over_vaf, self.over_var = inverse_or_zero(at("vaf")), inverse_or_zero(at("var"))
        self.over_ikf, self.over_ikr = inverse_or_zero(at("ikf") * area), inverse_or_zero(at("ikr") * area)
        self.rb, self.rc, self.re = at("rb") / area, at("rc") / area, at("re") / area
        self.rbm = p.rbm * heat.drift(p.trm1, p.trm2) / area if p.given("rbm") else self.rb
        self.irb, self.itf, self.tf, self.tr = at("irb") * area, at("itf") * area, at("tf"), at("tr")
        self.emitter, self.collector, self.substrate = layer("e", area), layer("c", inner), layer("s", outer)


def _check(d: Builder, p: Params) -> None:
    positive(d, p, "area m is bf br nf nr ne nc ns vje vjc vjs nkf")
    at_least(d, p, "vaf var ikf ikr iss rb irb re rc cje cjc cjs tf tr xtf itf kf c2 c4 rco")
    at_least(d, p, " ".join(name for name in ("ise", "isc", "rbm") if p.given(name)))
    between(d, p, "xcjc fc", 0.0, 1.0)
    if d.nominal(g.less(p.vtf, 0.0)):
        warn(
            f"{d.name}: vtf is negative, so the transit time grows with vce; it is used as given, as in ngspice"
        )
    if d.nominal(p.tlev) not in (0, 1) or d.nominal(p.tlevc) not in (0, 1):
        raise InputError("tlev and tlevc must be 0 or 1")


def _crowding(x: Scalar) -> Scalar:
    """Current crowding in the base: the share of rb - rbm that is left at x = ib / irb.

    It is 3 (tan z - z) / (z tan^2 z). Lambert's continued fraction for the tangent avoids both the
    trigonometry and the 0 / 0 at no current.
    """
    x = g.maximum(x, 1e-9)
    zz = (14.59025 / 2.4317) ** 2 * x / g.power(1 + g.sqrt(1 + 14.59025 * x), 2.0)
    top: Scalar = 1.0
    bottom: Scalar = 15.0
    for odd in range(13, 1, -2):
        top, bottom = bottom, odd * bottom - zz * top
    tail = top / bottom
    return 3 * tail * (1 - zz * tail)


def _transit_charge(
    p: Params, values: _GummelPoonValues, forward: Scalar, vbc: Scalar, over_qb: Scalar
) -> Scalar:
    """The forward diffusion charge, whose transit time grows with the current."""
    excess = p.xtf
    if not is_zero(excess):
        excess *= g.exp(g.minimum(vbc * (inverse_or_zero(p.vtf) / 1.44), 50.0))
        if not is_zero(values.itf):
            excess *= g.power(forward / (forward + values.itf), 2.0)
    return values.tf * forward * g.where(g.less(0.0, forward), (1 + excess) * over_qb, 1.0)


def _substrate(d: Builder, values: _GummelPoonValues, p_side: Unknown, n_side: Unknown) -> None:
    """Stamp the junction to the substrate."""
    cj, vj, m = values.substrate
    d.admittance(p_side, n_side, d.gmin)
    if is_zero(values.iss) and (is_zero(cj) or is_zero(m)):
        d.admittance(p_side, n_side, d.s * cj)
        return
    v = (
        d.voltage(p_side, n_side)
        if is_zero(values.iss)
        else d.junction(p_side, n_side, values.vts, values.iss)
    )
    d.current(p_side, n_side, junction_current(d, v, values.iss, values.vts))
    d.charge(p_side, n_side, depletion_charge(d, v, cj, vj, m, 0.0))


def _epilayer(
    d: Builder, p: Params, values: _GummelPoonValues, nodes: tuple[Unknown, ...], vbc: Scalar
) -> None:
    """Stamp quasi-saturation between the inner collector and the node behind rc. `nodes` are the base and those."""
    positive(d, p, "vo")
    at_least(d, p, "gamma qco")
    n_type, heat, area = not d.model_kind.endswith("pnp"), values.heat, p.area * p.m
    pair, (b, inner, outer) = polarity(n_type), nodes
    r, vo = p.rco / area, p.vo
    warming: Scalar = 1.0
    if d.nominal(p.quasimod):
        r *= g.power(heat.ratio, given_or(p, "cn", 2.42 if n_type else 2.2))
        vo *= g.power(heat.ratio, given_or(p, "d", 0.87 if n_type else 0.52))
        warming = g.exp(heat.activation(p.vg, p.xti))
    vbx = d.junction(*pair(b, outer), heat.vt, values.isat)
    k_inner, k_outer = (injection(d, v, p.gamma, heat.vt, warming) for v in (vbc, vbx))
    drop = vbc - vbx
    i = driving_voltage(drop, k_inner, k_outer, heat.vt) / (r * (1 + g.fabs(drop) / vo))
    d.admittance(outer, inner, 1 / r)
    d.current(*pair(outer, inner), i - drop / r)
    d.charge(*pair(b, inner), p.qco * area * (k_inner - 1))
    d.charge(*pair(b, outer), p.qco * area * (k_outer - 1))


def bjt(d: Builder, p: Params) -> None:
    """A Gummel-Poon bipolar transistor."""
    _check(d, p)
    values = _GummelPoonValues(d, p)
    t, fc = values.heat.now, g.minimum(p.fc, 0.9999)
    pair = polarity(not d.model_kind.endswith("pnp"))
    outer_c, outer_b, outer_e, substrate = d.terminals
    modulated = not is_zero(values.rb - values.rbm) and d.nominal(g.less(0.0, values.rb))
    behind_rc = d.behind(outer_c, values.rc, "rc", t)
    c = behind_rc if is_zero(p.rco) else d.node("rco")
    e = d.behind(outer_e, values.re, "re", t)
    b = d.node("rb") if modulated else d.behind(outer_b, values.rb, "rb", t)
    vbe = d.junction(*pair(b, e), values.vtf, values.isat)
    vbc = d.junction(*pair(b, c), values.vtr, values.isat)
    if c != behind_rc:
        _epilayer(d, p, values, (b, c, behind_rc), vbc)
    reverse = junction_current(d, vbc, values.isat, values.vtr)

    def transport(vbe: Scalar) -> tuple[Scalar, Scalar]:
        """The ideal forward current, and the inverse of the normalized base charge."""
        forward = junction_current(d, vbe, values.isat, values.vtf)
        early = g.maximum(1 - vbc * values.over_vaf - vbe * values.over_var, 1e-4)
        injection = g.maximum(1 + forward * (4 * values.over_ikf) + reverse * (4 * values.over_ikr), 1e-12)
        return forward, 2 * early / (1 + g.power(injection, p.nkf))

    forward, over_qb = transport(vbe)
    ibe = forward / values.bf + junction_current(d, vbe, values.ise, values.vte)
    ibc = reverse / values.br + junction_current(d, vbc, values.isc, values.vtc)
    ice = (forward - reverse) * over_qb
    d.current(*pair(b, e), ibe)
    d.current(*pair(b, c), ibc)
    d.admittance(b, e, d.gmin * p.m)
    d.admittance(b, c, d.gmin * p.m)

    # Excess phase is a Bessel filter in SPICE's transient, and a pure delay of vbe in its AC analysis.
    delay = p.ptf * (math.pi / 180) * p.tf
    if is_zero(delay):
        d.current(*pair(c, e), ice)
    elif d.periodic:
        lag = d.s * delay
        d.current(*pair(c, e), forward * over_qb, factor=(lag * lag * (1 / 3) + lag + 1.0).inverse())
        d.current(*pair(e, c), reverse * over_qb)
    else:
        late, late_over_qb = transport(d.voltage(*pair(b, e), delay=delay))
        d.current(*pair(c, e), (late - reverse) * late_over_qb)

    if modulated:
        share = over_qb if is_zero(values.irb) else _crowding((ibe + ibc) / values.irb)
        conductance = 1 / (values.rbm + (values.rb - values.rbm) * share)
        drop = d.voltage(*pair(outer_b, b))
        d.admittance(outer_b, b, 1 / values.rb)
        d.current(*pair(outer_b, b), d.held(conductance - 1 / values.rb) * drop)
        d.noise(outer_b, b, 4 * BOLTZMANN * t * conductance, "rb")

    cjc, vjc, mjc = values.collector
    inside = 1.0 if b == outer_b else p.xcjc
    qbe = _transit_charge(p, values, forward, vbc, over_qb) + depletion_charge(d, vbe, *values.emitter, fc)
    d.charge(*pair(b, e), qbe)
    d.charge(*pair(b, c), values.tr * reverse + depletion_charge(d, vbc, cjc * inside, vjc, mjc, fc))
    if not is_zero(outside := cjc * (1 - inside)):
        vbx = vbc + drop if modulated else d.voltage(*pair(outer_b, c))
        d.charge(*pair(outer_b, c), depletion_charge(d, vbx, outside, vjc, mjc, fc))
    _substrate(d, values, *(pair(b, substrate) if values.lateral else pair(substrate, c)))

    shot_noise(d, c, e, ice - ibc, "ic")
    shot_noise(d, b, e, ibe + ibc, "ib")
    flicker_noise(d, b, e, ibe + ibc, p.kf, p.af, p.m)


_DRIFTS = [f"t{name}{order}" for name in _DRIFTING.split() for order in "12"]
_DRIFTS += ["tlev", "tlevc", "cte", "ctc", "cts", "tvje", "tvjc", "tvjs"]
# These act only with tlev=3, which is refused.
_FOR_TLEV_3 = {f"t{name}{order}" for name in ("is", "ise", "isc", "iss") for order in "12"}
_RATINGS = "vceo icrating vbe_max vbc_max vce_max pd_max ic_max ib_max te_max icvbe icvce"

register(
    Device(
        "bjt",
        ("collector", "base", "emitter", "substrate"),
        bjt,
        {
            "area": 1.0, "areab": None, "areac": None, "m": 1.0, "subs": None,
            "is": 1e-16, "bf": 100.0, "nf": 1.0, "vaf": 0.0, "ikf": 0.0, "ise": None, "c2": 0.0, "ne": 1.5,
            "br": 1.0, "nr": 1.0, "var": 0.0, "ikr": 0.0, "isc": None, "c4": 0.0, "nc": 2.0, "nkf": 0.5,
            "rb": 0.0, "irb": 0.0, "rbm": None, "re": 0.0, "rc": 0.0, "rco": 0.0,
            "vo": 10.0, "gamma": 1e-11, "qco": 0.0, "quasimod": 0.0, "vg": 1.206, "cn": None, "d": None,
            "cje": 0.0, "vje": 0.75, "mje": 0.33, "cjc": 0.0, "vjc": 0.75, "mjc": 0.33, "xcjc": 1.0,
            "cjs": 0.0, "vjs": 0.75, "mjs": 0.0, "iss": 0.0, "ns": 1.0, "fc": 0.5,
            "tf": 0.0, "xtf": 0.0, "vtf": 0.0, "itf": 0.0, "ptf": 0.0, "tr": 0.0,
            "xtb": 0.0, "eg": 1.11, "xti": 3.0, **dict.fromkeys(_DRIFTS, 0.0), **THERMAL, **FLICKER,
        },
        main="area",
        models={"npn": (1,), "pnp": (1,), "lpnp": (1,)},
        optional_terminals=1,
        aliases={
            "va": "vaf", "vb": "var", "ik": "ikf", "nk": "nkf", "pe": "vje", "me": "mje", "pc": "vjc",
            "mc": "mjc", "ccs": "cjs", "csub": "cjs", "ps": "vjs", "ms": "mjs", "pt": "xti", "trb": "trb1",
            "trc": "trc1", "tre": "tre1", **THERMAL_ALIASES,
        },
        harmless=VENDOR | set(_RATINGS.split()) | _FOR_TLEV_3,
        units=units(
            A="is ise isc iss ikf ikr irb itf", V="vaf var vje vjc vjs vtf", Ohm="rb rbm re rc",
            F="cje cjc cjs", s="tf tr",
        ),
    )
)  # fmt: skip
