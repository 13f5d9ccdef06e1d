"""An instance's equations, handed to the builder."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Scalar, is_zero
from hbopt.compiler.phasor import Cx
from hbopt.devices.base import GROUND, Builder, Unknown
from hbopt.devices.equations import depends_on_signals
from hbopt.devices.veriloga.controls import choose_controls, junctions
from hbopt.devices.veriloga.execute import Signal
from hbopt.devices.veriloga.syntax import REFERENCE
from hbopt.devices.veriloga.system import Flow, System
from hbopt.devices.veriloga.terms import Sum, leaves_of, separate


def stamp(d: Builder, system: System, names: Sequence[str], copies: Scalar) -> dict[int, Unknown]:
    """Describe `copies` of the system in parallel. Returns the circuit's unknown for each of its own."""
    at = {REFERENCE: GROUND, **dict(zip(system.terminals, d.terminals, strict=False))}
    for own in system.inner():
        at[own] = d.node(names[own]) if system.is_node(own) else d.branch(GROUND, GROUND, voltage=False)
    quiet, flows = (set(), system.flows) if d.analysis == "ac" else system.quiet()
    for own in sorted(quiet):
        d.admittance(at[own], GROUND, 1.0)
    for a, b, row, is_short in system.sources:
        if a != b and row not in quiet:
            d.dc_path(at[a], at[b], at[row] if is_short else None)
    for output, source, signal in system.filters:
        d.transfer(at[output], GROUND, at[output], GROUND, 1.0)
        d.transfer(GROUND, at[output], at[source], GROUND, _response(signal, d.s))
    absent = "in motion" if d.analysis == "op" else "at rest"
    _Flows(d, system, at, copies).stamp([flow for flow in flows if flow.when != absent])
    return at


class _Flows:
    def __init__(self, d: Builder, system: System, at: dict[int, Unknown], copies: Scalar) -> None:
        self._d, self._system, self._at, self._copies = d, system, at, copies

    def _scale(self, flow: Flow) -> Scalar:
        return self._copies if self._system.is_node(max(flow.a, flow.b)) else 1.0

    def stamp(self, flows: Sequence[Flow]) -> None:
        """What is linear goes to the linear network, unless the nonlinear part can carry it at no cost."""
        d, system = self._d, self._system
        terms = [
            (
                flow,
                is_charge,
                value,
                separate(value, system.probes.__contains__, scaled=False, selected=False),
            )
            for flow in flows
            for is_charge, value in enumerate((flow.current, flow.charge))
            if not is_zero(value)
        ]
        needed = set(leaves_of([parts.rest for *_, parts in terms]))
        nonlinear = []
        for flow, is_charge, value, parts in terms:
            if not depends_on_signals(parts.rest) or not needed.issuperset(parts.shares):
                self._linear(flow, bool(is_charge), parts)
                value = parts.rest
            if depends_on_signals(value):
                nonlinear.append((flow, is_charge, value))
        sources = [(flow, leaf) for flow in flows for leaf in flow.noise] if d.analysis == "ac" else []
        values = [value for *_, value in nonlinear]
        values += [x for flow, leaf in sources for x in (flow.noise[leaf], *system.noise[leaf])]

        currents = [value for _, is_charge, value in nonlinear if not is_charge]
        steep = junctions(currents, d.typical) if d.analysis != "ac" else {}
        probes = {leaf: system.probes[leaf] for leaf in leaves_of(values)}
        done = iter(g.substitute(values, choose_controls(d, probes, self._at, steep)))
        for flow, is_charge, _ in nonlinear:
            (d.charge if is_charge else d.current)(
                self._at[flow.a], self._at[flow.b], next(done) * self._scale(flow)
            )
        for flow, _ in sources:
            self._noise(flow, next(done), next(done), next(done))

    def _linear(self, flow: Flow, is_charge: bool, parts: Sum) -> None:
        d, at, scale = self._d, self._at, self._scale(flow)
        a, b = at[flow.a], at[flow.b]
        if not (is_charge or d.analysis == "ac" or depends_on_signals(parts.rest) or is_zero(parts.rest)):
            d.drive(a, b, parts.rest * scale * d.dc)
        for leaf, share in parts.shares.items():
            plus, minus = self._system.probes[leaf]
            gain = (d.s if is_charge else Cx(1.0)) * (share * scale)
            if {plus, minus} == {flow.a, flow.b}:
                d.admittance(a, b, gain if plus == flow.a else -gain)
            else:
                d.transfer(a, b, at[plus], at[minus], gain)

    def _noise(self, flow: Flow, factor: Scalar, density: Scalar, exponent: Scalar) -> None:
        """The copies' noise is independent. The sign of a flicker density is that of its modulation."""
        d, scale = self._d, self._scale(flow)
        density = g.gate(factor * g.fabs(factor), density * g.div(scale * scale, self._copies))
        if is_zero(exponent):
            d.noise(self._at[flow.a], self._at[flow.b], g.fabs(density), "white")
        else:
            spectrum = g.power(d.omega / (2 * math.pi), -d.held(exponent))
            d.noise(self._at[flow.a], self._at[flow.b], density * spectrum, "flicker")


def _response(signal: Signal, s: Cx) -> Cx:
    """The transfer function of absdelay, or of laplace_nd and its kin."""
    if signal.kind == "absdelay":
        return (s * -signal.args[1]).exp()
    top, bottom = (
        _polynomial(form, numbers, s)
        for form, numbers in zip(signal.kind[-2:], signal.args[1:], strict=False)
    )
    return top / bottom


def _polynomial(form: str, numbers: Sequence[Scalar], s: Cx) -> Cx:
    """From its coefficients ("n", "d"), or from the real and imaginary parts of its roots ("z", "p")."""
    value = Cx(float(form in "zp"))
    if form in "nd":
        for coefficient in reversed(numbers):
            value = value * s + coefficient
        return value
    for root in map(Cx, numbers[::2], numbers[1::2]):
        value = value * (s if root.is_zero else 1 - s / root)
    return value
