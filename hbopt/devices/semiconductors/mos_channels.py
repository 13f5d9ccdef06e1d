"""The drain currents of SPICE's MOSFET levels 1 to 3. Levels 2 and 3 are those of Vladimirescu and Liu (1980).

All are written for an n-channel device with vds at or above zero.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import Params
from hbopt.devices.physics import CHARGE, Heat
from hbopt.devices.semiconductors.fet import slope

VACUUM = 8.854214871e-12  # SPICE's value of the permittivity
SILICON = 11.7 * VACUUM


class Process(NamedTuple):
    """What a channel's current depends on, at the element's temperature and size."""

    heat: Heat
    length: Scalar
    width: Scalar
    cox: Scalar  # F/m^2
    beta: Scalar
    gamma: Scalar
    phi: Scalar
    built_in: Scalar  # the threshold without the bulk's charge


class Channel(NamedTuple):
    """A channel at one bias."""

    current: Scalar
    over: Scalar  # vgs above the onset of strong inversion
    vdsat: Scalar


def level1(p: Params, x: Process, vgs: Scalar, vds: Scalar, vbs: Scalar) -> Channel:
    """The square law of Shichman and Hodges (1968)."""
    root = g.sqrt(x.phi)
    depth = g.where(g.less(0.0, vbs), g.maximum(root - vbs / (2 * root), 0.0), g.sqrt(g.fabs(x.phi - vbs)))
    over = vgs - x.built_in - x.gamma * depth
    vdsat = g.maximum(over, 0.0)
    v = g.minimum(vds, vdsat)
    return Channel(x.beta * (1 + p["lambda"] * vds) * v * (vdsat - v / 2), over, vdsat)


def _root(x: Process, vb: Scalar) -> Scalar:
    """sqrt(phi - vb), which under forward bias goes on as a hyperbola and stays above zero."""
    return g.where(g.less(0.0, vb), g.sqrt(x.phi) / (1 + vb / (2 * x.phi)), g.sqrt(g.fabs(x.phi - vb)))


def _depletion_width(p: Params) -> Scalar:
    """In metres for the root of a volt; zero if the doping is not known."""
    return g.sqrt(2e-6 * SILICON / (CHARGE * p.nsub)) if p.given("nsub") and not is_zero(p.nsub) else 0.0


def _weak_inversion(x: Process, over: Scalar, ideality: Scalar) -> Scalar:
    """The factor by which the current falls below the onset of strong inversion."""
    return g.exp(g.minimum(over, 0.0) / (ideality * x.heat.vt))


def _velocity_limited(
    top: Scalar, gamma: Scalar, root: Scalar, base: Scalar, reach: Scalar, v: Scalar
) -> Scalar:
    """Baum and Beneking's vdsat, at which the carriers at the drain move at vmax; `v` is that of pinch-off.

    With the channel's charge q(u) = top - u - gamma sqrt(base + u), it solves: the integral of q = reach q.
    """
    bulk = root * root * root

    def charge(u: Scalar) -> tuple[Scalar, Scalar]:
        depth = g.sqrt(g.maximum(base + u, 1e-6))
        return top - u - gamma * depth, depth

    v = v + reach - g.sqrt(v * v + reach * reach)  # exact where q falls linearly
    for _ in range(3):
        q, depth = charge(v)
        integral = (top - v / 2) * v - 2 / 3 * gamma * (depth * depth * depth - bulk)
        v -= (integral - reach * q) / (q + reach * (1 + gamma / (2 * depth)))
    return g.maximum(v, 0.0)


def _shortening2(p: Params, x: Process, vds: Scalar, vdsat: Scalar, mobility: Scalar) -> Scalar:
    """Level 2's share of the channel that is left beside the drain's depletion layer."""
    width = _depletion_width(p)
    lost = p["lambda"] * vds * x.length
    if not is_zero(width):
        if is_zero(p.vmax):
            quarter = (vds - vdsat) / 4
            depleted = width * g.sqrt(quarter + g.sqrt(1 + quarter * quarter))
        else:
            step = width / g.sqrt(p.neff)
            half = p.vmax * step / (2 * mobility)
            depleted = step * (g.sqrt(half * half + g.maximum(vds - vdsat, 0.0)) - half)
        lost = g.where(g.less(0.0, p["lambda"]), lost, depleted)
    least = 0.25e-6 if is_zero(width) else width * g.sqrt(p.pb)  # punch-through
    left = x.length - lost
    return g.where(g.less(left, least), least / (2 - left / least), left) / x.length


def level2(p: Params, x: Process, vgs: Scalar, vds: Scalar, vbs: Scalar) -> Channel:
    """The analytical model: the bulk's charge varies along the channel."""
    narrow = p.delta * math.pi * SILICON / (4 * x.cox * x.width)
    eta, built_in = 1 + narrow, x.built_in + narrow * (x.phi - vbs)

    def shared(vbs: Scalar) -> Scalar:
        """The body effect, less the charge that the source and the drain support."""
        if is_zero(p.xj):
            return x.gamma
        widths = [_depletion_width(p) * _root(x, vb) for vb in (vbs, vbs - vds)]
        return x.gamma * (1 - p.xj / (2 * x.length) * g.total(g.sqrt(1 + 2 * w / p.xj) - 1 for w in widths))

    gamma, root = shared(vbs), _root(x, vbs)
    onset, gate = built_in + gamma * root, vgs
    weak: Scalar = 1.0
    if not is_zero(p.nfs):
        ideality = eta + 1e4 * CHARGE * p.nfs / x.cox - slope(lambda vb: shared(vb) * _root(x, vb), vbs)
        onset += ideality * x.heat.vt
        gate, weak = g.maximum(vgs, onset), _weak_inversion(x, vgs - onset, ideality)
    over = vgs - onset
    critical = 100 * p.ucrit * SILICON / x.cox
    slowing = g.power(critical / g.maximum(over, critical), p.uexp)
    mobility = 1e-4 * p.u0 * slowing  # here SPICE does not scale it with temperature

    top, body, base = (gate - built_in) / eta, gamma / eta, x.phi - vbs
    vdsat = g.maximum(top + body * (body / 2 - g.sqrt(g.maximum(body * body / 4 + top + base, 1e-12))), 0.0)
    if not is_zero(p.vmax):
        vdsat = _velocity_limited(top, body, root, base, p.vmax * x.length / mobility, vdsat)
    v = g.minimum(vds, vdsat)
    bulk = g.power(_root(x, vbs - v), 3.0) - g.power(root, 3.0)
    current = x.beta * slowing * ((gate - built_in - eta * v / 2) * v - 2 / 3 * gamma * bulk) * weak
    current /= _shortening2(p, x, vds, vdsat, mobility)
    return Channel(g.where(g.less_equal(onset, gate), current, 0.0), over, vdsat)


def _short_channel(p: Params, x: Process, root: Scalar) -> Scalar:
    """Dang's share of the bulk's charge that is the gate's, with a fit for the junctions' round corners."""
    if is_zero(p.xj) or is_zero(width := _depletion_width(p)):
        return 1.0
    plane = width * root / p.xj
    corner = 0.0631353 + plane * (0.8013292 - 0.01110777 * plane)
    upright = g.sqrt(1 - g.power(plane / (1 + plane), 2.0))
    return 1 - ((p.ld + p.xj * corner) * upright - p.ld) / x.length


def _shortening3(p: Params, x: Process, vds: Scalar, vdsat: Scalar, reach: Scalar) -> Scalar:
    """Level 3's share of the channel that is left beside the drain's depletion layer."""
    area = p.kappa * g.power(_depletion_width(p), 2.0)
    if is_zero(area):
        return 1.0
    excess, floor = g.maximum(vds - vdsat, 0.0), g.maximum(vdsat, 1e-12)
    if is_zero(p.vmax):  # ngspice lets it set in gently below vdsat
        lost = g.sqrt(area * (excess + floor / 8)) * g.power(g.minimum(vds / floor, 1.0), 4.0)
    else:
        half = area * reach * (reach + floor) / (2 * x.length * floor)
        lost = area * excess / (g.sqrt(half * half + area * excess) + half)
    share = lost / x.length
    return g.where(g.less(0.5, share), 0.25 / g.maximum(share, 0.5), 1 - share)  # punch-through


def level3(p: Params, x: Process, vgs: Scalar, vds: Scalar, vbs: Scalar) -> Channel:
    """The semi-empirical model."""
    root = _root(x, vbs)
    gamma, narrow = x.gamma * _short_channel(p, x, root), p.delta * math.pi * SILICON / (2 * x.cox * x.width)
    bulk, body = root * (gamma + narrow * root), 1 + gamma / (4 * root) + narrow
    over = vgs - x.built_in - bulk + p.eta * 8.15e-22 / (x.cox * g.power(x.length, 3.0)) * vds
    drive = g.maximum(over, 0.0)
    weak: Scalar = 1.0
    if not is_zero(p.nfs):
        ideality = 1 + 1e4 * CHARGE * p.nfs / x.cox + bulk / (2 * root * root)
        drive, over = g.maximum(over, ideality * x.heat.vt), over - ideality * x.heat.vt
        weak = _weak_inversion(x, over, ideality)
    slowing, vdsat = 1 / (1 + p.theta * drive), drive / body
    mobility = 1e-4 * p.u0 * g.power(x.heat.ratio, -1.5) * slowing
    reach = p.vmax * x.length / mobility  # the voltage that would drive carriers at vmax
    if not is_zero(p.vmax):
        vdsat = 2 * vdsat * reach / (vdsat + reach + g.sqrt(vdsat * vdsat + reach * reach))
    v = g.minimum(vds, vdsat)
    current = x.beta * slowing * (drive - body * v / 2) * v * weak
    if not is_zero(p.vmax):
        current /= 1 + v / reach
    return Channel(current / _shortening3(p, x, vds, vdsat, reach), over, vdsat)
