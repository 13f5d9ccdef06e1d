"""Checks on a whole flat circuit: that names lead somewhere, values are numbers, and nodes are connected."""

from __future__ import annotations

import heapq
from collections.abc import Iterable
from operator import eq

from hbopt.devices import DEVICES
from hbopt.errors import InputError, Location, suggest
from hbopt.language.parse import subtrees
from hbopt.language.tree import Number, Probe
from hbopt.netlist.cards import GROUND, Element, ModelCard, Netlist
from hbopt.netlist.deck import Notes
from hbopt.netlist.values import Nominal

_MAX_LOOSE_NODES = 5
_ABSOLUTE_ZERO = -273.15
_SOURCES = ("vsource", "isource", "port")
# It makes sense to leave these open: a stub, an unloaded output, a spare supply.
_MAY_BE_OPEN = ("tline", "mlin", "mclin", "waveguide", "lin", "vcvs", "ccvs", "bvoltage", "opamp", "port")
_SENSING = {"vcvs": (2, 3), "vccs": (2, 3), "opamp": (1, 2)}


def check(netlist: Netlist, notes: Notes, main_file: str) -> None:
    """Raise for what cannot be simulated, and warn of what looks like a slip."""
    _check_values(netlist)
    touching: dict[str, list[tuple[Element, int]]] = {}
    for element in netlist.elements.values():
        for terminal, node in enumerate(element.nodes[: element.data.get("connected")]):
            touching.setdefault(node, []).append((element, terminal))
    if touching and GROUND not in touching:
        raise InputError("no element is connected to ground, the node 0", Location(main_file))
    watched = _check_references(netlist, touching)

    loose = 0
    for node, ((element, terminal), *others) in touching.items():
        if others or node == GROUND:
            continue
        senses = terminal in _SENSING.get(element.device, ())
        in_library = element.where is not None and element.where.file != main_file
        biases = element.device == "vsource" and GROUND not in element.nodes
        if not senses and (in_library or node in watched or element.device in _MAY_BE_OPEN):
            continue
        terminals = DEVICES[element.device].terminals or ()
        pin = (
            f"the {terminals[terminal]} of "
            if terminals and len(terminals[terminal]) > 1 and not biases
            else ""
        )
        hint = _hint(node, [other for other in touching if other != node])
        cause = f"only {pin.replace('_', ' ')}{element.name} is connected to the node '{node}'{hint}"
        if senses:
            raise InputError(cause, element.where)
        notes.warn(cause, element.where)
        if (loose := loose + 1) == _MAX_LOOSE_NODES:
            break


def _check_values(netlist: Netlist) -> None:
    nominal = Nominal(netlist)
    nominal.settle(netlist.params)
    for name in ("temp", "tnom"):
        param = netlist.params[name]
        if nominal.finite(param.value, name, param.where) <= _ABSOLUTE_ZERO:
            raise InputError(f"{name} is in Celsius, and must be above {_ABSOLUTE_ZERO}", param.where)
    owners: list[Element | ModelCard] = [*netlist.models.values(), *netlist.elements.values()]
    for owner in owners:
        for key, tree in owner.params.items():
            if not isinstance(tree, Number):
                nominal.finite(tree, f"{owner.name}.{key}", owner.where)


def _check_references(netlist: Netlist, nodes: Iterable[str]) -> set[str]:
    """Returns the nodes that expressions and analyses look at."""
    watched = set()

    def node(name: str, user: str, where: Location | None) -> None:
        watched.add(name)
        if name not in nodes and name != GROUND:
            raise InputError(f"{user}: no element is connected to a node '{name}'{_hint(name, nodes)}", where)

    def element(name: str, kind: str, devices: tuple[str, ...], user: str, where: Location | None) -> None:
        found = netlist.elements.get(name)
        if found is None or (devices and found.device not in devices):
            known = [key for key, other in netlist.elements.items() if not devices or other.device in devices]
            raise InputError(f"{user}: there is no {kind} '{name}'{_hint(name, known)}", where)

    for user in netlist.elements.values():
        if not user.data:
            continue
        if "control" in user.data:
            element(user.data["control"], "source", (), user.name, user.where)
        for name in user.data.get("inductors", ()):
            element(name, "inductor", ("inductor",), user.name, user.where)
        for tree in subtrees(user.data.get("expression", Number(0.0))):
            if isinstance(tree, Probe) and tree.name == "i":
                element(tree.args[0], "source", (), user.name, user.where)
            elif isinstance(tree, Probe):
                for name in tree.args:
                    node(name, user.name, user.where)
    for keyword, noise in ((".noise", netlist.noise), (".hbnoise", netlist.hbnoise)):
        if noise and noise.source:
            element(noise.source, "source or port", _SOURCES, keyword, noise.where)
        if noise:
            for name in noise.output:
                node(name, keyword, noise.where)
    if netlist.hb and netlist.hb.oscillator:
        node(netlist.hb.oscillator, ".hbosc", netlist.hb.where)
    return watched


def _hint(name: str, known: Iterable[str]) -> str:
    """As `suggest`, which is slow, among the few hundred names that start or end most like this one."""

    def alike(other: str) -> int:
        return sum(map(eq, name, other)) + sum(map(eq, reversed(name), reversed(other)))

    return suggest(name[:200], heapq.nlargest(300, known, key=alike))
