"""The DC operating point, and its derivatives of any order."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hbopt.compiler import graph as g
from hbopt.compiler.assemble import Assembler
from hbopt.compiler.graph import Expr, Scalar
from hbopt.compiler.phasor import Cx
from hbopt.compiler.workspace import Workspace
from hbopt.devices.base import GROUND, Unknown
from hbopt.simulator.balance.equations import Balance, Stage
from hbopt.simulator.balance.machine import solve_nominal
from hbopt.simulator.balance.nodeset import start_from_nodesets
from hbopt.simulator.network.bands import check_pivots, singular
from hbopt.simulator.network.elimination import NoPivot, combine
from hbopt.simulator.network.equations import SOURCE, Combination, Network, accumulate, difference
from hbopt.simulator.network.parameters import ParameterScope
from hbopt.simulator.network.sparse import eliminate
from hbopt.simulator.network.spectrum import Spectrum
from hbopt.simulator.network.stamping import stamp
from hbopt.simulator.network.system import Solution, System, differentiate, ruled


class OperatingPoint:
    """The DC solution of a circuit. Its voltages and currents are graphs, differentiated by the implicit rule."""

    def __init__(self, space: Workspace, scope: ParameterScope) -> None:
        self.network = network = Network(space, "op", np.zeros(1))
        stamp(network, scope)
        self.balance = Balance(network, Spectrum((), ()), "the operating point")
        start_from_nodesets(self.balance, scope)
        self._rows = self.balance.bands[0].rows
        self._slopes: dict[Expr, Solution] = {}
        self._values = {column: self._ruled(column, z) for column, z in self.balance.solutions[0].items()}
        self._common, self._solved = list(network.common), False

    def _ruled(self, column: int, value: Cx) -> Cx:
        return ruled(value, lambda leaf: self._slope(leaf)[column])

    def _sum(self, weights: Combination) -> Scalar:
        return combine(weights, self._values).re

    def voltage(self, a: Unknown, b: Unknown) -> Scalar:
        return self._sum(difference(a, b))

    def current(self, element: str, terminal: str | None = None) -> Scalar:
        return self._sum(self.network.current(element, terminal))

    def power(self, element: str) -> Scalar:
        """What an element or a subcircuit absorbs."""
        pairs = self.network.terminals(element)
        return g.total(self.voltage(node, GROUND) * self._sum(current) for node, current in pairs)

    def bias(self, a: Unknown, b: Unknown) -> Scalar:
        """x[a] - x[b] for two states, by their numbers in `Network.common`."""
        self._solve_nominal()
        network = self.network
        a, b = (GROUND if end == GROUND else self._common[end] for end in (a, b))
        column = network.controls.get((a, b, network.space.numbering.of([0.0])[0]))
        return self.voltage(a, b) if column is None else self._values[column].re

    def _solve_nominal(self) -> None:
        """Solve for the nominal bias, once: the pivots of a linearized network depend on it."""
        if not self._solved:
            solve_nominal(self.balance)
            self._solved = True

    def _through_devices(self, leaf: Expr | None) -> dict[int, list[Scalar]]:
        """By flow: its derivative with respect to `leaf` with the controls held, or else those to its controls."""
        network, derivatives = self.network, self.network.space.derivatives
        found: dict[int, list[Scalar]] = {}
        for instance in network.instances.values():
            controls = [network.control_leaf(k) for k in range(len(instance.controls))]
            bias = [self._values[control.column].re for control in instance.controls]
            currents = [flow.current for flow in instance.flows]
            if instance.values is None or instance.at_bias is None:
                at = dict(zip(controls, bias, strict=True))
                slopes = [
                    g.substitute(derivatives.of(currents, by), at)
                    for by in (controls if leaf is None else [leaf])
                ]
            elif leaf is None:
                call = instance.at_bias.call([*instance.values.args, *bias, *bias])
                slopes = [call.of(derivatives.of(currents, by)) for by in controls]
            else:
                moves = [*derivatives.of(instance.values.args, leaf), *[0.0] * 2 * len(bias)]
                slopes = [instance.at_bias.tangent(currents, [*instance.values.args, *bias, *bias], moves)]
            found |= {flow.column: [own[k] for own in slopes] for k, flow in enumerate(instance.flows)}
        return found

    @cached_property
    def _jacobian(self) -> System:
        self._solve_nominal()
        network = self.network
        rows = {row: {c: z for c, z in entries.items() if c != SOURCE} for row, entries in self._rows.items()}
        slopes = self._through_devices(None)
        for instance in network.instances.values():
            for flow in instance.flows:
                rows[flow.column] = {flow.column: Cx(-1.0)}
                for control, slope in zip(instance.controls, slopes[flow.column], strict=True):
                    accumulate(rows[flow.column], control.column, Cx(slope))
        try:
            return System(
                rows, eliminate(rows, list(rows), network.space.nominal, 1), network.space.derivatives
            )
        except NoPivot as failure:
            raise singular(network, rows, failure.column, 0.0) from None

    def _slope(self, leaf: Expr) -> Solution:
        if leaf not in self._slopes:
            moved: Combination = {}
            for row, entries in differentiate(self.network.space.derivatives, self._rows, leaf).items():
                accumulate(moved, row, combine(entries, self._values))
            for row, (slope,) in self._through_devices(leaf).items():
                accumulate(moved, row, Cx(slope))
            self._slopes[leaf] = Solution(self._jacobian, moved)
        return self._slopes[leaf]

    def emit(self, program: Assembler, stages: list[Stage], *, derivatives: bool) -> None:
        Stage(self.balance, program, stages)
        if derivatives and self._slopes:
            check_pivots(program, [(1, self._jacobian.factors.pivot_growth)])
