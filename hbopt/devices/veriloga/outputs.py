"""A module's operating-point variables, in terms of the circuit's solution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Expr, Scalar
from hbopt.devices.veriloga.execute import Setting, execute
from hbopt.devices.veriloga.syntax import REFERENCE, Module
from hbopt.devices.veriloga.terms import Slopes, leaves_of
from hbopt.errors import InputError

_ZERO_AT_REST = ("ddt", "white_noise", "flicker_noise", "$abstime", "$realtime")


def output(
    module: Module, name: str, setting: Setting, unknowns: Mapping[str, Scalar], currents: Sequence[Scalar]
) -> Scalar:
    """The variable `name`. `unknowns` has potentials by node and flows by branch; `currents` are the terminals'."""
    behaviour = execute(module, setting)
    slopes, open_flows = Slopes(behaviour.signals), set()

    def at_rest(value: Scalar) -> Scalar:
        values = slopes.expanded([value])
        return g.substitute(values, {leaf: signal(leaf) for leaf in leaves_of(values)})[0]

    def signal(leaf: Expr) -> Scalar:
        kind, args, _ = behaviour.signals[leaf]
        if kind == "potential":
            a, b = (0.0 if node == REFERENCE else unknowns[module.nodes[node]] for node in args)
            return a - b
        if kind == "port":
            return g.div(currents[args[0]], setting.copies)
        if kind in _ZERO_AT_REST:
            return 0.0
        if kind == "absdelay":
            return at_rest(args[0])
        if kind == "flow":
            if str(branch := args[0]) in unknowns:
                return unknowns[str(branch)]
            if (
                branch in module.driven
                and g.is_zero(behaviour.is_potential[branch])
                and leaf not in open_flows
            ):
                open_flows.add(leaf)
                value = at_rest(behaviour.flows[branch])
                open_flows.remove(leaf)
                return value
            kind = f"the flow in the branch {module.branches[branch].name}"
        raise InputError(f"the variable {name} depends on {kind}, which hbopt does not solve for")

    factors = {"multiply": setting.copies, "divide": g.div(1.0, setting.copies)}
    return at_rest(behaviour.outputs[name]) * factors.get(module.outputs[name][1], 1.0)
