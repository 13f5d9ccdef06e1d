"""B sources: a voltage or a current that is data["expression"], in the circuit's voltages and currents."""

from __future__ import annotations

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Expr, Scalar, is_zero
from hbopt.devices.base import GROUND, Builder, Device, Params, Unknown, register
from hbopt.devices.clock import Clock
from hbopt.devices.equations import UserEquations
from hbopt.devices.laplace import response, stamp_filter
from hbopt.devices.physics import BOLTZMANN, THERMAL, Heat, at_least, kelvin, positive
from hbopt.errors import InputError
from hbopt.language.evaluate import evaluate
from hbopt.language.parse import unparse
from hbopt.language.tree import Call, Name, Probe, Tree


def _value(d: Builder, equations: UserEquations, tree: Tree) -> Scalar:
    """The expression's value, as a function of the circuit's voltages and currents."""
    clock = Clock(d, equations)
    rates: dict[str, Scalar] = {}

    def with_rates(node: Tree) -> Tree:
        """Each ddt(x) becomes the voltage across 1 ohm that the charge x flows through."""
        if not isinstance(node, Call):
            return node
        if node.function == "time":
            rates["time()"] = clock.time
            return Name("time()")
        if node.function == "laplace":
            if (name := unparse(node)) not in rates:
                inner = d.node(name)
                d.admittance(inner, GROUND, 1.0)
                equations.current(GROUND, inner, _value(d, equations, node.args[0]))
                rates[name] = equations.voltage(stamp_filter(d, inner, node.args[1]))
            return Name(name)
        if node.function != "ddt":
            return Call(node.function, tuple([with_rates(arg) for arg in node.args]))
        if (name := unparse(node)) not in rates:
            inner = d.node(name)
            d.admittance(inner, GROUND, 1.0)
            equations.charge(GROUND, inner, _value(d, equations, node.args[0]))
            rates[name] = equations.voltage(inner)
        return Name(name)

    def lookup(node: Name | Probe) -> Scalar:
        if isinstance(node, Name):
            return rates[node.name] if node.name in rates else d.parameter(node.name)
        if node.name == "v" and len(node.args) in (1, 2):
            return equations.voltage(*map(d.node_named, node.args))
        if node.name == "i" and len(node.args) == 1:
            return equations.voltage(d.branch_of(node.args[0]))
        raise InputError(
            f"a source can use v(a), v(a,b) and i(source), but not {node.name}({','.join(node.args)})"
        )

    value = evaluate(with_rates(tree), lookup)
    if not isinstance(value, Expr | float | int):
        raise InputError("a source's expression must give one real number")
    return clock.resolve(value)


def _drift(d: Builder, p: Params) -> Scalar:
    drift = Heat.of(d, p).drift(p.tc1, p.tc2)
    return 1 / drift if d.nominal(p.reciproctc) else drift


def _source(d: Builder, p: Params, a: Unknown, b: Unknown, copies: Scalar, noisy: bool = False) -> None:
    """Stamp the expression's value as a current from `a` to `b`."""
    equations, tree = UserEquations(d), d.data["expression"]
    factor = copies * _drift(d, p)
    if isinstance(tree, Call) and tree.function == "ddt":
        equations.charge(a, b, _value(d, equations, tree.args[0]) * factor)
    else:
        equations.current(a, b, _value(d, equations, tree) * factor)
    if noisy:
        if not isinstance(tree, Call) or tree.function != "/" or not isinstance(tree.args[0], Probe):
            raise InputError("noisy=1 is for a resistor, whose current is v(a,b)/resistance")
        conductance = g.fabs(factor / _value(d, equations, tree.args[1]))
        equations.noise(a, b, 4 * BOLTZMANN * kelvin(d, p) * conductance, "thermal")
    equations.finish()


def _impedance(d: Builder, p: Params, tree: Tree) -> None:
    """Stamp a source that filters its own current as the impedance that it is, which is a path at DC."""
    z = response(d, tree) * _drift(d, p)
    row = d.branch(d.terminals[0], d.terminals[1], z)
    d.noise(row, GROUND, 4 * BOLTZMANN * kelvin(d, p) * p.noisy * g.fabs(z.re), "thermal")


def bvoltage(d: Builder, p: Params) -> None:
    """A behavioural voltage source, `B a b V=...`."""
    match d.data["expression"]:
        case Call("laplace", (Probe("i", (name,)), impedance)) if name == d.name:
            _impedance(d, p, impedance)
        case Call("laplace", (Call("/", (Probe("i", (name,)), copies)), impedance)) if name == d.name:
            _impedance(d, p, Call("/", (impedance, copies)))  # in a subcircuit with m=
        case _:
            _source(d, p, GROUND, d.branch(*d.terminals), 1.0, bool(d.nominal(p.noisy)))


def bcurrent(d: Builder, p: Params) -> None:
    """A behavioural current source, `B a b I=...`."""
    positive(d, p, "m")
    at_least(d, p, "rpar cpar")
    a, b = d.terminals
    match d.data["expression"]:
        case Call("laplace", (Probe("v", nodes), admittance)) if list(map(d.node_named, nodes)) == [a, b]:
            d.admittance(a, b, response(d, admittance) * (p.m * _drift(d, p)))
        case _:
            _source(d, p, a, b, p.m, bool(d.nominal(p.noisy)))
    d.admittance(a, b, d.s * (p.cpar * p.m))
    if not is_zero(p.rpar):
        d.resistor(a, b, p.rpar / p.m, kelvin(d, p))


_FOR_TRANSIENTS = frozenset({"ic", "tripdv", "tripdt"})
_DRIFT = {"tc1": 0.0, "tc2": 0.0, "reciproctc": 0.0, "noisy": 0.0, **THERMAL}

register(Device("bvoltage", ("plus", "minus"), bvoltage, _DRIFT, harmless=_FOR_TRANSIENTS))
register(
    Device(
        "bcurrent",
        ("plus", "minus"),
        bcurrent,
        _DRIFT | {"m": 1.0, "rpar": 0.0, "cpar": 0.0},
        harmless=_FOR_TRANSIENTS,
    )
)
