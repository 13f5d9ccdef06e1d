"""An instance's equations: its unknowns, and the currents, charges and noise that flow between them.

A node's equation sums the flows that leave it. A source of potential, a flow that the model reads, and an
analog operator that is no plain term of a contribution each add one unknown, with an equation of its own.
Everything is for one of the `m` copies of the instance.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from hbopt.compiler import graph as g
from hbopt.compiler.graph import PER_OUTCOME, PER_SAMPLE, Expr, Scalar, is_zero
from hbopt.devices.equations import depends_on_signals
from hbopt.devices.veriloga import messages
from hbopt.devices.veriloga.execute import Behaviour, Signal
from hbopt.devices.veriloga.functions import select
from hbopt.devices.veriloga.syntax import REFERENCE, Module
from hbopt.devices.veriloga.terms import Slopes, leaves_of, separate
from hbopt.errors import InputError

_NOISE = ("white_noise", "flicker_noise")
_FILTERS = ("absdelay", "laplace_nd", "laplace_np", "laplace_zd", "laplace_zp")
_RATE_UNIT = 1e9  # ddt of a voltage is solved for in volts per nanosecond, which is of the size of the others


@dataclass
class Flow:
    """What is added to the equation of the unknown `a`, and subtracted from that of `b`."""

    a: int
    b: int
    current: Scalar
    charge: Scalar = 0.0
    noise: dict[Expr, Scalar] = field(default_factory=dict)  # the factor of each source
    when: Literal["always", "at rest", "in motion"] = "always"  # at rest: in the operating point only


class Filter(NamedTuple):
    """The unknown `output` is `source` through a delay or a transfer function."""

    output: int
    source: int
    signal: Signal


class Source(NamedTuple):
    """A branch between two nodes whose flow is the unknown `row`."""

    a: int
    b: int
    row: int
    is_short: bool  # at DC


class System:
    """Unknowns are numbered: the module's nodes, the terminals as the circuit sees them, and then the rows."""

    def __init__(self, module: Module, behaviour: Behaviour, connected: int) -> None:
        self._module, self._behaviour, self._signals = module, behaviour, dict(behaviour.signals)
        self._slopes = Slopes(self._signals)
        self.terminals = range(len(module.nodes), len(module.nodes) + connected)
        self.size = self.terminals.stop
        self.flows: list[Flow] = []
        self.filters: list[Filter] = []
        self.sources: list[Source] = []
        self.rows: dict[int, int] = {}  # by branch
        self.noise: dict[Expr, tuple[Scalar, Scalar]] = {}  # each source's density, and the exponent of 1/f
        self.probes: dict[Expr, tuple[int, int]] = {}  # the two unknowns that each leaf is the difference of
        self._pending: list[Flow] = []
        self._read: dict[Expr, Scalar] = {}  # what each signal is, in unknowns
        self._direct: dict[int, Flow] = {}  # by branch, where its flow is no unknown
        self._origins: dict[Expr, Flow] = {}  # the flow that gives a rate's or a noise's unknown its value
        self._merged: dict[int, int] = {}

        self._contributions()
        self._settle()
        sensed = {self._signals[leaf].args[0] for leaf in filter(self._is("port"), self._read)}
        self._merged |= {node: terminal for node, terminal in enumerate(self.terminals) if node not in sensed}
        for number, (a, b, _, _) in enumerate(module.branches):
            if self._is_short(number) and number not in self.rows and not self._collapse(a, b):
                self._row(number)
        self._settle()
        self._rename()

    def find(self, unknown: int) -> int:
        """The unknown that stands for this one, once nodes are collapsed."""
        while unknown in self._merged:
            unknown = self._merged[unknown]
        return unknown

    def is_node(self, unknown: int) -> bool:
        return unknown < self.terminals.stop

    def _collapse(self, a: int, b: int) -> bool:
        """Make two nodes one, unless both belong to the circuit."""
        inner, outer = sorted(
            (self.find(a), self.find(b)), key=lambda node: node == REFERENCE or node in self.terminals
        )
        if inner != outer:
            if inner == REFERENCE or inner in self.terminals:
                return False
            self._merged[inner] = outer
        return True

    def _new(self) -> tuple[int, Expr]:
        self.size += 1
        return self.size - 1, self._difference(self.size - 1, REFERENCE)

    def _difference(self, a: int, b: int) -> Expr:
        leaf = g.leaf("potential", PER_OUTCOME | PER_SAMPLE)
        self._signals[leaf] = Signal("potential", (a, b))
        return leaf

    # Branches

    def _is_short(self, number: int) -> bool:
        found = self._behaviour
        return found.is_potential[number] == 1.0 and is_zero(found.potentials[number])

    def _contributions(self) -> None:
        for number, (a, b, _, _) in enumerate(self._module.branches):
            if is_zero(self._behaviour.is_potential[number]):
                self._direct[number] = self._add(a, b, self._behaviour.flows[number])
            elif not self._is_short(number):
                self._row(number)
        if stops := [
            failure.condition for failure in self._behaviour.failures if depends_on_signals(failure.condition)
        ]:
            # A bias at which the model stops with an error is no solution
            self._add(0, REFERENCE, g.where(g.total(stops), float("nan"), 0.0))

    def _add(self, a: int, b: int, value: Scalar) -> Flow:
        self._pending.append(flow := Flow(a, b, value))
        return flow

    def _row(self, number: int) -> int:
        """The unknown for a branch's flow. A branch that is only read is an ammeter."""
        if number not in self.rows:
            found, (a, b, _, _) = self._behaviour, self._module.branches[number]
            self.rows[number], current = row, _ = self._new()
            self._add(a, b, current)
            if direct := self._direct.pop(number, None):
                if number in self._module.driven:
                    direct.a, direct.b = REFERENCE, row
                    self._add(row, REFERENCE, current)
                    self.sources.append(Source(a, b, row, False))
                    return row
                is_potential: Scalar = 1.0
            else:
                is_potential = found.is_potential[number]
            across = self._difference(a, b) - found.potentials[number]
            self._add(row, REFERENCE, select(is_potential, across, current - found.flows[number]))
            static = separate(
                found.potentials[number], self._is("ddt", *_NOISE), scaled=False, selected=False
            )
            self.sources.append(
                Source(a, b, row, is_potential == 1.0 and not depends_on_signals(static.rest))
            )
        return self.rows[number]

    # Analog operators

    def _is(self, *kinds: str) -> Callable[[Expr], bool]:
        return lambda leaf: self._signals[leaf].kind in kinds

    def _settle(self) -> None:
        """Take the pending contributions apart, and give an unknown to each signal that is left in them."""
        while self._pending:
            flows, self._pending = self._pending, []
            for flow, value in zip(
                flows, self._slopes.expanded([flow.current for flow in flows]), strict=True
            ):
                shares, value = separate(value, self._is(*_NOISE), scaled=True, selected=True)
                flow.noise = {leaf: share for leaf, share in shares.items() if not is_zero(share)}
                rates, flow.current = separate(value, self._is("ddt"), scaled=False, selected=True)
                charges = self._slopes.expanded([self._signals[leaf].args[0] for leaf in rates])
                flow.charge += g.total(map(g.gate, rates.values(), charges))
            self.flows += flows
            values = [value for flow in flows for value in (flow.current, flow.charge, *flow.noise.values())]
            for leaf in (leaf for flow in flows for leaf in flow.noise if leaf not in self.noise):
                kind, args, _ = self._signals[leaf]
                density, exponent = self._slopes.expanded(
                    [args[0], args[1] if kind == "flicker_noise" else 0.0]
                )
                self.noise[leaf] = (density, exponent)
                values += [density, exponent]
            for leaf in leaves_of(values):
                if leaf not in self._read:
                    self._read[leaf] = self._unknown(leaf)
            if not self._pending:
                self._share_noise()

    def _share_noise(self) -> None:
        """Noise that enters in several places is correlated: it becomes an unknown, which they all read."""
        uses = Counter(leaf for flow in self.flows for leaf in flow.noise)
        for flow in self.flows:
            for leaf in [leaf for leaf in flow.noise if uses[leaf] > 1]:
                if leaf not in self._read:
                    self._read[leaf] = self._unknown(leaf)
                if flow is not self._origins[leaf]:
                    flow.current += flow.noise.pop(leaf) * leaf

    def _unknown(self, leaf: Expr) -> Scalar:
        kind, args, place = signal = self._signals[leaf]
        if kind == "potential":
            return leaf
        if kind == "flow":
            return self._difference(self._row(args[0]), REFERENCE)
        if kind not in ("port", "ddt", "idt", *_NOISE, *_FILTERS):
            raise InputError(messages.unsupported(kind), self._module.where(place))
        if kind == "port" and args[0] >= len(self.terminals):
            return 0.0
        row, value = self._new()
        if kind == "port":
            ends = (self.terminals[args[0]], args[0])
            self._add(*ends, value)
            self._add(row, REFERENCE, self._difference(*ends))
            self.sources.append(Source(*ends, row, True))
        elif kind == "idt":
            self.flows.append(Flow(row, REFERENCE, 0.0, value))
            self._read[value] = value
            self._add(REFERENCE, row, args[0]).when = "in motion" if args[1:] else "always"
            if args[1:]:
                self._add(row, REFERENCE, value - args[1]).when = "at rest"
        elif kind in _FILTERS:
            if any(
                depends_on_signals(x) for arg in args[1:] for x in (arg if isinstance(arg, tuple) else [arg])
            ):
                raise InputError(
                    f"only the first argument of {kind}() may depend on a voltage", self._module.where(place)
                )
            source, entering = self._new()
            self._add(source, REFERENCE, entering - args[0])
            self.filters.append(Filter(row, source, signal))
        else:
            is_voltage = kind == "ddt" and is_zero(
                separate(args[0], self._is("potential"), scaled=False, selected=False).rest
            )
            unit = _RATE_UNIT if is_voltage else 1.0
            self._add(row, REFERENCE, value)
            self._origins[leaf] = self._add(REFERENCE, row, leaf / unit)
            return unit * value
        return value

    def _rename(self) -> None:
        """Write everything in differences of the unknowns that are left, with one leaf for each."""
        flows = [flow for flow in self.flows if self.find(flow.a) != self.find(flow.b)]
        used = {
            self.find(end)
            for flow in flows
            if any(map(_counts, (flow.current, flow.charge)))
            for end in (flow.a, flow.b)
        }
        for node in {self.find(node) for node in range(len(self._module.nodes))} - used:
            if node != REFERENCE and node not in self.terminals:  # nothing flows there
                self._merged[node] = REFERENCE
        leaves: dict[tuple[int, int], Scalar] = {}

        def renamed(leaf: Expr) -> Scalar:
            a, b = ends = tuple(map(self.find, self._signals[leaf].args))
            if a == b:
                return 0.0
            if (b, a) in leaves:
                return -leaves[b, a]
            if ends not in leaves:
                leaves[a, b], self.probes[leaf] = leaf, (a, b)
            return leaves[a, b]

        read = list(self._read.values())
        new = dict(
            zip(
                self._read, g.substitute(read, {leaf: renamed(leaf) for leaf in leaves_of(read)}), strict=True
            )
        )
        values = [x for flow in flows for x in (flow.current, flow.charge, *flow.noise.values())]
        values += [x for pair in self.noise.values() for x in pair]
        done = iter(g.substitute(values, {leaf: x for leaf, x in new.items() if x is not leaf}))
        for flow in flows:
            flow.a, flow.b, flow.current, flow.charge = (
                self.find(flow.a),
                self.find(flow.b),
                next(done),
                next(done),
            )
            flow.noise = {leaf: next(done) for leaf in flow.noise}
        self.noise = {leaf: (next(done), next(done)) for leaf in self.noise}
        self.flows = [flow for flow in flows if flow.a != flow.b]
        self.sources = [
            source._replace(a=self.find(source.a), b=self.find(source.b)) for source in self.sources
        ]

    def inner(self) -> list[int]:
        """The unknowns that the instance adds to the circuit."""
        return [k for k in range(self.size) if k not in self._merged and k not in self.terminals]

    def quiet(self) -> tuple[set[int], list[Flow]]:
        """The inner unknowns that only noise can move, and the flows that are left when those are zero.

        They are the nodes through which models correlate their noise, and large signals can do without them.
        """
        quiet = set(self.inner()) - {end for item in self.filters for end in item[:2]}
        values = [x for flow in self.flows for x in (flow.current, flow.charge)]
        rest = values
        while quiet:
            zeros = {leaf: 0.0 for leaf, ends in self.probes.items() if set(ends) <= {*quiet, REFERENCE}}
            rest = g.substitute(values, zeros)
            moved = {
                end
                for k, flow in enumerate(self.flows)
                if any(map(_counts, rest[2 * k : 2 * k + 2]))
                for end in (flow.a, flow.b)
            }
            if not quiet & moved:
                flows = [
                    Flow(f.a, f.b, rest[2 * k], rest[2 * k + 1], when=f.when)
                    for k, f in enumerate(self.flows)
                ]
                return quiet, flows
            quiet -= moved
        return quiet, self.flows


def _counts(value: Scalar) -> bool:
    return not is_zero(value)
