"""The modified Materka-Kacprzak FET of Bandler, Zhang, Song and Biernacki (1990)."""

from __future__ import annotations

import math

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import GROUND, Builder, Device, Params, register
from hbopt.devices.physics import (
    BOLTZMANN,
    CHARGE,
    THERMAL,
    VENDOR,
    Heat,
    at_least,
    growth,
    off_zero,
    positive,
    shot_noise,
    units,
)
from hbopt.devices.semiconductors.fet import channel_noise, slope
from hbopt.errors import InputError

_FLOOR = 0.2


def _charge(v: Scalar, c0: Scalar, k: Scalar) -> Scalar:
    """The integral of c0 / sqrt(max(1 - k v, 0.2))."""
    if is_zero(k):
        return c0 * v
    k = off_zero(k)
    free = 1 - k * v
    held = g.maximum(free, _FLOOR)
    return 2 * c0 / k * (1 - g.sqrt(held)) + c0 / (k * math.sqrt(_FLOOR)) * (held - free)


def materka(d: Builder, p: Params) -> None:
    """A Materka FET."""
    positive(d, p, "area m idss")
    at_least(d, p, "tau r10 c10 c1s cf0 ig0 alphag pnoise fcorner")
    if not d.nominal(g.less(p.vp0, 0.0)):
        raise InputError(f"vp0 must be below 0, not {d.nominal(p.vp0):g}")
    heat = Heat.of_junction(d, p)
    area = p.area * p.m
    drain, gate, source = d.terminals

    # The gate's exponentials move with temperature as junctions do.
    activation = heat.activation(p.eg, p.xti) * (BOLTZMANN / CHARGE * heat.measured)
    alphag, ig0 = p.alphag / heat.ratio, p.ig0 * area * g.exp(activation * p.alphag)
    if d.nominal(g.less(p.alphab, 0.0)):
        alphab, ib0 = p.alphab / heat.ratio, p.ib0 * area * g.exp(activation * -p.alphab)
    else:
        alphab, ib0 = p.alphab, p.ib0 * area

    inner = gate if is_zero(p.r10) else d.node("r1")
    conducts = d.nominal(g.less(0.0, g.fabs(ig0 * alphag)))
    vg = d.junction(inner, source, 1 / alphag, ig0) if conducts else d.voltage(inner, source)
    vt = vg if is_zero(p.tau) else d.voltage(inner, source, delay=p.tau)
    if d.nominal(g.less(0.0, g.fabs(ib0 * alphab))):
        onset = g.fabs(ib0) * g.exp(g.maximum(-alphab * p.vbc, -600.0))
        if d.nominal(g.less(alphab, 0.0)):
            vgd = d.junction(gate, drain, -1 / alphab, onset)
        else:
            vgd = -d.junction(drain, gate, 1 / alphab, onset)
    else:
        vgd = d.voltage(gate, drain)

    vd = vg - vgd
    if inner != gate:
        # R1 may fall to zero, so its current is the unknown and its drop follows from that.
        r10 = p.r10 / area
        row = d.branch(gate, inner, r10)
        i = d.voltage(row)
        r1 = r10 * g.maximum(1 - p.kr * vg, 0.0)
        d.current(row, GROUND, (r10 - r1) * i)
        d.noise(row, GROUND, 4 * BOLTZMANN * heat.now * r1, "r1")
        vd += r1 * i

    scale = area * heat.drift(p.idsstc)

    def law(vt: Scalar) -> Scalar:
        opening = 1 - vt / g.minimum(p.vp0 + p.vp0tc * heat.rise + p.gamma * vd, -1e-3)
        channel = g.where(g.less(0.0, opening), g.power(opening, p.e + p.ke * vt), 0.0)
        saturation = g.tanh(p.sl / p.idss * vd / g.maximum(1 - p.kg * vt, 1e-2))
        return (p.idss * scale + p.ss * scale * vd) * channel * saturation

    ig = ig0 * (growth(d, alphag * vg, ig0) - 1)
    ib = ib0 * growth(d, -alphab * (vgd + p.vbc), ib0)

    d.current(drain, source, law(vt))
    d.current(inner, source, ig)
    d.current(drain, gate, ib)
    d.charge(inner, source, _charge(vg, p.c10 * area, p.k1) + p.c1s * area * vg)
    d.charge(gate, drain, _charge(vgd, p.cf0 * area, p.kf))
    d.admittance(inner, source, d.gmin)
    d.admittance(gate, drain, d.gmin)
    shot_noise(d, inner, source, ig, "ig")
    shot_noise(d, drain, gate, ib, "ib")
    if d.analysis == "ac":
        flicker = 1 + g.gate(p.fcorner, g.div(2 * math.pi, d.omega))
        channel_noise(d, drain, source, p.pnoise * slope(law, vt) * flicker, heat.now)


register(
    Device(
        "materka",
        ("drain", "gate", "source"),
        materka,
        {
            "area": 1.0, "m": 1.0,
            "idss": 0.1, "vp0": -2.0, "gamma": 0.0, "e": 2.0, "ke": 0.0, "sl": 0.15, "kg": 0.0, "ss": 0.0,
            "tau": 0.0, "ig0": 0.0, "alphag": 38.696, "ib0": 0.0, "alphab": 0.0, "vbc": 0.0,
            "r10": 0.0, "kr": 0.0, "c10": 0.0, "k1": 1.25, "c1s": 0.0, "cf0": 0.0, "kf": 1.25,
            "idsstc": 0.0, "vp0tc": 0.0, "eg": 0.8, "xti": 2.0, "pnoise": 2 / 3, "fcorner": 0.0, **THERMAL,
        },
        main="area",
        models={"materka": (1,)},
        harmless=VENDOR,
        units=units(A="idss ig0 ib0", V="vp0 vbc", S="sl ss", s="tau", Ohm="r10", F="c10 c1s cf0"),
    )
)  # fmt: skip
