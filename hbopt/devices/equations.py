"""Stamping of equations that users write, as cheap and as safe to solve as a built-in device's.

Terms that are linear in the voltages go to the linear network, where they add no unknowns to Newton's
method, and steep exponentials are marked as junctions, so that its steps across them are limited.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hbopt.compiler import graph as g
from hbopt.compiler.graph import PER_SAMPLE, Expr, Scalar, is_zero
from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND, Builder, Unknown

_STEEP = 4.0  # per volt; Newton's own damping copes with a gentler exponential


class _Voltage(NamedTuple):
    """A voltage that the equations read: x[a] - x[b], delayed."""

    a: Unknown
    b: Unknown
    delay: Scalar


class _LinearSplit(NamedTuple):
    """A value split into a constant, multiples of voltages, and the nonlinear rest."""

    constant: Scalar
    slopes: dict[Expr, Scalar]
    rest: Scalar


class _Contribution(NamedTuple):
    """A current, a charge or a noise density from `a` to `b`."""

    a: Unknown
    b: Unknown
    value: Scalar
    kind: str  # "current" or "charge"; otherwise the label of a noise source


def depends_on_signals(x: Scalar) -> bool:
    """Whether `x` depends on a voltage or a current of the circuit."""
    return isinstance(x, Expr) and bool(x.varies & PER_SAMPLE)


def _split(value: Scalar) -> _LinearSplit:
    """Separate a value's linear terms, by pushing weights down through sums and constant factors."""
    if not isinstance(value, Expr) or not depends_on_signals(value):
        return _LinearSplit(value, {}, 0.0)
    weights: dict[Expr, Scalar] = {value: 1.0}
    constant: Scalar = 0.0
    rest: Scalar = 0.0
    slopes = {}
    for node in reversed(g.walk([value], stop=lambda node: not depends_on_signals(node))):
        if node not in weights:
            continue
        weight = weights[node]
        parts: list[tuple[Scalar, Scalar]] = []
        if node.op == "leaf":
            slopes[node] = weight
        elif node.op in ("add", "sub"):
            parts = [(node.args[0], weight), (node.args[1], weight if node.op == "add" else -weight)]
        elif node.op == "neg":
            parts = [(node.args[0], -weight)]
        elif node.op == "mul" and not all(map(depends_on_signals, node.args)):
            factor, term = sorted(node.args, key=depends_on_signals)
            parts = [(term, weight * factor)]
        else:
            rest += weight * node
        for part, share in parts:
            if isinstance(part, Expr) and depends_on_signals(part):
                weights[part] = weights.get(part, 0.0) + share
            else:
                constant += share * part
    return _LinearSplit(constant, slopes, rest)


class UserEquations:
    """One element's currents, charges and noise, collected until `finish` stamps them."""

    def __init__(self, d: Builder) -> None:
        self._d = d
        self._leaves: dict[_Voltage, Expr] = {}
        self._flows: list[_Contribution] = []

    def voltage(self, a: Unknown, b: Unknown = GROUND, delay: Scalar = 0.0) -> Scalar:
        """The voltage x[a] - x[b]. It becomes a control only if a nonlinear term uses it."""
        if a == b:
            return 0.0
        if _Voltage(b, a, delay) in self._leaves:
            return -self._leaves[_Voltage(b, a, delay)]
        return self._leaves.setdefault(_Voltage(a, b, delay), g.leaf("voltage", PER_SAMPLE))

    def current(self, a: Unknown, b: Unknown, i: Scalar) -> None:
        self._flows.append(_Contribution(a, b, i, "current"))

    def charge(self, a: Unknown, b: Unknown, q: Scalar) -> None:
        self._flows.append(_Contribution(a, b, q, "charge"))

    def noise(self, a: Unknown, b: Unknown, density: Scalar, label: str) -> None:
        self._flows.append(_Contribution(a, b, density, label))

    def finish(self) -> None:
        """Stamp the linear terms, then the rest on the controls that it needs."""
        d = self._d
        probes = {leaf: probe for probe, leaf in self._leaves.items()}
        flows = [flow._replace(value=self._stamp_linear(flow, probes)) for flow in self._flows]
        flows = [flow for flow in flows if not is_zero(flow.value)]
        values = [flow.value for flow in flows]
        junctions = self._junctions([flow.value for flow in flows if flow.kind == "current"])
        controls = {
            leaf: self._control(probes[leaf], junctions.get(leaf, {}))
            for leaf in g.walk(values)
            if leaf in probes
        }
        for (a, b, _, kind), value in zip(flows, g.substitute(values, controls), strict=True):
            if kind == "current":
                d.current(a, b, value)
            elif kind == "charge":
                d.charge(a, b, value)
            else:
                d.noise(a, b, value, kind)

    def _stamp_linear(self, flow: _Contribution, probes: dict[Expr, _Voltage]) -> Scalar:
        """Stamp what is linear in a current or a charge, and return what is left."""
        d, (a, b, value, kind) = self._d, flow
        if kind not in ("current", "charge"):
            return value
        constant, slopes, rest = _split(value)
        if kind == "current" and d.analysis != "ac" and not is_zero(constant):
            d.drive(a, b, constant * d.dc)
        for leaf, slope in slopes.items():
            plus, minus, delay = probes[leaf]
            gain = (d.s if kind == "charge" else Cx(1.0)) * slope
            if is_zero(delay) and {plus, minus} == {a, b}:
                d.admittance(a, b, gain if plus == a else -gain)
            else:
                d.transfer(a, b, plus, minus, gain * (d.s * -delay).exp())
        return rest

    def _junctions(self, currents: list[Scalar]) -> dict[Expr, dict[bool, tuple[Scalar, float]]]:
        """The junctions in `currents`: vt and isat of isat exp(v / vt), by voltage and direction."""
        found: dict[Expr, dict[bool, tuple[Scalar, float]]] = {}
        at_rest: dict[Expr, Scalar] = dict.fromkeys(self._leaves.values(), 0.0)
        for node in g.walk(currents):
            if node.op != "exp" or not depends_on_signals(node):
                continue
            argument = node.args[0]
            while isinstance(argument, Expr) and argument.op in ("min", "max"):
                argument = max(argument.args, key=depends_on_signals)
            constant, slopes, rest = _split(argument)
            if len(slopes) != 1 or not is_zero(rest):
                continue
            ((leaf, slope),) = slopes.items()
            steepness = self._d.typical(slope)
            if not _STEEP < abs(steepness) < math.inf:
                continue
            # Only an exponential that the current is proportional to; one in a softplus levels off.
            low, high, higher = (
                [self._d.typical(i) for i in g.substitute(currents, at_rest | {node: level})]
                for level in (0.0, 1e6, 1e12)
            )
            sizes = [
                abs(y - x) / 1e6
                for x, y, z in zip(low, high, higher, strict=True)
                if abs(z - x) > 100 * abs(y - x) > 0
            ]
            if sizes:
                log_isat = min(max(math.log(max(sizes)) + self._d.typical(constant), -600.0), 0.0)
                found.setdefault(leaf, {}).setdefault(steepness > 0, (1 / g.fabs(slope), math.exp(log_isat)))
        return found

    def _control(self, probe: _Voltage, sides: dict[bool, tuple[Scalar, float]]) -> Scalar:
        d, (a, b, delay) = self._d, probe
        if not sides or not is_zero(delay):
            return d.voltage(a, b, delay=delay)
        if len(sides) == 1:
            return d.junction(a, b, *sides[True]) if True in sides else -d.junction(b, a, *sides[False])
        # The side that conducts later is the other one's breakdown.
        forward = sides[True][1] >= sides[False][1]
        (vt, isat), (vt_back, isat_back) = sides[forward], sides[not forward]
        bv = vt_back * math.log(isat / isat_back)
        return d.junction(a, b, vt, isat, bv) if forward else -d.junction(b, a, vt, isat, bv)
