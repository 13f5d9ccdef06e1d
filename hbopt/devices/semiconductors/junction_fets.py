"""FETs whose gate is a junction: SPICE's JFET, and the MESFETs of Statz et al. (1987) and Curtice.

Curtice's channel is the quadratic one (1980), or that of Curtice and Ettenberg (1985) if a0 to a3 are given.
"""

from __future__ import annotations

from collections.abc import Callable

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import Builder, Device, Params, register
from hbopt.devices.physics import (
    FLICKER,
    THERMAL,
    THERMAL_ALIASES,
    VENDOR,
    Heat,
    at_least,
    between,
    depletion_charge,
    flicker_noise,
    junction_current,
    nonzero,
    polarity,
    positive,
    recombination_current,
    shot_noise,
    units,
)
from hbopt.devices.semiconductors.fet import Direction, Rates, channel_noise, slope
from hbopt.errors import InputError


class _JunctionFet:
    """The parts of a junction FET other than its channel: resistances, gate diodes, temperature laws."""

    def __init__(self, d: Builder, p: Params) -> None:
        positive(d, p, "area m n pb")
        at_least(d, p, "is rd rs rg cgs cgd cds tau kf")
        between(d, p, "fc", 0.0, 0.95)
        self.d, self.p = d, p
        heat = self.heat = Heat.of_junction(d, p)
        area = self.area = p.area * p.m
        pair = self.pair = polarity(d.model_kind not in ("pjf", "pmf"))
        self.shift = (p.vtotc if p.given("vtotc") else -p.tcv) * heat.rise
        self.vto = p.vto + self.shift
        warm = g.power(1.01, p.betatce * heat.rise) if p.given("betatce") else g.power(heat.ratio, p.bex)
        self.scale = area * warm
        self.activation = heat.activation(p.eg, p.xti)

        drain, gate, source = d.terminals
        self.drain = d.behind(drain, p.rd / area, "rd", heat.now)
        self.gate = d.behind(gate, p.rg / p.m, "rg", heat.now)
        self.source = d.behind(source, p.rs / area, "rs", heat.now)
        self.gs, self.gd = pair(self.gate, self.source), pair(self.gate, self.drain)
        self.ds = pair(self.drain, self.source)
        self.isat, self.vt = p["is"] * area * g.exp(self.activation / p.n), p.n * heat.vt
        self.vgs, self.vgd = (self._voltage(*nodes) for nodes in (self.gs, self.gd))
        self.way = Direction.of(self.vgs - self.vgd)
        late = self.vgs if is_zero(p.tau) else d.voltage(*self.gs, delay=p.tau)
        self.vg = self.way.at_source(late, late - self.vgs + self.vgd)
        if not is_zero(p.cds):
            d.admittance(self.drain, self.source, d.s * (p.cds * area))

    def _voltage(self, a: int, b: int) -> Scalar:
        if a == b:
            return 0.0
        return (
            self.d.junction(a, b, self.vt, self.isat) if nonzero(self.d, self.isat) else self.d.voltage(a, b)
        )

    def diodes(self, extra: Callable[[Scalar], Scalar] = lambda v: 0.0) -> None:
        for nodes, v, label in ((self.gs, self.vgs, "igs"), (self.gd, self.vgd, "igd")):
            i = junction_current(self.d, v, self.isat, self.vt) + extra(v)
            self.d.current(*nodes, i)
            self.d.admittance(*nodes, self.d.gmin * self.p.m)
            shot_noise(self.d, *nodes, i, label)

    def channel(self, law: Callable[[Scalar], Scalar], noise: Scalar | None = None) -> Scalar:
        """Add the current `law(vg)`, and the noise of a conductance that is by default 2/3 gm."""
        d, p = self.d, self.p
        ids = law(self.vg)
        d.current(*self.ds, self.way.sign * ids)
        if d.analysis == "ac":
            conductance = p.pnoise * slope(law, self.vg) if noise is None else noise
            channel_noise(d, *self.ds, conductance, self.heat.now)
            flicker_noise(d, *self.ds, ids, p.kf, p.af, p.m)
        return ids

    def depletion(self, pb: Scalar, factor: Scalar) -> None:
        p = self.p
        for nodes, v, c in ((self.gs, self.vgs, p.cgs), (self.gd, self.vgd, p.cgd)):
            self.d.charge(*nodes, depletion_charge(self.d, v, c * self.area * factor, pb, p.mj, p.fc))


def jfet(d: Builder, p: Params) -> None:
    """SPICE's JFET."""
    positive(d, p, "nr")
    at_least(d, p, "beta isr alpha vk")
    fet = _JunctionFet(d, p)
    heat, vds = fet.heat, fet.way.vds
    beta, pb = p.beta * fet.scale, heat.potential(p.pb)
    tail = g.gate(1 - p.b, g.div(1.0, p.pb - p.vto))  # of the doping profile, after Parker and Skellern

    def law(vg: Scalar) -> Scalar:
        over = g.maximum(vg - fet.vto, 0.0)
        v = g.minimum(vds, over)
        shape = p.b * (2 * over - v) + tail * (v * v + 3 * over * (over - v))
        return beta * (1 + p["lambda"] * vds) * v * shape

    over = g.maximum(fet.vg - fet.vto, 0.0)
    noise = None
    if d.nominal(p.nlev) >= 3:
        open_end = g.where(g.less(vds, over), 1 - g.div(vds, over), 0.0)
        noise = 2 / 3 * p.gdsnoi * beta * over * (open_end + 1 / (1 + open_end))
    ids = fet.channel(law, noise)
    if not is_zero(p.alpha):
        excess = g.maximum(vds - over, 1e-9)
        ionized = ids * p.alpha * excess * g.exp(g.maximum(-p.vk / excess, -200.0))
        for nodes, share in ((fet.gd, 1 - fet.way.reversed), (fet.gs, fet.way.reversed)):
            d.current(*nodes, -share * ionized)
            shot_noise(d, *nodes, share * ionized, "ionization")

    isr = p.isr * fet.area * g.exp(fet.activation / p.nr)
    fet.diodes(lambda v: recombination_current(d, v, isr, p.nr * heat.vt, pb, p.mj))
    fet.depletion(pb, heat.capacitance(p.pb, p.mj))


def _statz_charge(p: Params, fet: _JunctionFet, vgs: Scalar, vgd: Scalar) -> Scalar:
    """The gate's total charge. The roles of cgs and cgd change smoothly as the channel reverses."""
    spread = g.sqrt(g.power(vgs - vgd, 2.0) + g.power(p.alpha, -2.0))
    higher, lower = (vgs + vgd + spread) / 2, (vgs + vgd - spread) / 2
    v = (higher + fet.vto + g.sqrt(g.power(higher - fet.vto, 2.0) + p.delta * p.delta)) / 2
    held = g.minimum(v, p.vmax)
    depleted = 2 * p.pb * (1 - g.sqrt(1 - held / p.pb)) + (v - held) / g.sqrt(1 - p.vmax / p.pb)
    return (p.cgs * depleted + p.cgd * lower) * fet.area


def statz(d: Builder, p: Params) -> None:
    """The MESFET of Statz et al."""
    positive(d, p, "alpha delta")
    at_least(d, p, "beta b")
    fet = _JunctionFet(d, p)
    vds = fet.way.vds
    saturation = (1 - g.power(g.maximum(1 - p.alpha / 3 * vds, 0.0), 3.0)) * (1 + p["lambda"] * vds)

    def law(vg: Scalar) -> Scalar:
        over = g.maximum(vg - fet.vto, 0.0)
        return p.beta * fet.scale * over * over / (1 + p.b * over) * saturation

    fet.channel(law)
    fet.diodes()
    if is_zero(p.cgs) and is_zero(p.cgd):
        return
    if not d.nominal(g.less(p.vmax, p.pb)):
        raise InputError(
            f"pb must be above vmax, {d.nominal(p.vmax):g} V, for the gate's charge to be finite"
        )
    # The charge leaves through the source, except for the part that moves with vgd.
    d.charge(*fet.gs, _statz_charge(p, fet, fet.vgs, fet.vgd))
    cgd = slope(lambda vgd: _statz_charge(p, fet, fet.vgs, vgd), fet.vgd)
    rates = Rates(d, d.typical((p.cgs + p.cgd) * fet.area))
    rates.current(fet.ds[1], fet.ds[0], cgd, fet.gd, fet.vgd)


def _cubic(p: Params, v: Scalar) -> Scalar:
    """Curtice and Ettenberg's cubic, held at its minimum so that a pinched channel does not reopen.

    With a2 < 0 < a3 the minimum lies beyond the peak of the current, and is no pinch-off.
    """
    square = p.a2 * p.a2 - 3 * p.a1 * p.a3
    below = p.a2 + g.sqrt(g.maximum(square, 1e-300))
    turns = g.less(0.0, square) * g.less(1e-100, g.fabs(below)) * (1 - g.less(p.a2, 0.0) * g.less(0.0, p.a3))
    v = g.where(turns, g.maximum(v, g.div(-p.a1, below)), v)
    return g.maximum(p.a0 + v * (p.a1 + v * (p.a2 + v * p.a3)), 0.0)


def curtice(d: Builder, p: Params) -> None:
    """A Curtice MESFET, with the quadratic or the cubic channel."""
    cubic = any(p.given(name) for name in ("a0", "a1", "a2", "a3"))
    for name in ("vto", "alpha") if cubic else ("gamma", "vout0"):
        if p.given(name):
            other = "quadratic channel, without" if cubic else "cubic channel, with"
            raise InputError(f"{name} belongs to the {other} a0 to a3")
    positive(d, p, "alpha gamma")
    fet = _JunctionFet(d, p)
    vds = fet.way.vds
    saturation = fet.scale * g.tanh((p.gamma if cubic else p.alpha) * vds) * (1 + p["lambda"] * vds)

    def law(vg: Scalar) -> Scalar:
        if cubic:
            pinch = p.beta if p.given("beta") else 0.0
            return _cubic(p, (vg - fet.shift) * (1 + pinch * (p.vout0 - vds))) * saturation
        return p.beta * g.power(g.maximum(vg - fet.vto, 0.0), 2.0) * saturation

    fet.channel(law)
    fet.diodes()
    fet.depletion(p.pb, 1.0)


def _register(name: str, build: Callable[[Builder, Params], None], kinds: str, **own: float | None) -> None:
    shared = {
        "area": 1.0, "m": 1.0, "vto": -2.0, "beta": 1e-4, "lambda": 0.0, "tau": 0.0,
        "rd": 0.0, "rs": 0.0, "rg": 0.0, "is": 1e-14, "n": 1.0,
        "cgs": 0.0, "cgd": 0.0, "cds": 0.0, "pb": 1.0, "fc": 0.5,
        "vtotc": 0.0, "tcv": 0.0, "betatce": 0.0, "bex": 0.0, "eg": 1.11, "xti": 0.0, "pnoise": 2 / 3,
    }  # fmt: skip
    register(
        Device(
            name,
            ("drain", "gate", "source"),
            build,
            {**shared, **THERMAL, **FLICKER, **own},
            main="area",
            models=dict.fromkeys(kinds.split(), (1,)),
            aliases={"vt0": "vto", "vbi": "pb", **THERMAL_ALIASES},
            harmless=VENDOR,
            units=units(V="vto pb", Ohm="rd rs rg", F="cgs cgd cds", A="is", s="tau"),
        )
    )


_register("jfet", jfet, "njf pjf", b=1.0, mj=0.5, isr=0.0, nr=2.0, alpha=0.0, vk=0.0, nlev=2.0, gdsnoi=1.0)
_register("statz", statz, "nmf pmf", beta=2.5e-3, b=0.3, alpha=2.0, delta=0.2, vmax=0.5)
_register(
    "curtice", curtice, "curtice", alpha=2.0, mj=0.5, a0=0.0, a1=0.0, a2=0.0, a3=0.0, gamma=2.0, vout0=0.0
)
