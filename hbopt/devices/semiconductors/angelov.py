"""The HEMT of Angelov, Zirath and Rorsman (1992), with the names and options of its usual model cards."""

from __future__ import annotations

import math

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero, tanh
from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND, Builder, Device, Params, Unknown, register
from hbopt.devices.physics import (
    BOLTZMANN,
    FLICKER,
    THERMAL,
    VENDOR,
    Heat,
    at_least,
    flicker_noise,
    growth,
    off_zero,
    positive,
    shot_noise,
    units,
)
from hbopt.devices.semiconductors.fet import slope
from hbopt.errors import InputError

_OPTIONS = {"idsmod": (0, 1), "igmod": (0, 1), "capmod": (0, 1, 2), "selft": (0, 1), "noimod": (1,)}


class _Channel:
    """The drain current at one drain voltage and temperature rise."""

    def __init__(self, d: Builder, p: Params, vds: Scalar, vdg: Scalar, rise: Scalar) -> None:
        self.p, self.vds = p, vds
        self.symmetric = bool(d.nominal(p.idsmod))
        self.ipk = p.ipk0 * p.area * p.m * (1 + p.tcipk0 * rise)
        self.p1 = p.p1 * (1 + p.tcp1 * rise) * (1 + p.b1 * (1 - g.power(tanh(p.b2 * vds), 2.0)))
        self.vpk = p.vpks + p.tcvpk * rise - p.dvpks * (1 - tanh(p.alphas * vds))
        self.vpk -= p.vsb2 * g.power(vdg - p.vtr, 2.0)
        onset = g.exp(g.minimum((vds if self.symmetric else vdg) - p.vtr, 40.0))
        self.breakdown = p.lsb0 * (1 + p.tclsb0 * rise) * onset

    def opening(self, v: Scalar) -> Scalar:
        """The channel's opening 1 + tanh(psi): 0 at pinch-off, 1 at the peak of gm, and 2 when open."""
        x = v - self.vpk
        return 1 + tanh(x * (self.p1 + x * (self.p.p2 + x * self.p.p3)))

    def current(self, vgs: Scalar) -> Scalar:
        p, vds = self.p, self.vds
        forward = self.opening(vgs)
        knee = tanh((p.alphar + p.alphas * forward) * vds)
        if not self.symmetric:
            return self.ipk * forward * knee * (1 + p["lambda"] * vds + self.breakdown)
        back = self.opening(vgs - vds)
        there = forward * (1 + knee) * (1 + (p["lambda"] + p.lvg * forward) * vds + self.breakdown)
        back *= (1 - tanh((p.alphar + p.alphas * back) * vds)) * (1 - (p["lambda"] + p.lvg * back) * vds)
        return self.ipk / 2 * (there - back)


def _softplus(x: Scalar) -> Scalar:
    """The integral of 1 + tanh(x)."""
    above = g.less(0.0, x)
    return g.where(above, 2 * x, 0.0) + g.log(1 + g.exp(g.where(above, -2.0, 2.0) * x))


def _step_charge(v: Scalar, offset: Scalar, gain: Scalar) -> Scalar:
    """The integral of 1 + tanh(offset + gain v) from 0 to v."""
    gain = off_zero(gain)
    return (_softplus(offset + gain * v) - _softplus(offset)) / gain


def _gate_charges(
    d: Builder, p: Params, ends: list[tuple[tuple[Unknown, Unknown], Scalar]], vds: Scalar, rise: Scalar
) -> Scalar:
    """Add the charges to the source and the drain, and return cgs."""
    size, mode, moved = p.area * p.m, d.nominal(p.capmod), p.tcvpk * rise
    fixed = (p.cgspi * size, p.cgdpi * size)
    peaks = (p.cgs0 * (1 + p.tccgs0 * rise) * size, p.cgd0 * (1 + p.tccgd0 * rise) * size)
    offsets = (p.p10 + p.p11 * moved + p.p111 * vds, p.p40 + p.p41 * moved - p.p111 * vds)
    # With capmod=1, p111 couples only the drain's side.
    coupled = (p.p111 if mode == 2 else 0.0, p.p111)
    levels = (1 + tanh(p.p20 + p.p21 * vds), 1 + tanh(p.p30 - p.p31 * vds))
    capacitances = []
    for k, ((nodes, v), gain) in enumerate(zip(ends, (p.p11, p.p41), strict=True)):
        peak, level = peaks[k] if mode else 0.0, levels[k] - coupled[k]
        c = peak * ((1 + tanh(offsets[k] + gain * v)) * level + 2 * coupled[k])
        d.admittance(*nodes, d.s * fixed[k])
        if mode == 2:
            d.charge(*nodes, peak * (_step_charge(v, offsets[k], gain) * level + 2 * coupled[k] * v))
        else:
            d.charge(*nodes, c * v)
        capacitances.append(fixed[k] + c)
    return capacitances[0]


def _lead(d: Builder, p: Params, heat: Heat, node: Unknown, side: str) -> Unknown:
    """The node behind a terminal's inductance and resistance."""
    if not is_zero(inductance := p[f"l{side}"]):
        outer, node = node, d.node(f"l{side}")
        d.branch(outer, node, d.s * (inductance / p.m))
    r = p.rg / p.m if side == "g" else p[f"r{side}"] * heat.drift(p.tcrs) / (p.area * p.m)
    return d.behind(node, r, f"r{side}", heat.now)


def _dispersion(d: Builder, p: Params, drain: Unknown, source: Unknown, opening: Scalar) -> None:
    """The output conductance that appears above the traps' corner frequency."""
    if is_zero(p.crf):
        return
    positive(d, p, "rcmin")
    size, middle = p.area * p.m, d.node("crf")
    d.admittance(drain, middle, d.s * (p.crf * size))
    d.admittance(middle, source, size / p.rcmin)
    if not is_zero(p.rc):
        conductance = size / (p.rcmin + p.rc / (1 + opening))
        d.current(middle, source, (conductance - size / p.rcmin) * d.voltage(middle, source))


def _channel_noise(
    d: Builder, p: Params, nodes: tuple[Unknown, Unknown, Unknown], gm: Scalar, cgs: Scalar, kelvin: Scalar
) -> None:
    """The drain's noise and that which it induces on the gate: P, R and C of Pucel et al. (1975)."""
    scale = 4 * BOLTZMANN * kelvin
    # The induced noise goes as 1 / gm, which means nothing in a closed channel.
    open_share = gm * gm / (gm * gm + g.power(0.01 * p.ipk0 * p.p1 * p.area * p.m, 2.0))
    drain = Cx(scale * p.noisep * gm * (1 + g.gate(p.fnc, g.div(2 * math.pi, d.omega))))
    gate = Cx(scale * p.noiser * g.power(d.omega * cgs, 2.0) * open_share / g.maximum(gm, 1e-30))
    cross = Cx(
        0.0, scale * p.noisec * g.sqrt(p.noisep * p.noiser) * d.omega * cgs * g.sqrt(open_share + 1e-30)
    )
    rows = [[gate, cross, -gate - cross], [cross.conj(), drain, -cross.conj() - drain]]
    d.correlated_noise(nodes, [*rows, [-a - b for a, b in zip(*rows, strict=True)]], "channel")


def angelov(d: Builder, p: Params) -> None:
    """An Angelov HEMT."""
    positive(d, p, "area m ipk0 p1 pg")
    at_least(
        d, p, "rg rd rs ri rgd lg ld ls tau cds cgspi cgs0 cgdpi cgdpe cgd0 ij rc crf rcin crfin rth cth"
    )
    at_least(d, p, "noisep noiser fnc kf")
    for name, allowed in _OPTIONS.items():
        if d.nominal(p[name]) not in allowed:
            raise InputError(f"{name} must be {' or '.join(map(str, allowed))}, not {d.nominal(p[name]):g}")
    heat, size = Heat.of_junction(d, p), p.area * p.m
    drain, gate, source = (
        _lead(d, p, heat, node, side) for node, side in zip(d.terminals, "dgs", strict=True)
    )
    over_source = d.behind(gate, p.ri / size, "ri", heat.now)
    over_drain = d.behind(gate, p.rgd / size, "rgd", heat.now)

    rise = heat.rise
    heated = d.nominal(p.selft) and d.nominal(p.rth)
    if heated:
        thermal = d.node("dt")
        d.admittance(thermal, GROUND, (d.s * p.cth + 1 / p.rth) * size)
        rise += d.voltage(thermal)

    onset = p.ij * size * g.exp(-p.pg * (p.vjg + p.tcvjg * heat.rise))
    vjg, limited = p.vjg + p.tcvjg * rise, bool(d.nominal(p.igmod))
    ends = []
    for nodes, label in (((over_source, source), "igs"), ((over_drain, drain), "igd")):
        v = (
            d.junction(*nodes, 1 / p.pg, onset)
            if d.nominal(g.less(0.0, g.fabs(onset))) and not limited
            else d.voltage(*nodes)
        )
        bend = tanh if limited else lambda x: x
        i = p.ij * size * (growth(d, p.pg * bend(v - vjg), p.ij) - g.exp(p.pg * bend(-vjg)))
        d.current(*nodes, i)
        d.admittance(*nodes, d.gmin)
        shot_noise(d, *nodes, i, label)
        ends.append((nodes, v))
    (_, vgs), (_, vgd) = ends
    vds = vgs - vgd if over_source == over_drain else d.voltage(drain, source)

    channel = _Channel(d, p, vds, -vgd, rise)
    ids = channel.current(vgs if is_zero(p.tau) else d.voltage(over_source, source, delay=p.tau))
    d.current(drain, source, ids)
    if heated:
        d.current(GROUND, thermal, ids * vds)
    cgs = _gate_charges(d, p, ends, vds, rise)
    d.admittance(drain, source, d.s * (p.cds * size))
    d.admittance(gate, drain, d.s * (p.cgdpe * size))
    _dispersion(d, p, drain, source, channel.opening(vgs))
    if not is_zero(p.crfin):
        d.admittance(over_source, source, d.s * (p.crfin * size) / (d.s * (p.crfin * p.rcin) + 1.0))
    if d.analysis == "ac":
        gm = g.fabs(slope(channel.current, vgs))
        _channel_noise(d, p, (over_source, drain, source), gm, cgs, heat.measured + rise)
        flicker_noise(d, drain, source, ids, p.kf, p.af, p.m)


_ZERO = (
    "idsmod igmod selft p2 p3 lvg lsb0 vsb2 tau cds cgspi cgs0 cgdpi cgdpe cgd0 p10 p20 p30 p40 p111 "
    "rg rd rs ri rgd lg ld ls crf crfin rth cth tcipk0 tcp1 tccgs0 tccgd0 tclsb0 tcrs tcvpk tcvjg fnc"
)

register(
    Device(
        "angelov",
        ("drain", "gate", "source"),
        angelov,
        {
            "area": 1.0, "m": 1.0, "capmod": 2.0, "noimod": 1.0, **dict.fromkeys(_ZERO.split(), 0.0),
            "ipk0": 0.05, "vpks": -0.2, "dvpks": 0.2, "p1": 0.8, "alphar": 0.1, "alphas": 1.0,
            "lambda": 0.001, "b1": 0.1, "b2": 4.0, "vtr": 20.0, "p11": 1.0, "p21": 0.2, "p31": 0.2,
            "p41": 1.0, "ij": 5e-5, "pg": 15.0, "vjg": 0.7, "rcmin": 1e3, "rc": 1e4, "rcin": 1e5,
            "noisep": 1.0, "noiser": 0.5, "noisec": 0.9, **THERMAL, **FLICKER,
        },
        main="area",
        models={"angelov": (1,)},
        aliases={"trise": "dtemp", "rtherm": "rth", "ctherm": "cth"},
        harmless=VENDOR,
        units=units(
            A="ipk0 ij", V="vpks dvpks vtr vjg", F="cds cgspi cgs0 cgdpi cgdpe cgd0 crf crfin", s="tau",
            Ohm="rg rd rs ri rgd rc rcmin rcin", H="lg ld ls",
        ),
    )
)  # fmt: skip
