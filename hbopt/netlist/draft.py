"""`ElementDraft`: an element while its card is being read."""

from __future__ import annotations

from typing import Any

from hbopt.devices import DEVICES
from hbopt.devices.base import Device
from hbopt.errors import InputError
from hbopt.language.tree import Number, Tree
from hbopt.netlist.cards import GROUND, Element, ModelCard
from hbopt.netlist.keys import put, read_key
from hbopt.netlist.scan import Card, Scanner, WrittenValue
from hbopt.netlist.scope import ONE, ZERO, Scope, over, times

# Devices without `m` that can stand for several in parallel, and the value that is then divided.
_DIVIDED = {"vsource": "rser", "tline": "z0", "ccvs": "gain"}
_UNCHANGED = ("vcvs", "bvoltage", "coupling", "opamp", "cccs")
_GEOMETRY = {"resistor": ("rsh",), "capacitor": ("cj", "cjsw", "thick")}  # each may stand for the main value
# The power of a length that each size is.
_SIZES = {**dict.fromkeys(("w", "l", "pd", "ps", "sa", "sb", "sd", "sc"), 1), "ad": 2, "as": 2}
_DIODE_SIZES = {**dict.fromkeys(("w", "l", "pj", "wm", "lm", "wp", "lp"), 1), "area": 2}


class ElementDraft:
    """An unfinished element, with names and values as its card has them. Each kind of card has a reader."""

    device: Device

    def __init__(self, scope: Scope, card: Card) -> None:
        self.scope = scope
        self.card = card
        self.scanner = Scanner(card)
        self.name = scope.element(self.scanner.name("an element's name"))
        self.nodes: list[str] = []
        self.values: dict[str, WrittenValue] = {}
        self.model: ModelCard | None = None
        self.data: dict[str, Any] = {}

    def use(self, device: str) -> None:
        """Choose the device."""
        if device not in DEVICES:
            raise InputError(f"the device '{device}' is not supported")
        self.device = DEVICES[device]

    def take_nodes(self, count: int) -> None:
        """Take this many more nodes."""
        total = len(self.nodes) + count
        for _ in range(count):
            if not self.scanner.positional or self.scanner.word[0] == "{":
                raise self.scanner.missing(f"node {len(self.nodes) + 1} of {total}")
            self.nodes.append(self.scanner.name("a node"))

    def set(self, key: str, value: WrittenValue) -> None:
        """Give one of the device's values."""
        put(self.values, [(key, value)])

    def take_key(self) -> None:
        """Take one `name=value`."""
        put(self.values, read_key(self.scanner, [self.device], self.scope.notes, model=False).items())

    def take_keys(self) -> None:
        """Take the rest of the card."""
        while self.scanner.word:
            self.take_key()

    def behave(self, device: str, expression: Tree) -> None:
        """Become a behavioural source."""
        self.use(device)
        self.data = {"expression": self.scope.bind(expression, self.name, self.card.where, probes=True)}

    def element(self) -> Element:
        """The finished element, with flat names."""
        scope, device, name, where = self.scope, self.device, self.name, self.card.where
        params = {}
        for key, value in self.values.items():
            params[key] = scope.bind(value.tree, f"{name}.{key}", where)
            scope.place(f"{name}.{key}", value, self.card)
        scope.record("elements", name, self.card, len(self.card.text))
        main = device.main
        given = params.keys() | (self.model.params if self.model else ())
        if main and device.params[main] is None and given.isdisjoint((main, *_GEOMETRY.get(device.name, ()))):
            raise InputError("its value is missing")
        if scope.shared.scale != 1:
            self._scale(params)
        if scope.multiplier != ONE:
            self._multiply(params)
        model = self.model.name if self.model else None
        nodes = [scope.node(node) for node in self.nodes]
        if nodes == [GROUND, GROUND] and self.nodes.count("gnd!") == 1:
            scope.notes.warn(
                f"{name} is shorted: gnd! is ground here, but an ordinary node in ngspice", where
            )
        nodes += [GROUND] * (len(device.terminals or ()) - len(nodes))
        return Element(name, device.name, tuple(nodes), params, model, self.data, where)

    def _scale(self, params: dict[str, Tree]) -> None:
        """Turn sizes into metres, by `.options scale`."""
        letter, powers = self.card.keyword[0], {}
        if letter == "d" and self.model and self.model.data.get("level") == 3:
            powers = _DIODE_SIZES
            for key, default in (("area", ONE), ("pj", ZERO)):
                params.setdefault(key, self.model.params.get(key, default))
        elif letter in "rcm":
            powers = _SIZES
        for key in powers.keys() & params.keys():
            params[key] = times(params[key], Number(self.scope.shared.scale ** powers[key]))

    def _multiply(self, params: dict[str, Tree]) -> None:
        """Stand for the copies of a subcircuit with `m=`. A sensed current is already that of all copies."""
        kind, copies = self.device.name, self.scope.multiplier
        if kind in _DIVIDED and "portnum" not in params:
            if _DIVIDED[kind] in params:
                params[_DIVIDED[kind]] = over(params[_DIVIDED[kind]], copies)
        elif kind not in _UNCHANGED:
            key = "_mfactor" if "_mfactor" in self.device.params else "m"  # Verilog-A's
            if key not in self.device.params:
                raise InputError(f"a {kind} cannot be in a subcircuit that is multiplied with m=")
            params[key] = times(params.get(key, ONE), copies)
