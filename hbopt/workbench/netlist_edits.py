"""Changes to a netlist's own text, which leave all else in it as the user wrote it."""

from __future__ import annotations

import contextlib
import re

from hbopt.errors import InputError, Location
from hbopt.language.tree import Number
from hbopt.netlist import Circuit
from hbopt.netlist.cards import Element, ModelCard
from hbopt.netlist.circuit import written_into

_SCRIPT = re.compile(
    r"^[^\w\n]*\.control.*?(?:^[ \t]*\.endc\b|\Z)|^\s*\*(?:#|ng_script)[^\n]*", re.I | re.M | re.S
)


def refuse_scripts(before: str, after: str, file: str) -> None:
    """Refuse an edit that brings in commands: hbopt skips them, but ngspice would run them later."""
    known = set(_SCRIPT.findall(before))
    for match in _SCRIPT.finditer(after):
        if match[0] not in known:
            line = after.count("\n", 0, match.end() - len(match[0].lstrip())) + 1
            raise InputError("commands for a simulator cannot be added or changed here", Location(file, line))


def trimmable(circuit: Circuit) -> dict[str, str]:
    """The netlist's plain numbers by canonical name, each with the short name that a study gives it."""
    stated = {name: card.value for name, card in circuit.params.items()}
    cards: list[Element | ModelCard] = [*circuit.elements.values(), *circuit.models.values()]
    for card in cards:
        stated |= {f"{card.name}.{key}": tree for key, tree in card.params.items()}
    names = {}
    for name, tree in stated.items():
        if isinstance(tree, Number) and tree.value and name not in ("temp", "tnom"):
            names[name] = name
            owner = name.rpartition(".")[0]
            with contextlib.suppress(InputError):
                if owner and circuit.resolve(owner) == name:
                    names[name] = owner.upper()
    return names


def with_value(text: str, circuit: Circuit, name: str, value: float) -> tuple[str, Circuit] | None:
    """The text and its circuit with one value changed; None if the file has no place for that value."""
    if circuit.value(name) == value:
        return text, circuit
    changed = circuit.with_values({name: value})
    edited = written_into(text, changed)
    return None if edited is None else (edited, changed)
