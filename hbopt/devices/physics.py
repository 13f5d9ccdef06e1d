"""Physics that device families share: constants, range checks, temperature laws and the pn junction."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import Builder, Params, Unknown
from hbopt.errors import InputError

# CODATA 2014, as in ngspice: an exponential shows a change in the seventh digit.
CHARGE = 1.6021766208e-19
BOLTZMANN = 1.38064852e-23
ZERO_CELSIUS = 273.15
ROOM = 300.15
LIGHT = 299792458.0
MU0 = 4e-7 * math.pi
ETA0 = MU0 * LIGHT

THERMAL: dict[str, float | None] = {"temp": None, "dtemp": 0.0, "tnom": None}
THERMAL_ALIASES = {"t_abs": "temp", "t_rel_global": "dtemp", "t_measured": "tnom", "tref": "tnom"}
FLICKER: dict[str, float | None] = {"kf": 0.0, "af": 1.0}

# Catalogue fields, ratings, and hints for a transient's start or for Newton's.
VENDOR = frozenset({"mfg", "type", "pn", "ic", "off"})

_HUGE_CURRENT = 1e7  # amperes, above which an exponential goes on as a straight line


def units(**names: str) -> dict[str, str]:
    """A table of each parameter's unit, from arguments such as `V="vj bv"`."""
    return {name: unit for unit, listed in names.items() for name in listed.split()}


def positive(d: Builder, p: Params, names: str) -> None:
    """Refuse a nominal value that is not above zero."""
    for name in names.split():
        if not d.nominal(g.less(0.0, p[name])):
            raise InputError(f"{name} must be above 0, not {d.nominal(p[name]):g}")


def at_least(d: Builder, p: Params, names: str, low: float = 0.0) -> None:
    """Refuse a nominal value below `low`."""
    for name in names.split():
        if not d.nominal(g.less_equal(low, p[name])):
            raise InputError(f"{name} must be at least {low:g}, not {d.nominal(p[name]):g}")


def between(d: Builder, p: Params, names: str, low: float, high: float) -> None:
    """Refuse a nominal value outside `low` to `high`."""
    for name in names.split():
        if not d.nominal(g.less_equal(low, p[name]) * g.less_equal(p[name], high)):
            raise InputError(f"{name} must be between {low:g} and {high:g}, not {d.nominal(p[name]):g}")


def nonzero(d: Builder, value: Scalar) -> bool:
    """Whether a value is nominally other than zero."""
    return bool(d.nominal(g.where(value, 1.0, 0.0)))


def given_or(p: Params, name: str, default: Scalar) -> Scalar:
    """A parameter's value if it is given, else `default`, which may depend on other values."""
    return p[name] if p.given(name) else default


def inverse_or_zero(x: Scalar) -> Scalar:
    """1 / x, where zero stands for infinity, as it does for an Early voltage."""
    return g.where(x, g.div(1.0, x), 0.0)


def off_zero(x: Scalar) -> Scalar:
    """`x`, moved by a few parts per million if it is that close to a removable singularity at zero."""
    return x + g.where(g.less(g.fabs(x), 1e-6), 2e-6, 0.0)


def polarity(n_type: bool) -> Callable[[Unknown, Unknown], tuple[Unknown, Unknown]]:
    """A function that orders a pair of nodes: as given for an n-type device, swapped for a p-type one.

    Equations are written for the n-type device.
    """
    return (lambda a, b: (a, b)) if n_type else (lambda a, b: (b, a))


def kelvin(d: Builder, p: Params) -> Scalar:
    """The element's temperature: its own `temp`, else the circuit's plus `dtemp`."""
    value = p.temp + ZERO_CELSIUS if p.given("temp") else d.temperature + p.dtemp
    if not d.nominal(g.less_equal(0.0, value)):
        raise InputError("the temperature must be at least -273.15 C")
    return value


@dataclass(frozen=True)
class Heat:
    """An element's temperature and its model's nominal one, in kelvin, with SPICE's temperature laws."""

    now: Scalar
    measured: Scalar

    @staticmethod
    def of(d: Builder, p: Params) -> Heat:
        """The temperatures of an element."""
        measured = p.tnom + ZERO_CELSIUS if p.given("tnom") else d.tnom
        if not d.nominal(g.less(0.0, measured)):
            raise InputError("tnom must be above -273.15 C")
        return Heat(kelvin(d, p), measured)

    @staticmethod
    def of_junction(d: Builder, p: Params) -> Heat:
        """The temperatures of a semiconductor, which must be above 0 K.

        Only a linear element may be at 0 K, as macromodels' noiseless resistors are.
        """
        heat = Heat.of(d, p)
        if not nonzero(d, heat.now):
            raise InputError("the temperature must be above -273.15 C")
        return heat

    @property
    def vt(self) -> Scalar:
        """The thermal voltage kT/q."""
        return BOLTZMANN / CHARGE * self.now

    @property
    def rise(self) -> Scalar:
        """The temperature above the nominal one."""
        return self.now - self.measured

    @property
    def ratio(self) -> Scalar:
        """The temperature over the nominal one."""
        return 1.0 if is_zero(self.rise) else self.now / self.measured

    def drift(self, first: Scalar, second: Scalar = 0.0) -> Scalar:
        """The factor from first- and second-order temperature coefficients."""
        return 1 + self.rise * (first + self.rise * second)

    def activation(self, eg: Scalar, xti: Scalar) -> Scalar:
        """The logarithm of the factor on a saturation current, for an emission coefficient of 1."""
        return (self.ratio - 1) * eg / self.vt + xti * g.log(self.ratio)

    def potential(self, vj: Scalar) -> Scalar:
        """A built-in potential of silicon, moved to this temperature."""
        if is_zero(self.rise):
            return vj
        return (vj - _potential_shift(self.measured)) * self.ratio + _potential_shift(self.now)

    def capacitance(self, vj: Scalar, m: Scalar) -> Scalar:
        """The factor on a zero-bias junction capacitance."""
        if is_zero(self.rise):
            return 1.0
        at_room = (vj - _potential_shift(self.measured)) * ROOM / self.measured
        new = 1 + m * (4e-4 * (self.now - ROOM) + 1 - self.potential(vj) / at_room)
        return new / (1 + m * (4e-4 * (self.measured - ROOM) + 1 - vj / at_room))


def band_gap(t: Scalar) -> Scalar:
    """The band gap of silicon at `t` kelvin, in volts."""
    return 1.16 - 7.02e-4 * t * t / (t + 1108)


def _potential_shift(t: Scalar) -> Scalar:
    return band_gap(t) - 1.1150877 / ROOM * t - 3 * BOLTZMANN / CHARGE * t * g.log(t / ROOM)


def growth(d: Builder, x: Scalar, isat: Scalar) -> Scalar:
    """A limited exponential: exp(x), continued as a straight line once isat exp(x) is beyond any current."""
    size = abs(d.typical(isat))
    limit = min(max(math.log(_HUGE_CURRENT) - math.log(size), 20.0), 300.0) if size else 60.0
    held = g.minimum(x, limit)
    return g.exp(held) * (1 + (x - held))


def reverse_tail(x: Scalar) -> Scalar:
    """A junction's reverse characteristic: the cubic that SPICE puts in place of exp(x) below x = -3."""
    return g.div(-((3 / math.e) ** 3), x * x * x)


def junction_current(d: Builder, v: Scalar, isat: Scalar, vt: Scalar) -> Scalar:
    """SPICE's junction law, isat (exp(v / vt) - 1)."""
    if is_zero(isat):
        return 0.0
    x = v / vt
    return isat * (g.where(g.less(x, -3.0), reverse_tail(x), growth(d, x, isat)) - 1)


def recombination_current(d: Builder, v: Scalar, isr: Scalar, vt: Scalar, vj: Scalar, m: Scalar) -> Scalar:
    """PSpice's recombination current, which grows with the width of the depletion layer."""
    return isr * (growth(d, v / vt, isr) - 1) * g.power(g.power(1 - v / vj, 2.0) + 0.005, m / 2)


def depletion_charge(d: Builder, v: Scalar, cj: Scalar, vj: Scalar, m: Scalar, fc: Scalar) -> Scalar:
    """A depletion layer's charge. Its capacitance is cj (1 - v / vj)^-m, and linear above fc vj."""
    if is_zero(cj) or is_zero(m):
        return cj * v
    if not d.nominal(g.less(0.0, vj)):
        raise InputError(
            f"a junction's potential falls to {d.nominal(vj):.2g} V at this temperature, by SPICE's law for "
            "silicon: the model does not reach so far (on a diode or a BJT, tlevc=1 keeps it fixed)"
        )
    below = g.minimum(v, fc * vj)
    above = v - below
    exponent = off_zero(1 - m)
    at_knee = cj * g.power(1 - fc, -m)
    slope = at_knee * m / (2 * vj * (1 - fc))
    return cj * vj / exponent * (1 - g.power(1 - below / vj, exponent)) + above * (at_knee + slope * above)


def shot_noise(d: Builder, a: Unknown, b: Unknown, i: Scalar, label: str) -> None:
    """Stamp the shot noise of the current `i`, 2 q |i|."""
    if not is_zero(i):
        d.noise(a, b, 2 * CHARGE * g.fabs(i), label)


def flicker_noise(d: Builder, a: Unknown, b: Unknown, i: Scalar, kf: Scalar, af: Scalar, m: Scalar) -> None:
    """Stamp flicker noise: kf i^af / f from each of `m` devices that share the current `i`."""
    if not is_zero(kf) and not is_zero(d.omega):
        each = g.power(g.maximum(g.fabs(i / m), 1e-38), af)
        signed = g.where(g.less(i, 0.0), -each, each)  # an alternating current does not carry it at baseband
        d.noise(a, b, m * kf * 2 * math.pi / d.omega * signed, "flicker")
