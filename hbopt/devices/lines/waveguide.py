"""Air-filled rectangular waveguide in its TE10 mode: a section, and a step in height.

Impedances are normalized so that a guide of width a and height b has b / a ohms at every frequency.
That leaves out a factor which all guides of one width share, so ports can match them across a band.
"""

from __future__ import annotations

import math

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero, log, power, sqrt
from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND, Builder, Device, Params, register
from hbopt.devices.lines.ideal import Chain, stamp_chain
from hbopt.devices.physics import LIGHT, positive, units
from hbopt.errors import InputError


def _wavenumber_squared(d: Builder, p: Params) -> Scalar:
    """The square of the propagation constant along the guide; negative below cutoff."""
    return power(d.omega / LIGHT, 2.0) - power(math.pi / p.a, 2.0)


def waveguide(d: Builder, p: Params) -> None:
    """A section of rectangular waveguide."""
    positive(d, p, "a b")
    near, far = d.terminals
    square = _wavenumber_squared(d, p)
    angle = sqrt(g.fabs(square)) * p.l
    # Below cutoff the mode decays. The cap keeps the chain matrix solvable, at 130 dB a section.
    decay = g.exp(g.minimum(angle, 15.0))
    passes = g.less(0.0, square)
    cosh = Cx(g.where(passes, g.cos(angle), (decay + 1 / decay) / 2))
    sinh = Cx(g.where(passes, 0.0, (decay - 1 / decay) / 2), g.where(passes, g.sin(angle), 0.0))
    chain = Chain(cosh, sinh * (p.b / p.a), sinh * (p.a / p.b))
    stamp_chain(d, (near, GROUND), (far, GROUND), chain, short=False)
    d.dc_path(near, GROUND)


def wgstep(d: Builder, p: Params) -> None:
    """A step in height, as a shunt susceptance (Marcuvitz, 1951, section 5.26)."""
    positive(d, p, "a b1 b2")
    if d.nominal(p.offset) not in (0, 1):
        raise InputError("offset must be 0 for a symmetric step, or 1 for a step in one wall")
    if is_zero(d.omega):
        return
    tall = g.maximum(p.b1, p.b2)
    ratio = g.minimum(g.minimum(p.b1, p.b2) / tall, 1 - 1e-6)
    square = _wavenumber_squared(d, p)
    # Height over guide wavelength. A step in one wall is half of a symmetric one that is twice as tall.
    x = sqrt(g.maximum(square, 1e-12)) * (tall * (1 + p.offset) / (2 * math.pi))

    def higher_mode(height: Scalar) -> Scalar:
        return power((1 + sqrt(1 - height * height)) / height, 2.0)

    r2 = ratio * ratio
    spread = log((1 + ratio) / (1 - ratio))
    a = g.exp(2 * ratio * spread) * higher_mode(x) - (1 + 3 * r2) / (1 - r2)
    a_low = g.exp(g.minimum(2 / ratio * spread, 200.0)) * higher_mode(x * ratio) + (3 + r2) / (1 - r2)
    c = power(4 * ratio / (1 - r2), 2.0)
    static = log((1 - r2) / (4 * ratio)) + (ratio + 1 / ratio) / 2 * spread
    first = 2 * (a + a_low + 2 * c) / (a * a_low - c * c)
    second = (
        x * x / 16 * g.exp(-4 * ratio * spread) * power((5 * r2 - 1) / (1 - r2) + 4 / 3 * r2 * c / a, 2.0)
    )
    susceptance = 2 * x * (static + first + second) * (p.a / tall)
    d.admittance(d.terminals[0], GROUND, Cx(0.0, susceptance))


register(
    Device("waveguide", ("a", "b"), waveguide, dict.fromkeys(("a", "b", "l")), "l", units=units(m="a b l"))
)
register(
    Device(
        "wgstep",
        ("node",),
        wgstep,
        {"a": None, "b1": None, "b2": None, "offset": 0.0},
        units=units(m="a b1 b2"),
    )
)
