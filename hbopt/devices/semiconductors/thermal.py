"""Self-heating: a thermal node, whose voltage is a temperature and whose current is heat."""

from __future__ import annotations

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar
from hbopt.devices.base import GROUND, Builder, Unknown

_STEP = 10.0  # kelvin; Newton's steps upwards grow only as the logarithm beyond this
_COLDEST = -150.0  # which only a step on the way to the solution reaches


def temperature(d: Builder, node: Unknown) -> Scalar:
    """The thermal node's voltage. Currents grow exponentially with it, so it is limited as a junction's is."""
    return g.maximum(d.junction(node, GROUND, _STEP, _STEP), _COLDEST)
