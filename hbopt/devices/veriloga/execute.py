"""Symbolic execution of a module, for one instance: its statements become graphs of its voltages.

What the parameters decide is decided here, and costs nothing later. Where a condition depends on a voltage or
on a varied parameter, both sides are walked, and each variable that they leave different becomes a selection.
The side that is not taken may be NaN, and so may its derivatives: a selection passes on neither.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hbopt.compiler import graph as g
from hbopt.compiler import maths
from hbopt.compiler.graph import PER_OUTCOME, PER_SAMPLE, Expr, Scalar, is_zero
from hbopt.devices.equations import depends_on_signals
from hbopt.devices.veriloga import messages
from hbopt.devices.veriloga.functions import BINARY, UNARY, flag, select
from hbopt.devices.veriloga.standard import VOLTS_PER_KELVIN
from hbopt.devices.veriloga.syntax import Module, Node, Parameter
from hbopt.errors import InputError

MAX_STEPS = 1_000_000  # statements and selections of one instance
MAX_PASSES_BY_VOLTAGE = 24  # of a loop whose end depends on a voltage
MAX_PASSES_BY_PARAMETER = 128  # on a varied parameter

_SIMULATOR = {"scale": 1.0, "shrink": 0.0, "sourceScaleFactor": 1.0, "gdev": 0.0}
_ANALYSES = {"op": ("dc", "static"), "hb": ("hb", "tran")}
_SMALL_SIGNAL = ("ac", "sp")


class Setting(NamedTuple):
    """All that an instance's equations depend on."""

    given: tuple[tuple[int, Scalar], ...]  # parameters, by slot
    connected: int  # how many terminals
    kelvin: Scalar
    copies: Scalar
    gmin: float
    tnom: Scalar
    analysis: str  # as `Builder` has it
    is_level: bool  # its `.model` is written for SPICE, which does not know the module's ranges


class Signal(NamedTuple):
    """What a leaf stands for: "potential", "flow", "port", or an analog operator such as "ddt"."""

    kind: str
    args: tuple[Any, ...]
    place: int = 0


class Message(NamedTuple):
    """A warning or an error of the model, which applies where `condition` is not zero."""

    condition: Scalar
    cause: str
    place: int


@dataclass
class Behaviour:
    """What one instance contributes to each branch, in terms of the leaves in `signals`."""

    potentials: list[Scalar]
    flows: list[Scalar]
    is_potential: list[Scalar] = field(default_factory=list)
    signals: dict[Expr, Signal] = field(default_factory=dict)
    outputs: dict[str, Scalar] = field(default_factory=dict)
    failures: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    outside: dict[str, Scalar] = field(
        default_factory=dict
    )  # whether a parameter is let pass out of its range


def execute(module: Module, setting: Setting) -> Behaviour:
    """Run the module's analog block."""
    machine = _Machine(module, setting)
    try:
        return machine.result()
    except InputError as error:
        raise InputError(error.cause, error.where or module.where(machine.place)) from None
    except RecursionError:
        raise InputError("this is nested too deeply", module.where(machine.place)) from None


class _Machine:
    def __init__(self, module: Module, setting: Setting) -> None:
        self.place = module.place  # the last one passed, for errors
        self._module, self._setting, self._given = module, setting, dict(setting.given)
        self._values: list[Any] = [0.0] * module.slots
        self._earlier: dict[int, Any] = {}  # what the present side of a condition has overwritten
        self._path: dict[Expr, bool] = {}  # the conditions that lead here
        self._probes: dict[tuple[Any, ...], Expr] = {}
        self._steps = 0
        self._said = ""
        self._found = Behaviour([0.0] * len(module.branches), [0.0] * len(module.branches))
        self._special: Mapping[str, Callable[..., Any]] = {
            "?": self._choice, "&&": lambda a, b: self._choice(a, ["!", ["!", b]], 0.0),
            "||": lambda a, b: self._choice(a, 1.0, ["!", ["!", b]]), "string": lambda text: text,
            "list": lambda *items: tuple(map(self._value, items)), "potential": self._potential,
            "flow": lambda branch: self._probe("flow", branch), "port": lambda node: self._probe("port", node),
            "item": self._item, "call": self._call, "system": self._system,
        }  # fmt: skip

    def result(self) -> Behaviour:
        module, found, values = self._module, self._found, self._values
        for parameter in module.parameters:
            self.place, given = parameter.place, self._given.get(parameter.slot)
            if given is None:
                values[parameter.slot] = self._value(parameter.default)
            else:
                values[parameter.slot] = maths.round_away(given) if parameter.kind == "integer" else given
                self._check_range(parameter)
        self._run(module.body)
        found.is_potential = [values[branch.slot] for branch in module.branches]
        found.outputs = {name: values[slot] for name, (slot, _) in module.outputs.items()}
        return found

    def _check_range(self, parameter: Parameter) -> None:
        x = self._values[parameter.slot]
        allowed: Scalar = float(all(excluded for excluded, *_ in parameter.ranges))
        texts = []
        for excluded, low, with_low, high, with_high in sorted(parameter.ranges, key=lambda r: r[0]):
            low, high = self._value(low), self._value(high)
            above = 1.0 if low == -math.inf else (g.less_equal if with_low else g.less)(low, x)
            below = 1.0 if high == math.inf else (g.less_equal if with_high else g.less)(x, high)
            allowed = select(above * below, float(not excluded), allowed)
            texts.append(messages.interval(excluded, low, with_low, high, with_high))
        cause = f"{parameter.name}{messages.equals(x)} is out of its range ({' '.join(texts)})"
        if self._setting.is_level:
            self._found.outside[parameter.name] = select(allowed, 0.0, 1.0)
        else:
            self._fail(select(allowed, 0.0, 1.0), cause, parameter.place)

    def _fail(self, condition: Scalar, cause: str, place: int) -> None:
        if isinstance(condition, Expr):
            self._found.failures.append(Message(condition, cause, place))
        elif condition:
            raise InputError(cause, self._module.where(place))

    # Expressions

    def _value(self, node: Node) -> Any:
        if node.__class__ is int:
            return self._values[node]
        if node.__class__ is float:
            return node
        name = node[0]
        if name in BINARY:
            return BINARY[name](self._value(node[1]), self._value(node[2]))
        if name in UNARY:
            return UNARY[name](self._value(node[1]))
        return self._special[name](*node[1:])

    def _test(self, node: Node) -> tuple[Scalar, bool]:
        """A condition, as a value and whether it holds where that is not zero, or else where it is."""
        condition, sense = self._value(node), True
        while parts := flag(condition):
            if bool(parts[1]) == bool(parts[2]):
                return parts[1], sense
            condition, sense = parts[0], sense == bool(parts[1])
        return (float(self._path[condition]) if condition in self._path else condition), sense

    def _choice(self, test: Node, a: Node, b: Node) -> Scalar:
        condition, sense = self._test(test)
        a, b = (a, b) if sense else (b, a)
        if not isinstance(condition, Expr):
            return self._value(a if condition else b)
        self._path[condition] = True
        first = self._value(a)
        self._path[condition] = False
        second = self._value(b)
        del self._path[condition]
        return select(condition, first, second)

    def _signal(self, kind: str, args: tuple[Any, ...], place: int = 0) -> Expr:
        leaf = g.leaf(kind, PER_OUTCOME | PER_SAMPLE)
        self._found.signals[leaf] = Signal(kind, args, place)
        return leaf

    def _probe(self, kind: str, *args: int) -> Expr:
        if (kind, *args) not in self._probes:
            self._probes[kind, *args] = self._signal(kind, args)
        return self._probes[kind, *args]

    def _potential(self, a: int, b: int) -> Scalar:
        if a == b:
            return 0.0
        return (
            -self._probe("potential", b, a)
            if ("potential", b, a) in self._probes
            else self._probe("potential", a, b)
        )

    def _slots(self, first: int, low: int, length: int, node: Node, place: int) -> list[tuple[int, Scalar]]:
        """The slots that an array's index may mean, each with the condition under which it does."""
        index = self._value(node)
        inside = g.less_equal(low, index) * g.less(index, low + length)
        self._fail(self._here(select(inside, 0.0, 1.0)), "an index is outside its array", place)
        if isinstance(index, Expr):
            self._count(length)
            return [(first + k, maths.equal(index, float(low + k))) for k in range(length)]
        return [(first + int(index) - low, 1.0)] if inside else []

    def _item(self, *item: Any) -> Scalar:
        value: Scalar = 0.0
        for slot, condition in self._slots(*item):
            value = select(condition, self._values[slot], value)
        return value

    def _call(self, number: int, place: int, *nodes: Node) -> Scalar:
        function, values = self._module.functions[number], self._values
        given = [self._value(node) for node in nodes]
        self._count(len(function.slots))
        for slot in function.slots:
            values[slot] = 0.0
        for (slot, direction), value in zip(function.arguments, given, strict=True):
            values[slot] = 0.0 if direction == "output" else value
        outer, self._earlier = self._earlier, {}
        self._run(function.body)
        self._earlier = outer
        for (slot, direction), node in zip(function.arguments, nodes, strict=True):
            if direction != "input":
                self._set(node, values[slot])
        return values[function.slots[0]]

    def _system(self, name: str, place: int, *nodes: Node) -> Scalar:
        self.place, setting = place, self._setting
        args = tuple(map(self._value, nodes))
        match name:
            case "$param_given":
                return float(args[0] in self._given)
            case "$port_connected":
                return float(0 <= args[0] < setting.connected)
            case "$temperature":
                return setting.kelvin
            case "$vt":
                return VOLTS_PER_KELVIN * (args[0] if args else setting.kelvin)
            case "$mfactor":
                return setting.copies
            case "$simparam":
                known = {**_SIMULATOR, "gmin": setting.gmin, "tnom": setting.tnom - 273.15}
                if args[0] not in known and len(args) < 2:
                    raise InputError(f'there is no $simparam("{args[0][:40]}"): give it a default')
                return known.get(args[0], args[-1])
            case "analysis":  # noise sources are inert in other analyses, and share the network of .ac
                return float(bool({"noise", *_ANALYSES.get(setting.analysis, _SMALL_SIGNAL)} & set(args)))
            case "ddt" | "ddx" if not depends_on_signals(args[0]):
                return 0.0
            case "white_noise" | "flicker_noise" if is_zero(args[0]):
                return 0.0
            case "absdelay" if is_zero(args[1]):
                return args[0]
            case "ddx":
                sign, probe = (
                    (-1.0, nodes[1][1])
                    if isinstance(nodes[1], list) and nodes[1][0] == "neg"
                    else (1.0, nodes[1])
                )
                if not isinstance(probe, list) or probe[0] not in ("potential", "flow"):
                    raise InputError("ddx() is taken by a potential or a flow, such as V(a)")
                return sign * self._signal(name, (args[0], *probe), place)
        return self._signal(name, args, place)

    # Statements

    def _count(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise InputError(
                f"the model unrolls to more than the limit of {MAX_STEPS:,} steps: does a loop not end?"
            )

    def _set(self, slot: int, value: Any) -> None:
        self._earlier.setdefault(slot, self._values[slot])
        self._values[slot] = value

    def _run(self, statements: list[Node]) -> None:
        self._count(len(statements) + 1)
        for kind, *args in statements:
            if kind == "set":
                self._set(args[0], self._value(args[1]))
            elif kind == "if":
                self._if(*args)
            elif kind == "contribute":
                self._contribute(*args)
            elif kind == "while":
                self._while(*args)
            elif kind == "store":
                value = self._value(args[1])
                for slot, condition in self._slots(*args[0][1:]):
                    self._set(slot, select(condition, value, self._values[slot]))
            else:
                self._task(*args)

    def _open(self, condition: Expr, truth: bool) -> dict[int, Any]:
        """Begin one side of a condition. Returns what `_close` needs."""
        self._path[condition] = truth
        outer, self._earlier = self._earlier, {}
        return outer

    def _close(self, condition: Expr, outer: dict[int, Any]) -> dict[int, Any]:
        """Undo that side, and return what it had set."""
        values, changed = self._values, {}
        for slot, value in self._earlier.items():
            changed[slot], values[slot] = values[slot], value
        self._earlier = outer
        del self._path[condition]
        return changed

    def _merge(self, condition: Expr, sense: bool, taken: dict[int, Any], other: dict[int, Any]) -> None:
        first, second = (taken, other) if sense else (other, taken)
        self._count(len(first) + len(second))
        for slot in first | second:
            a, b = first.get(slot, self._values[slot]), second.get(slot, self._values[slot])
            if isinstance(a, str) or isinstance(b, str):
                if isinstance(a, str) and isinstance(b, str) and a != b:
                    raise InputError("a string cannot depend on a voltage or on a varied parameter")
                self._set(slot, a if isinstance(a, str) else b)
            else:
                self._set(slot, select(condition, a, b))

    def _if(self, arms: list[Node], otherwise: list[Node], place: int) -> None:
        self.place, forks = place, []
        for test, body in arms:
            condition, sense = self._test(test)
            if isinstance(condition, Expr):
                outer = self._open(condition, sense)
                self._run(body)
                taken = self._close(condition, outer)
                forks.append((condition, sense, taken, self._open(condition, not sense)))
            elif bool(condition) == sense:
                otherwise = body
                break
        self._run(otherwise)
        for condition, sense, taken, outer in reversed(forks):
            self._merge(condition, sense, taken, self._close(condition, outer))

    def _while(self, test: Node, body: list[Node], place: int) -> None:
        """Each pass is nested in the one before, so that a counter stays a number and can end the loop."""
        forks: list[tuple[Expr, bool, dict[int, Any]]] = []
        assigned: dict[int, Any] = {}
        while True:
            self.place = place
            condition, sense = self._test(test)
            if isinstance(condition, Expr):
                forks.append((condition, sense, self._open(condition, sense)))
                if len(forks) > (
                    MAX_PASSES_BY_VOLTAGE if depends_on_signals(condition) else MAX_PASSES_BY_PARAMETER
                ):
                    for slot in assigned:  # an outcome that needs more passes fails
                        self._set(slot, math.nan)
                    break
            elif bool(condition) != sense:
                break
            self._run(body)
            if forks:
                assigned |= self._earlier
        for condition, sense, outer in reversed(forks):
            self._merge(condition, sense, self._close(condition, outer), {})

    def _here(self, value: Scalar, elsewhere: Scalar = 0.0) -> Scalar:
        """`value` under the conditions that lead to this statement."""
        self._count(len(self._path))
        for condition, truth in reversed(self._path.items()):
            value = select(condition, value, elsewhere) if truth else select(condition, elsewhere, value)
        return value

    def _contribute(self, branch: int, is_potential: bool, is_noise: bool, node: Node) -> None:
        """A contribution discards those of the other kind, unless it is noise in a flow."""
        found = self._found
        own, other = (found.potentials, found.flows) if is_potential else (found.flows, found.potentials)
        own[branch] += self._here(self._value(node))
        if is_potential or not is_noise:
            other[branch] = self._here(0.0, other[branch])
            self._set(self._module.branches[branch].slot, float(is_potential))

    def _task(self, name: str, place: int, *nodes: Node) -> None:
        self.place = place
        if name in messages.WITHOUT_EFFECT:
            return
        if name not in messages.PRINTING and name not in messages.STOPPING:
            raise InputError(messages.unsupported(name))
        text = messages.formatted(
            [self._value(node) for node in nodes[name == "$fatal" :]], self._module.name
        )
        if name in messages.STOPPING:
            cause = self._said if name in ("$finish", "$stop") else text
            self._fail(self._here(1.0), f"the model stops with {name}" + f": {cause}" * bool(cause), place)
            return
        self._said = text or self._said
        if not any(map(depends_on_signals, self._path)) and messages.is_warning(name, text):
            self._found.warnings.append(Message(self._here(1.0), text, place))
