"""The lightly doped collector of a bipolar transistor in quasi-saturation, after Kull et al. (1985)."""

from __future__ import annotations

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.devices.base import Builder
from hbopt.devices.physics import growth


def injection(d: Builder, v: Scalar, gamma: Scalar, vt: Scalar, warming: Scalar) -> Scalar:
    """Kull's K: 1 plus twice the holes over the doping, at an end of the layer that is `v` below the base."""
    return 1.0 if is_zero(gamma) else g.sqrt(1 + gamma * warming * growth(d, v / vt, gamma * 1e-3))


def driving_voltage(drop: Scalar, inner: Scalar, outer: Scalar, vt: Scalar) -> Scalar:
    """The layer's current times its resistance at rest, from its voltage `drop` and the K of its two ends."""
    return drop + vt * (inner - outer - g.log((inner + 1) / (outer + 1)))
