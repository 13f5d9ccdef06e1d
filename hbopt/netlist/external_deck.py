"""A SPICE netlist as text for another simulator: only its files and its `.param` cards are understood."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from hbopt.errors import InputError, Location
from hbopt.files import read_text
from hbopt.language.parse import parse
from hbopt.language.tree import Tree
from hbopt.netlist.lexer import COMMAND_COMMENT, statements

_MAX_DEPTH = 50
_MAX_CARDS = 5_000_000
_FILE_CARD = re.compile(r"""\s*(\.inc\w*|\.lib\w*)\s+("[^"]+"|'[^']+'|\S+)(?:\s+(\S+))?""", re.IGNORECASE)
_ASSIGNED = re.compile(r"(?<![\w.])([a-z_]\w*)(\([^()]*\))?\s*=(?!=)", re.IGNORECASE)
_TEMP_OPTION = re.compile(r"\btemp\s*=\s*(\{[^}]*\}|'[^']*'|\S+)", re.IGNORECASE)


class ExternalCard(NamedTuple):
    """A card as ngspice gets it, on one line. `kind` is its first word, after a ">" inside `.control`."""

    kind: str
    text: str
    where: Location


@dataclass(frozen=True)
class Libraries:
    """Replacements for the files, and the `.lib` sections, that a netlist names."""

    files: Mapping[str, Path] = field(default_factory=dict)
    sections: Mapping[str, str] = field(default_factory=dict)

    def __or__(self, other: Libraries) -> Libraries:
        return Libraries({**self.files, **other.files}, {**self.sections, **other.sections})

    def apply(self, text: str) -> tuple[str, set[str]]:
        """The netlist with the replacements made, and the keys that matched."""
        used = set()
        for statement in reversed(list(statements(text, "<netlist>", titled=True))):
            if not (match := _FILE_CARD.match(statement.joined())):
                continue
            card, name, section = match[1], _file_name(match[2]), match[3] or ""
            file = next((key for key in (name, PurePosixPath(name).name) if key in self.files), None)
            part = next((key for key in self.sections if key.lower() == section.lower()), None)
            if file or part:
                used |= {key for key in (file, part) if key}
                path = self.files[file] if file else name
                old = statement.in_place(text)
                new = f'{card} "{path}" {self.sections[part] if part else section}' + "\n" * old.count("\n")
                text = f"{text[: statement.start]}{new}{text[statement.start + len(old) :]}"
        return text, used


class ExternalDeck:
    """A netlist for ngspice: its cards, those that it includes, and its top-level parameters."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        self._trees: dict[str, Tree] = {}
        self.cards: list[ExternalCard] = []
        self._files: dict[Path, list[ExternalCard]] = {}
        self._add(list(_cards(text, path, titled=True)), [(path.resolve(), "")])
        self.params: dict[str, tuple[str, Location]] = {}
        self._own: list[int] = []  # the top-level .param cards
        self._temperature: list[int] = []
        depth, temp = 0, ("27", Location(str(path)))
        for index, (kind, card, where) in enumerate(self.cards):
            depth += (kind == ".subckt") - (kind == ".ends")
            if kind.startswith(".param") and depth == 0:
                self._own.append(index)
                self.params |= {name: (card[span], where) for name, span in _assignments(card)}
            elif kind == ".temp":
                self._temperature.append(index)
                temp = (card[len(kind) :].strip(" \t="), where)
            elif kind.startswith(".opt") and (match := _TEMP_OPTION.search(card)):
                self._temperature.append(index)
                temp = (match[1], where)
        # A .param named temp that the .temp card reads is a parameter like any other.
        self._sets_temp = "temp" not in self.params or not re.search(r"\btemp\b", temp[0], re.IGNORECASE)
        self.params.setdefault("temp", temp)

    def definition(self, name: str) -> Tree | None:
        """The expression of a top-level parameter."""
        if name in self.params and name not in self._trees:
            self._trees[name] = parse(*self.params[name])
        return self._trees.get(name)

    def with_values(self, values: Mapping[str, float]) -> list[ExternalCard]:
        """The cards with parameters replaced by numbers; `temp` is the temperature in Celsius."""
        cards = list(self.cards)
        for index in self._own:
            text = cards[index].text
            for name, span in reversed(_assignments(text)):
                if name in values:
                    text = f"{text[: span.start]}{values[name]!r}{text[span.stop :]}"
            cards[index] = cards[index]._replace(text=text)
        if "temp" in values and self._sets_temp:
            for index in self._temperature:
                kind, text, where = cards[index]
                cards[index] = ExternalCard(
                    kind, "*" if kind == ".temp" else _TEMP_OPTION.sub("", text), where
                )
            cards.append(ExternalCard(".temp", f".temp {values['temp']!r}", Location(str(self.path))))
        return cards

    def _add(self, cards: list[ExternalCard], stack: list[tuple[Path, str]]) -> None:
        for card in cards:
            match = _FILE_CARD.match(card.text) if card.kind.startswith(".") else None
            if match:
                self._include(
                    _file_name(match[2]), match[3] if card.kind.startswith(".lib") else None, card, stack
                )
            elif card.kind == ".end":
                if len(stack) == 1:
                    return
            else:
                self.cards.append(card)
        if len(self.cards) > _MAX_CARDS:
            raise InputError(f"the netlist expands to more than {_MAX_CARDS} lines", Location(str(self.path)))

    def _include(
        self, name: str, section: str | None, card: ExternalCard, stack: list[tuple[Path, str]]
    ) -> None:
        name = os.path.expanduser(os.path.expandvars(name))
        folders = (Path(card.where.file).parent, self.path.parent)
        path = next((folder / name for folder in folders if os.path.isfile(folder / name)), None)
        if path is None:
            raise InputError(f"cannot find the file '{name}'", card.where)
        key = (path.resolve(), (section or "").lower())
        if key in stack or len(stack) > _MAX_DEPTH:
            raise InputError(f"'{name}' includes itself, or is nested over {_MAX_DEPTH} deep", card.where)
        if key[0] not in self._files:
            self._files[key[0]] = list(_cards(read_text(path), path, titled=False))
        cards = self._files[key[0]]
        if section:
            starts = [
                i for i, c in enumerate(cards) if c.kind == ".lib" and c.text.lower().split()[1:] == [key[1]]
            ]
            if not starts:
                raise InputError(f"'{name}' has no section '{section}'", card.where)
            end = next((i for i in range(starts[0], len(cards)) if cards[i].kind == ".endl"), len(cards))
            cards = cards[starts[0] + 1 : end]
        self._add(cards, [*stack, key])


def _cards(text: str, path: Path, *, titled: bool) -> Iterator[ExternalCard]:
    for statement in statements(text, str(path), titled=titled):
        kind = ">" * (statement.command and statement.keyword != COMMAND_COMMENT) + statement.keyword
        line = statement.joined().replace("\xa0", " ")  # text pasted from a data sheet has no-break spaces
        yield ExternalCard(kind, line, Location(str(path), statement.line))


def _assignments(card: str) -> list[tuple[str, slice]]:
    """Each name that a `.param` card defines, and where its value stands. Functions are left out."""
    found = list(_ASSIGNED.finditer(card))
    ends = [match.start() for match in found[1:]] + [len(card)]
    return [
        (match[1].lower(), slice(match.end(), len(card[:end].rstrip(" \t,"))))
        for match, end in zip(found, ends, strict=False)
        if not match[2]
    ]


def _file_name(word: str) -> str:
    return word.strip("\"'").replace("\\", "/")
