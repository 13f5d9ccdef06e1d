"""A lumped circuit's small-signal equations as G + s C, bordered by an input and an output."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbopt.compiler import graph as g
from hbopt.compiler.graph import PER_SAMPLE, Expr, Scalar
from hbopt.compiler.phasor import Cx
from hbopt.compiler.workspace import Workspace
from hbopt.devices import DEVICES
from hbopt.errors import InputError, suggest
from hbopt.language.parse import parse
from hbopt.language.tree import Number, Probe
from hbopt.netlist.cards import GROUND, Element
from hbopt.simulator.balance.operating_point import OperatingPoint
from hbopt.simulator.network.equations import SOURCE, Combination, Network, difference
from hbopt.simulator.network.parameters import ParameterScope
from hbopt.simulator.network.stamping import stamp

if TYPE_CHECKING:
    from hbopt.netlist import Circuit

_DISTRIBUTED = {
    **dict.fromkeys(("tline", "mlin", "mclin"), "is a transmission line"),
    **dict.fromkeys(("waveguide", "wgstep"), "is a waveguide element"),
    "lin": "is a table of S-parameters",
}
_CONTROLLED = {"vcvs": "vcvs", "ccvs": "vcvs", "vccs": "vccs", "cccs": "vccs"}
_MOST_UNKNOWNS = 1000


class Pencil(NamedTuple):
    """The matrices G and C of a circuit, bordered by its input and its output.

    H(s) is det(G + s C) over the same without the last row and column.
    """

    matrices: NDArray[np.float64]
    label: str


def _not_rational(name: str, what: str) -> str:
    return f"{name} {what}, so the circuit has no rational H(s): that takes lumped elements without delay"


def _probe(output: str) -> Probe:
    """What the user asks for, as v(...), i(...) or s(...). A bare name is a node."""
    text = output.strip().lower()
    if "(" not in text:
        return Probe("v", (text,))
    head = "" if "." in text.partition("(")[0] else "sp." if text.startswith("s") else "ac."
    try:
        tree = parse(head + text, measure=True)
    except InputError:
        tree = Number(0.0)
    counts = {"ac.v": (1, 2), "ac.i": (1, 2), "sp.s": (2,)}
    if not isinstance(tree, Probe) or len(tree.args) not in counts.get(tree.name, ()):
        raise InputError(f"the output must be a node, v(a,b), i(element) or s(i,j), not '{output}'")
    return Probe(tree.name[3:], tree.args)


def _driven(circuit: Circuit, source: str | None) -> tuple[Circuit, str]:
    """The circuit with a unit input, and the input's name. Several AC sources keep their ratios."""
    known = [name for name, e in circuit.elements.items() if "acmag" in DEVICES[e.device].params]
    drives = {
        name: circuit.value(f"{name}.acmag") * np.exp(1j * math.radians(circuit.value(f"{name}.acphase")))
        for name in known
    }
    if source is not None:
        if source.lower() not in known:
            raise InputError(f"there is no independent source '{source}'{suggest(source, known)}")
        drives = {name: name == source.lower() for name in known}
    active = [name for name in known if drives[name]]
    if not active:
        raise InputError("no source has an AC value: name the source, or write one as 'V1 in 0 AC 1'")
    ratios = {name: complex(drives[name] / drives[active[0]]) for name in known}
    if any(abs(ratio.imag) > 1e-12 * abs(ratio) for ratio in ratios.values()):
        raise InputError(f"the AC sources {', '.join(active)} differ in phase: name the one to take")
    values = {f"{name}.acmag": ratio.real for name, ratio in ratios.items()}
    label = active[0] + (f" (with {', '.join(active[1:])})" if active[1:] else "")
    return circuit.with_values(values | {f"{name}.acphase": 0.0 for name in known}), label


def _with_states(circuit: Circuit) -> Circuit:
    """The circuit with each controlled source's `fc` as a node of its own, behind 1 Ohm and a capacitor."""
    circuit = circuit.copy()
    for name, element in list(circuit.elements.items()):
        if element.device in _CONTROLLED and (corner := circuit.value(f"{name}.fc")):
            ends, control = (f"{name} fc", GROUND), element.nodes[2:]
            parts = (
                ("vccs" if control else "cccs", ends[::-1] + control, {"gain": Number(1.0)}),
                ("resistor", ends, {"r": Number(1.0)}),
                ("capacitor", ends, {"c": Number(1 / (2 * math.pi * corner))}),
            )
            for device, nodes, params in parts:
                part = Element(f"{name} {device}", device, nodes, params, None, element.data, element.where)
                circuit.elements[part.name] = part
            circuit.elements[name] = replace(
                element,
                device=_CONTROLLED[element.device],
                nodes=element.nodes[:2] + ends,
                params={**element.params, "fc": Number(0.0)},
            )
    return circuit


def _check_lumped(circuit: Circuit) -> None:
    for name, element in circuit.elements.items():
        if element.device in _DISTRIBUTED:
            raise InputError(_not_rational(name, _DISTRIBUTED[element.device]), element.where)


def _stamped(circuit: Circuit) -> Network:
    space, scope, frequencies = Workspace(), ParameterScope(_with_states(circuit), {}), np.ones(1)
    op = functools.cache(lambda: OperatingPoint(space, scope))
    stamp(network := Network(space, "ac", frequencies), scope, lambda a, b: op().bias(a, b))
    return network


class _Affine:
    """A reader of coefficients, which are graphs of omega, as g + s c."""

    def __init__(self, network: Network) -> None:
        self._nominal = network.space.nominal
        self._lines: dict[Scalar, tuple[float, float] | None] = {network.omega: (0.0, 1.0)}

    def _line(self, value: Scalar) -> tuple[float, float] | None:
        """The offset and slope against omega; None if the value is no straight line."""
        if not isinstance(value, Expr) or not value.varies & PER_SAMPLE:
            return self._nominal.number(value), 0.0
        for node in g.walk([value], lambda node: node in self._lines or not node.varies & PER_SAMPLE):
            if node not in self._lines and node.varies & PER_SAMPLE:
                self._lines[node] = self._combine(node.op, [self._line(arg) for arg in node.args])
        return self._lines[value]

    @staticmethod
    def _combine(op: str, given: list[tuple[float, float] | None]) -> tuple[float, float] | None:
        args = [line for line in given if line is not None]
        if op in ("mul", "gate") and (0.0, 0.0) in args:
            return 0.0, 0.0
        if not args or len(args) < len(given):
            return None
        (a, da), (b, db) = args[0], args[-1]
        if not any(slope for _, slope in args):
            return float(g.OPERATIONS[op](*(offset for offset, _ in args))), 0.0  # type: ignore[arg-type]
        if op in ("mul", "gate"):
            return None if da and db else (a * b, a * db + da * b)
        if op == "div":
            return None if db or not b else (a / b, da / b)
        return {"add": (a + b, da + db), "sub": (a - b, da - db), "neg": (-a, -da)}.get(op)

    def __call__(self, value: Cx) -> tuple[float, float] | None:
        real, imaginary = self._line(value.re), self._line(value.im)
        return None if not real or not imaginary or real[1] or imaginary[0] else (real[0], imaginary[1])


def _scattering(network: Network, numbers: tuple[str, ...]) -> Combination:
    """Drive one port in place of the sources, and return the wave that leaves the other."""
    for number in numbers:
        if not number.isdecimal() or int(number) not in network.ports:
            raise InputError(f"the circuit has no port {number}")
    out, into = (network.ports[int(number)] for number in numbers)
    for row, entries in network.rows.items():
        entries.pop(SOURCE, None)
        if row in (drive := difference(into.b, into.a)):
            entries[SOURCE] = drive[row]
    weights = difference(out.a, out.b, Cx(g.div(2.0, g.sqrt(out.z0 * into.z0))))
    return weights | ({SOURCE: Cx(-1.0)} if out == into else {})


def _matrices(network: Network, weights: Combination) -> NDArray[np.float64]:
    if (size := len(network.states)) > _MOST_UNKNOWNS:
        raise InputError(f"H(s) is limited to {_MOST_UNKNOWNS} unknowns, and this circuit has {size}")
    places = {state: k for k, state in enumerate(network.states)} | {SOURCE: size}
    matrices, affine = np.zeros((2, size + 1, size + 1)), _Affine(network)
    for row, entries in (network.rows | {SOURCE: weights}).items():
        for column, value in entries.items():
            if (parts := affine(value)) is None:
                raise _delayed(network, affine, row)
            matrices[:, places[row], places[column]] = parts
    for place in np.flatnonzero(~np.isfinite(matrices[:, :-1]).all(axis=(0, 2))):
        raise InputError(f"an element at {network.labels[network.states[place]]} has no finite value")
    return matrices


def undriven(circuit: Circuit) -> NDArray[np.float64]:
    """G and C without a border. The roots of their determinant are the circuit's natural frequencies."""
    _check_lumped(circuit)
    network = _stamped(circuit)
    for entries in network.rows.values():
        entries.pop(SOURCE, None)
    return _matrices(network, {})[:, :-1, :-1]


def pencil(circuit: Circuit, output: str, source: str | None) -> Pencil:
    """The equations from `source` to `output`, linearized at the operating point."""
    _check_lumped(circuit)
    probe = _probe(output)
    label = f"{probe.name}({','.join(probe.args)})"
    if probe.name == "s":
        if source is not None:
            raise InputError(f"{label} is driven at its port, so it takes no source")
        network = _stamped(circuit)
        return Pencil(_matrices(network, _scattering(network, probe.args)), label)
    circuit, name = _driven(circuit, source)
    network = _stamped(circuit)
    if probe.name == "i":
        weights = network.current(*probe.args)
    else:
        weights = difference(network.node(probe.args[0]), network.node((*probe.args, GROUND)[1]))
    return Pencil(_matrices(network, weights), f"{label} / {name}")


def _delayed(network: Network, affine: _Affine, row: int) -> InputError:
    """The error for an equation that is not of first degree in s, naming the element that makes it so."""
    instances = network.instances.values()
    guilty = [i for i in instances if any(affine(z) is None for own in i.currents for z in own.values())]
    guilty += [i for i in instances if network.labels[row].endswith(f" in {i.name}")]
    name, where = (guilty[0].name, guilty[0].where) if guilty else (f"at {network.labels[row]}, one", None)
    return InputError(_not_rational(name, "has a delay (td, tau or ptf) or is distributed"), where)
