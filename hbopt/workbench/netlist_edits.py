"""Changes to a netlist's own text, which leave all else in it as the user wrote it."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Iterator

from hbopt.errors import InputError, Location
from hbopt.language.tree import Number
from hbopt.netlist import Circuit, inert
from hbopt.netlist.cards import Element, ModelCard
from hbopt.netlist.circuit import written_into
from hbopt.netlist.lexer import statements

# ngspice has nothing to do with these, or reads files that the workbench has let in.
_OWN_CARDS = re.compile(
    r"\.(hb\w*|step|lin|preprocess|function|parameters?|global_param|model|inc\w*|lib|hdl|end)"
)
_HB_OPTIONS = re.compile(r"\.opt\w*\s+hbint(\s+\w+\s*=\s*[\d,]+)*", re.IGNORECASE)


def refuse_scripts(before: str, after: str, file: str) -> None:
    """Refuse an edit that brings in what is not known to be inert: hbopt may skip it, but ngspice would not."""
    known = Counter(text for _, text in _doubtful(before, file))
    for line, text in _doubtful(after, file):
        known[text] -= 1
        if known[text] < 0:
            cause = (
                "commands for a simulator, and lines that one might take for them, cannot be added or changed"
            )
            raise InputError(f"{cause} here", Location(file, line))


def _doubtful(text: str, file: str) -> Iterator[tuple[int, str]]:
    """The lines that are not known to be inert, with their numbers."""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        plain = not line or line[0].isalnum() or line.startswith(("//", "+", "# ")) or inert.is_remark(line)
        # A title is no card for hbopt, but ngspice looks into it.
        if not (plain or (line[0] == "." and number > 1)) or "*ng_script" in line.lower():
            yield number, line
    for statement in statements(text, file, titled=True):
        line, keyword = statement.joined().replace("\xa0", " "), statement.keyword
        if keyword == ".title":
            harmless = line[len(keyword) :].strip()[:1].isalnum()
        else:
            # Judged as an element's line is: by its characters alone.
            own = bool(_OWN_CARDS.fullmatch(keyword) or _HB_OPTIONS.fullmatch(line))
            harmless = inert.is_remark(line) or not (
                inert.doubt("", line[1:]) if own else inert.doubt(keyword, line)
            )
        if statement.command or not harmless:
            yield statement.line, line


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
