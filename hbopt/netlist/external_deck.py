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

_MAX_DEPTH = 50
_MAX_CARDS = 5_000_000
_COMMENT = re.compile(r";.*|(?<!\S)(?:\$\s|//).*")
_FILE_CARD = re.compile(r"""\s*(\.inc\w*|\.lib\w*)\s+("[^"]+"|'[^']+'|\S+)(?:\s+(\S+))?""", re.IGNORECASE)
_ASSIGNED = re.compile(r"(?<![\w.])([a-z_]\w*)(\([^()]*\))?\s*=(?!=)", re.IGNORECASE)
_TEMP_OPTION = re.compile(r"\btemp\s*=\s*(\{[^}]*\}|'[^']*'|\S+)", re.IGNORECASE)


class Card(NamedTuple):
    """A line with its continuation lines. `kind` is its first word; inside `.control` it starts with ">"."""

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
        lines = text.split("\n")
        for index, line in enumerate(lines[1:], 1):
            if not (match := _FILE_CARD.match(_COMMENT.sub("", line))):
                continue
            card, name, section = match[1], _file_name(match[2]), match[3] or ""
            file = next((key for key in (name, PurePosixPath(name).name) if key in self.files), None)
            part = next((key for key in self.sections if key.lower() == section.lower()), None)
            if file or part:
                used |= {key for key in (file, part) if key}
                path = self.files[file] if file else name
                lines[index] = f'{card} "{path}" {self.sections[part] if part else section}'
        return "\n".join(lines), used


class Deck:
    """A netlist with all that it includes, and the expressions of its top-level parameters."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        body = text.partition("\n")[2]
        self._trees: dict[str, Tree] = {}
        self.cards: list[Card] = []
        self._files: dict[Path, list[Card]] = {}
        self._add(list(_cards(body, path, 2)), [(path.resolve(), "")])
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

    def with_values(self, values: Mapping[str, float]) -> list[Card]:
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
                cards[index] = Card(kind, "*" if kind == ".temp" else _TEMP_OPTION.sub("", text), where)
            cards.append(Card(".temp", f".temp {values['temp']!r}", Location(str(self.path))))
        return cards

    def _add(self, cards: list[Card], stack: list[tuple[Path, str]]) -> None:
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

    def _include(self, name: str, section: str | None, card: Card, stack: list[tuple[Path, str]]) -> None:
        name = os.path.expanduser(os.path.expandvars(name))
        folders = (Path(card.where.file).parent, self.path.parent)
        path = next((folder / name for folder in folders if os.path.isfile(folder / name)), None)
        if path is None:
            raise InputError(f"cannot find the file '{name}'", card.where)
        key = (path.resolve(), (section or "").lower())
        if key in stack or len(stack) > _MAX_DEPTH:
            raise InputError(f"'{name}' includes itself, or is nested over {_MAX_DEPTH} deep", card.where)
        if key[0] not in self._files:
            self._files[key[0]] = list(_cards(read_text(path), path, 1))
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


def _cards(text: str, path: Path, first_line: int) -> Iterator[Card]:
    card, control = None, False
    for number, line in enumerate(text.split("\n"), first_line):
        line = line.replace("\xa0", " ").strip()  # text pasted from a data sheet has no-break spaces
        if line.startswith("*#"):  # ngspice runs such a comment as a command
            yield Card("*#", line, Location(str(path), number))
            continue
        line = line if control else _COMMENT.sub("", line).strip()
        if not line or line.startswith("*"):
            continue
        if line.startswith("+") and card:
            card = card._replace(text=f"{card.text} {line[1:]}")
            continue
        if card:
            yield card
        kind = re.split(r"[\s=]", line, maxsplit=1)[0].lower()
        control = control and kind != ".endc"
        card = Card(f">{kind}" if control else kind, line, Location(str(path), number))
        control = control or kind == ".control"
    if card:
        yield card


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
