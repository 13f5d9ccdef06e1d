"""The operating-point variables that Verilog-A models declare, such as a transistor's gm."""

from __future__ import annotations

from hbopt.compiler.graph import Scalar
from hbopt.devices import DEVICES
from hbopt.devices.base import GROUND
from hbopt.errors import InputError
from hbopt.simulator.balance.operating_point import OperatingPoint
from hbopt.simulator.network.parameters import ElementValues, ParameterScope


def variable(op: OperatingPoint, scope: ParameterScope, name: str, key: str) -> Scalar:
    """The variable `key` of an element, or of the one element in a subcircuit's instance that has it."""
    from hbopt.devices.veriloga.device import CONNECTED, Compiled, Surroundings

    circuit = scope.circuit
    parts = [(part, DEVICES[circuit.elements[part.name].device].build) for part in op.network.parts(name)]
    modules = [(part, build) for part, build in parts if isinstance(build, Compiled)]
    if not modules:
        raise InputError(f"{name} is no Verilog-A device, so it has no operating-point variables")
    (part, build), *others = [pair for pair in modules if key in pair[1].variables] or modules[:1]
    if others:
        raise InputError(f"several elements in {name} have '{key}': name one, such as {part.name}")
    element = circuit.elements[part.name]
    around = Surroundings(
        scope.kelvin("temp"),
        scope.kelvin("tnom"),
        circuit.gmin,
        "op",
        circuit.models[element.model or ""].kind,
        element.data.get(CONNECTED),
    )
    unknowns = {label: op.voltage(unknown, GROUND) for label, unknown in part.unknowns.items()}
    currents = [op.current(part.name, str(k + 1)) for k in range(len(part.terminals))]
    return build.variable(key, ElementValues(scope, element), around, unknowns, currents)
