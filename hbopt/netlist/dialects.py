"""Warnings for names that ngspice and other simulators would take to mean different things."""

from __future__ import annotations

import re

from hbopt.errors import InputError, suggest
from hbopt.language.parse import names
from hbopt.language.tree import Name
from hbopt.netlist.blocks import SubcircuitCall
from hbopt.netlist.cards import GROUND, ROOM_CELSIUS
from hbopt.netlist.scan import Card
from hbopt.netlist.scope import Scope


def check_call(scope: Scope, call: SubcircuitCall) -> None:
    """Look over a subcircuit's instance, once it is expanded into `scope`."""
    _check_pins(scope, call.card)
    _check_unread(scope, call)
    _check_shadowed(scope, call)


def _check_pins(scope: Scope, card: Card) -> None:
    for pin, node in scope.pins.items():
        if pin == GROUND and node != GROUND:
            cause = f"its pin 0 is ground, so nothing in it is connected to the node '{node}'"
        elif (pin == "gnd" and node != GROUND) or (pin in scope.shared.global_nodes and node != pin):
            other = "ground" if pin == "gnd" else "the global node"
            cause = f"its pin {pin} is connected to the node '{node}' here, but ngspice takes it for {other}"
        else:
            continue
        scope.notes.warn(f"subcircuit {scope.block.name}: {cause}", card.where)


def _check_unread(scope: Scope, call: SubcircuitCall) -> None:
    declared, card, title = scope.block.definitions[0], call.card, f"the subcircuit {scope.block.name}"
    for key in call.values:
        if key == "m":
            if key in declared and key not in scope.used and scope.number(Name(key)) != 1:
                cause = (
                    "so m= does nothing, as in ngspice; Xyce would multiply it. Remove m from its definition"
                )
                scope.notes.warn(f"{title} has a parameter m that it never reads, {cause}", card.where)
        elif key not in declared and key in scope.used:
            scope.notes.warn(f"{title} does not declare the parameter '{key}', but reads it", card.where)
        elif key not in declared and card.included:
            scope.notes.skip(f"unused {key}=")
        elif key not in declared:
            cause = f"{scope.prefix[:-1]}: {title} has no parameter '{key}'{suggest(key, declared)}"
            raise InputError(cause, card.where)


def _check_shadowed(scope: Scope, call: SubcircuitCall) -> None:
    """ngspice evaluates the values of an X card inside the subcircuit, where its parameters hide the caller's."""
    caller, nominal = scope.caller, scope.shared.nominal
    for key, value in call.values.items():
        for name in names(value.tree):
            outer = next((s for s in caller.outwards() if name in s.params), None) if caller else None
            if name == key or name not in scope.params or outer is None:
                continue
            ours, theirs = (nominal(Name(owner.prefix + name)) for owner in (outer, scope))
            if ours != theirs and key in scope.used:
                scope.notes.warn(
                    f"in {key}= on {call.card.keyword}, {name} is the caller's, but ngspice would take the "
                    f"subcircuit's own {name}: rename one of them",
                    call.card.where,
                )


def check_temperatures(top: Scope, controls: list[Card]) -> None:
    """Warn of a `.param temp` or `tnom` that no temperature card reads."""
    for name in ("temp", "tnom"):
        setting = top.block.definitions[0].get(name)
        if setting is None or top.number(Name(name)) == ROOM_CELSIUS:
            continue
        if not any(re.match(rf"\.{name}\b|\.opt.*\b{name}\b", card.text, re.I | re.S) for card in controls):
            cause = f".param {name} sets the temperature here, but not in ngspice: write .options {name}="
            top.notes.warn(cause, setting.card.where)
