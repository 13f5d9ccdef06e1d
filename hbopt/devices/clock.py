"""`time` in a behavioural source, which must make the source periodic.

A steady state has no origin of time, only the phases of its tones. So each sin, cos or floor of a value that grows
with time is rewritten in the cosine and sine of that frequency, which are the voltages of two internal nodes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hbopt.compiler import graph as g
from hbopt.compiler.graph import PER_SAMPLE, Expr, Scalar, is_zero
from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND, Builder
from hbopt.devices.equations import UserEquations, depends_on_signals
from hbopt.errors import InputError

_NOT_PERIODIC = (
    "its expression does not repeat in time, so it has no steady state: use time within sin(), cos() or "
    "a remainder such as time - period * floor(time / period)"
)


class _Ramp(NamedTuple):
    """The value rate * time + rest, where the rest is periodic."""

    rate: Scalar
    rest: Scalar


class Clock:
    """The time of one source. `time` stands for it in an expression, until `resolve` takes it out."""

    def __init__(self, d: Builder, equations: UserEquations) -> None:
        self._d, self._equations = d, equations
        self.time = g.leaf("time", PER_SAMPLE)
        self._phasors: dict[Scalar, list[Scalar]] = {}

    def resolve(self, value: Scalar) -> Scalar:
        """`value` as a function of voltages alone. At the operating point, time is zero."""
        ramps: dict[Scalar, _Ramp] = {self.time: _Ramp(1.0, 0.0)}
        for node in g.walk([value]):
            if any(arg in ramps for arg in node.args):
                ramps[node] = self._apply(node.op, [ramps.get(arg, _Ramp(0.0, arg)) for arg in node.args])
        return self._periodic(ramps.get(value, _Ramp(0.0, value)))

    def _periodic(self, ramp: _Ramp) -> Scalar:
        if self._d.periodic and not is_zero(ramp.rate):
            raise InputError(_NOT_PERIODIC)
        return ramp.rest

    def _apply(self, op: str, args: list[_Ramp]) -> _Ramp:
        rates, rests = zip(*args, strict=True)
        function = g.OPERATIONS[op]
        if op in ("add", "sub", "neg"):
            rate = function(*rates)
            cancels = self._d.nominal(g.less_equal(g.fabs(rate), 1e-12 * g.fabs(rates[0])))
            return _Ramp(0.0 if cancels else rate, function(*rests))
        if op == "mul":
            for (rate, _), (other_rate, factor) in (args, args[::-1]):
                if is_zero(other_rate) and not depends_on_signals(factor):
                    return _Ramp(rate * factor, function(*rests))
        if op in ("sin", "cos") and not is_zero(rates[0]):
            turned = self._phasor(rates[0]) * Cx(g.cos(rests[0]), g.sin(rests[0]))
            return _Ramp(0.0, turned.im if op == "sin" else turned.re)
        if op == "floor" and not is_zero(rates[0]):
            # A sample at an edge belongs to the period that it begins, whatever the rounding.
            angle = 2 * math.pi * rests[0] + 1e-9
            turned = self._phasor(2 * math.pi * rates[0]) * Cx(g.cos(angle), g.sin(angle))
            fraction = 0.5 + (g.atan2(-turned.im, -turned.re) - 1e-9) / (2 * math.pi)
            return _Ramp(rates[0], rests[0] - fraction)
        if op == "where" and is_zero(rates[0]) and not isinstance(rests[0], Expr):
            return args[1] if rests[0] else args[2]
        if self._d.periodic and op in ("less", "less_equal", "min", "max"):
            gap = self._apply("sub", args).rate
            if not is_zero(gap):  # in the long run, the faster side is the greater
                below = self._d.nominal(g.less(gap, 0.0))
                return _Ramp(0.0, below) if op.startswith("less") else args[bool(below) == (op == "max")]
        return _Ramp(0.0, function(*map(self._periodic, args)))

    def _phasor(self, omega: Scalar) -> Cx:
        """exp(j omega time)."""
        d, key = self._d, omega if isinstance(omega, Expr) else abs(omega)
        if key not in self._phasors:
            parts = self._phasors[key] = []
            for label, start, line in (("cos", 1.0, Cx(1.0)), ("sin", 0.0, Cx(0.0, -1.0))):
                node = d.node(f"its clock's {label}")
                d.admittance(node, GROUND, 1.0)
                if d.analysis == "hb":
                    d.drive(GROUND, node, line * d.line(g.fabs(omega) / (2 * math.pi)))
                elif d.analysis == "op":
                    d.drive(GROUND, node, start * d.dc)
                parts.append(self._equations.voltage(node))
        cosine, sine = self._phasors[key]
        return Cx(cosine, sine * g.where(g.less(omega, 0.0), -1.0, 1.0))
